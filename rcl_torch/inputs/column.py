"""What a column of text and a column of images have in common."""

import copy
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd

from rcl_torch.errors import InputError
from rcl_torch.tables.columns.frames import native, type_name

Item = TypeVar("Item")


def content_key(*parts: Any) -> int:
    """A 64-bit hash of buffers, the same in every process."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return int.from_bytes(digest.digest()[:8], "big")


def as_series(values: Any, name: str) -> pd.Series:
    """A list, array, tensor or any library's column as a Series of its rows, called `name`."""
    values = native(values)
    if isinstance(values, pd.Series):
        return values.rename(name)
    if isinstance(values, str | bytes | Mapping | pd.DataFrame) or not hasattr(values, "__len__"):
        raise InputError(
            f"{name!r} must be a list or a column with one item for each row, not a "
            f"{type_name(values)}."
        )
    return pd.Series(np.fromiter(values, object, len(values)), name=name, dtype=object)


class InputColumn(Sequence[Item]):
    """One item for each row of a table.

    Attributes:
        kind: "text" or "images"; or, of what only a user's network reads, "tokens" or "numbers".
        name: The column's name.
        keys: A hash of each row's content, (N,) uint64. Duplicates share one.
        notes: What the user should know about how the column was read.
    """

    kind: ClassVar[Any]
    name: str
    keys: np.ndarray
    notes: list[str]
    _cells: np.ndarray

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, position: Any) -> Any:
        several = isinstance(position, slice) or np.ndim(position)
        return self.take(position) if several else self._item(position)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r}, {len(self):,} rows)"

    def take(self, positions: Any) -> Self:
        """The rows at these positions, which may repeat. Nothing is read again."""
        part = copy.copy(self)
        for attribute, value in vars(self).items():
            if isinstance(value, np.ndarray):
                setattr(part, attribute, value[positions])
        return part

    def _item(self, position: int) -> Item:
        raise NotImplementedError
