"""Predictions that the user brings: known propensities, or a model's from elsewhere."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.errors import InputError, unknown
from rcl_torch.tables.columns.arms import meaning
from rcl_torch.tables.columns.frames import native
from rcl_torch.tables.columns.lookup import Table
from rcl_torch.tables.design import Design


def columns_named(given: Any) -> list[str]:
    """The table's columns that `given` refers to; they are no covariates."""
    if isinstance(given, Mapping):
        given = list(given.values())
    return [part for part in (given if isinstance(given, list) else [given]) if type(part) is str]


def read_given(frame: Any, design: Design, given: Any, role: str) -> np.ndarray:
    """One column for each of the design's arms, and a row for each of its rows.

    Args:
        given: Arm → a column's name, a vector or a number; a DataFrame with a column for each
            arm; or an (N, n) array, if the arms' order is beyond doubt. For the propensity of two
            arms, a name, vector or number alone is the chance of the arm that is not the control.
        role: "propensity" or "outcome_pred".
    """
    table, arms = Table(frame), design.arms
    if not isinstance(given, pd.DataFrame) and np.ndim(given := native(given)) == 2:
        given = table.vector(given, role) if np.shape(given)[1] == 1 else given
    if isinstance(given, list) and len(columns_named(given)) == len(given):
        given = _in_order(given, arms, role)
    elif not isinstance(given, Mapping | pd.DataFrame) and np.ndim(given) == 2:
        given = _in_order(list(np.asarray(given).T), arms, role)

    if isinstance(given, Mapping | pd.DataFrame):
        keys = _keys_by_arm(list(given.keys()), arms, role)
        values = np.column_stack([_column(table, design, given[key], role) for key in keys])
    elif role == "propensity" and len(arms) == 2:
        treated = _column(table, design, given, role)
        values = np.column_stack([1 - treated, treated])
    else:
        raise InputError(f"{role} needs values for each arm. Give {_example(arms)}.")
    if role == "propensity" and not (values.min() >= 0 and values.max() <= 1):
        raise InputError(
            f"propensity runs from {values.min():.3g} to {values.max():.3g}, outside [0, 1]. If "
            "these are logits, apply softmax or sigmoid; if percentages, divide by 100."
        )
    return values


def _example(arms: list[Any]) -> str:
    return "a dict from arm to column, as in {" + ", ".join(f"{a!r}: ..." for a in arms[:3]) + "}"


def _in_order(columns: list[Any], arms: list[Any], role: str) -> dict[Any, Any]:
    if len(columns) != len(arms):
        raise InputError(f"{role} has {len(columns)} columns, but there are {len(arms)} arms.")
    if len({type(arm) for arm in arms}) > 1 or arms != sorted(arms):
        raise InputError(
            f"The columns of {role} could be in sorted order, or have the control {arms[0]!r} "
            f"first. Say which is which: give {_example(arms)}."
        )
    return dict(zip(arms, columns, strict=True))


def _keys_by_arm(keys: list[Any], arms: list[Any], role: str) -> list[Any]:
    found = []
    for arm in arms:
        matches = [key for key in keys if key == arm or str(key) == str(arm)]
        matches = matches or [key for key in keys if meaning(key) == meaning(arm)]
        if len(matches) != 1:
            raise InputError(
                f"{role} needs exactly one entry for the arm {arm!r}; it has {keys}. "
                f"Give {_example(arms)}."
            )
        found += matches
    for key in keys:
        if key not in found:
            raise unknown(f"arm in {role}", key, arms)
    return found


def _column(table: Table, design: Design, given: Any, role: str) -> np.ndarray:
    if isinstance(given, Real):
        given = np.full(len(table.frame), float(given))
    series = table.vector(given, role).iloc[design.kept]
    values = pd.to_numeric(series, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    for row in np.flatnonzero(~np.isfinite(values)):
        raise InputError(
            f"{role} is {series.iloc[row]} in row {series.index[row]}. Give a finite number for "
            "every row that the study uses."
        )
    return values
