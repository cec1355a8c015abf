"""Each member's own stream of scaled batches, and its validation rows."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from rcl_torch.models.networks.losses import Batch
from rcl_torch.models.networks.scaling import Scaler
from rcl_torch.tables.sample import Sample, Split
from rcl_torch.tensors import as_tensor

BLOCK = 2**20
"""About this many covariate values are gathered and scaled at once."""

PRESCALED = 2**23
"""Up to this many values, every member's scaled copy of the table is made once and kept."""


class _Shuffled:
    """Rows in random order, reshuffled whenever they run out."""

    def __init__(self, rows: np.ndarray, rng: np.random.Generator) -> None:
        self.rows, self.rng, self.left = rows, rng, rows[:0]

    def take(self, count: int) -> np.ndarray:
        if count > len(self.left):
            epochs = -(-(count - len(self.left)) // len(self.rows))
            fresh = [self.rng.permutation(self.rows) for _ in range(epochs)]
            self.left = np.concatenate([self.left, *fresh])
        taken, self.left = self.left[:count], self.left[count:]
        return taken


class Batches:
    """Serves rows from a table that lives on the training device, or is streamed to it.

    A member's batches depend on its own rows and generator alone. With several processes, each
    takes its `shard` = (rank, processes) of every batch and of the validation rows.
    """

    def __init__(
        self,
        sample: Sample,
        splits: Sequence[Split],
        scaler: Scaler,
        rngs: Sequence[np.random.Generator],
        device: torch.device,
        resident: bool | None = None,
        shard: tuple[int, int] = (0, 1),
    ) -> None:
        self.device, self.shard = device, shard
        self.streams = [_Shuffled(s.train, rng) for s, rng in zip(splits, rngs, strict=True)]
        self.home = device if _stays(sample.x, device, resident) else torch.device("cpu")
        self.scaler = Scaler(len(splits), sample.x.shape[1])
        self.scaler.centre, self.scaler.gain = scaler.centre.to(device), scaler.gain.to(device)
        self.x = as_tensor(sample.x).to(self.home)
        self.treatment = as_tensor(sample.treatment).to(self.home)
        self.outcome = scaler.outcome(as_tensor(sample.outcome)).to(self.home)
        self.weight = None
        if sample.weights is not None:
            self.weight = as_tensor(sample.weights / sample.weights.mean()).float().to(self.home)
        self.prescaled = self.home == device and len(splits) * self.x.numel() <= PRESCALED
        if self.prescaled:
            self.x = self.scaler.covariates(self.x, slice(None)).flatten(0, 1)
        self._validation = self._padded([split.validation for split in splits])

    def training(self, members: np.ndarray, steps: int, batch_size: int) -> Iterator[Batch]:
        """The next `steps` batches of `members`."""
        rank, processes = self.shard
        batch_size += -batch_size % processes
        block = max(1, BLOCK // (len(members) * batch_size * max(self.x.shape[1], 1)))
        for done in range(0, steps, block):
            count = min(block, steps - done)
            drawn = [self.streams[m].take(count * batch_size).reshape(count, -1) for m in members]
            x, t, y, w = self._gather(members, np.stack(drawn, 1)[..., rank::processes])
            for step in range(count):
                yield Batch(x[step], t[step], y[step], None if w is None else w[step])

    def validation(self, members: np.ndarray, chunk: int = 1024) -> Iterator[Batch]:
        """Chunks of `members`' validation rows, weighted so that the chunks' means add up."""
        everyone = len(members) == len(self.streams)
        x, t, y, w = (part if everyone else part[members] for part in self._validation)
        for start in range(0, t.shape[1], chunk):
            cut = slice(start, start + chunk)
            yield Batch(x[:, cut], t[:, cut], y[:, cut], w[:, cut] * w[:, cut].shape[1])

    def _padded(self, rows: Sequence[np.ndarray]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Rows of unequal number as one batch, with weights that sum to 1 and are 0 on padding."""
        rank, processes = self.shard
        counts = np.array([len(own) for own in rows])
        width = counts.max() + -counts.max() % (32 * processes)
        index = np.stack([np.resize(own, width) for own in rows])
        x, t, y, w = self._gather(np.arange(len(rows)), index)
        real = torch.from_numpy(np.arange(width) < counts[:, None]).to(y)
        real = real if w is None else real * w
        weight = real / real.sum(1, keepdim=True).clamp(min=1e-30)
        own = slice(rank, None, processes)
        return x[:, own], t[:, own], y[:, own], weight[:, own]

    def _gather(self, members: np.ndarray, rows: np.ndarray) -> Batch:
        """The rows (..., M, B) of `members`, scaled, on the training device."""
        index, who = as_tensor(rows).to(self.home, torch.long), as_tensor(members).to(self.home)
        own = index + who[:, None] * len(self.treatment)
        x = self.x.index_select(0, (own if self.prescaled else index).flatten())
        x = x.view(*index.shape, self.x.shape[1]).to(self.device)
        if not self.prescaled:
            x = self.scaler.covariates(x, who.to(self.device))
        weight = None if self.weight is None else self.weight.take(index).to(self.device)
        treatment, outcome = self.treatment.take(index), self.outcome.take(own)
        return Batch(x, treatment.to(self.device), outcome.to(self.device), weight)


def _stays(x: np.ndarray, device: torch.device, resident: bool | None) -> bool:
    if resident is not None:
        return resident
    return device.type != "cuda" or x.nbytes < torch.cuda.mem_get_info(device)[0] / 2
