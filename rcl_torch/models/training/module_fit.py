"""Training one ordinary module on one split, with Lightning's own loops."""

import inspect
from collections.abc import Callable
from math import ceil, inf, isfinite
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rcl_torch.errors import InputError
from rcl_torch.models.devices import reseed, seeded
from rcl_torch.models.networks.losses import Batch, data_loss, fit_losses
from rcl_torch.models.networks.modules import CausalNetwork
from rcl_torch.models.networks.recipe import Recipe, Schedule
from rcl_torch.models.training.checkpoints import digest_of, restore_stopping, stopping_state
from rcl_torch.models.training.factory import learnt_state, outputs, overrides
from rcl_torch.models.training.hooks import fold_prefix, logged_losses
from rcl_torch.models.training.loading import Loaded, Loader, Order, Rows, Shuffled
from rcl_torch.models.training.stopping import Stopping
from rcl_torch.models.training.trainer import CheckedFit
from rcl_torch.tables.sample import Split

Optimiser = Callable[..., torch.optim.Optimizer]

_TABLE_ROWS = 2048


def reading_size(rows: Rows, batch_size: int) -> int:
    """The rows in a batch that needs no gradient."""
    return batch_size if rows.inputs else max(batch_size, _TABLE_ROWS)


class ModuleFit(CheckedFit):
    """Trains `module`, and keeps its state at the check with the least validation loss.

    The batches and the random numbers depend on the seed and the step alone, so that a fit goes on
    from a checkpoint as if it had never stopped.
    """

    def __init__(
        self,
        module: nn.Module,
        rows: Rows,
        split: Split,
        n_arms: int,
        recipe: Recipe,
        optimiser: Optimiser | None,
        seed: int,
        member: int,
        progress: Callable[[float], None] | None,
    ) -> None:
        super().__init__()
        self.module, self.rows, self.split, self.n_arms = module, rows, split, n_arms
        self.recipe, self.optimiser, self.seed, self.progress = recipe, optimiser, seed, progress
        self.prefix, self.schedule = fold_prefix(member), Schedule.of(recipe, [split])
        if isfinite(self.schedule.max_steps):
            self.most_checks = ceil(self.schedule.max_steps / self.schedule.check_every)
        self.stopping = Stopping(1, recipe, self.schedule.tolerance)
        self.own_rates = optimiser is None and overrides(module, "configure_optimizers")
        self.steps, self.best = 0, inf
        self.kept: dict[str, Tensor] = {}
        self.average: dict[str, Tensor] = {}
        self.batches = Shuffled(split.train, self.schedule.batch_size, seed)
        self.to_train = Loader(rows, self._next_orders, self.schedule.check_every)
        size = reading_size(rows, self.schedule.batch_size)
        self.to_validate = Loader.in_order(rows, split.validation, size)

    def digest(self) -> str:
        rows, split = self.rows, self.split
        with seeded(self.seed):  # a Dataset is too costly to read whole
            glimpse = rows[split.train[:: len(split.train) // 32 + 1], self.seed]
        network = repr(self.module), self.module.state_dict(), list(learnt_state(self.module))
        code = list({type(part): part.forward for part in self.module.modules()}.values())
        data = rows.x, rows.targets, glimpse, rows.inputs and vars(rows.inputs), vars(split)
        rates = self.module.configure_optimizers if self.own_rates else self.optimiser
        return digest_of(network, code, data, self.seed, vars(self.recipe), rates)

    def configure_optimizers(self) -> Any:
        if self.own_rates:
            return self.module.configure_optimizers()  # type: ignore[operator]
        learnt, recipe = [p for p in self.module.parameters() if p.requires_grad], self.recipe
        if self.optimiser is None:
            fused = all(p.is_floating_point() and p.is_contiguous() for p in learnt)
            rate, decay = recipe.learning_rate, recipe.weight_decay
            return torch.optim.AdamW(learnt, rate, weight_decay=decay, fused=fused)
        takes_rate = "lr" in inspect.signature(self.optimiser).parameters
        if takes_rate and "lr" not in getattr(self.optimiser, "keywords", {}):
            return self.optimiser(learnt, lr=recipe.learning_rate)
        return self.optimiser(learnt)

    def train_dataloader(self) -> Loader:
        return self.to_train

    def val_dataloader(self) -> Loader:
        return self.to_validate

    def on_train_epoch_start(self) -> None:
        reseed(self.seed + self.steps, self.device)
        self.module.train()
        for part in self.module.modules():  # a frozen encoder keeps its batch statistics too
            learnt = [parameter.requires_grad for parameter in part.parameters()]
            if learnt and not any(learnt):
                part.eval()
        for name, value in learnt_state(self.module).items():  # a callback may have thawed some
            if name not in self.kept:
                self.kept[name] = value.clone()
        for name, parameter in self._learnt().items() if self.recipe.averaging else ():
            self.average[name] = self.average.get(name, parameter.clone()).to(self.device)
        self.losses: list[Tensor] = []
        self.sums: list[Tensor] = []

    def training_step(self, loaded: Loaded, *_: object) -> Tensor:
        outcome, logits, batch = self._outputs(loaded)
        loss = data_loss(outcome, logits, batch, False, self.recipe)[0]
        self.losses.append(loss.detach())
        if isinstance(self.module, CausalNetwork):
            return loss + self.module.penalty(self.schedule.rows, self.steps)
        return loss

    def on_train_batch_end(self, *_: object) -> None:
        self.steps += 1
        memory = min(self.recipe.averaging, self.steps / (self.steps + 9))
        if self.average:
            learnt = self._learnt()
            averages = [self.average[name] for name in learnt]
            torch._foreach_lerp_(averages, list(learnt.values()), 1 - memory)
        if decay := self.recipe.rate_decay:
            self._scale_rates((1 + decay * (self.steps - 1)) / (1 + decay * self.steps))
        if self.steps >= self.schedule.max_steps:
            self.trainer.should_stop = True

    def on_validation_epoch_start(self) -> None:
        self._swap_average()

    def validation_step(self, loaded: Loaded, *_: object) -> None:
        outcome, logits, batch = self._outputs(loaded)
        mass = batch.mean(torch.ones_like(batch.outcome))
        means = torch.cat([*fit_losses(outcome, logits, batch, False), mass])
        self.sums.append(means * batch.outcome.shape[1])

    def on_validation_epoch_end(self) -> None:
        recipe, stopping = self.recipe, self.stopping
        train_loss = torch.stack(self.losses).mean(0, keepdim=True)
        read = torch.cat([torch.stack(self.sums).sum(0), train_loss]).cpu().numpy()
        losses, rate = read[None, :2] / max(read[2], 1e-30), float(stopping.rate[0])
        _, go_on = stopping.update(np.arange(1), self.steps, losses, read[3:])
        weights = recipe.outcome_weight, recipe.propensity_weight
        logged = logged_losses(stopping.history[-1], weights)
        if logged["val_loss"] < self.best or recipe.keep == "last":
            self.best = logged["val_loss"]
            state = self.module.state_dict()
            self.kept = {name: state[name].clone() for name in self.kept}
        self._swap_average()
        self._scale_rates(float(stopping.rate[0]) / rate)
        self.log_dict(logged, logger=False)
        for logger in self.loggers:
            logger.log_metrics(logged, self.steps)
        if not go_on[0]:
            self.trainer.should_stop = True
        if self.progress:  # the end is not known beforehand, so the bar slows as it nears it
            self.progress(len(stopping.history) / (len(stopping.history) + 15))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["fit"] = {key: vars(self)[key] for key in ("steps", "best", "kept", "average")}
        checkpoint["stopping"] = stopping_state(self.stopping)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        vars(self).update(checkpoint["fit"])
        restore_stopping(self.stopping, checkpoint["stopping"])

    def _next_orders(self) -> list[Order]:
        return [self.batches[self.steps + step] for step in range(self.schedule.check_every)]

    def _outputs(self, loaded: Loaded) -> tuple[Tensor, Tensor, Batch]:
        treatment = loaded.targets[0]
        batch = Batch(treatment, *loaded.targets)  # no loss reads x
        return *outputs(self.module, loaded, self.n_arms, treatment.shape[1]), batch

    def _learnt(self) -> dict[str, Tensor]:
        return {name: p.detach() for name, p in self.module.named_parameters() if p.requires_grad}

    def _swap_average(self) -> None:
        for name, parameter in self._learnt().items() if self.average else ():
            current = parameter.clone()
            parameter.copy_(self.average[name])
            self.average[name] = current

    def _scale_rates(self, factor: float) -> None:
        for optimiser in [] if self.own_rates else self.trainer.optimizers:
            for group in optimiser.param_groups:
                group["lr"] *= factor


def optimiser_of(choice: Any) -> Optimiser | None:
    """From the name of a class in `torch.optim`, or a function of the parameters."""
    found = getattr(torch.optim, choice, choice) if isinstance(choice, str) else choice
    if found is not None and not callable(found):
        raise InputError(
            "optimiser must be a class of torch.optim or its name, such as 'SGD', or a function "
            f"that builds one from the parameters; got {choice!r}."
        )
    return found
