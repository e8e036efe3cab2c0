"""Lists of delays (vd), pulse lengths (vp) and loop counts (vc), as stored with a data set."""

import re
from pathlib import Path
from typing import Literal

from acquisition.bruker.parameters import Parameters
from acquisition.common import limits
from acquisition.common.errors import InputError
from acquisition.common.files import read_text, reading

Kind = Literal["vd", "vp", "vc"]

_ENTRY = re.compile(
    r"\+?((?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]{1,2})?)\s*([nuµμm]?)(s?)", re.IGNORECASE
)
_PER_SECOND = {"": 1.0, "m": 1e3, "u": 1e6, "µ": 1e6, "μ": 1e6, "n": 1e9}
_LIMITS = {"vd": limits.DELAY_S, "vp": limits.DELAY_S, "vc": limits.LOOP_COUNT}
_BLANKS = " \t\x1a\ufeff\u00a0\u200b\u202f"
_EXPECTED = {
    "vd": "a delay such as 0.4, 10m or 50u",
    "vp": "a pulse length such as 50u or 10m",
    "vc": "a whole number",
}
# A shorter list cannot make a series, so it is taken for a stray one rather than run again.
_SHORTEST_REPEATED = 3


def find_list(acqus: Parameters, kind: Kind) -> Path | None:
    """`vdlist` beside acqus, or, from TopSpin 4.1.4 on, the file under `lists/vd/`."""
    with reading(acqus.path.parent):
        return _find_list(acqus, kind)


def _find_list(acqus: Parameters, kind: Kind) -> Path | None:
    folder = acqus.path.parent
    stored = folder / "lists" / kind
    files = sorted(p for p in stored.iterdir() if p.is_file()) if stored.is_dir() else []
    files = [path for path in files if not path.name.startswith(".")]
    named = [path for path in files if path.name == acqus.text(f"{kind.upper()}LIST")]
    if named:
        return named[0]
    if (folder / f"{kind}list").is_file():
        return folder / f"{kind}list"
    if len(files) > 1:
        raise InputError(
            f"{stored}: holds {len(files)} lists, and acqus names none of them. "
            "In a copy of the data set, keep only the one that was used."
        )
    return files[0] if files else None


def stored_list(acqus: Parameters, kind: Kind) -> list[float] | None:
    """All entries of a list, in seconds or counts, or None if the data set has no such list."""
    path = find_list(acqus, kind)
    return parse_list(read_text(path, limits.LIST_BYTES), kind, path) if path else None


def read_list(acqus: Parameters, kind: Kind, rows: int, planned: int = 0) -> list[float]:
    """One value for each of `rows` rows: seconds for vd and vp, counts for vc.

    A console begins a list again when it runs out. That is taken to be meant if the rows, or the
    `planned` rows of an unfinished series, are a whole multiple of the entries. Any other list
    that is too short raises InputError, as a missing or unreadable one does.
    """
    values = stored_list(acqus, kind)
    if values is None:
        raise InputError(
            f"{acqus.path.parent}: has neither {kind}list nor a file under lists/{kind}. "
            f"Copy the list that was used into this folder as {kind}list."
        )
    if len(values) < rows and not is_repeated(values, max(rows, planned)):
        raise InputError(
            f"{find_list(acqus, kind)}: has {len(values)} entries for {rows} rows. "
            "Put the list that was used here, with one entry for each row."
        )
    return [values[row % len(values)] for row in range(rows)]


def is_repeated(values: list[float], rows: int) -> bool:
    """Whether `rows` rows run through the whole list twice or more, and end at its end."""
    return _SHORTEST_REPEATED <= len(values) < rows and rows % len(values) == 0


def parse_list(text: str, kind: Kind, path: Path) -> list[float]:
    """Parse the text of a list; `path` is for messages."""
    values = []
    for number, line in enumerate(text.split("\n"), 1):
        entry, _, comment = line.partition("#")[0].partition(";")
        # A spreadsheet may quote a cell, and leave a separator after it.
        entry = entry.strip(_BLANKS).rstrip(",").strip('"').strip(_BLANKS)
        if not entry:
            continue
        # Semicolons also separate the columns of a spreadsheet.
        if _ENTRY.fullmatch(comment.partition(";")[0][:60].replace(",", ".").strip(_BLANKS)):
            entry = line.strip()
        match = _ENTRY.fullmatch(entry) if len(entry) < 60 else None
        scale = _PER_SECOND.get(match[2].lower()) if match else None
        if not match or not scale or (kind == "vc" and not _is_count(match)):
            hint = ", with a decimal point instead of a comma" if "," in entry else ""
            raise InputError(
                f"{path}:{number}: cannot read {entry[:40]!r}. Write {_EXPECTED[kind]} on each "
                f"line{', in digits alone' if kind == 'vc' else hint}."
            )
        if kind == "vp" and not (match[2] or match[3]):
            scale = 1e6  # a bare pulse length is in µs
        values.append(float(match[1]) / scale)
        if values[-1] > _LIMITS[kind]:
            raise InputError(
                f"{path}:{number}: {entry} is above the limit of {_LIMITS[kind]:,}. Correct it."
            )
    return values


def _is_count(entry: re.Match[str]) -> bool:
    # In much of Europe, 2.000 is two thousand.
    grouped = re.fullmatch(r"[0-9]{1,3}\.000", entry[1])
    return not (entry[2] or entry[3] or float(entry[1]) % 1 or grouped)
