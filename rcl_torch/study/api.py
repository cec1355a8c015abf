"""`estimate_ate`: from a table to a study."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from rcl_torch.models.inputs import are_inputs
from rcl_torch.models.learner import Progress
from rcl_torch.study.plan import Plan
from rcl_torch.study.request import make_request, request_with_inputs
from rcl_torch.tables.columns.limits import Limits
from rcl_torch.tables.reading.reader import read_table

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    from torch import Tensor
    from torch.utils.data import Dataset

    from rcl_torch.study.study import Study


def estimate_ate(
    frame: pd.DataFrame | np.ndarray | str | os.PathLike[str] | Tensor | Dataset[Any],
    treatment: Any,
    outcome: Any,
    covariates: Iterable[Any] | None = None,
    control: Any = None,
    model: Any = "auto",
    estimator: Any = "rcl_balanced",
    folds: int = 5,
    seed: int = 0,
    *,
    estimand: str = "ate",
    trim: float | None = None,
    within_clusters: bool = True,
    repeats: int = 1,
    split: Sequence[float] | None = None,
    propensity: Any = None,
    outcome_pred: Any = None,
    weights: Any = None,
    cluster: Any = None,
    subgroup: Any = None,
    categorical: Iterable[Any] | None = None,
    exclude: Iterable[Any] | None = None,
    frequencies: Any = None,
    missing_outcomes: str = "adjust",
    contrasts: str = "control",
    simultaneous: bool = False,
    ratios: bool | None = None,
    level: float = 0.95,
    model_error: bool = True,
    small_sample: bool = True,
    trainer: Mapping[str, Any] | None = None,
    limits: Limits | None = None,
    progress: Progress | None = None,
) -> Study:
    """Estimate each arm's average effect against the control, with intervals and diagnostics.

    Nothing is printed. A reason not to act on the estimate is raised as an `RCLWarning`; all
    warnings are in `study.warnings`.

    Args:
        frame: A DataFrame, a 2-D array of covariates, or the path of a table. Or inputs, such
            as images or text, for your own network: a `Dataset`, a tensor or a dict of tensors.
        treatment: A column's name, or one value for each row; so are `outcome`, `weights`,
            `cluster` and `subgroup`.
        covariates: The columns to adjust for. None is every other usable column. Beside inputs,
            it is a table with a row for each.
        control: The arm that the others are compared with. None infers it.
        model: A name; a dict of a "name" and options; a scikit-learn (regressor, classifier)
            pair; or a function (n_covariates, n_arms) that builds an `nn.Module`, alone or as
            the "network" in a dict of training options.
        estimator: A name; a dict of a "name" and options; or an `RCLHead`.
        folds: Of the cross-fitting.
        seed: Fixes the folds, the training and any resampling.
        estimand: Whom the effect is averaged over: "ate" is everyone, "att" the treated, "atc"
            the controls, and "overlap" weights the rows by how likely they are to get any arm.
        trim: Keep only the rows whose propensities all reach this, such as 0.05.
        within_clusters: Where the arms vary within clusters, compare them there, so that the
            clusters' own levels confound nothing.
        repeats: Cross-fit this many times, and average each row's predictions.
        split: Shares of training, validation and test rows, in place of cross-fitting. The
            estimate then uses the test rows alone.
        propensity: Known propensities, in place of learnt ones: a dict from arm to a column's
            name, a vector or a number. With two arms, one of those alone is the chance of the
            arm that is not the control.
        outcome_pred: Out-of-fold outcome predictions from elsewhere, as such a dict. Together
            with `propensity`, nothing is trained.
        weights: Sample weights.
        cluster: Rows of one cluster stay in one fold, and errors are cluster-robust.
        subgroup: Also report the effects within each of its values.
        categorical: Columns whose numbers are labels.
        exclude: Names or patterns, such as "*_followup", of columns that are no covariates.
        frequencies: How many identical rows each row stands for.
        missing_outcomes: "adjust" keeps the rows without an outcome in the average, and models
            who is observed. "drop" leaves them out.
        contrasts: "pairs" also reports every pair of arms.
        simultaneous: Widen the intervals of each table so that they hold together.
        ratios: Also report risk and odds ratios. None does so for a yes/no outcome.
        level: The confidence level.
        model_error: Let RCL's intervals allow for the outcome model having been fitted. False
            takes the predictions as fixed, as `RCLHead` does.
        small_sample: Let intervals and p-values allow for few events, rows or clusters. False
            gives the estimate ± z standard errors, as most other software does.
        trainer: Where to train, such as {"accelerator": "cpu"}, and with which "logger",
            "callbacks", "checkpoints" and "loader"; docs/scaling.md lists the keys.
        limits: On arms, levels and memory.
        progress: Called with the share of the training that is done.
    """
    plan = Plan.of(
        model,
        estimator,
        trainer,
        folds=folds,
        estimand=estimand,
        trim=trim,
        within_clusters=within_clusters,
        repeats=repeats,
        split=split,
        seed=seed,
        contrasts=contrasts,
        simultaneous=simultaneous,
        ratios=ratios,
        level=level,
        model_error=model_error,
        small_sample=small_sample,
    )
    limits = limits or Limits()
    if isinstance(frame, str | os.PathLike):
        frame = read_table(frame, max_memory_gb=limits.max_memory_gb)
    with_inputs = are_inputs(frame, own_network="factory" in plan.model)
    request = (request_with_inputs if with_inputs else make_request)(
        frame,
        plan,
        outcome_pred=outcome_pred,
        propensity=propensity,
        treatment=treatment,
        outcome=outcome,
        covariates=covariates,
        control=control,
        weights=weights,
        cluster=cluster,
        subgroup=subgroup,
        categorical=categorical,
        exclude=exclude,
        frequencies=frequencies,
        missing_outcomes=missing_outcomes,
        limits=limits,
    )
    from rcl_torch.study.study import (
        raise_alarms,
        run_study,  # loads torch
    )

    return raise_alarms(run_study(request, model, progress))
