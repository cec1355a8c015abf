"""Several treatment columns, crossed: each combination of their levels is an arm."""

from collections.abc import Mapping
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.errors import InputError
from rcl_torch.tables.columns.arms import find_arms, missing_words
from rcl_torch.tables.columns.limits import Limits
from rcl_torch.tables.columns.lookup import column_name
from rcl_torch.tables.memory import raising
from rcl_torch.tables.reading.cells import listing
from rcl_torch.tables.reading.values import Column


def crossed(
    parts: list[pd.Series], control: Any, limits: Limits
) -> tuple[pd.Series, dict[str, list[Any]], list[str]]:
    """Each row's cell; each column's levels, its control first; and notes for the user.

    A row that lacks any of the treatments has no cell.

    >>> parts = [pd.Series([0, 0, 1, 1], name="a"), pd.Series(["no", "yes"] * 2, name="b")]
    >>> cells, levels, _ = crossed(parts, None, Limits())
    >>> cells[1], levels
    ('a = 0, b = yes', {'a': [0, 1], 'b': ['no', 'yes']})
    """
    if len(parts) < 2:
        raise InputError(
            "contrasts='factorial' crosses several treatment columns, and there is one. Give them "
            "as a list, such as treatment=['email', 'coupon'], or leave out contrasts."
        )
    names = [f"treatment {k + 1}" if p.name is None else str(p.name) for k, p in enumerate(parts)]
    cell, known = np.zeros(len(parts[0]), np.int64), np.ones(len(parts[0]), bool)
    levels, notes = {}, []
    for name, part, own in zip(names, parts, _controls(control, names), strict=True):
        column = Column(part.rename(name))
        words = missing_words(column, own)
        rows = np.flatnonzero(~(lacking := column.rows_with(words)))
        if not len(rows):
            raise InputError(f"The treatment {name!r} is empty. Check that it is the one you mean.")
        arms = find_arms(Column(column.series.iloc[rows]), words, own, False, rows, limits)
        cell[rows] = cell[rows] * len(arms.labels) + arms.codes
        known &= ~lacking
        levels[name] = arms.labels
        notes += arms.notes
        if arms.control_note:
            notes.append(
                f"{arms.labels[0]!r} was taken as the control of {name!r}, but its labels do not "
                f"make that plain. To choose another, set control={{{name!r}: {arms.labels[1]!r}}}."
            )
    if (count := prod(map(len, levels.values()))) > limits.max_arms:
        raise InputError(
            f"The treatments {listing(names)} have {count:,} combinations, and the limit is "
            f"{limits.max_arms}. Merge levels, or {raising('max_arms', count)}."
        )
    labels = cell_labels(levels)
    cells = pd.Categorical.from_codes(np.where(known, cell, -1), pd.Index(labels))
    return pd.Series(cells, parts[0].index, name=" × ".join(names)), levels, notes


def cell_labels(levels: dict[str, list[Any]]) -> list[str]:
    """Every combination, with the last column's level changing fastest."""
    named = [[f"{name} = {level}" for level in own] for name, own in levels.items()]
    return [", ".join(cell) for cell in product(*named)]


def check_cells(cells: pd.Series) -> None:
    """Raise unless every combination occurs among these rows."""
    sizes = cells.value_counts(sort=False)
    if empty := sizes.index[sizes == 0].tolist():
        raise InputError(
            f"No row has {listing(empty, 3)}, so the treatments' effects cannot be told apart. "
            "Give one column with a label for each combination that occurs, and set "
            "contrasts='pairs'."
        )


def _controls(control: Any, names: list[str]) -> list[Any]:
    """Each column's control, from a dict by column, a list in order, or one label for all."""
    if isinstance(control, Mapping):
        own = {column_name(name): label for name, label in control.items()}
        if own.keys() <= set(names):
            return [own.get(name) for name in names]
    elif not isinstance(control, list | tuple):
        return [control] * len(names)
    elif len(control) == len(names):
        return list(control)
    raise InputError(
        f"control must give a level for each of {listing(names)}, as a dict by column or as a "
        f"list in that order; got {control!r}."
    )
