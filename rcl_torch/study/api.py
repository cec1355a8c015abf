"""`estimate_ate`: from a table to a study."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from inspect import signature
from typing import TYPE_CHECKING, Any

from rcl_torch.errors import refuse_unknown
from rcl_torch.models.learner import Progress
from rcl_torch.study.inputs import InputSettings
from rcl_torch.study.plan import Plan
from rcl_torch.study.request import Request, build_request
from rcl_torch.tables.columns.limits import Limits
from rcl_torch.tables.columns.selection import Roles

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    from torch import Tensor
    from torch.utils.data import Dataset

    from rcl_torch.study.study import Study


def estimate_ate(
    frame: pd.DataFrame | np.ndarray | str | os.PathLike[str] | Tensor | Dataset[Any] | list[Any],
    treatment: Any,
    outcome: Any,
    covariates: Iterable[Any] | None = None,
    control: Any = None,
    model: Any = "auto",
    estimator: Any = "rcl_balanced",
    folds: Any = 5,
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
    text: Any = None,
    images: Any = None,
    encoder: Any = None,
    fine_tune: bool = False,
    report_examples: bool = True,
    denominator: Any = None,
    imputation: Any = None,
    placebo: Any = None,
    contrasts: str = "control",
    simultaneous: bool = False,
    ratios: bool | None = None,
    level: float = 0.95,
    model_error: bool = True,
    small_sample: bool = True,
    title: str | None = None,
    labels: Mapping[Any, str] | None = None,
    units: str | Mapping[Any, str] | None = None,
    trainer: Mapping[str, Any] | None = None,
    limits: Limits | None = None,
    progress: Progress | None = None,
) -> Study:
    """Estimate each arm's average effect against the control, with intervals and diagnostics.

    Nothing is printed. A reason not to act on the estimate is raised as an `RCLWarning`; all
    warnings are in `study.warnings`.

    The data:
        frame: A DataFrame, a 2-D array of covariates, or the path of a table. Or inputs alone: a
            list of strings or of paths, a tensor of images, or whatever your own network reads.
            A list of DataFrames is the completed copies of one table, from multiple imputation.
        treatment: A column's name, or one value for each row; so are `outcome`, `weights`,
            `cluster` and `subgroup`. With contrasts="factorial", a list of columns.
        covariates: The columns to adjust for. None is every other usable column. Beside inputs,
            it is a table with a row for each.
        control: The arm that the others are compared with. None infers it. In a factorial
            design, a dict from column to level.
        categorical: Columns whose numbers are labels.
        exclude: Names or patterns, such as "*_followup", of columns that are no covariates.
        missing_outcomes: "adjust" keeps the rows without an outcome in the average, and models
            who is observed. "drop" leaves them out.

    The design:
        weights: Sample weights.
        frequencies: How many identical rows each row stands for.
        imputation: The column that numbers stacked imputations. Each is estimated alone, in the
            same folds, and the results are pooled by Rubin's rules.
        cluster: Rows of one cluster stay in one fold, and errors are cluster-robust.
        within_clusters: Where the arms vary within clusters, compare them there, so that the
            clusters' own levels confound nothing.
        propensity: Known propensities, in place of learnt ones: a dict from arm to a column's
            name, a vector or a number. With two arms, one of those alone is the chance of the
            arm that is not the control.

    The question:
        estimand: Whom the effect is averaged over: "ate" is everyone, "att" the treated, "atc"
            the controls, and "overlap" weights the rows by how likely they are to get any arm.
        trim: Keep only the rows whose propensities all reach this, such as 0.05.
        subgroup: Also report the effects within each of its values. It may be a list of columns.
        contrasts: "pairs" also reports every pair of arms. "factorial" crosses the treatment's
            columns, and reports their main effects and interactions.
        denominator: A column, such as views beside clicks. The effect is then on the ratio of the
            outcome's mean to this column's.
        placebo: Outcomes that the treatment cannot affect, such as one measured before it. Each
            costs a fit, and an effect on one is an alarm. It is a covariate only if named as one.
        ratios: Also report risk and odds ratios. None does so for a yes/no outcome.

    Text and images:
        text: A column of free text, or a list of such columns.
        images: A column of images, or a list. A path starts at the table's own folder.
        encoder: A pretrained model's name or folder, whose features are adjusted for as well. A
            dict gives one for each column.
        fine_tune: Train the encoder in each fold, under the heads of a built-in network.
        report_examples: False leaves words and thumbnails out of the report and its alarms.

    The fit:
        model: A name; a dict of a "name" and options; a scikit-learn (regressor, classifier)
            pair; or a function (n_covariates, n_arms) that builds an `nn.Module`, alone or as
            the "network" in a dict of training options.
        outcome_pred: Out-of-fold outcome predictions from elsewhere, as such a dict. Together
            with `propensity`, nothing is trained.
        folds: The number of folds of the cross-fitting; a column or vector with each row's fold;
            or a scikit-learn splitter, which gets the arms as `y` and the clusters as `groups`.
        repeats: Cross-fit this many times, and average each row's predictions.
        split: Shares of training, validation and test rows, in place of cross-fitting. The
            estimate then uses the test rows alone.
        seed: Fixes the folds, the training and any resampling.

    The inference:
        estimator: A name; a dict of a "name" and options; or an `RCLHead`.
        level: The confidence level.
        simultaneous: Widen the intervals of each table so that they hold together.
        model_error: Let RCL's intervals allow for the outcome model having been fitted. False
            takes the predictions as fixed, as `RCLHead` does.
        small_sample: Let intervals and p-values allow for few events, rows or clusters. False
            gives the estimate ± z standard errors, as most other software does.

    The report:
        title: The report's heading.
        labels: What the report calls columns, as {"qsmk": "quitting smoking"}. A key such as
            "sex=0" names one value. The variable labels of a Stata, SPSS or SAS file are the
            default.
        units: The outcome's unit, such as "kg", or a dict from column to unit.

    The run:
        trainer: Where to train, such as {"accelerator": "cpu"}, and with which "logger",
            "callbacks", "checkpoints" and "loader"; docs/scaling.md lists the keys.
        limits: On arms, levels and memory.
        progress: Called with the share of the training that is done.
    """
    keywords = {name: value for name, value in locals().items() if name != "progress"}
    request = request_for(**keywords)
    from rcl_torch.study.study import raise_alarms, run_study  # loads torch

    return raise_alarms(run_study(request, model, progress))


def request_for(
    frame: Any,
    treatment: Any,
    outcome: Any,
    *,
    potential: np.ndarray | None = None,
    source: dict[str, Any] | None = None,
    **keywords: Any,
) -> Request:
    """All that `estimate_ate` does before it loads torch. The command line comes here too.

    A new setting is a parameter of `estimate_ate`, and a field of `Roles` or of `Plan`.

    Args:
        potential: The true potential outcomes of the table's rows, by arm's label, (rows, n).
        source: Where the data came from, for the record.
        keywords: Any of `estimate_ate`'s but `progress`.
    """
    refuse_unknown("study", keywords, estimate_ate)
    bound = signature(estimate_ate).bind(frame, treatment, outcome, **keywords)
    bound.apply_defaults()

    def fields_of(settings: Any) -> dict[str, Any]:
        return {k: v for k, v in bound.arguments.items() if k in settings.__dataclass_fields__}

    plan, roles = Plan.of(**fields_of(Plan)), Roles(**fields_of(Roles))
    inputs = InputSettings(**fields_of(InputSettings))
    request = build_request(frame, roles, plan, bound.arguments["limits"] or Limits(), inputs)
    return request.with_origin(potential, source)
