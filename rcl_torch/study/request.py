"""A study that is ready to run. Everything that can be refused without torch is refused here."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rcl_torch.errors import InputError
from rcl_torch.models.folds import check_splits, make_folds, single_split
from rcl_torch.study.plan import Plan
from rcl_torch.tables.design import Design
from rcl_torch.tables.prepare import prepare
from rcl_torch.tables.sample import Split
from rcl_torch.tables.supplied import columns_named, read_given


@dataclass(frozen=True)
class Request:
    """An encoded table, a plan and its splits.

    Attributes:
        splits: Empty if all predictions are given.
        outcome_pred: Given by the user, (N, n).
        propensity: Given by the user, (N, n).
        truth: The true potential outcomes, (N, n). They are used for scoring alone.
        source: Where the table came from and how it was read, for the record.
    """

    design: Design
    plan: Plan
    splits: list[Split]
    outcome_pred: np.ndarray | None = None
    propensity: np.ndarray | None = None
    truth: np.ndarray | None = None
    source: dict[str, Any] = field(default_factory=dict)


def make_request(
    frame: Any,
    plan: Plan,
    *,
    outcome_pred: Any = None,
    propensity: Any = None,
    potential: np.ndarray | None = None,
    source: dict[str, Any] | None = None,
    **roles: Any,
) -> Request:
    """Check and encode a table for a plan. `roles` are the arguments of `prepare`."""
    given = {"outcome_pred": outcome_pred, "propensity": propensity}
    given = {role: value for role, value in given.items() if value is not None}
    reserved = [name for value in given.values() for name in columns_named(value)]
    design = prepare(frame, **roles, reserved=reserved)
    values = {role: read_given(frame, design, value, role) for role, value in given.items()}
    check_ratios(design, plan)
    splits = [] if len(values) == 2 else _splits(design, plan)
    truth = None if potential is None else potential[design.kept][:, design.arms]
    return Request(design, plan, splits, **values, truth=truth, source=source or {})


def check_ratios(design: Design, plan: Plan) -> None:
    """Raise if ratios are asked for and the outcome has none."""
    if plan.ratios and not design.sample.binary:
        raise InputError(
            f"Risk and odds ratios need a yes/no outcome, and {design.outcome!r} has other values "
            "than 0 and 1. Recode it, or leave out ratios."
        )


def _splits(design: Design, plan: Plan) -> list[Split]:
    sample = design.sample
    if plan.split is not None:
        splits = single_split(sample, plan.split, plan.seed)
    else:
        counts = np.bincount(sample.treatment)
        for arm in np.flatnonzero(counts < plan.folds):
            raise InputError(
                f"Arm {design.arms[arm]!r} has too few rows for {plan.folds} folds: {counts[arm]}. "
                "Use fewer folds, merge it with another arm, or leave its rows out."
            )
        splits = make_folds(sample, plan.folds, plan.repeats, plan.seed)
    check_splits(sample, splits, design.arms)
    return splits
