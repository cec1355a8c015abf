"""The sections of a report, in their order.

To show a further table, store it in `Result.extras`, and add here, under the same name, a function
from the result and that table to a `Section`. That puts it in the terminal, the notebook's summary,
the page, `study.tables`, `study.plot`, the files and the methods paragraph.
"""

from collections.abc import Callable

import pandas as pd

from rcl_torch.report.result import Result
from rcl_torch.report.sections import contrasts, designs, inputs, modifiers, robustness
from rcl_torch.report.sections.section import Section

SECTIONS: dict[str, Callable[[Result, pd.DataFrame], Section]] = {
    "after_treatment": designs.after_treatment,
    "cells": designs.cells,
    "pairs": contrasts.pairs,
    "risk_ratios": contrasts.risk_ratios,
    "odds_ratios": contrasts.odds_ratios,
    "subgroups": modifiers.subgroups,
    "heterogeneity": modifiers.heterogeneity,
    "balancing_path": inputs.balancing_path,
    "views": inputs.views,
    "words": inputs.words,
    "images": inputs.images,
    "placebo": designs.placebo,
    "sensitivity": robustness.sensitivity,
    "imputations": designs.imputations,
    "choices": robustness.choices,
}


def sections(result: Result, brief: bool = False) -> dict[str, Section]:
    """Those that this study has. A `brief` summary does not wait for its other choices."""
    data = result.extras | result.examples | ({} if brief else {"choices": result.choices})
    return {
        name: build(result, data[name])
        for name, build in SECTIONS.items()
        if name in data and not data[name].empty
    }
