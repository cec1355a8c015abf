"""Every table of a report, by name."""

from rcl_torch.report import baseline, tables
from rcl_torch.report.grid import TextTable
from rcl_torch.report.result import Result
from rcl_torch.report.sections.catalog import SECTIONS, sections

_BUILDERS = {
    "effects": tables.effects_table,
    "lifts": tables.lift_table,
    "means": tables.means_table,
    "rows": baseline.flow_table,
    "outcomes": baseline.outcomes_table,
    "baseline": baseline.baseline_table,
    "comparison": tables.comparison_table,
    "diagnostics": tables.diagnostics_table,
    "parts": tables.parts_table,
}
NAMES = (*_BUILDERS, *SECTIONS)


def all_tables(result: Result) -> dict[str, TextTable]:
    """Those of `NAMES` that have any rows in this study."""
    found = {name: build(result) for name, build in _BUILDERS.items()}
    found |= {name: part.table for name, part in sections(result).items() if part.table}
    return {name: table for name, table in found.items() if table.rows}
