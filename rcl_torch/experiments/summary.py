"""From per-replication results to the paper's measures."""

from importlib.resources import files

import numpy as np
import pandas as pd

IPW_FAMILY = ("ipw", "aipw", "dml", "dml_trim")
RATIOS = {
    "r_dr_published": ("rcl_2_2_published", ("dr",)),
    "r_dr": ("rcl_2_2", ("dr",)),
    "r_dml": ("rcl_2_1", IPW_FAMILY),
}
"""A ratio's name → the estimator, and those whose best it is compared with."""


def row_keys(results: pd.DataFrame) -> list[str]:
    """The columns that tell one row of the paper's tables from another."""
    return ["point", "model"] if "point" in results else ["model"]


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    """ε_ATE, σ_ATE, ε's standard error, the median error and coverage, for each estimator.

    One infinite error makes ε infinite. Failed replications have no error, and are counted.
    """
    keys = [*row_keys(results), "estimator"]
    rows = []
    for values, group in results.groupby(keys, sort=False):
        errors = group["error"].dropna()
        infinite = int(np.isinf(errors).sum())
        sigma = np.nan if infinite else errors.std()
        rows.append(
            dict(zip(keys, values, strict=True))
            | {
                "replications": len(group),
                "failed": len(group) - len(errors),
                "infinite": infinite,
                "eps_ate": errors.mean(),
                "sigma_ate": sigma,
                "std_error": sigma / max(len(errors), 1) ** 0.5,
                "median": errors.median() if len(errors) else np.nan,
                "coverage": group["covered"].mean(),
            }
        )
    return pd.DataFrame(rows)


def reductions(results: pd.DataFrame) -> pd.DataFrame:
    """R_DR and R_DML: RCL's ε over the best rival's, minus 1. Negative favours RCL.

    Standard errors are by the delta method over paired replications, with the rival held fixed.
    """
    keys, rows = row_keys(results), []
    for values, group in results.groupby(keys, sort=False):
        errors = group.pivot(index="replication", columns="estimator", values="error")
        row = dict(zip(keys, values, strict=True))
        for name, (ours, rivals) in RATIOS.items():
            paired = errors[[ours, *rivals]].dropna()
            row[name] = row[f"{name}_std_error"] = np.nan
            means = paired[list(rivals)].mean()
            if len(paired) and 0 < means.min() < np.inf and np.isfinite(paired[ours]).all():
                ratio = paired[ours].mean() / means.min()
                row[name] = ratio - 1
                gaps = paired[ours] - ratio * paired[means.idxmin()]
                row[f"{name}_std_error"] = gaps.sem() / means.min()
        rows.append(row)
    return pd.DataFrame(rows)


def published(dataset: str) -> pd.DataFrame:
    """The paper's model, estimator, eps_ate and sigma_ate; no rows where it has no table."""
    with files("rcl_torch.experiments").joinpath("published.csv").open() as file:
        table = pd.read_csv(file)
    return table[table.pop("dataset") == dataset].reset_index(drop=True)
