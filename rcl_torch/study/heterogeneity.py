"""The effect's best linear projection on some covariates.

It is the projection of the predicted effect g_a − g_0, plus a correction: the difference between
the arms' regressions of the residuals on the same terms, weighted by the estimator's W. So it
does not divide by a propensity, and a trend that the outcome model missed is found all the same.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from rcl_torch.checks.levels import cluster_totals, within_levels
from rcl_torch.estimators.predictions import Predictions
from rcl_torch.report.sections.modifiers import AVERAGE
from rcl_torch.study.effects import Tabulator
from rcl_torch.study.followup import check_heterogeneity
from rcl_torch.study.plan import Plan
from rcl_torch.tables.design import Design

_MOST_LEVERAGE = 0.9


def heterogeneity_table(
    design: Design, positions: np.ndarray, rows: Predictions, plan: Plan, covariates: Sequence[str]
) -> pd.DataFrame:
    """For each arm against the control, the average effect and then its slope in each term."""
    names, terms = _terms(design, positions, check_heterogeneity(design, covariates, plan))
    estimate = rows.estimate(plan.spec, plan.seed, plan.model_error, with_weights=True)[0]
    averages, tables = Tabulator(design.arms, plan.level, False).effects(estimate), []
    for arm in range(1, len(design.arms)):
        weight = rows.shares * rows.own_weights(estimate.part_for(arm, 0))
        target = rows.shares_in(rows.populations[(arm - 1) % len(rows.populations)])
        slope, error, df = np.full((3, len(names)), np.nan)
        if np.isfinite(averages["std_error"][arm - 1]):
            slope, error, df = _slopes(rows, arm, terms, target.numpy(), weight.numpy().clip(0))
        df = df if plan.small_sample else np.inf
        margin = stdtrit(df, (1 + plan.level) / 2) * error
        with np.errstate(all="ignore"):
            p_value = 2 * stdtr(df, -np.abs(slope / error))
        slopes = {"term": names, "estimate": slope, "std_error": error, "p_value": p_value}
        slopes |= {"ci_low": slope - margin, "ci_high": slope + margin}
        pair = {"treatment": design.arms[arm], "control": design.arms[0]}
        tables += [averages.iloc[[arm - 1]].assign(term=AVERAGE), pd.DataFrame(pair | slopes)]
    columns = [*averages.columns[:2], "term", *averages.columns[2:]]
    return pd.concat(tables, ignore_index=True)[columns]


def _terms(
    design: Design, positions: np.ndarray, covariates: Sequence[int]
) -> tuple[list[str], np.ndarray]:
    """A number as it is, and a category's levels but the first. Missing cells are a level."""
    encoder, places = design.encoder, []
    for k in covariates:
        coding, place = encoder.codings[k], encoder.slices[k]
        own = list(range(place.start, place.stop))
        if coding.kind == "category":
            places += own[len(coding.levels) > 2 :]
        else:
            places += own[:1] + own[-1:] * coding.indicator
    terms = design.sample.x[:, places][positions].astype(float)
    terms = np.nan_to_num(terms - np.nansum(terms, 0) / np.isfinite(terms).sum(0).clip(1))
    features = encoder.features
    return [features[place] for place in places], terms


def _slopes(
    rows: Predictions, arm: int, terms: np.ndarray, target: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slopes, their standard errors and their degrees of freedom."""
    g, seen = rows.outcome_pred.numpy(), rows.seen_in.numpy()
    clusters = None if rows.clusters is None else rows.clusters.numpy()
    unit = np.sqrt(np.mean(terms**2, 0)).clip(1e-300)
    z = np.column_stack([terms / unit, np.ones(len(terms))])

    basis, solve = _least_squares(z, target, len(unit))
    effect = (g[:, arm] - g[:, 0]) * np.sqrt(target)
    predicted = effect @ basis @ solve
    influence = (basis @ solve) * (effect - basis @ (effect @ basis))[:, None]

    weight = weight * ((seen == arm) | (seen == 0))
    residual = rows.outcome.numpy() - np.where(seen == arm, g[:, arm], g[:, 0])
    both = np.column_stack([z * (seen == arm)[:, None], z, residual])
    absorbed = np.zeros(len(z))
    if rows.groups is not None:
        groups = rows.groups.numpy()
        both = np.column_stack([within_levels(column, weight, groups) for column in both.T])
        for level in groups.T:  # the fit within a cluster takes nothing from its sum of errors
            if clusters is None or not np.array_equal(level, clusters):
                absorbed += weight / np.bincount(level, weight).clip(1e-300)[level]
    basis, solve = _least_squares(both[:, :-1], weight, len(unit))
    loading, residual = basis @ solve, both[:, -1] * np.sqrt(weight)
    correction, noise = residual @ loading, residual - basis @ (residual @ basis)
    noise /= np.sqrt(1 - absorbed.clip(max=_MOST_LEVERAGE))

    size = cluster_totals(loading**2, clusters)
    leverage = np.column_stack(
        [(cluster_totals(basis * own[:, None], clusters) ** 2).sum(1) for own in loading.T]
    )
    room = 1 - (leverage / size.clip(1e-300)).clip(max=_MOST_LEVERAGE)
    totals = cluster_totals(loading * noise[:, None], clusters) / np.sqrt(room)
    error = np.linalg.norm(totals + cluster_totals(influence, clusters), axis=0)
    df = size.sum(0) ** 2 / (size**2 / room).sum(0)
    return (predicted + correction) / unit, error / unit, df.clip(1)


def _least_squares(x: np.ndarray, weight: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis Q of √w·x, and S, so that (√w·y) Q S are y's first `count` slopes.

    A slope that the rows do not determine gets NaN.
    """
    x = x * np.sqrt(weight)[:, None]
    values, vectors = np.linalg.eigh(x.T @ x)
    kept = values > 1e-10 * values[-1]
    root = vectors[:, kept] / np.sqrt(values[kept])
    lost = (vectors[:count, ~kept] ** 2).sum(1) > 1e-8
    return x @ root, np.where(lost, np.nan, root[:count].T)
