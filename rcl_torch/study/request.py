"""A study that is ready to run. Everything that can be refused without torch is refused here."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rcl_torch.errors import InputError
from rcl_torch.models.folds import check_splits, make_folds, single_split, with_outcomes
from rcl_torch.models.inputs import Inputs
from rcl_torch.study.plan import Plan
from rcl_torch.tables.columns.lookup import is_vector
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
        inputs: Images, text or the like, which the user's own network reads beside the table.
    """

    design: Design
    plan: Plan
    splits: list[Split]
    outcome_pred: np.ndarray | None = None
    propensity: np.ndarray | None = None
    truth: np.ndarray | None = None
    source: dict[str, Any] = field(default_factory=dict)
    inputs: Inputs | None = None


def make_request(frame: Any, plan: Plan, **options: Any) -> Request:
    """Check and encode a table for a plan. `options` are those of `_request` and of `prepare`.

    Rows without an outcome are left out, with a warning, if the study can run only without them.
    """
    try:
        return _request(frame, plan, **options)
    except InputError as error:
        if options.get("missing_outcomes") != "adjust":
            raise
        options["missing_outcomes"] = "drop"
        try:
            request = _request(frame, plan, **options)
        except InputError:
            raise error from None
        note = f"The rows without an outcome were left out, not adjusted for. With them: {error}"
        design = replace(request.design, warnings=[*request.design.warnings, note])
        return replace(request, design=design)


def _request(
    frame: Any,
    plan: Plan,
    *,
    outcome_pred: Any = None,
    propensity: Any = None,
    potential: np.ndarray | None = None,
    source: dict[str, Any] | None = None,
    **roles: Any,
) -> Request:
    given = {"outcome_pred": outcome_pred, "propensity": propensity}
    given = {role: value for role, value in given.items() if value is not None}
    reserved = [name for value in given.values() for name in columns_named(value)]
    design = prepare(frame, **roles, reserved=reserved)
    values = {role: read_given(frame, design, value, role) for role, value in given.items()}
    check_ratios(design, plan)
    nothing_to_fit = len(values) == 2 and design.sample.observed is None
    splits = [] if nothing_to_fit else _splits(design, plan)
    truth = None if potential is None else potential[design.kept][:, design.arms]
    return Request(design, plan, splits, **values, truth=truth, source=source or {}, inputs=None)


def request_with_inputs(given: Any, plan: Plan, *, covariates: Any, **roles: Any) -> Request:
    """Like `make_request`, where `given` is inputs and `covariates` the table beside them."""
    inputs = Inputs.of(given)
    supplied = all(roles.get(role) is not None for role in ("outcome_pred", "propensity"))
    if "factory" not in plan.model and not supplied:
        raise InputError(
            f"The inputs are a {inputs.describe()}, and the model {plan.model['name']!r} reads "
            "only tables. Give your own network as model=Net, or a function that builds "
            "Dragonnet(trunk=encoder, features=...). If they are a table, pass a DataFrame or a "
            "2-D array of floats."
        )
    table = table_beside(inputs, covariates)
    for role in ("treatment", "outcome"):
        if covariates is None and not is_vector(roles[role]):
            raise InputError(
                f"Inputs have no column {roles[role]!r}. Give the {role} as one value for each "
                "input, or its table as covariates=."
            )
    request = make_request(table, plan, **roles)
    notes = [note for note in request.design.warnings if not note.startswith("No covariate is")]
    return replace(
        request,
        design=replace(request.design, warnings=notes, default_covariates=False),
        inputs=replace(inputs, positions=request.design.kept),
        source={"inputs": inputs.describe()},
    )


def table_beside(inputs: Inputs, covariates: Any) -> Any:
    """The covariates that go with the inputs; without any, a table of no columns."""
    count = len(inputs.positions)
    if covariates is None:
        return np.empty((count, 0))
    shape: Any = getattr(covariates, "shape", ())
    if len(shape) != 2 or shape[0] != count:
        raise InputError(
            f"Beside inputs, covariates must be a DataFrame or a 2-D array with a row for each of "
            f"the {count:,} inputs; got {f'shape {tuple(shape)}' if shape else repr(covariates)}."
        )
    return covariates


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
    check_splits(sample, with_outcomes(sample, splits), design.arms)
    return splits
