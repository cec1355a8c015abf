"""The same arms compared in other ways: pair by pair, and as ratios."""

import pandas as pd

from rcl_torch.report import headline, labels
from rcl_torch.report.result import Result
from rcl_torch.report.sections.section import Section
from rcl_torch.report.tables import among, estimates_table

HEADING = "Other comparisons of the arms"


def pairs(result: Result, data: pd.DataFrame) -> Section:
    """Each arm against every arm before it."""
    title = f"Every pair of arms{among(result)}{labels.in_effect_unit(result)}"
    notes = ["Each pair is compared among the rows of the arm that is named first."]
    table = estimates_table(result, title, data, notes=notes * headline.own_populations(result))
    return Section(HEADING, table, methods="We also compared every pair of arms.")


def risk_ratios(result: Result, data: pd.DataFrame) -> Section:
    """The ratios of the arms' probabilities."""
    table = estimates_table(result, f"Risk ratios{among(result)}", data, ratio=True)
    methods = "Risk and odds ratios are those of the arms' estimated probabilities."
    return Section(HEADING, table, methods=methods)


def odds_ratios(result: Result, data: pd.DataFrame) -> Section:
    """The ratios of the odds of those probabilities."""
    return Section(
        HEADING, estimates_table(result, f"Odds ratios{among(result)}", data, ratio=True)
    )
