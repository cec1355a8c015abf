"""Real images and real text, each with a confounder u that can be read from them."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

Source = Callable[[np.random.Generator, int], tuple[Any, np.ndarray]]
"""From a generator and a number of rows: images (rows, channels, side, side) or strings, and u."""


def standard(values: Any) -> np.ndarray:
    values = np.asarray(values, float)
    return (values - values.mean()) / values.std()


def data_file(name: str) -> Path:
    return Path(os.environ.get("RCL_TORCH_DATA", "data"), "inputs", name)
