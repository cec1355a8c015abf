"""Training all folds together, as one stacked Lightning module."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rcl_torch.models.devices import SMALL_WORK, job_device
from rcl_torch.models.learner import Learner, Progress, Runtime
from rcl_torch.models.networks.fitted import FittedNetworks
from rcl_torch.models.networks.losses import (
    Batch,
    data_loss,
    noise_level,
    tying_rate,
    validation_losses,
    weight_penalty,
)
from rcl_torch.models.networks.network import Network
from rcl_torch.models.networks.recipe import PRESETS, Recipe, Schedule
from rcl_torch.models.networks.scaling import Scaler
from rcl_torch.models.training import gradients
from rcl_torch.models.training.batches import Batches
from rcl_torch.models.training.checkpoints import digest_of, restore_stopping, stopping_state
from rcl_torch.models.training.hooks import fold_prefix, logged_losses
from rcl_torch.models.training.linear_start import linear_start
from rcl_torch.models.training.optimiser import StackedAdam
from rcl_torch.models.training.stopping import Stopping
from rcl_torch.models.training.trainer import CheckedFit, run_until_stopped
from rcl_torch.tables.sample import Sample, Split
from rcl_torch.tensors import as_tensor, cpu_threads, on_host

_TIE_EVERY = 4  # as good as every step, in a quarter of the operations


class StackedFit(CheckedFit):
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
        self.runtime, self.progress, self.seed = runtime, progress, seed
        self.resumed: dict[str, Any] | None = None
        self.by_hand = gradients.covers(recipe) and runtime.precision == "32-true"
        self.schedule = Schedule.of(recipe, splits)
        self.network = Network(sample.x.shape[1], sample.n_arms, recipe)
        self.rngs = [np.random.default_rng([seed, member]) for member in range(len(splits))]
        start = torch.stack([self.network.initial(rng) for rng in self.rngs])
        self.kept = nn.Parameter(start.expand(2, -1, -1).clone())
        unit = 1.0 if scaled else max(1.0, float(np.square(sample.outcome[splits[0].train]).mean()))
        self.stopping = Stopping(len(splits), recipe, self.schedule.tolerance, unit)
        scaler = Scaler(len(splits), sample.x.shape[1])
        if scaled:
            scaler.fit(sample.x, sample.outcome, [s.train for s in splits], sample.binary)
        # Inside the result, the scaler is no submodule: it stays on the host, in float64.
        slopes = linear_start(sample, splits, scaler) if scaled and recipe.linear_start else None
        weights, history = self.kept.detach().clone(), self.stopping.history
        self.result = FittedNetworks(
            self.network, scaler, weights, sample.binary, history, slopes=slopes
        )

    @property
    def members(self) -> np.ndarray:
        """Those that are still training."""
        return self.batches.members

    def digest(self) -> str:
        data = vars(self.sample), [vars(split) for split in self.splits]
        settings = vars(self.recipe), self.seed, self.runtime.precision
        return digest_of(data, settings, self.result.scaler.state_dict())

    def train_dataloader(self) -> range:
        return range(1)

    def configure_optimizers(self) -> None:
        """None for Lightning: torch's optimisers cannot give rows of a matrix their own rates."""

    def on_train_start(self) -> None:
        self.start(self.device, (self.global_rank, self.trainer.world_size))

    def start(self, device: torch.device, shard: tuple[int, int] = (0, 1)) -> None:
        """Put the data and the optimiser on the device."""
        self.optimiser = StackedAdam(self.kept[0], self.recipe)
        scaler, resident = self.result.scaler, self.runtime.resident
        self.batches = Batches(
            self.sample, self.splits, scaler, self.rngs, device, resident, shard, self.result.slopes
        )
        if self.resumed:
            self.optimiser.load_state_dict(self.resumed["optimiser"])
            self.batches.retain(np.array(self.resumed["members"]))
            self.batches.skip(self.optimiser.steps, self.schedule.batch_size)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        optimiser, members = self.optimiser.state_dict(), self.members.tolist()
        checkpoint["fit"] = {"optimiser": optimiser, "members": members}
        checkpoint["stopping"] = stopping_state(self.stopping)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.resumed = checkpoint["fit"]
        restore_stopping(self.stopping, checkpoint["stopping"])

    def training_step(self, *_: object) -> None:
        schedule, optimiser = self.schedule, self.optimiser
        steps = int(min(schedule.check_every, schedule.max_steps - optimiser.steps))
        count = len(self.members)
        self.check(self.run(steps))
        if self.runtime.logger or self.runtime.callbacks:
            self._report(self.stopping.history[-count:])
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
        jumps = sum(layer.inputs for layer in network.layers["jumps"]) if self.by_hand else 0
        batches = self.batches.training(steps, self.schedule.batch_size, jumps)
        seen, pull = [], tying_rate(self.recipe, self.schedule.rows, optimiser.learning_rate)
        tied = network.tied(network.unpack(optimiser.weights))
        best = as_tensor(self.stopping.best[self.members, 0]).float()
        noise = noise_level(best, binary).view(-1, 1, 1).to(optimiser.weights.device)
        # Inference mode saves time on every operation, but its tensors cannot cross processes.
        with torch.inference_mode(self.by_hand and self.batches.shard[1] == 1):
            for step, batch in enumerate(batches):
                gradient, outputs = gradient_of(
                    network, weights, batch, binary, self.schedule.rows, optimiser.steps, noise
                )
                optimiser.step(self._across_processes(gradient, "mean"))
                for heads in tied if step % _TIE_EVERY == 0 else ():
                    heads.lerp_(heads.mean(1, keepdim=True), 1 - (1 - pull) ** _TIE_EVERY)
                if step % 4 == 0:  # enough for the training curve
                    seen.append((*outputs, *batch[1:4]))
        # As one wide batch, their loss takes the operations of one.
        outcome, logits, *targets = (
            torch.cat(parts, -1) for parts in zip(*seen, strict=True) if parts[0] is not None
        )
        return data_loss(outcome, logits, Batch(outcome, *targets), binary, self.recipe)

    @torch.no_grad()
    def check(self, train_loss: Tensor) -> None:
        """Validate, keep the best weights, and let members leave. It reads the device once."""
        optimiser, members = self.optimiser, self.members
        weights = self.network.unpack(optimiser.average)
        totals = train_loss.new_zeros(len(members), 4)
        totals[:, 2] = train_loss
        totals[:, 3] = weight_penalty(self.network, weights, self.schedule.rows, optimiser.steps)
        totals /= self.batches.shard[1]
        totals[:, :2] = validation_losses(
            lambda x: self.network(weights, x), self.batches.validation(), self.sample.binary
        )
        read = self._across_processes(totals, "sum").cpu().numpy()
        mean_loss, penalty = read[:, 2], read[:, 3]
        keep, go_on = self.stopping.update(
            members, optimiser.steps, read[:, :2], mean_loss, penalty
        )
        verdict = np.vstack([keep.T, self.stopping.rate[members]]).astype(np.float32)
        sent, who = as_tensor(verdict[..., None]).to(totals.device), self.batches.who
        self.kept[:, who] = torch.where(sent[:2] > 0, optimiser.average, self.kept[:, who])
        optimiser.rate = sent[2]
        if not go_on.all():
            optimiser.retain(self.batches.retain(np.flatnonzero(go_on)))

    def _report(self, records: list[dict[str, float]]) -> None:
        """Loggers get each member's losses, and callbacks their mean over all members."""
        weights = self.recipe.outcome_weight, self.recipe.propensity_weight
        for record in records:
            prefix, losses = fold_prefix(int(record["member"])), logged_losses(record, weights)
            for logger in self.loggers:
                logger.log_metrics({prefix + k: v for k, v in losses.items()}, int(record["step"]))
        latest = {record["member"]: record for record in self.stopping.history}.values()
        each = [logged_losses(record, weights) for record in latest]
        means = {name: float(np.mean([own[name] for own in each])) for name in each[0]}
        self.log_dict(means, logger=False, batch_size=1)
        self.optimizers().step()  # type: ignore[union-attr]  # moves Lightning's global_step on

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
        threads = runtime.threads or (1 if work < SMALL_WORK else None)
        device = job_device(runtime, work)
        with on_host(), cpu_threads(threads), torch.inference_mode(False), torch.enable_grad():
            module = StackedFit(self.recipe, sample, splits, seed, runtime, progress, self.scaled)
            run_until_stopped(module, runtime, device)
        device = job_device(runtime, work)  # under DDP, only now is it this process's own
        return replace(module.result, weights=module.kept.detach().cpu(), device=device)

    def restore(self, state: dict[str, Any], sample: Sample) -> FittedNetworks:
        network = Network(sample.x.shape[1], sample.n_arms, Recipe(**state["recipe"]))
        weights = torch.tensor(state["weights"])
        scaler = Scaler(weights.shape[1], sample.x.shape[1])
        scaler.load_arrays(state["scaler"])
        slopes = None if state.get("slopes") is None else torch.tensor(state["slopes"])
        return FittedNetworks(network, scaler, weights, sample.binary, [], slopes=slopes)


def named_network(name: str, **options: Any) -> NetworkLearner:
    """One of `PRESETS`, with `options` changed."""
    return NetworkLearner(PRESETS[name].but(**options))
