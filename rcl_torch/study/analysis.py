"""From out-of-fold predictions to a study's findings: every estimator, and the checks on them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from rcl_torch.checks.catalog import run_checks
from rcl_torch.checks.diagnostics import diagnose
from rcl_torch.checks.estimates import zero_propensity
from rcl_torch.checks.evidence import Evidence
from rcl_torch.checks.score import out_of_fold_loss
from rcl_torch.checks.sensitivity import exposures, robustness_table
from rcl_torch.estimators.estimands import Estimand
from rcl_torch.estimators.estimate import Estimate
from rcl_torch.estimators.predictions import Predictions
from rcl_torch.estimators.spec import COMPARED, RCLSpec, parse_estimator
from rcl_torch.models.crossfit import OutOfFold
from rcl_torch.study.effects import Tabulator
from rcl_torch.study.lifts import lift_table
from rcl_torch.study.plan import Plan
from rcl_torch.study.subgroups import subgroup_test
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
        rows = predictions_of(design.sample, predicted, truth, plan)
        tables = Tabulator(design.arms, plan.level, plan.simultaneous)
        chosen, notes = rows.estimate(plan.spec, plan.seed, plan.model_error, with_weights=True)
        comparison, pooled, gap = _compare(rows, tables, plan, chosen)
        name = plan.estimator["name"]
        extras, smallest = _extras(chosen, rows, tables, plan, design, predicted.rows)
        evidence = Evidence(
            design,
            predicted.rows,
            rows,
            chosen,
            plan.spec,
            known_propensity=plan.known_propensity,
            pooled=pooled,
            gap=gap,
            notes=notes,
            smallest_arms=smallest,
            ratios="risk_ratios" in extras,
        )
        findings = run_checks(evidence)
        robustness = robustness_table(comparison[name], exposures(rows, chosen), plan.level)

    assert chosen.weights is not None
    return {
        "residual_weights": np.ascontiguousarray(chosen.weights.numpy()),
        "within_clusters": plan.within_clusters and arms_vary_within(design.sample),
        "estimator": name,
        "level": plan.level,
        "means": tables.means(chosen, rows.counts),
        "effects": comparison[name].copy(),
        "lifts": lift_table(design.sample, chosen, comparison[name], extras.get("risk_ratios")),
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
    )


def _compare(
    rows: Predictions, tables: Tabulator, plan: Plan, chosen: Estimate
) -> tuple[dict[str, pd.DataFrame], Estimate, Estimate]:
    """Each standard estimator's effects; pooled RCL; and that less stratified RCL."""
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
    for name in COMPARED:
        if name not in comparison:
            run(name)
    # Beside balanced weights of another order stands that order without the balancing.
    own = [replace(plan.spec, balance=False)] if isinstance(plan.spec, RCLSpec) else []
    for spec in (*own, plan.spec):
        if isinstance(spec, RCLSpec) and spec.name not in comparison:
            run(spec.name, spec)
    return {name: comparison[name] for name in (*COMPARED, *comparison)}, pooled, gap


def _extras(
    chosen: Estimate,
    predictions: Predictions,
    tables: Tabulator,
    plan: Plan,
    design: Design,
    rows: np.ndarray,
) -> tuple[dict[str, pd.DataFrame], dict[object, int]]:
    """The further tables that the plan asks for, and each subgroup's rows in its smallest arm."""
    extras, smallest = {}, {}
    truth, every = predictions.true_means, plan.contrasts == "pairs"
    if every:
        extras["pairs"] = tables.effects(chosen, truth, every_pair=True)
    if design.sample.binary and plan.ratios is not False:
        for scale in ("risk_ratio", "odds_ratio"):
            extras[f"{scale}s"] = tables.effects(chosen, truth, every_pair=every, scale=scale)
    if design.subgroups is not None:
        labels = design.subgroups.iloc[rows]
        groups = labels.groupby(labels.array, observed=True).indices
        parts, estimates = [], []
        for label, members in groups.items():
            label = label.item() if isinstance(label, np.generic) else label
            own = predictions.subset(members)
            estimate, _ = own.estimate(plan.spec, plan.seed, plan.model_error)
            table = tables.effects(estimate, own.true_means, every_pair=every, tables=len(groups))
            table.insert(0, "rows", len(members))
            table.insert(0, "subgroup", label)
            parts.append(table)
            estimates.append(estimate)
            smallest[label] = int(own.counts.min())
        extras["subgroups"] = pd.concat(parts, ignore_index=True)
        shared = predictions.clusters
        clusters = None if shared is None else [shared.numpy()[own] for own in groups.values()]
        extras["subgroup_test"] = subgroup_test(estimates, clusters, tables, every)
    return extras, smallest
