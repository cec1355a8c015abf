"""From out-of-fold predictions to a study's findings: every estimator, and the checks on them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.checks.catalog import run_checks
from rcl_torch.checks.diagnostics import diagnose
from rcl_torch.checks.estimates import zero_propensity
from rcl_torch.checks.evidence import Evidence
from rcl_torch.estimators.estimate import Estimate
from rcl_torch.estimators.predictions import Predictions
from rcl_torch.estimators.spec import COMPARED, parse_estimator
from rcl_torch.models.crossfit import OutOfFold
from rcl_torch.study.effects import Tabulator
from rcl_torch.study.plan import Plan
from rcl_torch.tables.design import Design
from rcl_torch.tables.sample import Sample
from rcl_torch.tensors import as_tensor, cpu_threads

_ONE_THREAD_ROWS = 200_000


def analyse(
    design: Design, predicted: OutOfFold, plan: Plan, truth: np.ndarray | None
) -> dict[str, Any]:
    """The fields of a `Result` that depend on the estimator."""
    with cpu_threads(1 if len(predicted.rows) < _ONE_THREAD_ROWS else None):
        rows = predictions_of(design.sample, predicted, truth)
        tables = Tabulator(design.arms, plan.level, plan.simultaneous)
        comparison, pooled, gap = _compare(rows, tables, plan)
        chosen, notes = rows.estimate(plan.spec, plan.seed, plan.model_error, with_weights=True)
        name = plan.estimator["name"]
        comparison[name] = tables.effects(chosen, rows.true_means)
        extras, smallest = _extras(chosen, rows, tables, plan, design, predicted.rows)
        evidence = Evidence(
            design,
            predicted.rows,
            rows,
            chosen,
            plan.spec,
            plan.known_propensity,
            pooled,
            gap,
            notes,
            smallest,
            "risk_ratios" in extras,
        )
        findings = run_checks(evidence)

    assert chosen.weights is not None
    return {
        "residual_weights": np.ascontiguousarray(chosen.weights.numpy()),
        "estimator": name,
        "level": plan.level,
        "means": tables.means(chosen, rows.counts),
        "effects": comparison[name].copy(),
        "comparison": comparison,
        "undefined": {
            estimator: zero_propensity(rows)
            for estimator, table in comparison.items()
            if table["estimate"].isna().any()
        },
        "extras": extras,
        "diagnostics": diagnose(evidence, findings),
        "findings": findings,
        "alarms": [finding.message for finding in findings if finding.severity == "alarm"],
        "warnings": [finding.message for finding in findings],
    }


def predictions_of(sample: Sample, predicted: OutOfFold, truth: np.ndarray | None) -> Predictions:
    """The rows that were predicted; `truth` has one row for each row of the sample."""
    per_row = (sample.treatment, sample.outcome, sample.weights, sample.clusters, truth)
    own = slice(None) if len(predicted.rows) == len(sample.outcome) else predicted.rows
    t, y, *optional = (None if a is None else as_tensor(a[own]) for a in per_row)
    assert t is not None and y is not None
    g, pi = map(as_tensor, (predicted.outcome_pred, predicted.propensity))
    return Predictions(g, pi, t, y, *optional)


def _compare(
    rows: Predictions, tables: Tabulator, plan: Plan
) -> tuple[dict[str, pd.DataFrame], Estimate, Estimate]:
    """Each standard estimator's effects; pooled RCL; and that less stratified RCL."""
    comparison, truth = {}, rows.true_means

    def run(name: str) -> Estimate:
        estimate = rows.estimate(parse_estimator(name), plan.seed, plan.model_error)[0]
        comparison[name] = tables.effects(estimate, truth)
        return estimate

    pooled = run("rcl_2_1")
    gap, pooled = rows.gap(pooled, run("rcl_stratified")), replace(pooled, influence=None)
    for name in COMPARED:
        if name not in comparison:
            run(name)
    return {name: comparison[name] for name in COMPARED}, pooled, gap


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
        parts = []
        for label, members in groups.items():
            label = label.item() if isinstance(label, np.generic) else label
            own = predictions.subset(members)
            estimate, _ = own.estimate(plan.spec, plan.seed, plan.model_error)
            table = tables.effects(estimate, own.true_means, every_pair=every, tables=len(groups))
            table.insert(0, "rows", len(members))
            table.insert(0, "subgroup", label)
            parts.append(table)
            smallest[label] = int(own.counts.min())
        extras["subgroups"] = pd.concat(parts, ignore_index=True)
    return extras, smallest
