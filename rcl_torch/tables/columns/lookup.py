"""Finding the columns that the user means."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.errors import InputError, unknown
from rcl_torch.tables.reading.cells import key, listing, plain


def column_name(label: Any) -> str:
    """A column's label as text; the levels of a MultiIndex are joined by spaces."""
    if isinstance(label, tuple):
        return " ".join(map(column_name, label)).strip()
    return str(label) if isinstance(label, str) else str(plain(label))


def is_vector(given: Any) -> bool:
    """Whether `given` holds a value for each row, rather than a column's name."""
    return isinstance(given, list) or getattr(given, "ndim", 0) > 0


class Table:
    """A DataFrame or a 2-D array whose columns are found by name. It is never copied or changed.

    An array has no index of its own, so it takes that of the first Series among `vectors`.
    """

    def __init__(self, frame: Any, vectors: Iterable[Any] = ()) -> None:
        if isinstance(frame, np.ndarray) and frame.ndim == 2:
            indexes = (
                v.index for v in vectors if isinstance(v, pd.Series) and len(v) == len(frame)
            )
            names = [f"x{i}" for i in range(frame.shape[1])]
            frame = pd.DataFrame(frame, next(indexes, None), names, copy=False)
        if not isinstance(frame, pd.DataFrame):
            shape = f" of shape {tuple(frame.shape)}" if hasattr(frame, "shape") else ""
            raise InputError(
                "The table must be a pandas DataFrame or a 2-D NumPy array, not a "
                f"{type(frame).__name__}{shape}. Convert it, or read a file with read_table."
            )
        self.frame = frame
        self.names = [column_name(label) for label in frame.columns]
        self._positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            self._positions.setdefault(_loosely(name), []).append(position)

    def has(self, name: str) -> bool:
        """Whether some column answers to the name."""
        return _loosely(name) in self._positions

    def find(self, label: Any, role: str = "column") -> str:
        """The table's own spelling of a name, whatever its letter case, spaces and underscores."""
        return self.names[self._position(label, role)]

    def find_all(self, labels: Any, role: str) -> list[str]:
        """`find` for one name or several; each column counts once."""
        if labels is None:
            return []
        if isinstance(labels, pd.DataFrame) or getattr(labels, "ndim", 1) > 1:
            raise InputError(f"Give each {role} by name, and its values as part of the table.")
        if isinstance(labels, set | frozenset):
            labels = sorted(labels, key=column_name)
        several = isinstance(labels, Iterable) and not isinstance(labels, str)
        return list(dict.fromkeys(self.find(x, role) for x in (labels if several else [labels])))

    def column(self, label: Any, role: str = "column") -> pd.Series:
        """The column of that name."""
        position = self._position(label, role)
        return _named(self.frame.iloc[:, position], self.names[position])

    def vector(self, given: Any, role: str) -> pd.Series:
        """The column that plays `role`, given by name or as one value for each row."""
        if not is_vector(given):
            return self.column(given, f"{role} column")
        values = given if hasattr(given, "dtype") else np.array(given, dtype=object)
        if tuple(values.shape) != (len(self.frame),):
            raise InputError(
                f"The {role} has shape {tuple(values.shape)}, but the table needs "
                f"({len(self.frame)},). Give a column's name, or a flat array with one value for "
                "each row."
            )
        if not isinstance(given, pd.Series):
            if not isinstance(values, pd.Index | pd.api.extensions.ExtensionArray | np.ndarray):
                values = np.asarray(values)
            return pd.Series(values, self.frame.index, name=role).infer_objects()
        if not given.index.equals(self.frame.index):
            raise InputError(
                f"The index of the {role} differs from the table's, so their rows cannot be "
                "paired safely. Use .reindex(frame.index) to pair them by label, or .to_numpy() "
                "to pair them by position."
            )
        return _named(given, role if given.name is None else column_name(given.name))

    def _position(self, label: Any, role: str) -> int:
        name = column_name(label)
        alike = self._positions.get(_loosely(name), [])
        found = [position for position in alike if self.names[position] == name] or alike
        if not found:
            raise unknown(role, name, self.names)
        if len(found) > 1:
            raise InputError(
                f"{len(found)} columns answer to the name {name!r}: "
                f"{listing(self.names[position] for position in found)}. Give each its own name, "
                "and spell it exactly."
            )
        return found[0]


def _loosely(name: str) -> str:
    return key(name.replace("_", " "))


def _named(series: pd.Series, name: str) -> pd.Series:
    result = series.copy(deep=False)
    result.name = name
    return result
