"""From out-of-fold predictions to a study's findings: every estimator, and the checks on them."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from rcl_torch.checks.balancing import path_table
from rcl_torch.checks.catalog import run_checks
from rcl_torch.checks.covariates import without_suspects
from rcl_torch.checks.diagnostics import diagnose
from rcl_torch.checks.estimates import zero_propensity
from rcl_torch.checks.evidence import Evidence
from rcl_torch.checks.score import out_of_fold_loss
from rcl_torch.checks.sensitivity import exposures, robustness_table
from rcl_torch.estimators.estimands import Estimand
from rcl_torch.estimators.estimate import Estimate
from rcl_torch.estimators.predictions import Predictions
from rcl_torch.estimators.ratio import Ratio
from rcl_torch.estimators.rubin import Imputed, ImputedRatio
from rcl_torch.estimators.spec import COMPARED, RCLSpec, parse_estimator
from rcl_torch.models.crossfit import OutOfFold
from rcl_torch.report.result import LIFTS
from rcl_torch.study.companions import companion_sample
from rcl_torch.study.effects import Tabulator
from rcl_torch.study.kernel import kernel_of, views_table
from rcl_torch.study.lifts import lift_table
from rcl_torch.study.plan import Plan
from rcl_torch.study.subgroups import subgroup_tables
from rcl_torch.tables.copies import arms_vary_within
from rcl_torch.tables.design import Design
from rcl_torch.tables.sample import Sample
from rcl_torch.tensors import as_tensor, cpu_threads

_ONE_THREAD_ROWS = 200_000


def analyse(
    design: Design, predicted: OutOfFold, plan: Plan, truth: np.ndarray | None
) -> dict[str, Any]:
    """The fields of a `Result` that depend on the estimator."""
    with cpu_threads(1 if len(predicted.rows) < _ONE_THREAD_ROWS else None):
        rows = rows_of(design, predicted, plan, truth)
        tables = Tabulator(design.arms, plan.level, plan.simultaneous, design.factors)
        chosen, notes = rows.estimate(plan.spec, plan.seed, plan.model_error, with_weights=True)
        comparison, gaps = _compare(rows, tables, plan, chosen)
        name = plan.estimator["name"]
        extras, smallest = _extras(chosen, rows, tables, plan, design, predicted)
        checked = _one_table(predicted.rows, rows, chosen, plan)
        if rows.kernel and (path := path_table(checked[2], design.arms, plan.level)) is not None:
            extras |= {"balancing_path": path, "views": views_table(rows.kernel)}
        evidence = Evidence(
            design,
            *checked,
            plan.spec,
            known_propensity=plan.known_propensity,
            **gaps,
            path=extras.get("balancing_path"),
            notes=notes,
            smallest_arms=smallest,
            ratios="risk_ratios" in extras,
            placebo=extras.get("placebo"),
        )
        findings = run_checks(evidence)
        if (other := without_suspects(evidence, plan.level)) is not None:
            extras["after_treatment"] = other
        cells = extras.get("cells", comparison[name])
        robustness = robustness_table(cells, exposures(rows, chosen), plan.level)

    assert chosen.weights is not None
    return {
        "residual_weights": np.ascontiguousarray(chosen.weights.numpy()),
        "within_clusters": plan.within_clusters and arms_vary_within(design.sample),
        "estimator": name,
        "level": plan.level,
        "means": tables.means(chosen, rows.counts),
        "effects": comparison[name].copy(),
        "lifts": pd.DataFrame(columns=LIFTS)
        if design.factors
        else lift_table(design.sample, chosen, cells, extras.get("risk_ratios")),
        "comparison": comparison,
        "undefined": {
            estimator: zero_propensity(rows)
            for estimator, table in comparison.items()
            if table["estimate"].isna().any()
        },
        "extras": extras,
        "robustness": robustness,
        "score": out_of_fold_loss(
            design.sample, predicted.rows, predicted.outcome_pred, predicted.propensity
        ),
        "diagnostics": diagnose(evidence, findings),
        "findings": findings,
        "alarms": [finding.message for finding in findings if finding.severity == "alarm"],
        "warnings": [finding.message for finding in findings],
    }


def rows_of(
    design: Design, predicted: OutOfFold, plan: Plan, truth: np.ndarray | None = None
) -> Predictions:
    """`predictions_of`, of the kind whose `estimate` is right for a ratio and for imputations."""
    rows, own = predictions_of(design.sample, predicted, truth, plan), predicted.rows
    given = {field.name: getattr(rows, field.name) for field in fields(rows)}
    if design.copy is not None and design.unit is not None:
        given |= {"copy": as_tensor(design.copy[own]), "clustered": rows.clusters is not None}
        given |= {"clusters": as_tensor(design.unit[own])} if rows.clusters is None else {}
    if (name := design.denominator) is None:
        return rows if design.copy is None else Imputed(**given)
    terms = design.sample.outcome[own], np.nan_to_num(design.companions[name][own])
    terms_pred = predicted.outcome_pred, predicted.companions[name]["outcome_pred"]
    given["truth"] = None
    ratio = (Ratio if design.copy is None else ImputedRatio)(
        **given,
        terms=as_tensor(np.stack(terms, -1)),
        terms_pred=as_tensor(np.stack(terms_pred, -1)),
    )
    return ratio.linearised(plan.spec, plan.seed)


def _one_table(
    positions: np.ndarray, rows: Predictions, chosen: Estimate, plan: Plan
) -> tuple[np.ndarray, Predictions, Estimate]:
    """What the checks look at. Of imputations that is the first, as they count each row as news."""
    if not isinstance(rows, Imputed):
        return positions, rows, chosen
    first = rows.one_copy(0)
    estimate = first.estimate(plan.spec, plan.seed, plan.model_error, with_weights=True)[0]
    return positions[rows.members[0]], first, estimate


def predictions_of(
    sample: Sample, predicted: OutOfFold, truth: np.ndarray | None, plan: Plan | None = None
) -> Predictions:
    """The rows that were predicted; `truth` has one row for each row of the sample."""
    groups = sample.groups
    if plan and plan.within_clusters and sample.clusters is not None and arms_vary_within(sample):
        groups = np.column_stack([sample.clusters, *([] if groups is None else [groups])])
    own = slice(None) if len(predicted.rows) == len(sample.outcome) else predicted.rows

    def optional(values: np.ndarray | None) -> Tensor | None:
        return None if values is None else as_tensor(values[own])

    return Predictions(
        as_tensor(predicted.outcome_pred),
        as_tensor(predicted.propensity),
        as_tensor(sample.treatment[own]),
        as_tensor(sample.outcome[own]),
        weights=optional(sample.weights),
        clusters=optional(sample.clusters),
        truth=optional(truth),
        covariates=optional(sample.x),
        groups=optional(groups),
        observed=optional(sample.observed),
        response=None if predicted.response is None else as_tensor(predicted.response),
        estimand=Estimand(plan.estimand, plan.trim) if plan else Estimand(),
        learnt=not (plan and plan.known_propensity),
        small_sample=not plan or plan.small_sample,
        kernel=kernel_of(sample, own),
    )


def _compare(
    rows: Predictions, tables: Tabulator, plan: Plan, chosen: Estimate
) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """Each standard estimator's effects, and the gaps between some that `Evidence` takes."""
    comparison, truth = {}, rows.true_means

    def run(name: str, spec: RCLSpec | str | None = None) -> Estimate:
        spec = spec or parse_estimator(name)
        estimate = (
            chosen if spec == plan.spec else rows.estimate(spec, plan.seed, plan.model_error)[0]
        )
        comparison[name] = tables.effects(estimate, truth)
        return estimate

    pooled = run("rcl_2_1")
    gap, pooled = rows.gap(pooled, run("rcl_stratified")), replace(pooled, influence=None)
    gaps = {"pooled": pooled, "gap": gap}
    if not getattr(plan.spec, "balance", False):
        gaps["from_balanced"] = rows.gap(chosen, run("rcl_balanced"))
    for name in COMPARED:
        if name not in comparison:
            run(name)
    # Beside balanced weights of another order stands that order without the balancing.
    own = [replace(plan.spec, balance=False)] if isinstance(plan.spec, RCLSpec) else []
    for spec in (*own, plan.spec):
        if isinstance(spec, RCLSpec) and spec.name not in comparison:
            run(spec.name, spec)
    return {name: comparison[name] for name in (*COMPARED, *comparison)}, gaps


def _extras(
    chosen: Estimate,
    predictions: Predictions,
    tables: Tabulator,
    plan: Plan,
    design: Design,
    predicted: OutOfFold,
) -> tuple[dict[str, pd.DataFrame], dict[object, int]]:
    """The further tables that the plan asks for, and each subgroup's rows in its smallest arm."""
    extras, truth, every = {}, predictions.true_means, plan.contrasts == "pairs"
    if design.factors:
        extras["cells"] = tables.cells.effects(chosen, truth)
    if every:
        extras["pairs"] = tables.effects(chosen, truth, every_pair=True)
    if design.sample.binary and plan.ratios is not False:
        for scale in ("risk_ratio", "odds_ratio"):
            extras[f"{scale}s"] = tables.effects(chosen, truth, every_pair=every, scale=scale)
    if isinstance(predictions, Imputed):
        extras["imputations"] = _imputations(predictions, chosen, tables, plan)
    if design.placebo:
        extras["placebo"] = _placebos(design, predicted, tables, plan)
    more, smallest = subgroup_tables(design, predicted.rows, predictions, tables, plan)
    return extras | more, smallest


def _imputations(rows: Imputed, pooled: Estimate, tables: Tabulator, plan: Plan) -> pd.DataFrame:
    """Each imputation's own effects, and the share of each pooled variance that lies between."""
    m = len(rows.members)
    copies = (rows.one_copy(k).estimate(plan.spec, plan.seed, plan.model_error) for k in range(m))
    parts = [tables.effects(estimate) for estimate, _ in copies]
    between = (1 + 1 / m) * np.var([part["estimate"] for part in parts], 0, ddof=1)
    share = between / tables.effects(pooled)["std_error"] ** 2
    parts = [part.assign(missing_information=share) for part in parts]
    return _keyed("imputation", dict(enumerate(parts, 1)))


def _placebos(design: Design, predicted: OutOfFold, tables: Tabulator, plan: Plan) -> pd.DataFrame:
    """The effects on each placebo, by the study's own estimator and propensities."""
    found = {}
    for name in design.placebo:
        own = replace(design, sample=companion_sample(design, name), denominator=None)
        made: dict[str, Any] = {"response": None} | predicted.companions[name]
        rows = rows_of(own, replace(predicted, **made), plan)
        found[name] = tables.effects(rows.estimate(plan.spec, plan.seed, plan.model_error)[0])
    return _keyed("outcome", found)


def _keyed(column: str, parts: dict[Any, pd.DataFrame]) -> pd.DataFrame:
    """The tables below one another, with their keys in a first column."""
    return pd.concat(parts, names=[column]).reset_index(0).reset_index(drop=True)
