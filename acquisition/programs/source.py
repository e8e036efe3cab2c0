"""The text of a stored pulse program, as the preprocessor leaves it."""

import re
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath

from acquisition.bruker.header import Header
from acquisition.common.errors import InputError
from acquisition.common.files import reading
from acquisition.programs.expressions import Value, evaluate

# A semicolon begins a comment, unless it stands within the quotes of a relation.
_QUOTE_OR_COMMENT = re.compile(r'("(?:[^"\n\\]|\\[ \t]*\n?)*")|;[^\n]*|/\*.*?(?:\*/|\Z)', re.DOTALL)
_SUBROUTINE = re.compile(r"^[ \t]*(?:define +)?subroutine\b[^{}]{0,500}\{[^{}]*\}", re.MULTILINE)
_DIRECTIVE = re.compile(r"\s*#\s*([a-z]*)(.*)")
_LINE_END = re.compile(r'\\n(?=(?:[^"]*"[^"]*")*[^"]*$)')
_MACRO = re.compile(r"\s*(\w+)(?:\(([\w\s,]*)\))?(.*)")
_USE = re.compile(r"(\w+)(\s*\((?:[^()]|\([^()]*\))*\))?")
# Real lines have some hundred characters. Macros that use each other could grow without bound.
_LONGEST_LINE = 20_000


class ProgramError(InputError):
    """The stored pulse program cannot be followed. Callers add the remedy to the message."""


class EndlessScanError(ProgramError):
    """One scan has more events than any experiment, so nothing about it is to be guessed."""


def stored_copies(header: Header) -> Iterator[Path]:
    """The files that hold an EXPNO's program, the best first.

    The expanded copy holds what the include files, ZGOPTNS and `mc` added.
    """
    folder, name = header.folder, PureWindowsPath(header.pulse_program).name
    for path in (
        folder / "pulseprogram.precomp",
        folder / "pulseprogram",
        folder / "lists/pp" / name,
    ):
        with reading(path):
            if path.is_file():
                yield path


def preprocessed(text: str, path: Path, options: str) -> list[tuple[int, str]]:
    """Numbered lines without comments and subroutines, after #if, #ifdef and #define.

    options: ZGOPTNS, such as `-DLABEL_CN`. A file that is included after `ze` leaves its name, as
    a word that nothing defines.
    """
    text = _QUOTE_OR_COMMENT.sub(lambda found: found[1] or "\n" * found[0].count("\n"), text)
    text = _SUBROUTINE.sub(lambda found: "\n" * found[0].count("\n"), text)
    macros: dict[str, tuple[list[str] | None, str]] = {
        name: (None, value or "1") for name, value in re.findall(r"-D\s*(\w+)(?:=(\S+))?", options)
    }
    # For each open #if: whether its present branch counts, and whether one has counted.
    branches: list[tuple[bool, bool]] = []
    lines: list[tuple[int, str]] = []
    begun = False
    for number, line in _continued(text):
        directive, active = _DIRECTIVE.match(line), all(counts for counts, _ in branches)
        word, rest = directive.groups() if directive else ("", "")
        if word in ("if", "ifdef", "ifndef"):
            holds = active and _holds(word, rest, macros, f"{path}:{number}")
            branches.append((holds, holds or not active))
        elif word in ("elif", "else") and branches:
            done = branches[-1][1]
            holds = not done and (word == "else" or _holds("if", rest, macros, f"{path}:{number}"))
            branches[-1] = holds, holds or done
        elif word == "endif" and branches:
            branches.pop()
        elif active and word == "define" and (macro := _MACRO.match(rest)):
            names = None if macro[2] is None else re.findall(r"\w+", macro[2])
            macros[macro[1]] = names, _expanded(macro[3].strip(), macros)[:_LONGEST_LINE]
        elif active and word == "undef":
            macros.pop(rest.strip(), None)
        elif active and word == "include" and begun:
            lines.append((number, "include_" + "_".join(re.findall(r"\w+", rest))))
        elif active and not directive:
            if len(expanded := _expanded(line, macros)) >= _LONGEST_LINE:
                raise ProgramError(f"{path}:{number}: is longer than {_LONGEST_LINE:,} characters")
            # A macro of several lines marks their ends with a backslash and an n.
            lines += [(number, part.strip()) for part in _LINE_END.split(expanded)]
            begun = begun or bool(re.search(r"\bze\b", line))
    return [(number, line) for number, line in lines if line]


def _continued(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines, with those that end in a backslash joined to the next."""
    first, parts = 1, []
    for number, line in enumerate(text.split("\n"), 1):
        parts.append(line.rstrip().removesuffix("\\"))
        if not line.rstrip().endswith("\\"):
            yield first, " ".join(parts)
            first, parts = number + 1, []


def _expanded(line: str, macros: dict[str, tuple[list[str] | None, str]]) -> str:
    def replaced(use: re.Match[str]) -> str:
        names, body = macros.get(use[1], (None, use[1]))
        brackets = use[2] or ""
        if names is None or not brackets:
            return (body if names is None else use[1]) + _expanded(brackets, macros)
        arguments = dict(zip(names, brackets.strip()[1:-1].split(","), strict=False))
        return re.sub(r"\w+", lambda word: arguments.get(word[0], word[0]).strip(), body)

    return _USE.sub(replaced, line[:_LONGEST_LINE]) if macros else line


def _holds(
    word: str, text: str, macros: dict[str, tuple[list[str] | None, str]], place: str
) -> bool:
    if word != "if":
        return ("".join(text.split()[:1]) in macros) == (word == "ifdef")
    text = re.sub(
        r"defined\s*(?:\(\s*(\w+)\s*\)|(\w+))", lambda m: f"{(m[1] or m[2]) in macros:d}", text
    )
    try:
        # As in C, a name that is not a macro counts as zero.
        return bool(evaluate(_expanded(text, macros), lambda name, index: Value(0.0)).number)
    except ValueError:
        raise ProgramError(f"{place}: this use of #if is not understood") from None
