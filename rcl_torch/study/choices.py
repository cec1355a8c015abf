"""How the effect moves under other choices that need no new fit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from rcl_torch.estimators.estimands import Estimand
from rcl_torch.estimators.predictions import Predictions
from rcl_torch.report.result import Result
from rcl_torch.report.tables import shortlist
from rcl_torch.study.effects import Tabulator
from rcl_torch.study.plan import Plan
from rcl_torch.tensors import as_tensor

TRIMS = (0.05, 0.1)
"""The least propensities to try with two arms; 0.1 is the rule of thumb of Crump et al. (2009).
With n arms, each is times 2 / n, so that it stays as far below an even share."""


def choices_table(result: Result, rows: Predictions, plan: Plan) -> pd.DataFrame:
    """The study's effects, and below them those with one choice changed. See `Study.choices`."""
    design, used = result.design, _count(rows)
    tables = Tabulator(design.arms, plan.level, plan.simultaneous, design.factors)
    found = [("reported", "as reported", used, result.effects)]
    for kind, choice, other in _variants(result, rows):
        if other.counts.min() >= 2:
            estimate = other.estimate(plan.spec, plan.seed, plan.model_error)[0]
            found.append((kind, choice, _count(other), tables.effects(estimate)))
    for name, effects in shortlist(result).items():
        if name not in ("unadjusted", result.estimator):
            found.append(("estimator", f"estimator {name}", used, effects))
    parts = [
        table.assign(kind=kind, choice=name, rows=round(count / design.imputations))
        for kind, name, count, table in found
    ]
    columns = [
        "kind",
        "choice",
        "rows",
        *result.effects.columns.drop("true_effect", errors="ignore"),
    ]
    return pd.concat(parts, ignore_index=True)[columns]


def _count(rows: Predictions) -> int:
    """The rows that the effect is averaged over, before any weighting."""
    kept = rows.populations[0].kept
    return len(rows.outcome) if kept is None else int((kept > 0).sum())


def _variants(result: Result, rows: Predictions) -> Iterator[tuple[str, str, Predictions]]:
    """Each kind of choice, its name, and the rows under it. None repeats the rows of another."""
    complete = _complete(result)
    if complete.any() and not complete.all():
        own = rows.subset(np.flatnonzero(complete))
        # Among rows with an outcome, the chance of an arm is π times the chance of a response.
        propensity = own.chance / own.chance.sum(1, keepdim=True)
        yield (
            "complete cases",
            "complete cases",
            replace(own, propensity=propensity, observed=None, response=None),
        )
    least, counts = result.propensity.min(1), {_count(rows)}
    for trim in [None, *(float(f"{trim * 2 / len(result.design.arms):.2g}") for trim in TRIMS)]:
        count = int((least >= (trim or 0)).sum())
        if count and count not in counts:
            counts.add(count)
            name = f"trimming at {trim:g}" if trim else "no trimming"
            yield "trimming", name, replace(rows, estimand=Estimand(rows.estimand.name, trim))
    # A denominator's predictions are not kept for each repeat.
    for number, (g, pi) in enumerate([] if result.design.denominator else result.by_repeat, 1):
        own = replace(rows, outcome_pred=as_tensor(g), propensity=as_tensor(pi))
        yield "split", f"split {number} alone", own


def _complete(result: Result) -> np.ndarray:
    """Whether each row used has its outcome and every covariate."""
    design, sample = result.design, result.design.sample
    complete = np.ones(len(sample.outcome), bool) if sample.observed is None else sample.observed
    for coding, place in zip(design.encoder.codings, design.encoder.slices, strict=True):
        if coding.indicator:
            complete = complete & (sample.x[:, place.stop - 1] == 0)
        elif len(coding.counts) > len(coding.levels) and sample.groups is not None:
            levels = sample.groups[:, design.grouped.index(coding.name)]
            complete = complete & (levels < len(coding.levels))
    return complete[result.rows]
