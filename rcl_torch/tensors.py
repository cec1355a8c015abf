"""Tensors on the host: making them there, sharing NumPy's memory, and limiting threads."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor


@contextmanager
def cpu_threads(threads: int | None) -> Iterator[None]:
    """Use this many of torch's threads inside the block; None changes nothing."""
    before = torch.get_num_threads()
    if threads is None or threads == before:
        yield
        return
    torch.set_num_threads(threads)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def on_host() -> Iterator[None]:
    """Make new tensors on the CPU inside the block, whatever `torch.set_default_device` says."""
    with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
        yield


def as_tensor(array: np.ndarray) -> Tensor:
    """A tensor that shares the array's memory where torch allows it."""
    return torch.from_numpy(np.require(array, requirements=["C", "W"]))


def sparse_or_dense(array: Any) -> Tensor:
    """A NumPy array as a tensor, and a SciPy sparse one as a sparse tensor."""
    if isinstance(array, np.ndarray):
        return as_tensor(array)
    cells = array.tocoo()
    places = torch.from_numpy(np.stack([cells.row, cells.col]))
    values = as_tensor(cells.data)
    return torch.sparse_coo_tensor(places, values, cells.shape, check_invariants=False).coalesce()
