"""One network's batches, from a table, from inputs, or from both."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, get_worker_info

from rcl_torch.errors import InputError
from rcl_torch.models.networks.losses import Targets
from rcl_torch.models.networks.scaling import Scaler
from rcl_torch.tables.inputs import Inputs
from rcl_torch.tensors import as_tensor

Order = tuple[np.ndarray, int]
"""A batch's rows, and the seed of whatever a worker draws while it loads them."""


class Batch(NamedTuple):
    """What a network is called with, and what it is to predict, if that is known."""

    args: list[Any]
    keywords: dict[str, Any]
    targets: Targets | None

    def for_step_of(self, module: nn.Module) -> tuple[Any, ...]:
        """(x, treatment, outcome), and weights if there are any, for the module's own step.

        x is `forward`'s one argument, a tuple of its arguments, or a dict of its keywords.
        """
        x: Any = self.args[0] if len(self.args) == 1 else tuple(self.args)
        if self.keywords:
            names = inspect.signature(module.forward).parameters
            x = dict(zip(names, self.args, strict=False)) | self.keywords
        return x, *(part for part in self.targets or () if part is not None)


@dataclass(frozen=True)
class Reader(Dataset[Batch]):
    """Gives a whole batch for an `Order`.

    A table alone is the network's one argument. Beside inputs it is the keyword `covariates`.
    Either way it is scaled, and has the network's `dtype`.

    Attributes:
        settings: Those of the `DataLoader`.
        targets: Of all rows. The outcome is served less the line with these `slopes`, (p,).
    """

    x: np.ndarray
    inputs: Inputs | None
    scaler: Scaler
    dtype: torch.dtype
    settings: Mapping[str, Any]
    targets: Targets | None = None
    slopes: Tensor | None = None

    def table(self, rows: np.ndarray) -> tuple[Tensor, Targets | None]:
        """The scaled covariates and the targets of these rows."""
        z, index = self.scaler.covariates(as_tensor(self.x[rows])), as_tensor(rows).long()
        if self.targets is None:
            return z, None
        arm, y, weight = (v if v is None else v.index_select(0, index) for v in self.targets)
        return z, Targets(arm, y if self.slopes is None else y - z @ self.slopes, weight)  # type: ignore[arg-type, operator]

    def __getitem__(self, order: Order) -> Batch:
        rows, seed = order
        if get_worker_info() is not None:
            torch.default_generator.manual_seed(seed)
        z, targets = self.table(rows)
        z = z.to(self.dtype)
        if self.inputs is None:
            return Batch([z], {}, targets)
        args, keywords = self.inputs.batch(rows, self.settings.get("collate_fn"))
        return Batch(args, keywords | ({"covariates": z} if z.shape[1] else {}), targets)


class Loader:
    """A `DataLoader` whose `orders` are asked for when a pass begins, and no sooner.

    Lightning makes its iterators ahead of time, and workers would then prefetch the wrong rows.
    Each batch is served in the `form` that this function gives it.
    """

    def __init__(self, reader: Reader, orders: Callable[[], list[Order]], length: int) -> None:
        self.orders, self.length = orders, length
        self.form: Callable[[Batch], Any] = _unchanged
        self.pending: list[Order] = []
        self.iterator: Iterator[Batch] = iter(())
        settings = {**reader.settings, "collate_fn": _unchanged, "generator": torch.Generator()}
        try:
            self.loader = DataLoader(reader, batch_size=None, sampler=self.pending, **settings)
        except ValueError as error:
            raise InputError(f"The trainer's loader settings do not work: {error}") from error

    @classmethod
    def in_order(cls, reader: Reader, rows: np.ndarray, batch_size: int) -> "Loader":
        """Each of these rows once. Without gradients, a table can be read in larger batches."""
        size = batch_size if reader.inputs else max(batch_size, 4096)
        orders = [(rows[at : at + size], at) for at in range(0, len(rows), size)]
        return cls(reader, lambda: orders, len(orders))

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Any]:
        self.pending[:] = self.orders()
        self.iterator = iter(self.loader)
        yield from map(self.form, self.iterator)

    def close(self) -> None:
        """Stop the workers. Left to the garbage collector, each takes seconds to time out."""
        getattr(self.iterator, "_shutdown_workers", lambda: None)()


class Shuffled:
    """Epoch after epoch of these rows, in an order that depends on the seed alone.

    Any stretch can be looked up, so a fit goes on from a checkpoint as if it had never stopped.
    """

    def __init__(self, rows: np.ndarray, seed: int) -> None:
        epochs = np.tile(rows, (-(-(2**14) // len(rows)), 1))  # short ones are drawn together
        self.period = epochs.size
        self._draw = lru_cache(2)(
            lambda k: np.random.default_rng([seed, k]).permuted(epochs, axis=1).ravel()
        )

    def batches(self, first: int, count: int, size: int, shard: tuple[int, int]) -> np.ndarray:
        """(count, ·): the rows of batch `first` and on, for one `shard` = (rank, processes)."""
        (rank, processes), period = shard, self.period
        size += -size % processes
        start, end = first * size, (first + count) * size
        rounds = range(start // period, -(-end // period))
        parts = [self._draw(k)[max(start - k * period, 0) : end - k * period] for k in rounds]
        return np.concatenate(parts).reshape(count, size)[:, rank::processes]


def _unchanged(batch: Batch) -> Batch:
    return batch
