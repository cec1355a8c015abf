"""Each member's own stream of scaled batches, and its validation rows."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from rcl_torch.models.networks import step_functions
from rcl_torch.models.networks.losses import Batch, members_of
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
        slopes: Tensor | None = None,
    ) -> None:
        """The outcomes are served less each member's line, which has these `slopes`, (M, p, 1)."""
        self.slopes = None if slopes is None else slopes.to(device)
        self.device, self.shard, self.n_arms = device, shard, sample.n_arms
        self.streams = [_Shuffled(s.train, rng) for s, rng in zip(splits, rngs, strict=True)]
        self.home = device if _stays(sample.x, device, resident) else torch.device("cpu")
        self.scaler = scaler.for_covariates(device)
        self.x = as_tensor(sample.x).to(self.home)
        self.treatment = as_tensor(sample.treatment).to(self.home)
        self.outcome = scaler.outcome(as_tensor(sample.outcome)).flatten().to(self.home)
        self.weight = None
        if sample.weights is not None:
            self.weight = as_tensor(sample.weights / sample.weights.mean()).float().to(self.home)
        self.prescaled = self.home == device and len(splits) * self.x.numel() <= PRESCALED
        if self.prescaled:
            self.x = self.scaler.covariates(self.x, slice(None)).flatten(0, 1)
        self.members = np.arange(len(splits))
        self.who = as_tensor(self.members).to(device)
        self._validation = self._padded([split.validation for split in splits])

    def retain(self, kept: np.ndarray) -> Tensor:
        """Serve only these of the present members. Returns `kept` on the device."""
        index = as_tensor(kept).to(self.device)
        self.members, self.who = self.members[kept], self.who[index]
        self._validation = [part[index] for part in self._validation]
        return index

    def skip(self, steps: int, batch_size: int) -> None:
        """Draw the rows of so many steps, as the run that made a checkpoint did."""
        count = steps * (batch_size + -batch_size % self.shard[1])
        for member in self.members:
            for done in range(0, count, BLOCK):
                self.streams[member].take(min(BLOCK, count - done))

    def training(self, steps: int, batch_size: int, jumps: int = 0) -> Iterator[Batch]:
        """The members' next `steps` batches, with their places among so many `jumps`."""
        (rank, processes), members = self.shard, self.members
        batch_size += -batch_size % processes
        block = max(1, BLOCK // (len(members) * batch_size * max(self.x.shape[1], 1)))
        for done in range(0, steps, block):
            count = min(block, steps - done)
            drawn = [self.streams[m].take(count * batch_size).reshape(count, -1) for m in members]
            rows = self._gather(np.stack(drawn, 1)[..., rank::processes])
            places = step_functions.places(rows.x, jumps) if jumps else None
            rows = rows._replace(member=members_of(rows.treatment, self.n_arms), places=places)
            for step in range(count):
                yield Batch._make(None if part is None else part[step] for part in rows)

    def validation(self, chunk: int = 1024) -> Iterator[Batch]:
        """Chunks of the members' validation rows, weighted so that the chunks' means add up."""
        x, t, y, w = self._validation
        for start in range(0, t.shape[1], chunk):
            cut = slice(start, start + chunk)
            yield Batch(x[:, cut], t[:, cut], y[:, cut], w[:, cut] * w[:, cut].shape[1])

    def _padded(self, rows: Sequence[np.ndarray]) -> list[Tensor]:
        """Rows of unequal number as one batch, with weights that sum to 1 and are 0 on padding."""
        rank, processes = self.shard
        counts = np.array([len(own) for own in rows])
        width = counts.max() + -counts.max() % (32 * processes)
        index = np.stack([np.resize(own, width) for own in rows])
        x, t, y, w, *_ = self._gather(index)
        real = torch.from_numpy(np.arange(width) < counts[:, None]).to(y)
        real = real if w is None else real * w
        weight = real / real.sum(1, keepdim=True).clamp(min=1e-30)
        own = slice(rank, None, processes)
        return [x[:, own], t[:, own], y[:, own], weight[:, own]]

    def _gather(self, rows: np.ndarray) -> Batch:
        """The members' rows (..., M, B), scaled, on the training device."""
        index = as_tensor(rows).long().to(self.home)
        who = self.who if self.home == self.device else as_tensor(self.members)
        own = index + who[:, None] * len(self.treatment)

        def pick(values: Tensor, places: Tensor) -> Tensor:
            picked = values.index_select(0, places.flatten())
            return picked.view(*places.shape, *values.shape[1:]).to(self.device)

        x = pick(self.x, own if self.prescaled else index)
        if not self.prescaled:
            x = self.scaler.covariates(x, self.who)
        weight = None if self.weight is None else pick(self.weight, index)
        y = pick(self.outcome, own)
        if self.slopes is not None:
            y -= (x * self.slopes[self.who].mT).sum(-1)
        return Batch(x, pick(self.treatment, index), y, weight)


def _stays(x: np.ndarray, device: torch.device, resident: bool | None) -> bool:
    if resident is not None:
        return resident
    return device.type != "cuda" or x.nbytes < torch.cuda.mem_get_info(device)[0] / 2
