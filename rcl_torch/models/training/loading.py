"""Batches for the user's own network, from a table, from inputs, or from both."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, get_worker_info

from rcl_torch.errors import InputError
from rcl_torch.models.networks.scaling import Scaler
from rcl_torch.tables.inputs import Inputs
from rcl_torch.tensors import as_tensor

Order = tuple[np.ndarray, int]
"""A batch's rows, and the seed of whatever a worker draws while it loads them."""


class Loaded(NamedTuple):
    """What the network is called with; and treatment, scaled outcome and weight, each (1, B)."""

    args: list[Any]
    keywords: dict[str, Any]
    targets: list[Tensor]


@dataclass
class Rows(Dataset[Loaded]):
    """Gives a whole batch for an `Order`.

    A table alone is the network's one argument. Beside inputs it is the keyword `covariates`.
    Either way it is scaled by the member's `scaler`, and has the network's `dtype`.
    """

    x: np.ndarray
    inputs: Inputs | None
    scaler: Scaler
    dtype: torch.dtype
    settings: Mapping[str, Any]
    targets: tuple[Tensor, ...] = ()

    def __getitem__(self, order: Order) -> Loaded:
        rows, seed = order
        if get_worker_info() is not None:
            torch.default_generator.manual_seed(seed)
        x = self.scaler.covariates(as_tensor(self.x[rows]), slice(None))[0].to(self.dtype)
        index = as_tensor(rows).long()
        targets = [part.index_select(0, index)[None] for part in self.targets]
        if self.inputs is None:
            return Loaded([x], {}, targets)
        args, keywords = self.inputs.batch(rows, self.settings.get("collate_fn"))
        return Loaded(args, keywords | ({"covariates": x} if x.shape[1] else {}), targets)


class Loader:
    """A `DataLoader` whose orders are asked for when a pass begins, and no sooner.

    Lightning makes its iterators ahead of time, and workers would then prefetch the wrong rows.
    """

    def __init__(self, rows: Rows, orders: Callable[[], list[Order]], length: int) -> None:
        self.orders, self.length = orders, length
        self.pending: list[Order] = []
        self.iterator: Iterator[Loaded] = iter(())
        settings = {**rows.settings, "collate_fn": _unchanged, "generator": torch.Generator()}
        try:
            self.loader = DataLoader(rows, batch_size=None, sampler=self.pending, **settings)
        except ValueError as error:
            raise InputError(f"The trainer's loader settings do not work: {error}") from error

    @classmethod
    def in_order(cls, rows: Rows, positions: np.ndarray, size: int) -> "Loader":
        """Each of these rows once."""
        orders = [(positions[at : at + size], at) for at in range(0, len(positions), size)]
        return cls(rows, lambda: orders, len(orders))

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Loaded]:
        self.pending[:] = self.orders()
        self.iterator = iter(self.loader)
        yield from self.iterator

    def close(self) -> None:
        """Stop the workers. Left to the garbage collector, each takes seconds to time out."""
        getattr(self.iterator, "_shutdown_workers", lambda: None)()


class Shuffled:
    """An endless series of full batches, in which any step's batch can be looked up."""

    def __init__(self, rows: np.ndarray, size: int, seed: int) -> None:
        self.count, self.size, self.seed = len(rows), min(size, len(rows)), seed
        self._epoch = lru_cache(2)(lambda k: np.random.default_rng([seed, k]).permutation(rows))

    def __getitem__(self, step: int) -> Order:
        epoch, start = divmod(step * self.size, self.count)
        rows = self._epoch(epoch)[start : start + self.size]
        if len(rows) < self.size:
            rows = np.concatenate([rows, self._epoch(epoch + 1)[: self.size - len(rows)]])
        return rows, self.seed + step


def _unchanged(batch: Loaded) -> Loaded:
    return batch
