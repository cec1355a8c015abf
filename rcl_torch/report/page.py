"""A result as HTML: the whole report, or a summary for a notebook."""

import base64
import json
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from rcl_torch.report import baseline, headline, methods, prose, tables
from rcl_torch.report.glossary import glossary
from rcl_torch.report.references import references
from rcl_torch.report.result import Result
from rcl_torch.report.sections.catalog import sections
from rcl_torch.report.sensitivity import robustness_sentence
from rcl_torch.report.wording import describe, is_pooled_rcl, visible
from rcl_torch.text import plain

MOST_BASELINE_ROWS = 200
MOST_BASELINE_ARMS = 6
MOST_SECTION_ROWS = 2000


def render_page(result: Result) -> str:
    """report.html: one file, with no scripts and nothing to fetch."""
    from rcl_torch.report import plots  # a notebook's summary needs no matplotlib

    charts = {}
    for name, chart in plots.charts(result).items():
        images = [(p.title, base64.b64encode(plots.panel_svg(p)).decode()) for p in chart.panels]
        charts[name] = {"images": images, "note": chart.note}
    paragraph = methods.paragraph(result)
    return _render(
        "page.html",
        result,
        charts=charts,
        facts=prose.facts(result),
        assumptions=prose.assumptions(result),
        comparison=tables.comparison_table(result),
        means=None if result.design.factors else tables.means_table(result),
        checks=tables.diagnostics_table(result),
        flow=baseline.flow_table(result),
        outcomes=baseline.outcomes_table(result),
        glossary=glossary(result),
        methods=paragraph,
        references=references(paragraph),
        date=result.date,
        weighted=result.diagnostics.balance["after"].notna().any(),
        pooled=is_pooled_rcl(result.estimator),
        settings=_flatten(plain(result.settings)),
        versions=result.versions,
    )


def render_summary(result: Result) -> str:
    """A fragment for `_repr_html_`, which takes its colours from the notebook."""
    comparison = tables.comparison_table(result, most=6)
    facts = prose.facts(result, 60)
    return _render(
        "summary.html",
        result,
        facts=facts,
        comparison=comparison,
        methods=methods.methods_text(result),
    )


def _render(template: str, result: Result, **values: Any) -> str:
    return (
        _environment()
        .get_template(template)
        .render(
            title=headline.title(result),
            finding=headline.finding(result),
            covariates_note=prose.covariates_note(result),
            robustness=robustness_sentence(result),
            estimator=result.estimator,
            description=describe(result.estimator),
            alarms=result.alarms,
            control_note=result.design.control_note,
            warnings=prose.lesser_warnings(result),
            effects=tables.effects_table(result),
            lifts=tables.means_behind(result),
            most_rows=MOST_SECTION_ROWS,
            sections=sections(result),
            baseline=baseline.baseline_table(result, MOST_BASELINE_ARMS).head(MOST_BASELINE_ROWS),
            blend=tables.parts_table(result),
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
