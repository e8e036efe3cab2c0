"""A pulse program as a list of statements, with its labels, definitions and phase programs."""

import re
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from acquisition.bruker.header import Header
from acquisition.common import limits
from acquisition.common.files import read_text
from acquisition.programs.phases import PhaseProgram, parse_phases
from acquisition.programs.source import ProgramError, preprocessed, stored_copies

_LABEL = re.compile(r"(\d+)(?:\s+|\s*,\s*|$)|([A-Za-z_]\w*)\s*,\s*")
_DEFINITION = re.compile(r"define\s+(list\s*<\s*(\w+)\s*>|\w+)\s*(\w+)\s*(?:=\s*(.*))?", re.DOTALL)
# Factors on a gradient that run from −1 up to, but not including, 1.
_RAMP = re.compile(r"define\s+list\s*<\s*grad_scalar\s*,\s*(\d{1,4})\s*>\s*(r[123]d)\b")
_CONDITION = re.compile(r'\bif\s*(?:"([^"]*)"|(\(.*\)))\s*(?:goto\s+(\w+))?$')
_PHASES = re.compile(r"(ph\d+)\s*=(.*)")
_MORE_PHASES = re.compile(r"[-\d\s{}*^.]+")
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
    """

    path: Path
    statements: list[Statement] = field(default_factory=list)
    labels: dict[str, int] = field(default_factory=dict)
    types: dict[str, str] = field(default_factory=dict)
    lists: dict[str, str] = field(default_factory=dict)
    phases: dict[str, PhaseProgram] = field(default_factory=dict)


def read_program(header: Header) -> Program | None:
    """The pulse program stored with an EXPNO, or None if there is none.

    Raises ProgramError if its braces, phases or preprocessor lines cannot be understood.
    """
    for path in stored_copies(header):
        text = read_text(path, limits.PARAMETER_FILE_BYTES)
        program = parse_program(text, path, header.acqus.text("ZGOPTNS"))
        if program.statements:
            return program
    return None


@lru_cache(maxsize=256)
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

    for number, line in _logical_lines(preprocessed(text, path, options)):
        if phases := _PHASES.match(line):
            try:
                program.phases[phases[1]] = parse_phases(phases[2], program.phases)
            except ValueError:
                raise ProgramError(f"{path}:{number}: cannot read {line[:40]!r}") from None
        elif ramp := _RAMP.match(line):
            entries = (repr(2 * k / int(ramp[1]) - 1) for k in range(int(ramp[1])))
            program.types[ramp[2]], program.lists[ramp[2]] = "gradient", f"{{{' '.join(entries)}}}"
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
        elif line == "{" and statements and statements[-1].text.endswith("grad"):
            raise ProgramError(f"{path}:{number}: uses grad{{…}}, which is not followed")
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


def _logical_lines(lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """Join what runs over several lines, and give each brace and `else` a line of its own."""
    joined: list[tuple[int, str]] = []
    for number, line in lines:
        last = joined[-1][1] if joined else ""
        if (
            last.count("(") > last.count(")")
            or last.count('"') % 2
            or (last.startswith("define") and last.count("{") > last.count("}"))
            or (_CLAUSE.match(line) and re.search(r"\bmc\b", last))
            or (_PHASES.match(last) and _MORE_PHASES.fullmatch(line))
        ):
            joined[-1] = (joined[-1][0], f"{last} {line}")
        else:
            joined.append((number, line))
    split = []
    for number, line in joined:
        whole = line.startswith("define") or _PHASES.match(line)
        # What an even number of quotes follows is outside them.
        parts = [line] if whole else re.split(r'([{}]|\belse\b)(?=(?:[^"]*"[^"]*")*[^"]*$)', line)
        split += [(number, part.strip()) for part in parts if part.strip()]
    return split
