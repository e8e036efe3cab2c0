"""One self-contained HTML file."""

from jinja2 import Environment, PackageLoader, StrictUndefined

from acquisition.results.store import Results
from acquisition.rounding import with_error


def render_html(results: Results) -> str:
    """The verdict, the relaxation times, the checks, the warnings and the Lindblad operators."""
    environment = Environment(
        loader=PackageLoader("acquisition.report"), autoescape=True, undefined=StrictUndefined
    )
    environment.filters["estimate"] = lambda e, unit="": with_error(e.value, e.sigma, unit)
    return environment.get_template("report.html.j2").render(results=results.summary)
