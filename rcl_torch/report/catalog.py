"""Every table of a report, by name."""

from rcl_torch.report import baseline, tables
from rcl_torch.report.grid import TextTable
from rcl_torch.report.result import Result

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
NAMES = (*_BUILDERS, *tables.EXTRAS)


def all_tables(result: Result) -> dict[str, TextTable]:
    """Those of `NAMES` that have any rows in this study."""
    found = {name: build(result) for name, build in _BUILDERS.items()} | tables.extra_tables(result)
    return {name: table for name, table in found.items() if table.rows}
