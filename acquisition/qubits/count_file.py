"""Read counts from a CSV file, as a program writes it or a spreadsheet saves it."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from acquisition.common.errors import InputError, Notice, raise_all
from nmrqpt import CountRow

_COLUMNS = {
    "delay": ("delay", "delays", "time"),
    "preparation": ("preparation", "preparations", "prep"),
    "basis": ("basis", "bases"),
    "outcome": ("outcome", "outcomes"),
    "count": ("count", "counts"),
}
_UNITS = {"": "", "s": "s", "ms": "ms", "us": "µs", "ns": "ns"}
_HEADER = "delay_us,preparation,basis,outcome,count"
_SEPARATORS = ",;\t| "
# No title is longer, and a file that is something else should not be searched to its end.
_TITLE_LINES = 100
_SHOWN_FAULTS = 10
_DASHES = str.maketrans("−–—‐‑", "-----")
_NUMBER = re.compile(r"[+-]?[\d.,]+([eE][+-]?\d+)?")
# Such as 1,234 or 12.500: a thousand and more, or three decimals.
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True, eq=False)
class CountFile:
    """The rows of a file, for `fit_counts`. unit: that of the delays, empty if it is not given."""

    rows: list[CountRow]
    unit: str
    notices: tuple[Notice, ...]

    @property
    def noise_source(self) -> str:
        """Where the error bars come from."""
        return f"the likelihood of {sum(row.count for row in self.rows):,.0f} shots"


@dataclass(frozen=True)
class _Header:
    line: int
    separator: str
    names: list[str]
    places: dict[str, int]
    unit: str


def read_counts(text: str, path: Path) -> CountFile:
    """The counts in the text of a file; `path` is for messages.

    Raises InputError with a line for each row that is wrong or ambiguous.
    """
    lines = text.split("\n")
    header = _find_header(lines, path)
    records = list(_records(lines, header, path))
    mark = _decimal_mark(records, header)
    rows: list[CountRow] = []
    faults: list[str] = []
    for line, cells in records:
        try:
            row = _row(cells, header, mark)
            if row.qubits != len((rows[0] if rows else row).basis):
                raise ValueError(
                    f"it has {row.qubits} qubits, but the first row has {rows[0].qubits}; give "
                    "each system a file of its own"
                )
            rows.append(row)
        except ValueError as error:
            faults.append(f"{path}, line {line}: {error}.")
    raise_all(faults, _SHOWN_FAULTS)
    if not rows:
        raise InputError(f"{path}: has no rows below its header in line {header.line}. Add them.")
    return CountFile(rows, header.unit, tuple(_unused_columns(header, records)))


def _cleaned(cell: str) -> str:
    """Without the spaces, quotes and formula signs with which spreadsheets protect text."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_DASHES)
        cell = "".join(c for c in cell if unicodedata.category(c) != "Cf")
    return cell.strip().removeprefix('="').strip("'\"‘’“” ")


def _column_name(cell: str) -> tuple[str | None, str]:
    """The column that a header's cell names, if any, and the rest: `Delay (µs)` → delay, us."""
    words = re.findall(r"[^\W_]+", _cleaned(cell).lower().replace("μ", "u"))
    name = next((name for name, known in _COLUMNS.items() if words and words[0] in known), None)
    rest = " ".join(word for word in words[1:] if word != "in")
    return (name, rest) if name == "delay" or not rest else (None, "")


def _find_header(lines: list[str], path: Path) -> _Header:
    """The first line that names all five columns, under whichever separator makes it do so."""
    nearest: tuple[int, list[str], list[str]] | None = None
    for line, text in enumerate(lines[:_TITLE_LINES], start=1):
        for separator in _SEPARATORS:
            try:
                cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
            except csv.Error:
                continue
            named = [_column_name(cell) for cell in cells]
            missing = [name for name in _COLUMNS if name not in dict(named)]
            if not missing:
                return _header(line, separator, cells, named, path)
            below = lines[line] if line < len(lines) else ""
            is_header = len(missing) < len(_COLUMNS) / 2 or _heads_table(cells, below, separator)
            if is_header and (nearest is None or len(missing) < len(nearest[1])):
                nearest = (line, missing, cells)
    if nearest:
        line, missing, cells = nearest
        columns = ", ".join(f"{_cleaned(cell):.30}" for cell in cells[:_SHOWN_FAULTS])
        raise InputError(
            f"{path}, line {line}: the header lacks {', '.join(missing)}; its columns are "
            f"{columns}. Counts need a row for each outcome, under {_HEADER}."
        )
    raise InputError(
        f"{path}: has no header. A CSV file of counts starts with {_HEADER}; propagators go in a "
        ".json or .npz file."
    )


def _heads_table(cells: list[str], below: str, separator: str) -> bool:
    """Whether the line below has as many cells, and a number where this one has a name."""
    values = [_cleaned(cell) for cell in below.split(separator)]
    return len(values) == len(cells) > 1 and any(
        _NUMBER.fullmatch(value) and not _NUMBER.fullmatch(_cleaned(name))
        for name, value in zip(cells, values, strict=True)
    )


def _header(
    line: int, separator: str, cells: list[str], named: list[tuple[str | None, str]], path: Path
) -> _Header:
    places = {}
    for column in _COLUMNS:
        found = [k for k, (name, _) in enumerate(named) if name == column]
        if len(found) > 1:  # such as a time of day beside the delay
            found = [k for k in found if column[:4] in cells[k].lower()] or found
        if len(found) > 1:
            both = " and ".join(f"{_cleaned(cells[k])!r:.40}" for k in found[:2])
            raise InputError(f"{path}, line {line}: {both} both give the {column}. Keep one.")
        places[column] = found[0]
    unit = named[places["delay"]][1]
    if unit not in _UNITS:
        raise InputError(
            f"{path}, line {line}: the delay's unit {unit!r:.40} is not known. Name the column "
            "delay_s, delay_ms, delay_us or delay_ns, or just delay."
        )
    return _Header(line, separator, [_cleaned(cell) for cell in cells], places, _UNITS[unit])


def _records(lines: list[str], header: _Header, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each row's line and cells, without empty rows, comments and repeats of the header."""
    body = io.StringIO("\n".join(lines[header.line :]))
    reader = csv.reader(body, delimiter=header.separator, skipinitialspace=True, strict=True)
    line = header.line + 1
    try:
        for raw in reader:
            cells = [_cleaned(cell) for cell in raw]
            comment = re.match(r"#(?![A-Z/]+[!?0A]|#+$)", cells[0]) if cells else None  # not #N/A
            if any(cell.strip("\x1a") for cell in cells) and not comment and cells != header.names:
                yield line, cells
            line = header.line + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}. Check its quotation marks.") from None


def _decimal_mark(records: list[tuple[int, list[str]]], header: _Header) -> str | None:
    """The file's decimal mark, if its numbers or its separator leave only one."""
    marks = set()
    for _, cells in records:
        for cell in (cells[header.places[c]] for c in ("delay", "count") if _has(cells, header, c)):
            found = re.findall("[.,]", cell)
            if len(found) > len(set(found)) == 1:  # 1.234.567
                marks.add("," if found[0] == "." else ".")
            elif found and not _EITHER_WAY.fullmatch(cell):
                marks.add(found[-1])
    if not marks and header.separator == ",":
        return "."
    return marks.pop() if len(marks) == 1 else None


def _has(cells: list[str], header: _Header, column: str) -> bool:
    return header.places[column] < len(cells) and bool(cells[header.places[column]])


def _row(cells: list[str], header: _Header, mark: str | None) -> CountRow:
    if any(cells[len(header.names) :]):
        raise ValueError(
            f"it has {len(cells)} cells, but the header has {len(header.names)}; if a number has "
            "a comma in it, write it with a point, or save the file with semicolons"
        )
    if empty := [column for column in _COLUMNS if not _has(cells, header, column)]:
        raise ValueError(f"{empty[0]} is empty; fill in every cell of the row, or delete it")
    delay, preparation, basis, outcome, count = (cells[header.places[name]] for name in _COLUMNS)
    preparation, basis, outcome = (
        "".join(text.upper().split()) for text in (preparation, basis, outcome)
    )
    # A spreadsheet takes the outcome 01 for a number, and saves it as 1 or 1.0.
    if digits := re.fullmatch(r"([01]+)([.,]0+)?", outcome):
        outcome = digits[1].zfill(len(basis))
    return CountRow(
        _number(delay, "delay", mark), preparation, basis, outcome, _number(count, "count", mark)
    )


def _number(text: str, column: str, mark: str | None) -> float:
    if mark is None and _EITHER_WAY.fullmatch(text):
        raise ValueError(
            f"{column}: {text} may mean {text[:-4]}{text[-3:]} or {text[:-4]} and "
            f"{text[-3:]} thousandths; save the file with commas between the cells, and without "
            "thousands separators"
        )
    mark = mark or ("," if "," in text and "." not in text else ".")
    grouping = "[ '’" + ("," if mark == "." else ".") + "]"
    whole = rf"\d*|[1-9]\d{{0,2}}(?:{grouping}\d{{3}})+"
    found = re.fullmatch(rf"([+-]?(?:{whole}))(?:[{mark}](\d*))?([eE][+-]?\d+)?", text, re.ASCII)
    if not found or not re.search(r"\d", found[1] + (found[2] or "")):
        raise ValueError(f"{column}: expected a number such as 12{mark}5, got {text!r:.40}")
    return float(f"{re.sub(grouping, '', found[1])}.{found[2] or 0}{found[3] or ''}")


def _unused_columns(header: _Header, records: list[tuple[int, list[str]]]) -> Iterator[Notice]:
    """Rows that differ only in such a column are added up, which may not be what was meant."""
    for place, name in enumerate(header.names):
        values = {cells[place] for _, cells in records if place < len(cells)} - {""}
        if place not in header.places.values() and name and len(values) > 1:
            yield Notice(
                "unused-column",
                f"The column {name!r:.60} is not used, and rows that differ only in it add up.",
                "If it tells qubits or experiments apart, give each a file of its own.",
            )
