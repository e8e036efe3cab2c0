"""Markdown with pipe tables. Figures are SVG files in a folder beside it."""

import html
import re
from collections.abc import Iterable
from pathlib import PurePosixPath
from urllib.parse import quote

from acquisition.report.blocks import (
    Alert,
    Document,
    Figure,
    Listing,
    Section,
    Table,
    Text,
    Verdict,
    printable,
)
from acquisition.report.formats.svg import svg


def escape(text: object) -> str:
    """One line of text that stays text."""
    line = html.escape(" ".join(printable(text).split()), quote=False)
    return re.sub(r"([\\`*_\[\]|#~$])", r"\\\1", line)


def render(document: Document, file: str) -> dict[str, str]:
    """The report and its figures, by file name."""
    figures: dict[str, str] = {}
    parts = [f"# {escape(document.title)}", escape(document.byline)]
    parts += [section(content, file, figures) for content in document.sections]
    return {file: "\n\n".join(parts) + "\n", **figures}


def section(content: Section, file: str, figures: dict[str, str]) -> str:
    """One section of the report `file`. Its figures are added to `figures`."""
    path, count = PurePosixPath(file), 0
    parts = [f"## {escape(content.heading)}"]
    for block in content.blocks:
        match block:
            case Verdict():
                parts.append(f"**{escape(block)}**")
            case Text(text):
                parts.append(escape(text))
            case Alert(label, text):
                parts.append(f"> **{escape(label)}** {escape(text)}")
            case Listing(title, text):
                parts += [f"### {escape(title)}", _listing(printable(text).rstrip())]
            case Table(title, columns, rows, note):
                lines = [_row(columns), "|" + "---|" * len(columns), *map(_row, rows)]
                parts += [f"### {escape(title)}", "\n".join(lines), escape(note)]
            case Figure(charts, caption):
                count += 1
                link = f"{path.name}-figures/{content.name}-{count}.svg"
                figures[str(path.parent / link)] = svg(charts, standalone=True)
                parts += [f"![{escape(content.heading)}]({quote(link)})", escape(caption)]
    return "\n\n".join(filter(None, parts))


def _row(cells: Iterable[object]) -> str:
    return f"| {' | '.join(map(escape, cells))} |"


def _listing(text: str) -> str:
    # Not every reader of Markdown knows fences, and to one that does not, a tag would be live.
    if re.search("<|```", text):
        return f"<pre>\n{html.escape(text, quote=False)}\n</pre>"
    return f"```yaml\n{text}\n```"
