"""Other libraries' tables and vectors as pandas or NumPy. None of those libraries is imported."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from rcl_torch.errors import InputError
from rcl_torch.tables.memory import allowed_bytes, check_size


def native(given: Any, max_memory_gb: float | None = None) -> Any:
    """A tensor or sparse matrix as an array, and a polars or Arrow object as its pandas kin.

    Anything else is returned as it is.
    """
    if isinstance(given, pd.DataFrame | pd.Series | pd.Index):
        return given
    if isinstance(given, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(given), np.nan, given.data)
    if isinstance(given, np.ndarray):
        return np.asarray(given)
    if sparse.issparse(given):
        _check_dense(given.shape, given.dtype.itemsize, max_memory_gb)
        return given.toarray()
    if hasattr(given, "detach"):
        if str(given.layout) != "torch.strided":
            _check_dense(given.shape, given.element_size(), max_memory_gb)
        tensor = given.detach().cpu().to_dense()
        narrow = tensor.is_floating_point() and tensor.element_size() < 4  # NumPy has no bfloat16
        return (tensor.float() if narrow else tensor).numpy()
    if hasattr(given, "collect_schema") and hasattr(given, "collect"):  # a lazy frame
        given = given.collect()
    if not hasattr(given, "to_pandas"):
        return given
    try:
        return given.to_pandas()
    except ImportError as error:
        raise InputError(
            f"Converting a {type_name(given)} needs a further package: pip install pyarrow."
        ) from error


def type_name(given: Any) -> str:
    """An object's type with its library, since several libraries have a DataFrame."""
    library = type(given).__module__.partition(".")[0]
    return f"{library} {type(given).__name__}".removeprefix("builtins ")


def _check_dense(shape: tuple[int, ...], itemsize: int, max_memory_gb: float | None) -> None:
    check_size(
        "The sparse matrix",
        itemsize * float(np.prod(shape, dtype=float)),
        allowed_bytes(max_memory_gb),
        f"the models need all its {' × '.join(f'{size:,}' for size in shape)} cells",
        "Give one-hot columns as one categorical column, keep fewer columns",
    )
