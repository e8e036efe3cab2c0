"""One self-contained HTML file, without scripts."""

import html
from importlib.resources import files
from itertools import groupby

from acquisition.report.blocks import (
    LISTED_LINES,
    Alert,
    Block,
    Cell,
    Code,
    Document,
    Figure,
    Listing,
    Number,
    Outcome,
    Section,
    Table,
    Text,
    Verdict,
    printable,
)
from acquisition.report.formats.svg import svg


def escape(text: object) -> str:
    """Text that stays text."""
    return html.escape(printable(text))


def style() -> str:
    """The style sheet. It touches nothing outside an element of the class `nmrqpt`."""
    return files(__package__).joinpath("report.css").read_text(encoding="utf-8")


def render(document: Document) -> str:
    """A page."""
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(document.title)}</title>\n"
        f"<style>\nbody {{ margin: 0; background: #fff; }}\n{style()}</style>\n</head>\n"
        f"<body>\n{_body(document)}\n</body>\n</html>\n"
    )


def fragment(document: Document) -> str:
    """The same, to stand inside another page such as a notebook."""
    return f"<style>{style()}</style>{_body(document)}"


def _body(document: Document) -> str:
    links = "".join(f'<a href="#{s.name}">{escape(s.heading)}</a>' for s in document.sections)
    navigation = f"<nav>{links}</nav>" if len(document.sections) > 2 else ""
    parts = [
        f'<div class="nmrqpt">\n<header><h1>{escape(document.title)}</h1>',
        f'<p class="byline">{escape(document.byline)}</p>',
        f"{navigation}</header>",
        *map(section, document.sections),
        "</div>",
    ]
    return "\n".join(parts)


def section(content: Section) -> str:
    """One section. Tables that follow each other share a row where there is room."""
    parts = [f'<section id="{content.name}">', f"<h2>{escape(content.heading)}</h2>"]
    for tables, blocks in groupby(content.blocks, lambda block: isinstance(block, Table)):
        text = "\n".join(map(_block, blocks))
        parts.append(f'<div class="tables">{text}</div>' if tables else text)
    return "\n".join([*parts, "</section>"])


def _block(block: Block) -> str:
    match block:
        case Verdict():
            return f'<p class="verdict {"good" if block.passed else "bad"}">{escape(block)}</p>'
        case Text(text):
            return f"<p>{escape(text)}</p>"
        case Alert(label, text):
            return f'<p class="alert"><b>{escape(label)}</b> {escape(text)}</p>'
        case Listing(title, text):
            folded = len(text.splitlines()) > LISTED_LINES
            return _titled(title, f"<pre>{escape(text)}</pre>", folded)
        case Figure(charts, caption):
            panels = "".join(svg([chart]) for chart in charts)
            return (
                f'<figure><div class="panels">{panels}</div>'
                f"<figcaption>{escape(caption)}</figcaption></figure>"
            )
        case Table():
            head = "".join(f'<th scope="col">{escape(name)}</th>' for name in block.columns)
            body = "\n".join(f"<tr>{''.join(map(_cell, row))}</tr>" for row in block.rows)
            table = (
                f'<div class="scroll"><table><thead><tr>{head}</tr></thead>\n'
                f"<tbody>{body}</tbody></table></div>"
            )
            if block.note:
                table += f'<p class="note">{escape(block.note)}</p>'
            kind = "table noted" if block.note else "table"
            return f'<div class="{kind}">{_titled(block.title, table, block.folded)}</div>'


def _titled(title: str, markup: str, folded: bool) -> str:
    if folded:
        return f"<details><summary>{escape(title)}</summary>{markup}</details>"
    return f"<h3>{escape(title)}</h3>{markup}"


def _cell(cell: Cell) -> str:
    match cell:
        case Number():
            kind = "number" if cell.determined else "undetermined"
        case Outcome(passed=False):
            kind = "fail"
        case Outcome():
            kind = "pass" if cell.conclusive else "undetermined"
        case Code():
            kind = "code"
        case _:
            kind = "words" if len(cell) > 24 else "word"
    return f'<td class="{kind}">{escape(cell)}</td>'
