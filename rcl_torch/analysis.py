"""From out-of-fold predictions to a study's findings: every estimator, and the checks on them."""

from typing import Any

import numpy as np
import pandas as pd

from rcl_torch import cautions
from rcl_torch.crossfit import OutOfFold
from rcl_torch.data.design import Design
from rcl_torch.effects import Tabulator
from rcl_torch.estimators.estimate import Estimate
from rcl_torch.estimators.spec import COMPARED, parse_estimator
from rcl_torch.evidence import Evidence
from rcl_torch.leftover import leftover_confounding
from rcl_torch.plan import Plan
from rcl_torch.report.diagnostics import diagnose
from rcl_torch.threads import cpu_threads

_ONE_THREAD_ROWS = 200_000


def analyse(
    design: Design, predicted: OutOfFold, plan: Plan, truth: np.ndarray | None
) -> dict[str, Any]:
    """The fields of a `Result` that depend on the estimator."""
    with cpu_threads(1 if len(predicted.rows) < _ONE_THREAD_ROWS else None):
        evidence = Evidence.of(design.sample, predicted, truth)
        tables = Tabulator(design.arms, plan.level, plan.simultaneous)
        comparison, gap = _compare(evidence, tables, plan)
        chosen, alarms = evidence.estimate(plan.spec, plan, with_weights=True)
        name = plan.estimator["name"]
        comparison[name] = tables.effects(chosen, evidence.true_means)
        extras, notes = _extras(chosen, evidence, tables, plan, design, predicted.rows)

    undefined = {
        estimator: cautions.zero_propensity(evidence)
        for estimator, table in comparison.items()
        if table["estimate"].isna().any()
    }
    if name in undefined:
        alarms.append(
            f"The estimator {name} is undefined: {undefined[name]}. Use estimator=rcl_2_1 or "
            "rcl_stratified, which do not divide by it."
        )
    leans_on_g = plan.spec == "dr" or getattr(plan.spec, "strata", None) == 1
    (alarms if leans_on_g else notes).extend(gap)

    assert chosen.weights is not None
    weights = np.ascontiguousarray(chosen.weights.numpy())
    diagnostics = diagnose(
        design,
        predicted.rows,
        predicted.outcome_pred,
        predicted.propensity,
        weights,
        known_propensity=plan.known_propensity,
    )
    if diagnostics.identified and plan.spec != "ipw":  # IPW uses no outcome model
        alarms += leftover_confounding(design, predicted.rows, evidence, chosen)
    alarms = diagnostics.alarms + alarms
    notes += cautions.few_clusters(evidence, design.arms)
    guess = [design.control_note] if design.control_note else []
    return {
        "residual_weights": weights,
        "estimator": name,
        "level": plan.level,
        "means": tables.means(chosen, evidence.counts),
        "effects": comparison[name].copy(),
        "comparison": comparison,
        "undefined": undefined,
        "extras": extras,
        "diagnostics": diagnostics,
        "alarms": alarms,
        "warnings": [*alarms, *guess, *design.warnings, *diagnostics.warnings, *notes],
    }


def _compare(
    evidence: Evidence, tables: Tabulator, plan: Plan
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Each standard estimator's effects, and the warning that pooled and stratified RCL give."""
    comparison, truth = {}, evidence.true_means

    def run(name: str) -> Estimate:
        estimate = evidence.estimate(parse_estimator(name), plan)[0]
        comparison[name] = tables.effects(estimate, truth)
        return estimate

    stratified = run("rcl_stratified")
    gap = cautions.outcome_model_gap(run("rcl_2_1"), stratified, evidence, list(tables.arms))
    del stratified
    for name in COMPARED:
        if name not in comparison:
            run(name)
    return {name: comparison[name] for name in COMPARED}, gap


def _extras(
    chosen: Estimate,
    evidence: Evidence,
    tables: Tabulator,
    plan: Plan,
    design: Design,
    rows: np.ndarray,
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """The further tables that the plan asks for, and warnings about them."""
    extras, notes = {}, []
    truth, every = evidence.true_means, plan.contrasts == "pairs"
    if every:
        extras["pairs"] = tables.effects(chosen, truth, every_pair=True)
    if design.sample.binary and plan.ratios is not False:
        for scale in ("risk_ratio", "odds_ratio"):
            extras[f"{scale}s"] = tables.effects(chosen, truth, every_pair=every, scale=scale)
        for arm in np.flatnonzero(((chosen.means <= 0) | (chosen.means >= 1)).numpy()):
            notes.append(
                f"The estimated risk under {design.arms[arm]!r} is {chosen.means[arm]:.3g}, which "
                "is not between 0 and 1, so its ratios are undefined. Report the risk difference."
            )
    if design.subgroups is not None:
        labels = design.subgroups.iloc[rows]
        groups = labels.groupby(labels.array, observed=True).indices
        parts, smallest = [], {}
        for label, members in groups.items():
            label = label.item() if isinstance(label, np.generic) else label
            own = evidence.subset(members)
            estimate, _ = own.estimate(plan.spec, plan)
            table = tables.effects(estimate, own.true_means, every_pair=every, tables=len(groups))
            table.insert(0, "rows", len(members))
            table.insert(0, "subgroup", label)
            parts.append(table)
            smallest[label] = int(own.counts.min())
        extras["subgroups"] = pd.concat(parts, ignore_index=True)
        notes += cautions.small_subgroups(smallest)
    return extras, notes
