"""Tables of Hugging Face `datasets`, whose images stay on disk. That library is never imported."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.errors import InputError
from rcl_torch.tables.reading.cells import listing


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class StoredImage:
    """A cell that stands for one row of a data set's image column."""

    column: Any
    row: int

    def __repr__(self) -> str:
        return f"<image {self.row}>"

    def image_record(self) -> dict[str, Any] | None:
        """The file's "bytes", or else its "path"."""
        return self.column[self.row].column(0)[0].as_py()


def is_hub_table(given: Any) -> bool:
    """Whether `given` is a table of `datasets`, or several, or a stream of rows."""
    kinds = ("Dataset", "DatasetDict", "IterableDataset", "IterableDatasetDict")
    return any(_is_a(given, kind) for kind in kinds)


def hub_frame(table: Any) -> pd.DataFrame:
    """A `datasets.Dataset` as a DataFrame. Class labels get their names; images are not read."""
    if isinstance(table, dict):
        raise InputError(f"The data set has the splits {listing(table)}. Choose one, or join them.")
    if not _is_a(table, "Dataset"):
        raise InputError("Folds pick rows by position. Load the data set without streaming=True.")
    return pd.DataFrame({name: _column(table, name) for name in table.column_names})


def lazy_column(values: Any) -> Any:
    """`dataset[name]` as a Series, without reading its images. Anything else is left as it is."""
    if _is_a(values, "Column") and _is_a(values.source, "Dataset"):
        return _column(values.source, values.column_name)
    return values


def _column(table: Any, name: str) -> pd.Series:
    feature, column = table.features[name], table.select_columns([name]).with_format("arrow")
    if _is_a(feature, "Image"):
        return pd.Series([StoredImage(column, row) for row in range(len(table))], name=name)
    values = column[:].column(0).to_pandas().rename(name)
    if _is_a(feature, "ClassLabel"):  # -1 is its mark for no label
        codes = values.fillna(-1).to_numpy(np.int64)
        return pd.Series(pd.Categorical.from_codes(codes, feature.names), name=name)
    return values


def _is_a(given: Any, kind: str) -> bool:
    return isinstance(given, getattr(sys.modules.get("datasets"), kind, ()))
