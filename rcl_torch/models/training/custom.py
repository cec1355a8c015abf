"""Cross-fitting the user's own `nn.Module`, one fold after another."""

import inspect
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from rcl_torch.errors import InputError
from rcl_torch.models.learner import Fitted, Learner, Progress, Runtime
from rcl_torch.models.networks.fitted import predict_rows
from rcl_torch.models.networks.losses import data_loss, validation_losses
from rcl_torch.models.networks.recipe import Recipe, Schedule
from rcl_torch.models.networks.scaling import Scaler
from rcl_torch.models.training.batches import Batches
from rcl_torch.models.training.stopping import Stopping
from rcl_torch.models.training.trainer import run_until_stopped
from rcl_torch.tables.sample import Sample, Split
from rcl_torch.tensors import cpu_threads

_TRAINING = Recipe(learning_rate=3e-3, patience=10, plateau=4)
"""A gentler rate than our own networks take, as nothing is known about the architecture."""

_CONTRACT = (
    "The model must map covariates of shape (rows, p) to a pair of tensors, each (rows, {n}): "
    "the outcome under each arm, and the arms' logits or probabilities."
)


def _outputs(module: nn.Module, x: Tensor, n_arms: int) -> tuple[Tensor, Tensor]:
    """The module's outputs for (1, B, p), laid out as a stack of one: (1, n, B) each."""
    outputs = module(x[0])
    pair = isinstance(outputs, tuple | list) and len(outputs) == 2
    shapes = [tuple(getattr(part, "shape", ())) for part in (outputs if pair else [outputs])]
    if shapes != [(x.shape[1], n_arms)] * 2:
        raise InputError(
            f"{_CONTRACT.format(n=n_arms)} For {x.shape[1]} rows it gave shapes {shapes}."
        )
    g, pi = (part.float() for part in outputs)
    probabilities = (pi >= 0).all() & ((pi.sum(1) - 1).abs() < 0.01).all()
    return g.T[None], torch.where(probabilities, pi.clamp(min=1e-30).log(), pi).T[None]


class _ModuleFit(pl.LightningModule):
    """Trains one module. A `training_step` is a run of updates and then one check."""

    def __init__(self, module: nn.Module, sample: Sample, split: Split, rng: np.random.Generator):
        super().__init__()
        self.automatic_optimization = False
        self.module, self.sample, self.split, self.rng = module, sample, split, rng
        self.scalers = [Scaler(1, sample.x.shape[1])]  # in a list, so that it stays on the host
        self.scalers[0].fit(sample.x, sample.outcome, [split.train], sample.binary)
        self.schedule = Schedule.of(_TRAINING, [split])
        self.stopping = Stopping(1, _TRAINING, self.schedule.tolerance)
        self.kept: dict[int, nn.Module] = {}
        self.steps = 0

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self.adam = torch.optim.AdamW(self.module.parameters(), _TRAINING.learning_rate)
        return self.adam

    def on_train_start(self) -> None:
        if self.trainer.world_size > 1:
            raise InputError("Your own network trains in one process. Set the trainer's devices=1.")
        self.batches = Batches(self.sample, [self.split], self.scalers[0], [self.rng], self.device)

    def training_step(self, *_: object) -> None:
        member, n, losses = np.arange(1), self.sample.n_arms, []
        self.module.train()
        for batch in self.batches.training(
            member, self.schedule.check_every, self.schedule.batch_size
        ):
            loss = data_loss(*_outputs(self.module, batch.x, n), batch, False, _TRAINING)
            self.adam.zero_grad()
            loss.sum().backward()
            self.adam.step()
            torch.clear_autocast_cache()
            losses.append(loss.detach())
        self.steps += len(losses)
        self.module.eval()
        checked = validation_losses(
            lambda x: _outputs(self.module, x, n), self.batches.validation(member), False
        )
        train_loss = torch.stack(losses).mean(0).cpu().numpy()
        keep, go_on = self.stopping.update(member, self.steps, checked.cpu().numpy(), train_loss)
        for part in np.flatnonzero(keep[0]).tolist():
            self.kept[part] = deepcopy(self.module).cpu()
        self.adam.param_groups[0]["lr"] = _TRAINING.learning_rate * float(self.stopping.rate[0])
        self.trainer.should_stop = not go_on[0] or self.steps >= self.schedule.max_steps


@dataclass(frozen=True)
class FittedModules(Fitted):
    """For each member: its scaling, the module kept for g, and the one kept for π."""

    members: list[tuple[Scaler, nn.Module, nn.Module]]
    n_arms: int
    history: list[dict[str, float]]

    def predict(self, x: np.ndarray, member: int) -> tuple[np.ndarray, np.ndarray]:
        """Outcome predictions and propensities of raw covariates, each (N, n)."""
        (scaler, for_g, for_pi), n = self.members[member], self.n_arms
        return predict_rows(
            lambda z: (_outputs(for_g, z, n)[0], _outputs(for_pi, z, n)[1]), x, scaler, 0, n, False
        )


@dataclass(frozen=True)
class ModuleLearner(Learner):
    """Fits a fresh module from `factory(n_covariates, n_arms)`, or `factory()`, on each split.

    The module sees scaled covariates and predicts the scaled outcome, under a squared error; for
    a yes/no outcome, that is the probability itself.
    """

    factory: Callable[..., nn.Module]

    def fit(
        self,
        sample: Sample,
        splits: Sequence[Split],
        seed: int,
        runtime: Runtime,
        progress: Progress | None = None,
    ) -> FittedModules:
        """Train each member until it stops."""
        fitted = FittedModules([], sample.n_arms, [])
        seen: list[nn.Module] = []
        for member, split in enumerate(splits):
            rng = np.random.default_rng([seed, member])
            with (
                cpu_threads(runtime.threads),
                torch.random.fork_rng(range(torch.cuda.device_count())),
                torch.inference_mode(False),
                torch.enable_grad(),
            ):
                torch.manual_seed(int(rng.integers(2**63)))
                seen.append(self._build(sample, seen))
                fit = _ModuleFit(seen[-1], sample, split, rng)
                run_until_stopped(fit, runtime)
            fitted.members.append((fit.scalers[0], fit.kept[0], fit.kept[1]))
            fitted.history.extend(record | {"member": member} for record in fit.stopping.history)
            if progress:
                progress((member + 1) / len(splits))
        return fitted

    def _build(self, sample: Sample, earlier: list[nn.Module]) -> nn.Module:
        arguments: tuple[int, ...] = (sample.x.shape[1], sample.n_arms)
        parameters = inspect.signature(self.factory).parameters.values()
        required = [p for p in parameters if p.default is p.empty and p.kind != p.VAR_KEYWORD]
        module = self.factory(*arguments[: len(required)])
        if not isinstance(module, nn.Module):
            raise InputError(f"model must build an nn.Module; it gave {type(module).__name__}.")
        trained = {id(p) for other in earlier for p in other.parameters()}
        if any(p.requires_grad and id(p) in trained for p in module.parameters()):
            raise InputError(
                "model gave the same weights twice, so one fold would learn from another's rows. "
                "Build a new network on every call."
            )
        return module
