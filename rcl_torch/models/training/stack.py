"""Training all folds together, as one stacked Lightning module."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from rcl_torch.models.learner import Learner, Progress, Runtime
from rcl_torch.models.networks.fitted import FittedNetworks
from rcl_torch.models.networks.losses import data_loss, validation_losses, weight_penalty
from rcl_torch.models.networks.network import Network
from rcl_torch.models.networks.recipe import PRESETS, Recipe, Schedule
from rcl_torch.models.networks.scaling import Scaler
from rcl_torch.models.training import gradients
from rcl_torch.models.training.batches import Batches
from rcl_torch.models.training.optimiser import StackedAdam
from rcl_torch.models.training.stopping import Stopping
from rcl_torch.models.training.trainer import run_until_stopped
from rcl_torch.tables.sample import Sample, Split
from rcl_torch.tensors import cpu_threads

SMALL_STEP = 10**8
"""A step of fewer multiplications than this runs on one thread, unless told otherwise."""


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
        runtime: Runtime,
        progress: Progress | None = None,
        scaled: bool = True,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.recipe, self.sample, self.splits = recipe, sample, splits
        self.resident, self.progress = runtime.resident, progress
        self.by_hand = gradients.covers(recipe) and runtime.precision == "32-true"
        self.schedule = Schedule.of(recipe, splits)
        self.network = Network(sample.x.shape[1], sample.n_arms, recipe)
        self.rngs = [np.random.default_rng([seed, member]) for member in range(len(splits))]
        start = torch.stack([self.network.initial(rng) for rng in self.rngs])
        self.kept = nn.Parameter(start.expand(2, -1, -1).clone())
        unit = 1.0 if scaled else max(1.0, float(np.square(sample.outcome[splits[0].train]).mean()))
        self.stopping = Stopping(len(splits), recipe, self.schedule.tolerance, unit)
        self.members = np.arange(len(splits))
        scaler = Scaler(len(splits), sample.x.shape[1])
        if scaled:
            scaler.fit(sample.x, sample.outcome, [s.train for s in splits], sample.binary)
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
        self._check(self.run(steps))
        done = not len(self.members) or optimiser.steps >= schedule.max_steps
        self.trainer.should_stop = done
        if self.progress:  # the end is not known beforehand, so the bar slows as it nears it
            running = optimiser.steps / (optimiser.steps + 15 * schedule.check_every)
            left = len(self.members) / len(self.splits) * (1 - running)
            self.progress(1.0 if done else 1 - left)

    def run(self, steps: int) -> Tensor:
        """Update every member that is still training; returns their mean losses, (M,)."""
        network, optimiser, binary = self.network, self.optimiser, self.sample.binary
        weights = (network.unpack if self.by_hand else network.leaves)(optimiser.weights)
        gradient_of = gradients.by_hand if self.by_hand else gradients.by_autograd
        batches = self.batches.training(self.members, steps, self.schedule.batch_size)
        losses = []
        # Inference mode saves time on every operation, but its tensors cannot cross processes.
        with torch.inference_mode(self.by_hand and self.batches.shard[1] == 1):
            for step, batch in enumerate(batches):
                gradient, outputs = gradient_of(
                    network, weights, batch, binary, self.schedule.rows, optimiser.steps
                )
                optimiser.step(self._across_processes(gradient, "mean"))
                if step % 4 == 0:  # enough for the training curve
                    losses.append(data_loss(*outputs, batch, binary, self.recipe))
        return torch.stack(losses).mean(0)

    def on_train_end(self) -> None:
        self.result.weights.copy_(self.kept.detach())

    @torch.no_grad()
    def _check(self, train_loss: Tensor) -> None:
        optimiser, members = self.optimiser, self.members
        weights = self.network.unpack(optimiser.average)
        totals = train_loss.new_zeros(len(members), 4)
        totals[:, 2] = train_loss
        totals[:, 3] = weight_penalty(self.network, weights, self.schedule.rows, optimiser.steps)
        totals /= self.batches.shard[1]
        totals[:, :2] = validation_losses(
            lambda x: self.network(weights, x), self.batches.validation(members), self.sample.binary
        )
        read = self._across_processes(totals, "sum").cpu().numpy()
        mean_loss, penalty = read[:, 2], read[:, 3]
        keep, go_on = self.stopping.update(
            members, optimiser.steps, read[:, :2], mean_loss, penalty
        )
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
class NetworkLearner(Learner):
    """Fits a recipe's network on every split at once.

    Attributes:
        scaled: False keeps the data's own units, which suits only covariates near unit scale.
    """

    recipe: Recipe
    scaled: bool = True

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
            module = StackedFit(self.recipe, sample, splits, seed, runtime, progress, self.scaled)
            run_until_stopped(module, runtime)
        return module.result

    def restore(self, state: dict[str, Any], sample: Sample) -> FittedNetworks:
        network = Network(sample.x.shape[1], sample.n_arms, Recipe(**state["recipe"]))
        weights = torch.tensor(state["weights"])
        scaler = Scaler(weights.shape[1], sample.x.shape[1])
        scaler.load_state_dict({key: torch.tensor(value) for key, value in state["scaler"].items()})
        return FittedNetworks(network, scaler, weights, sample.binary, [])


def named_network(name: str, **options: Any) -> NetworkLearner:
    """One of `PRESETS`, with `options` changed."""
    return NetworkLearner(PRESETS[name].but(**options))
