"""Finding the columns that the user means."""

from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.errors import InputError, unknown
from rcl_torch.tables.columns.frames import native, type_name
from rcl_torch.tables.reading.cells import NOTES, TYPED, key, listing, plain
from rcl_torch.tables.reading.values import Column


def column_name(label: Any) -> str:
    """A column's label as text; the levels of a MultiIndex are joined by spaces."""
    if isinstance(label, tuple):
        return " ".join(map(column_name, label)).strip()
    return str(label) if isinstance(label, str) else str(plain(label))


def is_vector(given: Any) -> bool:
    """Whether `given` holds a value for each row, rather than a column's name."""
    return isinstance(given, list) or getattr(given, "ndim", 0) > 0 or hasattr(given, "to_pandas")


def as_labels(labels: Any, role: str) -> list[Any]:
    """None, one column's label or several, as a list."""
    if labels is None:
        return []
    if isinstance(labels, pd.DataFrame) or len(getattr(labels, "shape", ())) > 1:
        raise InputError(f"Give each {role} by name, and its values as part of the table.")
    if isinstance(labels, set | frozenset):
        return sorted(labels, key=column_name)
    several = isinstance(labels, Iterable) and not isinstance(labels, str)
    return list(labels) if several else [labels]


class Table:
    """A table whose columns are found by name. It is never changed, nor a pandas one copied.

    Only pandas has an index, so any other table takes that of the first Series among `vectors`.
    """

    def __init__(
        self, given: Any, vectors: Iterable[Any] = (), max_memory_gb: float | None = None
    ) -> None:
        frame = native(given, max_memory_gb)
        if isinstance(frame, np.ndarray) and frame.ndim == 2:
            frame = pd.DataFrame(frame, None, [f"x{i}" for i in range(frame.shape[1])], copy=False)
        if not isinstance(frame, pd.DataFrame):
            shape = f" of shape {tuple(frame.shape)}" if hasattr(frame, "shape") else ""
            raise InputError(
                "The table must be a pandas, polars or Arrow table, or a 2-D array, tensor or "
                f"sparse matrix, not a {type_name(given)}{shape}. Convert it, or read a file with "
                "read_table."
            )
        self.notes: list[str] = list(frame.attrs.get(NOTES, ()))
        self._typed: Mapping[str, Any] = frame.attrs.get(TYPED, {})
        self.frame = frame = pd.DataFrame(frame, copy=False)  # pandas copies attrs at every step
        if not isinstance(given, pd.DataFrame):
            indexed = (v for v in vectors if isinstance(v, pd.Series | pd.DataFrame))
            frame.index = next((v.index for v in indexed if len(v) == len(frame)), frame.index)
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
        return list(dict.fromkeys(self.find(label, role) for label in as_labels(labels, role)))

    def matching(self, pattern: str) -> list[str]:
        """The column of that name, or else those that fit it: * is any text, ? one character."""
        if pattern in self.names:
            return [pattern]
        if self.has(pattern) or not set(pattern) & set("*?"):
            return [self.find(pattern, "column to exclude")]
        loose = _loosely(pattern).replace("[", "[[]")
        if found := [name for name in self.names if fnmatchcase(_loosely(name), loose)]:
            return found
        raise InputError(
            f"No column fits the pattern {pattern!r}. Correct it or leave it out. The columns are "
            f"{listing(self.names, 20)}."
        )

    def column(self, label: Any, role: str = "column") -> pd.Series:
        """The column of that name."""
        return self.columns[self._position(label, role)]

    def part(self, name: str, rows: np.ndarray | slice) -> Column:
        """Some rows of a column, to be read."""
        whole = isinstance(rows, slice) and rows == slice(None)
        return Column(self.column(name) if whole else self.column(name).iloc[rows])

    @cached_property
    def columns(self) -> list[pd.Series]:
        """Every column, under its name as text. They are shared, so never change one."""
        pairs = zip(self.names, self.frame.items(), strict=True)
        return [own if type(label) is str else _named(own, name) for name, (label, own) in pairs]

    def vector(self, given: Any, role: str) -> pd.Series:
        """The column that plays `role`, given by name or as one value for each row."""
        first, *others = self.vectors(given, role)
        if others:
            raise InputError(f"The {role} has {len(others) + 1} columns where one is needed.")
        return _named(first, role) if first.name is None else first

    def vectors(self, given: Any, role: str) -> list[pd.Series]:
        """The columns that `given` names or holds. Those of an array have no name."""
        if not is_vector(given):
            return [self.column(given, f"{role} column")]
        if self._are_names(given):
            return [self.column(name) for name in self.find_all(given, f"{role} column")]
        values = np.array(given, dtype=object) if isinstance(given, list) else native(given)
        shape = tuple(values.shape)
        if shape[:1] != (len(self.frame),) or len(shape) > 2 or 0 in shape[1:]:
            raise InputError(
                f"The {role} has shape {shape}, but the table needs ({len(self.frame)},). Give a "
                "column's name, or a flat array with one value for each row."
            )
        if not isinstance(values, pd.Series | pd.DataFrame):
            if not isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
                values = np.asarray(values)
            arrays = values.T if len(shape) == 2 else [values]
            return [pd.Series(a, self.frame.index).rename(None).infer_objects() for a in arrays]
        if values is not given:
            values = values.set_axis(self.frame.index)
        if not values.index.equals(self.frame.index):
            raise InputError(
                f"The index of the {role} differs from the table's, so their rows cannot be "
                "paired safely. Use .reindex(frame.index) to pair them by label, or .to_numpy() "
                "to pair them by position."
            )
        parts = [values] if isinstance(values, pd.Series) else [s for _, s in values.items()]
        return [_named(s, None if s.name in (None, "") else column_name(s.name)) for s in parts]

    def as_typed(self, series: pd.Series) -> pd.Series:
        """A column that `read_table` made numbers of, with its file's "5%" or "$5" again."""
        texts = dict(self._typed.get(str(series.name), ()))
        if texts and series.dtype.kind in "iuf" and series.dropna().isin(list(texts)).all():
            return series.map(texts)
        return series

    def _are_names(self, given: Any) -> bool:
        """Whether a list names columns, rather than holding a value for each row."""
        if not isinstance(given, list | pd.Index) or len(given) in (0, len(self.frame)):
            return False
        if len(given) > len(self.names) or len(set(map(str, given))) < len(given):
            return False
        return all(isinstance(label, str) or self.has(column_name(label)) for label in given)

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


@lru_cache(2**14)
def _loosely(name: str) -> str:
    return key(name.replace("_", " "))


def _named(series: pd.Series, name: str | None) -> pd.Series:
    result = series.copy(deep=False)
    result.name = name
    return result
