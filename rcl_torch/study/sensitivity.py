"""A study's bounds under hidden confounding, and their benchmark against known covariates."""

from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.checks.sensitivity import STRONGEST, Exposure, e_value, exposures
from rcl_torch.estimators.estimate import Estimate
from rcl_torch.estimators.predictions import Predictions
from rcl_torch.study.effects import Tabulator
from rcl_torch.study.followup import Confounder
from rcl_torch.study.plan import Plan
from rcl_torch.tables.design import Design


def sensitivity_table(
    design: Design, rows: Predictions, plan: Plan, supposed: Confounder, short: Predictions | None
) -> pd.DataFrame:
    """A row for each effect. `short` holds predictions made without the benchmark's covariates."""
    tables = Tabulator(design.arms, plan.level, plan.simultaneous)

    def measured(predictions: Predictions) -> tuple[Estimate, list[Exposure]]:
        estimate = predictions.estimate(plan.spec, plan.seed, plan.model_error, True)[0]
        return estimate, exposures(predictions, estimate)

    estimate, found = measured(rows)
    shorter, other = (estimate, found) if short is None else measured(short)
    ratios = tables.effects(estimate, scale="risk_ratio") if design.sample.binary else None
    table = []
    for k, effect in enumerate(tables.effects(estimate).itertuples()):
        own, row = found[k], effect._asdict()
        shares = (supposed.cf_y, supposed.cf_d) if short is None else _gains(own, other[k])
        row = {name: row[name] for name in ("treatment", "control", "estimate")}
        for names, values in [
            (("robustness_value", "robustness_value_ci"), own.robustness(effect, plan.level)),
            (("cf_y", "cf_d"), shares),
            (("bound_low", "bound_high"), own.bounds(effect.estimate, *shares)),
            (("ci_low", "ci_high"), own.interval(effect, *shares, plan.level)),
        ]:
            row |= zip(names, values, strict=True)
        row["bias_scale"] = own.scale
        if short is not None:
            row["estimate_without"] = float(shorter.ate(k + 1, 0))
        table.append(row if ratios is None else row | _e_values(ratios.iloc[k]))
    return pd.DataFrame(table)


def _gains(long: Exposure, short: Exposure) -> tuple[float, float]:
    """The cf_y and cf_d of a confounder that would add as much as the benchmark's covariates do."""
    with np.errstate(all="ignore"):
        gains = np.divide([short.sigma2, long.nu2], [long.sigma2, short.nu2]) - 1
    cf_y, cf_d = gains.clip(0, STRONGEST).tolist()
    return cf_y, cf_d


def _e_values(ratio: Any) -> dict[str, float]:
    """Of a risk ratio, and of the end of its interval that is nearest to 1."""
    nearest = np.clip(1.0, ratio["ci_low"], ratio["ci_high"])
    return {"e_value": e_value(ratio["estimate"]), "e_value_ci": e_value(float(nearest))}
