"""Whether what stands in the place of a table is a column of text or of images."""

import os
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.inputs.column import InputColumn, as_series
from rcl_torch.tables.columns.content import Content, holds_images, some_cells


def kind_of(given: Any) -> Content | None:
    """What a list or column of strings, of paths or of PIL images holds; otherwise None.

    Strings are paths if most of them end as an image's file does.

    >>> kind_of(["Slept badly.", None]), kind_of(["a.png"]), kind_of([[1.0, 2.0], [3.0, 4.0]])
    ('text', 'images', None)
    """
    if isinstance(given, InputColumn):
        return given.kind
    column = isinstance(given, np.ndarray | pd.Series | pd.Index) or hasattr(given, "to_pandas")
    if not (isinstance(given, list | tuple) or (column and len(getattr(given, "shape", [0])) == 1)):
        return None
    cells = some_cells(as_series(given, "inputs"))
    if holds_images(cells) or (cells and all(isinstance(cell, os.PathLike) for cell in cells)):
        return "images"
    return "text" if 2 * sum(isinstance(cell, str) for cell in cells) > len(cells) else None
