"""Reports, rendered from stored results alone."""

from acquisition.results.store import Results


def render_reports(results: Results) -> dict[str, bytes | str]:
    """The contents of each report that the protocol asked for, by file name."""
    from acquisition.report.html import render_html

    return {request.file: render_html(results) for request in results.summary.reports}
