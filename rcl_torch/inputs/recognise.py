"""Whether what stands in the place of a table is a column of text or of images."""

import os
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.inputs.column import as_series
from rcl_torch.inputs.hub import lazy_column
from rcl_torch.inputs.images import Images
from rcl_torch.inputs.texts import Texts
from rcl_torch.tables.columns.content import holds_images, some_cells
from rcl_torch.tables.columns.frames import native


def recognise(given: Any, folder: str | os.PathLike[str] | None = None) -> Texts | Images | None:
    """A list or column of strings, of paths or of PIL images as what it holds; otherwise None.

    Strings are paths if most of them end as an image's file does. Relative paths start at `folder`.

    >>> recognise(["Slept badly.", None, "Better."]), recognise([[1.0, 2.0], [3.0, 4.0]])
    (Texts('text', 3 rows), None)
    """
    if isinstance(given, Texts | Images):
        return given
    given = lazy_column(given)
    if hasattr(given, "to_pandas") and len(getattr(given, "shape", ())) < 2:
        given = native(given)
    flat = isinstance(given, np.ndarray | pd.Series | pd.Index) and given.ndim == 1
    if not (flat or isinstance(given, list | tuple)):
        return None
    cells = some_cells(as_series(given, "inputs"))
    if holds_images(cells) or (cells and all(isinstance(cell, os.PathLike) for cell in cells)):
        return Images(given, folder=folder)
    return Texts(given) if 2 * sum(isinstance(cell, str) for cell in cells) > len(cells) else None
