"""A study that is ready to run. Everything that can be refused without torch is refused here."""

import os
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rcl_torch.errors import InputError
from rcl_torch.study.inputs import InputSettings, Source
from rcl_torch.study.plan import Plan
from rcl_torch.study.splits import drawn_splits, own_splits
from rcl_torch.tables.columns.limits import Limits
from rcl_torch.tables.columns.selection import Roles
from rcl_torch.tables.design import Design
from rcl_torch.tables.imputations import are_frames, stacked_frames
from rcl_torch.tables.prepare import encode
from rcl_torch.tables.reading.reader import read_table
from rcl_torch.tables.sample import Split
from rcl_torch.tables.supplied import read_given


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

    def with_origin(self, potential: np.ndarray | None, source: dict[str, Any] | None) -> "Request":
        """The request with its truth, from the whole table's potential outcomes, and its source."""
        truth = None if potential is None else potential[self.design.kept][:, self.design.arms]
        return replace(self, truth=truth, source=self.source | (source or {}))


def build_request(
    data: Any, roles: Roles, plan: Plan, limits: Limits, inputs: InputSettings
) -> Request:
    """Read, check and encode whatever `estimate_ate` takes as its `frame`."""
    source = {}
    if isinstance(data, str | os.PathLike):
        source = {"data": {"path": str(data)}}
        verbatim = [label for label, _ in inputs.named]
        data = read_table(data, max_memory_gb=limits.max_memory_gb, verbatim=verbatim)
    elif are_frames(data):
        if roles.imputation is not None:
            raise InputError(
                "Each table in the list is one imputation, so no column numbers them. Leave out "
                "imputation, or give one stacked table."
            )
        data, numbers = stacked_frames(data)
        roles = replace(roles, imputation=numbers)
    given = Source.of(
        data, inputs.named, "factory" in plan.model, roles.covariates, len(roles.predictions) == 2
    )
    record = given.record(inputs, plan)
    return _from_table(given, given.roles(roles), plan, limits).with_origin(None, source | record)


def _from_table(source: Source, roles: Roles, plan: Plan, limits: Limits) -> Request:
    """Rows without an outcome are left out, with a warning, if the study cannot run with them."""
    try:
        return _request(source, roles, plan, limits)
    except InputError as error:
        if roles.missing_outcomes != "adjust":
            raise
        try:
            request = _request(source, replace(roles, missing_outcomes="drop"), plan, limits)
        except InputError:
            raise error from None
        note = f"The rows without an outcome were left out, not adjusted for. With them: {error}"
        design = replace(request.design, warnings=[*request.design.warnings, note])
        return replace(request, design=design)


def _request(source: Source, roles: Roles, plan: Plan, limits: Limits) -> Request:
    frame, folds = source.table, [plan.own_folds] if isinstance(plan.own_folds, str) else []
    design = source.attach(encode(frame, roles, limits, reserved=[*folds, *source.names]))
    given = {role: read_given(frame, design, v, role) for role, v in roles.predictions.items()}
    check_ratios(design, plan)
    if len(given) == 2 and design.sample.observed is None:  # nothing is fitted
        splits: list[Split] = []
        plan = replace(plan, own_folds=None)
    elif plan.own_folds is None:
        splits = drawn_splits(design, plan)
    else:
        splits, design, plan = own_splits(frame, design, plan)
    return Request(design, plan, splits, given.get("outcome_pred"), given.get("propensity"))


def check_ratios(design: Design, plan: Plan) -> None:
    """Raise if the plan asks for what the design cannot give, such as risk ratios of amounts."""
    if plan.ratios and design.denominator:
        raise InputError(
            "Risk and odds ratios are for a yes/no outcome without a denominator. Leave out "
            "ratios: study.lifts has each effect as a share of the control's ratio."
        )
    if plan.ratios and not design.sample.binary:
        raise InputError(
            f"Risk and odds ratios need a yes/no outcome, and {design.outcome!r} has other values "
            "than 0 and 1. Recode it, or leave out ratios."
        )
    if plan.contrasts == "factorial" and not design.factors:
        raise InputError(
            "contrasts='factorial' decides how the treatment's columns are read, so it needs a new "
            "study. Run estimate_ate with it, and a list of columns as the treatment."
        )
    if plan.estimand == "att" and len(design.arms) > 2 and (design.factors or design.denominator):
        what = "a factorial design's effects" if design.factors else "the arms' ratios"
        raise InputError(
            f"With {len(design.arms)} arms, estimand='att' compares each arm among other rows, but "
            f"{what} need one population. Use 'ate', 'atc' or 'overlap'."
        )
