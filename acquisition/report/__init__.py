"""Reports, rendered from stored results alone.

sections/ describes each section in the neutral form of blocks.py, charts/ draws the figures as
shapes and text, and formats/ writes HTML, PDF, Markdown and CSV.
"""

from acquisition.report.output import render_reports

__all__ = ["render_reports"]
