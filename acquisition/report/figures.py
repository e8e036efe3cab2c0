"""Each panel of a report as a vector file of its own, for a paper."""

import re

from acquisition.report.blocks import Document, Figure
from acquisition.report.charts import draw
from acquisition.report.formats.svg import svg

FOLDER = "figures"


def figure_files(document: Document, suffix: str) -> dict[str, bytes | str]:
    """By name, such as `figures/decays-03-echo.svg`. `suffix` is svg or pdf."""
    files: dict[str, bytes | str] = {}
    for section in document.sections:
        figures = (block for block in section.blocks if isinstance(block, Figure))
        for number, chart in enumerate((c for figure in figures for c in figure.charts), 1):
            words = re.findall("[a-z0-9]+", chart.title.lower()[:50])
            name = "-".join([f"{FOLDER}/{section.name}", f"{number:02}", *words]) + f".{suffix}"
            if suffix == "svg":
                files[name] = svg([chart], standalone=True)
            else:
                from acquisition.report.formats.pdf_charts import pdf_figure

                files[name] = pdf_figure(draw(chart))
    return files
