"""A result as HTML: the whole report, or a summary for a notebook."""

import base64
import json
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from rcl_torch.report import prose, tables
from rcl_torch.report.result import Result
from rcl_torch.report.wording import describe, visible
from rcl_torch.text import plain


def render_page(result: Result) -> str:
    """report.html: one file, with no scripts and nothing to fetch."""
    from rcl_torch.report import panels  # a notebook's summary needs no matplotlib
    from rcl_torch.report.plots import panel_svg

    charts = {}
    for make in (panels.effects, panels.overlap, panels.balance, panels.training):
        chart = make(result)
        images = [(p.title, base64.b64encode(panel_svg(p)).decode()) for p in chart.panels]
        charts[make.__name__] = {"images": images, "note": chart.note}
    return _render(
        "page.html",
        result,
        charts=charts,
        facts=prose.facts(result),
        assumptions=prose.assumptions(result),
        comparison=tables.comparison_table(result),
        means=tables.means_table(result),
        checks=tables.diagnostics_table(result),
        glossary={name: describe(name) for name in result.comparison},
        weighted=result.diagnostics.balance["after"].notna().any(),
        pooled=prose.is_pooled_rcl(result.estimator),
        settings=_flatten(plain(result.settings)),
        versions=result.versions,
    )


def render_summary(result: Result) -> str:
    """A fragment for `_repr_html_`, which takes its colours from the notebook."""
    comparison = tables.comparison_table(result, most=6)
    return _render("summary.html", result, facts=prose.facts(result, 60), comparison=comparison)


def _render(template: str, result: Result, **values: Any) -> str:
    return (
        _environment()
        .get_template(template)
        .render(
            title=prose.title(result),
            finding=prose.finding(result),
            quantity=prose.quantity(result),
            estimator=result.estimator,
            description=describe(result.estimator),
            alarms=result.alarms,
            control_note=result.design.control_note,
            warnings=prose.lesser_warnings(result),
            effects=tables.effects_table(result),
            extras=tables.extra_tables(result),
            **values,
        )
    )


@cache
def _environment() -> Environment:
    return Environment(
        loader=PackageLoader("rcl_torch.report"),
        autoescape=True,
        finalize=lambda value: value if isinstance(value, Markup) else visible(value),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _flatten(settings: dict[str, Any], prefix: str = "") -> dict[str, str]:
    """Nested settings under dotted names, as the command line spells them."""
    flat: dict[str, str] = {}
    for name, value in settings.items():
        if isinstance(value, dict):
            flat |= _flatten(value, f"{prefix}{name}.")
        else:
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            flat[prefix + name] = text
    return flat
