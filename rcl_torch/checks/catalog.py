"""Every check that a study runs."""

import importlib
import pkgutil
from collections.abc import Callable, Iterable

from rcl_torch import checks
from rcl_torch.checks import (
    absence,
    balancing,
    confounding,
    covariates,
    dependence,
    dropout,
    estimates,
    fit,
    order,
    outliers,
    overlap,
    placebo,
    table,
)
from rcl_torch.checks.evidence import Evidence
from rcl_torch.checks.findings import REGISTER, Code, Finding

CHECKS: list[Callable[[Evidence], Iterable[Finding]]] = [
    table.table_notes,
    outliers.wild_outcome,
    dependence.stacked_imputations,
    dependence.repeated_units,
    covariates.later_measurements,
    placebo.placebo_effects,
    overlap.no_overlap,
    absence.never_treated,
    overlap.weak_overlap,
    overlap.trimmed,
    dropout.missing_outcomes,
    fit.uneven_weights,
    fit.poor_outcome_fit,
    fit.miscalibration,
    fit.imbalance,
    order.unstable_order,
    estimates.undefined,
    estimates.undefined_ratios,
    estimates.small_subgroups,
    estimates.outcome_model_gap,
    balancing.disagreement,
    balancing.unsettled,
    confounding.leftover_confounding,
    estimates.few_clusters,
]


def run_checks(evidence: Evidence) -> list[Finding]:
    """All findings, alarms first, and otherwise in the order of `CHECKS`."""
    found = [finding for check in CHECKS for finding in check(evidence)]
    return sorted(found, key=lambda finding: finding.severity != "alarm")


def codes() -> list[Code]:
    """Every code that a study can raise, with its meaning and remedy: alarms first, then by name.

    A code is declared beside its check, so each module of this package is imported here.
    """
    for module in pkgutil.iter_modules(checks.__path__):
        importlib.import_module(f"{checks.__name__}.{module.name}")
    return sorted(REGISTER.values(), key=lambda code: (code.severity, code.name))
