"""From requests to files. One report's failure costs neither the others nor the results."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from acquisition.common.errors import InputError
from acquisition.common.files import write_files
from acquisition.protocol.load import ProtocolFile
from acquisition.protocol.schema import USUAL_SECTIONS
from acquisition.report.destination import Destination
from acquisition.report.figures import FOLDER, figure_files
from acquisition.report.formats import csv, html, markdown
from acquisition.report.sections import Contents
from acquisition.results.model import ReportRequest
from acquisition.results.provenance import report_request
from acquisition.results.store import Results

Files = dict[str, bytes | str]


def render_reports(results: Results, progress: Callable[[str], None] = lambda step: None) -> Files:
    """The contents of each report that the protocol asked for, by file name. Nothing is written.

    results: from `run_protocol` or `load_results`.
    progress: called with a few words during slow sections.

    A PDF comes as bytes, and the other formats as text. A Markdown report's figures are further
    files. Raises InputError if a template fails.

    >>> from acquisition import load_results
    >>> files = render_reports(load_results("results"))
    >>> files["report.html"][:15]
    '<!DOCTYPE html>'
    """
    contents = Contents(results, progress)
    return {
        name: content
        for request in results.summary.reports
        for name, content in render(contents, request).items()
    }


def render(contents: Contents, request: ReportRequest, template_name: str | None = None) -> Files:
    """One report by its file name, with the figures of a Markdown report."""
    document = contents.document(request.sections)
    if request.template is not None and request.format in ("html", "markdown"):
        from acquisition.report.template import render_template

        name = template_name or f"the template of {request.file}"
        return {**render_template(request, name, contents.results.summary, document)}
    if request.format == "markdown":
        return {**markdown.render(document, request.file)}
    if request.format == "pdf":
        from acquisition.report.formats import pdf

        return {request.file: pdf.render(document)}
    return {request.file: (html if request.format == "html" else csv).render(document)}


def check_reports(file: ProtocolFile, destination: Destination | None = None) -> None:
    """Refuse a broken template, or a file that must not be written, before any analysis."""
    for index, report in enumerate(file.protocol.reports):
        if destination is not None:
            destination.path(report.file_name, file.at("reports", index, "file"))
        if report.template:
            from acquisition.report.template import check_template

            name, sections = file.path.parent / report.template, report.sections or USUAL_SECTIONS
            check_template(report_request(file, index), str(name), list(sections))


@dataclass
class PendingReports:
    """Reports on their way to a folder. `failures` has a message for each that did not arrive."""

    destination: Destination
    rendered: dict[str, Files] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)

    def render(
        self,
        contents: Contents,
        requests: Sequence[ReportRequest],
        template_names: Mapping[str, str],
    ) -> None:
        """Make the reports in memory. `template_names`, by report, are for messages."""
        for request in requests:
            name = template_names.get(request.file)
            try:
                self.rendered[request.file] = render(contents, request, name)
            except InputError as error:
                self._fail(request.file, str(error))
            except Exception as error:  # whatever it is, the results must still be written
                self._fail(
                    request.file,
                    f"{type(error).__name__}: {error}. If results.json has not been edited, this "
                    "is a fault of nmrqpt; `nmrqpt report --sections` can leave a section out.",
                )

    def render_figures(
        self, contents: Contents, sections: Sequence[str] | None, suffix: str
    ) -> None:
        """Make a file in memory for each panel of these sections."""
        if files := figure_files(contents.document(sections), suffix):
            self.rendered[f"{FOLDER}/*.{suffix}"] = files
        else:
            self.failures.append("--figures: these sections have none. Choose other --sections.")

    def write(self) -> list[str]:
        """Write each report whole or not at all. Returns the names of those written."""
        written = []
        for report, files in self.rendered.items():
            try:
                write_files({self.destination.path(n, report): c for n, c in files.items()})
                written.append(report)
            except InputError as error:
                self._fail(report, str(error))
        return written

    def _fail(self, report: str, cause: str) -> None:
        stale = os.path.isfile(self.destination.folder / report)  # noqa: PTH113 (never raises)
        note = " The file of that name is from before." if stale else ""
        self.failures.append(f"{report} was not written. {cause}{note}")
