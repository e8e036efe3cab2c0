"""A lab's own Jinja2 template. It may have come in a stranger's results folder, so is confined."""

import traceback
from collections.abc import Mapping
from typing import Any

from jinja2 import StrictUndefined, TemplateError, TemplateSyntaxError, meta, nodes
from jinja2.runtime import Context
from jinja2.sandbox import ImmutableSandboxedEnvironment
from markupsafe import Markup

from acquisition.common.errors import InputError
from acquisition.report.blocks import UNDETERMINED, Document, Number
from acquisition.report.formats import html, markdown
from acquisition.results.model import ReportRequest, Summary

_VARIABLES = ("title", "byline", "results", "sections", "style")
_REMEDY = "Correct the template; docs/reports.md lists what it may use."
_LARGEST_OUTPUT = 64 << 20


class _Sandbox(ImmutableSandboxedEnvironment):
    intercepted_binops = frozenset(("*", "**"))

    def call_binop(self, context: Context, operator: str, left: Any, right: Any) -> Any:
        if operator == "**":
            return float(left) ** right  # overflows at once, where a whole number would fill memory
        for items, times in ((left, right), (right, left)):
            if isinstance(items, str | list | tuple) and len(items) * times > _LARGEST_OUTPUT:
                raise TemplateError("this repeats something too many times")
        return super().call_binop(context, operator, left, right)


def _estimate(estimate: Mapping[str, Any] | None, unit: str = "") -> str:
    if estimate is None:  # such as a distance that the data do not fix
        return UNDETERMINED
    return str(Number(estimate["value"], estimate["sigma"], unit, estimate["determined"]))


def _markdown_text(value: object) -> object:
    return value if isinstance(value, Markup) else markdown.escape(str(value))


def _environment(request: ReportRequest) -> _Sandbox:
    is_html = request.format == "html"
    environment = _Sandbox(
        autoescape=is_html,
        finalize=None if is_html else _markdown_text,
        undefined=StrictUndefined,
        keep_trailing_newline=True,
    )
    environment.filters["estimate"] = _estimate
    return environment


def check_template(request: ReportRequest, name: str, sections: list[str]) -> None:
    """Refuse what can be seen to be wrong without any results. `name` is for messages."""
    environment = _environment(request)
    known = {"results": list(Summary.model_fields), "sections": sections}

    def refuse(line: int, cause: str) -> InputError:
        return InputError(f"{name}:{line}: {cause.rstrip('.')}. {_REMEDY}")

    try:
        tree = environment.parse(request.template or "")
        unknown = meta.find_undeclared_variables(tree) - set(_VARIABLES)
        environment.compile(request.template or "")
    except TemplateSyntaxError as error:
        raise refuse(error.lineno, error.message or "is not valid Jinja2") from None
    except (RecursionError, SyntaxError):  # Python's own limits on nesting
        raise refuse(1, "is nested too deeply") from None
    assigned = {node.name for node in tree.find_all(nodes.Name) if node.ctx != "load"}
    for node in tree.find_all(nodes.Node):
        match node:
            case nodes.Extends() | nodes.Include() | nodes.Import() | nodes.FromImport():
                raise refuse(node.lineno, "a template is one file, and cannot use another")
            case nodes.Name(name=variable) if variable in unknown - assigned:
                raise refuse(node.lineno, f"there is no {variable}, only {', '.join(_VARIABLES)}")
            case nodes.Filter(name=used) if used not in environment.filters:
                raise refuse(node.lineno, f"there is no filter {used}")
            case nodes.Getattr(attr=key) if key.startswith("_"):
                raise refuse(node.lineno, f"{key} is private to Python")
            case (
                nodes.Getattr(node=nodes.Name(name=owner), attr=key)
                | nodes.Getitem(node=nodes.Name(name=owner), arg=nodes.Const(value=key))
            ) if owner in known.keys() - assigned:
                if key not in known[owner] and not hasattr(dict, str(key)):
                    raise refuse(
                        node.lineno, f"{owner} has no {key}, only {', '.join(known[owner])}"
                    )


def render_template(
    request: ReportRequest, name: str, summary: Summary, document: Document
) -> dict[str, str]:
    """The report, and any figures that it links to, by file name."""
    check_template(request, name, [section.name for section in document.sections])
    figures: dict[str, str] = {}
    sections = {
        section.name: Markup(
            html.section(section)
            if request.format == "html"
            else markdown.section(section, request.file, figures)
        )
        for section in document.sections
    }
    parts, size = [], 0
    try:
        template = _environment(request).from_string(request.template or "")
        # Plain data only: the methods of a model, unlike those of a dictionary, can read files.
        for part in template.generate(
            title=document.title,
            byline=document.byline,
            results=summary.model_dump(mode="json"),
            sections=sections,
            style=Markup(html.style()),
        ):
            parts.append(part)
            if (size := size + len(part)) > _LARGEST_OUTPUT:
                raise TemplateError(f"it writes more than {_LARGEST_OUTPUT >> 20} MB")
    except Exception as error:  # an expression in a template can raise anything
        frames = traceback.extract_tb(error.__traceback__)
        line = next((f":{f.lineno}" for f in frames[::-1] if f.filename == "<template>"), "")
        cause = str(error).rstrip(".") or type(error).__name__
        raise InputError(f"{name}{line}: {cause}. {_REMEDY}") from None
    text = "".join(parts)
    return {request.file: text} | {
        file: svg for file, svg in figures.items() if f"/{file.rpartition('/')[2]})" in text
    }
