"""The stacked engine: all members of a built-in network take each step together.

Members share nothing but the loop. Each has its own batches, rate and stopping, and leaves the
stack when it stops, so it learns what it would have learnt alone in the plain engine.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.optim.adamw import adamw

from rcl_torch.models.networks.losses import Targets, data_loss, fit_losses, tying_rate
from rcl_torch.models.runtime import Runtime
from rcl_torch.models.training.fit import Fit
from rcl_torch.models.training.member import Weights
from rcl_torch.models.training.stacked_network import StackedNetwork
from rcl_torch.tensors import as_tensor

BLOCK = 2**19
"""About this many covariate values are gathered at once."""

_ADAM = {"beta1": 0.9, "beta2": 0.999, "eps": 1e-8, "amsgrad": False, "maximize": False}


def can_stack(runtime: Runtime) -> bool:
    """Whether the stack does all that is asked of the `Trainer`. If not, the plain engine does."""
    asked = runtime.accumulated > 1 or any(
        runtime.options.get(key) for key in ("gradient_clip_val", "detect_anomaly")
    )
    return runtime.precision == "32-true" and not asked


def room_on(device: torch.device) -> float:
    """How many values of scaled tables may stay there: on CUDA, half of the free memory's worth."""
    return torch.cuda.mem_get_info(device)[0] / 8 if device.type == "cuda" else 2**23


class StackedFit(Fit):
    """Trains all jobs, whose modules are alike and are `Network`s without an encoder.

    Attributes:
        state: The active members' weights, their running average and Adam's two moments, (4, M, P).
        table: Every member's scaled covariates and targets, (M·N, ·), if they stay on the device.
    """

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        networks: list[Any] = [job.member.module for job in self.jobs]
        self.network = network = StackedNetwork(networks[0])
        own = zip(*(one.in_layout().values() for one in networks), strict=True)
        start = network.pack((torch.stack(alike).detach() for alike in own), len(networks))
        self.state = torch.stack([start, start, 0 * start, 0 * start])
        self.module, self.loaders = _Steps(self), [range(1)]
        if not (self.runtime.logger or self.runtime.callbacks):
            self.logged = ()  # logging takes as long as a step

    def identity(self) -> Any:
        jobs = [(job.member.seed, job.reader.targets, vars(job.split)) for job in self.jobs]
        return self.jobs[0].reader.x, jobs, self.jobs[0].member.scaler.state_dict()

    def on_train_start(self, *_: object) -> None:
        device, x, resident = self.module.device, self.jobs[0].reader.x, self.runtime.resident
        resident = len(self.jobs) * x.size <= room_on(device) if resident is None else resident
        self.state, self.table = self.state.to(device), None
        if resident:
            everyone = np.tile(np.arange(len(x)), (len(self.jobs), 1))
            self.table = [
                part.flatten(0, 1) for part in self._read(everyone, range(len(self.jobs)))
            ]
        counts = np.array([len(job.split.validation) for job in self.jobs])
        width = counts.max() + -counts.max() % 32  # padded with rows of no weight
        rows = np.stack([np.resize(job.split.validation, width) for job in self.jobs])[self.active]
        z, arm, y, *weight = self._rows(rows)
        real = as_tensor(np.arange(width) < counts[self.active, None]).to(y)
        real = real * weight[0] if weight else real
        self.validation = [z, arm, y, real / real.sum(1, keepdim=True).clamp(min=1e-30)]

    def run(self) -> None:
        """Update every active member until the next check, without waiting for the device."""
        network, recipe, schedule = self.network, self.recipe, self.schedule
        weights, average, first, second = self.state
        layers, binary = network.unpack(weights), network.like.binary
        seen: list[tuple[Tensor, ...]] = []
        tied = [part for layer in layers["heads"] for part in layer][:-1]  # all but the levels
        tied = [part.view(len(part), network.like.n_arms, -1) for part in tied]
        noise, count = self.noise(binary).view(-1, 1, 1), weights.new_full((), self.steps).float()
        own_rate = as_tensor(self.rate[self.active, None]).to(weights)
        slowed, (_, processes) = (self.rate[self.active] < 1).any(), self.shard
        # Inference mode saves time on every operation, but suits neither autograd nor DDP.
        with torch.inference_mode(recipe.regulariser == "none" and processes == 1), torch.no_grad():
            for z, places, targets in self._batches():
                gradient, *outputs = network.gradient(
                    layers, z, places, targets, schedule.rows, self.steps, noise
                )
                gradient = self.module.trainer.strategy.reduce(gradient, reduce_op="mean")
                rate = recipe.learning_rate / (1 + recipe.rate_decay * self.steps)
                before = weights.clone() if slowed else None
                adam: dict[str, Any] = {"lr": rate, "weight_decay": recipe.weight_decay, **_ADAM}
                adamw([weights], [gradient], [first], [second], [], [count], fused=True, **adam)
                if before is not None:  # AdamW's step is in proportion to its rate
                    weights.lerp_(before, 1 - own_rate)
                self.steps += 1
                average.lerp_(weights, 1 - self.memory)
                if pull := tying_rate(recipe, schedule.rows, self.steps, rate):
                    for heads in tied:
                        heads.lerp_(heads.mean(1, keepdim=True), pull * own_rate[..., None])
                if not seen or self.steps % 4 == 0:  # enough for the training curve
                    seen.append((*outputs, *(part for part in targets if part is not None)))
            # As one wide batch, their loss takes the operations of one.
            outcome, logits, *rest = (torch.cat(parts, -1) for parts in zip(*seen, strict=True))
            self.train_loss = data_loss(outcome, logits, Targets(*rest), binary, recipe)

    def measure(self) -> Tensor:
        network, losses = self.network, self.state.new_zeros(len(self.active), 4)
        layers = network.unpack(self.state[1])
        for z, arm, y, share in zip(*(v.split(1024, 1) for v in self.validation), strict=True):
            outputs = network.forward(layers, z, network.places(z))
            targets = Targets(arm, y, share * share.shape[1])  # so that the chunks' means add up
            losses[:, :2] += torch.stack(fit_losses(*outputs, targets, network.like.binary), 1)
        losses[:, 2] = self.train_loss
        losses[:, 3] += network.penalty(layers, self.schedule.rows, self.steps)
        return losses

    def snapshot(self, place: int) -> Weights:
        return {"flat": self.state[1, place].clone()}

    def result(self, kept: Weights) -> Weights:
        return self.network.like.unflatten(kept["flat"])

    def check(self) -> None:
        before = self.active
        super().check()
        if len(self.active) < len(before):
            staying = as_tensor(np.searchsorted(before, self.active)).to(self.state.device)
            self.state = self.state.index_select(1, staying)
            self.validation = [part[staying] for part in self.validation]

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"state": self.state}

    def _batches(self) -> Iterator[tuple[Tensor, Tensor | None, Targets]]:
        """The active members' batches until the next check: z (M, B, p), its places, targets."""
        size, width = self.schedule.batch_size, max(self.jobs[0].reader.x.shape[1], 1)
        end = int(min(self.steps + self.schedule.check_every, self.schedule.max_steps))
        block = max(1, BLOCK // (len(self.active) * size * width))
        for first in range(self.steps, end, block):
            count = min(block, end - first)
            drawn = [self.orders[m].batches(first, count, size, self.shard) for m in self.active]
            z, *targets = self._rows(np.stack(drawn, 1))
            places = self.network.places(z)
            for at, (own, *parts) in enumerate(zip(z, *targets, strict=True)):
                yield own, None if places is None else places[at], Targets(*parts)

    def _rows(self, rows: np.ndarray) -> list[Tensor]:
        """z, arm, outcome and any weight of the active members' rows (..., M, B), on the device."""
        if self.table is None:
            return self._read(rows, self.active.tolist())
        index = as_tensor(rows + self.active[:, None] * len(self.jobs[0].reader.x))
        index = index.flatten().to(self.state.device)
        return [part.index_select(0, index).unflatten(0, rows.shape) for part in self.table]

    def _read(self, rows: np.ndarray, members: Sequence[int]) -> list[Tensor]:
        each = []
        for own, member in zip(np.moveaxis(rows, -2, 0), members, strict=True):
            z, targets = self.jobs[member].reader.table(own.ravel())
            parts = [part for part in (z, *(targets or ())) if part is not None]
            each.append([part.unflatten(0, own.shape) for part in parts])
        stacked = (torch.stack(parts, rows.ndim - 2) for parts in zip(*each, strict=True))
        return [part.to(self.state.device) for part in stacked]


class _Steps(pl.LightningModule):
    """Gives the `Trainer` a run of the stack's updates as its one training step."""

    def __init__(self, fit: StackedFit) -> None:
        super().__init__()
        self.fit, self.automatic_optimization = fit, False
        self.unused = nn.Parameter(torch.zeros(1))  # DDP wraps no module without one

    def configure_optimizers(self) -> None:
        """None for Lightning: torch's optimisers cannot give rows of a matrix their own rates."""

    def training_step(self, *_: object) -> None:
        self.fit.run()
        if self.fit.logged:
            self.optimizers().step()  # type: ignore[union-attr]  # moves Lightning's global_step on
