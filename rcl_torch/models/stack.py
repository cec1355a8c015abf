"""Training all folds together, as one stacked Lightning module."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, log2

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from rcl_torch.data.sample import Sample, Split
from rcl_torch.models.batches import Batches, as_tensor
from rcl_torch.models.learner import Progress, Runtime
from rcl_torch.models.losses import Batch, data_loss, fit_losses, weight_penalty
from rcl_torch.models.network import Network
from rcl_torch.models.optimiser import StackedAdam
from rcl_torch.models.recipe import Recipe
from rcl_torch.models.scaling import Scaler
from rcl_torch.models.stopping import Stopping
from rcl_torch.models.trainer import cpu_threads, run_until_stopped

SMALL_STEP = 10**8
"""A step of fewer multiplications than this runs on one thread, unless told otherwise."""


@dataclass(frozen=True)
class Schedule:
    """The recipe's open choices, settled for a number of training rows."""

    rows: int
    batch_size: int
    check_every: int
    max_steps: float

    @classmethod
    def of(cls, recipe: Recipe, splits: Sequence[Split]) -> "Schedule":
        rows = max(len(split.train) for split in splits)
        batch_size = recipe.batch_size or min(max(2 ** round(log2(2 * rows**0.5)), 64), 1024)
        epoch = -(-rows // batch_size)
        limit = min(recipe.max_steps or inf, (recipe.max_epochs or inf) * epoch)
        return cls(rows, batch_size, recipe.check_every or epoch, limit)


@dataclass(frozen=True)
class FittedNetworks:
    """Trained members. `weights` is (2, M, P): those kept for g, and those kept for π."""

    network: Network
    scaler: Scaler
    weights: Tensor
    binary: bool
    history: list[dict[str, float]]

    @torch.no_grad()
    def predict(self, x: np.ndarray, member: int) -> tuple[np.ndarray, np.ndarray]:
        """Outcome predictions and propensities of raw covariates, each (N, n)."""
        own = slice(member, member + 1)
        for_g, for_pi = (self.network.unpack(part[own]) for part in self.weights)
        g, pi = np.empty((2, len(x), self.network.n_arms))
        with cpu_threads(1):
            for start in range(0, len(x), 2048):
                cut = slice(start, start + 2048)
                z = self.scaler.covariates(as_tensor(x[cut]), own)
                outputs = self.network(for_g, z)[0][0], self.network(for_pi, z)[1][0]
                parts = self.scaler.predictions(*outputs, member, self.binary)
                g[cut], pi[cut] = (part.numpy() for part in parts)
        return g, pi


class StackedFit(pl.LightningModule):
    """One member for each split. A `training_step` is a run of updates and then one check.

    Members share nothing but the loop: each has its own scaling, batches, validation rows, rate
    and stopping, and leaves the stack when it stops. Only a check reads from the device.
    """

    def __init__(
        self,
        recipe: Recipe,
        sample: Sample,
        splits: Sequence[Split],
        seed: int,
        resident: bool | None = None,
        progress: Progress | None = None,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.recipe, self.sample, self.splits = recipe, sample, splits
        self.resident, self.progress = resident, progress
        self.schedule = Schedule.of(recipe, splits)
        self.network = Network(sample.x.shape[1], sample.n_arms, recipe)
        self.rngs = [np.random.default_rng([seed, member]) for member in range(len(splits))]
        start = torch.stack([self.network.initial(rng) for rng in self.rngs])
        self.kept = nn.Parameter(start.expand(2, -1, -1).clone())
        self.stopping = Stopping(len(splits), recipe)
        self.members = np.arange(len(splits))
        scaler = Scaler(len(splits), sample.x.shape[1])
        scaler.fit(sample.x, sample.outcome, [s.train for s in splits], sample.binary, recipe.x_floor)
        # Inside the result, the scaler is no submodule: it stays on the host, in float64.
        self.result = FittedNetworks(
            self.network, scaler, self.kept.detach().clone(), sample.binary, self.stopping.history
        )

    def configure_optimizers(self) -> None:
        """None for Lightning: torch's optimisers cannot give rows of a matrix their own rates."""

    def on_train_start(self) -> None:
        self.start(self.device, (self.global_rank, self.trainer.world_size))

    def start(self, device: torch.device, shard: tuple[int, int] = (0, 1)) -> None:
        """Put the data and the optimiser on the device."""
        self.optimiser = StackedAdam(self.kept[0], self.recipe)
        self.batches = Batches(
            self.sample, self.splits, self.result.scaler, self.rngs, device, self.resident, shard
        )

    def training_step(self, *_: object) -> None:
        schedule, optimiser = self.schedule, self.optimiser
        steps = int(min(schedule.check_every, schedule.max_steps - optimiser.steps))
        batches = self.batches.training(self.members, steps, schedule.batch_size)
        train_loss = torch.stack([self.update(batch) for batch in batches]).mean(0)
        self._check(train_loss)
        done = not len(self.members) or optimiser.steps >= schedule.max_steps
        self.trainer.should_stop = done
        if self.progress:  # the end is not known beforehand, so the bar slows as it nears it
            running = optimiser.steps / (optimiser.steps + 15 * schedule.check_every)
            left = len(self.members) / len(self.splits) * (1 - running)
            self.progress(1.0 if done else 1 - left)

    def update(self, batch: Batch) -> Tensor:
        """One gradient step of every member that is still training; returns their losses."""
        weights = self.network.unpack(self.optimiser.weights)
        loss = data_loss(*self.network(weights, batch.x), batch, self.sample.binary, self.recipe)
        total = loss + weight_penalty(self.network, weights, self.schedule.rows)
        (gradient,) = torch.autograd.grad(total.sum(), self.optimiser.weights)
        self.optimiser.step(self._across_processes(gradient, "mean"))
        torch.clear_autocast_cache()  # it holds casts of the weights as they were
        return loss.detach()

    def on_train_end(self) -> None:
        self.result.weights.copy_(self.kept.detach())

    @torch.no_grad()
    def _check(self, train_loss: Tensor) -> None:
        optimiser, members = self.optimiser, self.members
        weights = self.network.unpack(optimiser.average)
        totals = train_loss.new_zeros(len(members), 3)
        totals[:, 2] = train_loss / self.batches.shard[1]
        for batch in self.batches.validation(members):
            outcome, logits = (part.float() for part in self.network(weights, batch.x))
            totals[:, :2] += torch.stack(fit_losses(outcome, logits, batch, self.sample.binary), 1)
        losses = self._across_processes(totals, "sum").cpu().numpy()
        keep, go_on = self.stopping.update(members, optimiser.steps, losses[:, 2], losses[:, :2])
        for part in (0, 1):
            rows = np.flatnonzero(keep[:, part])
            self.kept[part, members[rows]] = optimiser.average[rows]
        optimiser.rate[:, 0] = torch.from_numpy(self.stopping.rate[members]).to(optimiser.rate)
        if not go_on.all():
            optimiser.retain(torch.from_numpy(np.flatnonzero(go_on)))
            self.members = members[go_on]

    def _across_processes(self, values: Tensor, operation: str) -> Tensor:
        if self.batches.shard[1] == 1:
            return values
        return self.trainer.strategy.reduce(values, reduce_op=operation)


@dataclass(frozen=True)
class NetworkLearner:
    """Fits a recipe's network on every split at once."""

    recipe: Recipe

    def fit(
        self,
        sample: Sample,
        splits: Sequence[Split],
        seed: int,
        runtime: Runtime,
        progress: Progress | None = None,
    ) -> FittedNetworks:
        """Train until every member has stopped."""
        size = Network(sample.x.shape[1], sample.n_arms, self.recipe).size
        work = size * len(splits) * Schedule.of(self.recipe, splits).batch_size
        threads = runtime.threads or (1 if work < SMALL_STEP else None)
        with cpu_threads(threads), torch.inference_mode(False), torch.enable_grad():
            module = StackedFit(self.recipe, sample, splits, seed, runtime.resident, progress)
            run_until_stopped(module, runtime)
        return module.result
