"""Tensors on the host: sharing NumPy's memory, and limiting torch's threads."""

from collections.abc import Iterator
from contextlib import contextmanager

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


def as_tensor(array: np.ndarray) -> Tensor:
    """A tensor that shares the array's memory where torch allows it."""
    return torch.from_numpy(np.require(array, requirements=["C", "W"]))
