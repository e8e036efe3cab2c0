"""The text of the pulse program that TopSpin stores with a data set, as a list of statements.

Both the source and the preprocessed copy are read. Only what bears on timing is kept.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath

from acquisition.bruker.header import Header
from acquisition.common import limits
from acquisition.common.errors import InputError
from acquisition.common.files import read_text, reading

_COMMENT = re.compile(r";[^\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)
_SUBROUTINE = re.compile(r"^[ \t]*(?:define +)?subroutine\b[^{}]{0,500}\{[^{}]*\}", re.MULTILINE)
_LABEL = re.compile(r"(\d+)(?:\s+|\s*,\s*|$)|([A-Za-z_]\w*)\s*,\s*")
_DEFINITION = re.compile(r"define\s+(list\s*<\s*(\w+)\s*>|\w+)\s*(\w+)\s*(?:=\s*(.*))?", re.DOTALL)
_CONDITION = re.compile(r'if\s*(?:"([^"]*)"|(\(.*\)))\s*(?:goto\s+(\w+))?$')
_PHASES = re.compile(r"(ph\d+)\s*=\s*(?:\(\s*(float\s*,)?\s*([\d.]+)\s*\))?[\s{]*(\d+\.?\d*)")
_CLAUSE = re.compile(r"F\d[A-Z]*\s*\(")


@dataclass
class Statement:
    """One line. With a `condition`, the program goes on at `target` if that holds."""

    line: int
    text: str = ""
    condition: str | None = None
    target: str | None = None


@dataclass
class Program:
    """labels: the index of the statement that each label marks.

    types: `delay`, `pulse`, `loopcounter` and so on, for each name that the program defines.
    lists: for each list, where its entries come from, such as `<$VDLIST>` or `{2 4 8}`.
    phases_deg: the first step of each phase program.
    """

    path: Path
    statements: list[Statement] = field(default_factory=list)
    labels: dict[str, int] = field(default_factory=dict)
    types: dict[str, str] = field(default_factory=dict)
    lists: dict[str, str] = field(default_factory=dict)
    phases_deg: dict[str, float] = field(default_factory=dict)


class ProgramError(InputError):
    """The stored pulse program cannot be followed. Callers add the remedy to the message."""


def read_program(header: Header) -> Program | None:
    """The pulse program stored with an EXPNO, or None if there is none.

    Raises ProgramError if its braces or preprocessor lines cannot be understood.
    """
    folder, name = header.folder, PureWindowsPath(header.pulse_program).name
    # The preprocessed copies come first: they hold what the include files and ZGOPTNS added.
    for path in (
        folder / "pulseprogram",
        folder / "pulseprogram.precomp",
        folder / "lists/pp" / name,
    ):
        with reading(path):
            if not path.is_file():
                continue
        text = read_text(path, limits.PARAMETER_FILE_BYTES)
        program = parse_program(text, path, header.acqus.text("ZGOPTNS"))
        if program.statements:
            return program
    return None


def parse_program(text: str, path: Path, options: str = "") -> Program:
    """Parse a program; `path` is for messages, and `options` is ZGOPTNS, such as `-DLABEL_CN`."""
    program = Program(path)
    statements = program.statements
    blocks: list[Statement] = []  # for each open brace, the jump that leads past its block
    skip: Statement | None = None  # the jump of an `if` or `else` whose brace is yet to come
    closed: Statement | None = None

    def land(jump: Statement, index: int) -> None:
        jump.target = f"past line {jump.line}, {index}"
        program.labels[jump.target] = index

    for number, line in _logical_lines(_preprocessed(text, path, options)):
        if phases := _PHASES.match(line):
            step_deg = 1.0 if phases[2] else 360 / (_number(phases[3]) or 4)
            program.phases_deg[phases[1]] = float(phases[4]) * step_deg
        elif program.phases_deg and re.fullmatch(r"[\d\s{}*^.]+", line):
            continue  # the rest of a phase program
        elif definition := _DEFINITION.match(line):
            program.types[definition[3]] = definition[2] or definition[1]
            if definition[2]:
                program.lists[definition[3]] = (definition[4] or "").strip()
        elif line == "{" and skip:
            blocks.append(skip)
            skip = None
        elif line == "}" and blocks:
            land(closed := blocks.pop(), len(statements))
        elif line == "else" and closed:
            statements.append(skip := Statement(number, condition="1"))
            land(closed, len(statements))
        elif line in ("{", "}", "else") or skip:
            raise ProgramError(f"{path}:{number}: cannot tell which block {line[:40]!r} is part of")
        else:
            if label := _LABEL.match(line):
                program.labels[label[1] or label[2]] = len(statements)
                line = line[label.end() :]
            if not (test := _CONDITION.search(line)):
                statements.append(Statement(number, line))
                continue
            before, condition = line[: test.start()], test[1] or test[2] or ""
            if test[3]:
                statements.append(Statement(number, before, condition, test[3]))
            else:
                statements.append(skip := Statement(number, before, f"!({condition})"))
    if blocks or skip:
        raise ProgramError(f"{path}: ends inside a block in braces")
    return program


def _number(text: str | None) -> float:
    return float(text) if text and re.fullmatch(r"\d+\.?\d*", text) else 0.0


def _preprocessed(text: str, path: Path, options: str) -> list[tuple[int, str]]:
    """Numbered lines without comments and subroutines, after #ifdef and plain #define.

    A file that is included after `ze` leaves its name, as a word whose duration is unknown.
    """
    for unread in (_COMMENT, _SUBROUTINE):
        text = unread.sub(lambda found: "\n" * found[0].count("\n"), text)
    macros = dict.fromkeys(re.findall(r"-D\s*(\w+)", options), "1")
    active: list[bool] = []
    lines: list[tuple[int, str]] = []
    begun = False
    for number, line in enumerate(text.split("\n"), 1):
        directive = re.match(r"\s*#\s*(\w*)\s*(\w*)(.*)", line)
        word, name, rest = directive.groups() if directive else ("", "", "")
        if not directive and all(active):
            lines.append((number, re.sub(r"\w+", lambda w: macros.get(w[0], w[0]), line).strip()))
            begun = begun or bool(re.search(r"\bze\b", line))
        elif word == "include" and begun and all(active):
            lines.append((number, "include_" + "_".join(re.findall(r"\w+", rest))))
        elif word in ("ifdef", "ifndef"):
            active.append((name in macros) == (word == "ifdef"))
        elif word == "else" and active:
            active[-1] = not active[-1]
        elif word == "endif" and active:
            active.pop()
        elif word == "define" and all(active) and not rest.startswith("("):
            macros[name] = rest.strip()
        elif word in ("if", "elif") or rest.endswith("\\"):
            raise ProgramError(f"{path}:{number}: this use of #{word} is not understood")
    return [(number, line) for number, line in lines if line]


def _logical_lines(lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """Join what runs over several lines, and give each brace and `else` a line of its own."""
    joined: list[tuple[int, str]] = []
    for number, line in lines:
        last = joined[-1][1] if joined else ""
        unclosed = last.count("(") > last.count(")") or (
            last.startswith("define") and last.count("{") > last.count("}")
        )
        if unclosed or (_CLAUSE.match(line) and re.search(r"\bmc\b", last)):
            joined[-1] = (joined[-1][0], f"{last} {line}")
        else:
            joined.append((number, line))
    split = []
    for number, line in joined:
        whole = line.startswith("define") or re.match(r"ph\d+\s*=|[\d\s{}*^.]+$", line)
        parts = [line] if whole else re.split(r"([{}]|\belse\b)", line)
        split += [(number, part.strip()) for part in parts if part.strip()]
    return split
