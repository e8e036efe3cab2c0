"""The shapes, and the lists of powers, frequencies and gradients, that a data set stores."""

import cmath
import math
import re
from contextlib import suppress
from pathlib import PureWindowsPath

from acquisition.bruker.header import Header
from acquisition.common import limits
from acquisition.common.files import read_text, reading
from acquisition.programs.expressions import NUMBER

_SIGNED = re.compile(rf"[-+]?{NUMBER}")
_LIST_FOLDERS = {"power": "va", "frequency": "f1", "gradient": "gp"}
# The mean over the peak of the stock gradient shapes, for data sets that lack the file.
_GRADIENT_AREAS = {"SMSQ10": 0.9, "SINE": 2 / math.pi}


def stored_text(header: Header, slot: str, folder: str, name: str) -> str | None:
    """A file by its slot, such as `spnam2`; or, from TopSpin 4.2 on, by its name in `lists`."""
    name = PureWindowsPath(name).name
    for path in (
        header.folder / PureWindowsPath(slot).name,
        header.folder / "lists" / folder / name,
    ):
        with reading(path):
            if path.is_file():
                return read_text(path, limits.PARAMETER_FILE_BYTES)
    return None


def file_name(header: Header, array: str, slot: int) -> str:
    """SPNAM, GPNAM or CPDPRG of one slot. Before TopSpin 3, each is a parameter of its own."""
    names = header.acqus.values.get(array, [])
    return names[slot] if slot < len(names) else header.acqus.text(f"{array}{slot}")


def parse_shape(text: str) -> tuple[complex, ...]:
    """The points of a JCAMP shape, as amplitude × exp(i phase) with 100 % as 1; () if it has none.

    >>> parse_shape("##XYPOINTS= (XY..XY)\\n50, 0\\n##END")
    ((0.5+0j),)
    """
    body = re.split(r"^##XY(?:POINTS|DATA).*$", text, maxsplit=1, flags=re.MULTILINE)[-1]
    rows = (_SIGNED.findall(line) for line in body.partition("##")[0].split("\n"))
    pairs = [[*map(float, row), 0.0][:2] for row in rows if row]
    if not all(math.isfinite(size + phase) for size, phase in pairs):
        return ()
    return tuple(cmath.rect(size / 100, math.radians(phase)) for size, phase in pairs)


def read_shape(header: Header, slot: int) -> tuple[complex, ...]:
    """The points of SPNAM[slot]; () if the data set lacks them."""
    name = file_name(header, "SPNAM", slot)
    if text := stored_text(header, f"spnam{slot}", "wave", name):
        return parse_shape(text)
    return (1 + 0j,) if name.startswith("Squa100") else ()


def shape_fact(header: Header, slot: int, fact: str) -> float | None:
    """BWFAC, INTEGFAC or TOTROT from the header of SPNAM[slot]."""
    text = stored_text(header, f"spnam{slot}", "wave", file_name(header, "SPNAM", slot))
    found = re.search(rf"SHAPE_{fact.upper()}=[ \t]*({NUMBER})", text or "")
    return float(found[1]) if found else None


def gradient_area(header: Header, slot: int) -> float:
    """The mean of GPNAM[slot] over its peak."""
    name = file_name(header, "GPNAM", slot)
    if any(points := parse_shape(stored_text(header, f"gpnam{slot}", "gp", name) or "")):
        return sum(point.real for point in points) / len(points) / max(map(abs, points))
    return _GRADIENT_AREAS.get(name.partition(".")[0], 1.0)


def other_list(header: Header, kind: str, source: str) -> list[float]:
    """A list's entries: watts, hertz from the carrier of f1, or factors. Empty if they are lacking.

    source: as the program defines it, such as `<$VALIST>`, `<Difframp>` or `{sfo hz, 0, 50}`.
    """
    name = source.strip("<> ")
    text = source if source.startswith("{") else None
    if text is None and kind in _LIST_FOLDERS:
        slot, name = (name[1:].lower(), header.acqus.text(name[1:])) if "$" in name else (name,) * 2
        text = stored_text(header, slot, _LIST_FOLDERS[kind], name)
    text = (text or "").lower()
    if "##" in text:
        return [100 * point.real for point in parse_shape(text.upper())]
    # A first line such as `O 500.13` gives the frequency that the others count from.
    base = re.match(rf"\s*o\s+({NUMBER})", text)
    entries = [float(entry) for entry in _SIGNED.findall(text[base.end() if base else 0 :])]
    if kind == "power" and "watt" not in text:
        with suppress(OverflowError):
            return [10 ** (-entry / 10) for entry in entries]
    if kind == "frequency":
        zero_hz = (float(base[1]) - header.carrier_mhz) * 1e6 if base else 0.0
        return [zero_hz + offset_hz(header, 1, entry, text[:40]) for entry in entries]
    return entries


def offset_hz(header: Header, channel: int, value: float, unit: str) -> float:
    """The distance from a channel's carrier of a frequency in `bf ppm`, `bf hz` or `sfo hz`."""
    basic_mhz, carrier_mhz = (header.acqus.number(f"{p}{channel}", 0) for p in ("BF", "SFO"))
    in_ppm = "ppm" in unit or bool(re.match(r"\W*p\b", unit))
    from_basic = "bf" in unit or (in_ppm and "sfo" not in unit)
    return value * (basic_mhz if in_ppm else 1) + from_basic * (basic_mhz - carrier_mhz) * 1e6
