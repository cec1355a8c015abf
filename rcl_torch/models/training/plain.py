"""The plain engine: Lightning's own loop trains one ordinary module."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from math import inf
from typing import Any

import pytorch_lightning as pl
import torch
from lightning_fabric.utilities import move_data_to_device
from torch import Tensor, nn

from rcl_torch.models.devices import reseed, seeded
from rcl_torch.models.networks.losses import data_loss, fit_losses
from rcl_torch.models.networks.modules import CausalNetwork
from rcl_torch.models.networks.network import Network
from rcl_torch.models.training.factory import is_binary, learnt_state, outputs, overrides, try_out
from rcl_torch.models.training.fit import Fit
from rcl_torch.models.training.loading import Batch, Loader, Order
from rcl_torch.models.training.member import Weights

Optimiser = Callable[..., torch.optim.Optimizer]


class PlainFit(Fit):
    """Trains one job's network.

    Args:
        optimiser: Builds one from the parameters. None is the network's own, or else AdamW.
        own_step: Whether the network itself goes to the `Trainer`, with its own `training_step`.
    """

    def __init__(
        self, *args: Any, n_arms: int, optimiser: Optimiser | None = None, own_step: bool = False
    ) -> None:
        super().__init__(*args)
        ((number, member, reader, split, self.objective),) = self.jobs
        self.network, self.n_arms, self.optimiser = member.module, n_arms, optimiser
        self.prefix, self.seed = f"fold_{number}/", member.seed
        configures = overrides(self.network, "configure_optimizers")
        self.own_rates = own_step or (optimiser is None and configures)
        self.average: Weights = {}
        if isinstance(self.network, CausalNetwork):
            self.network.rows = self.schedule.rows
        batches = self.schedule.check_every * self.runtime.accumulated
        to_train = Loader(reader, partial(self._next_orders, batches), batches)
        self.to_validate = Loader.in_order(reader, split.validation, self.schedule.batch_size)
        self.opened = [to_train, self.to_validate]
        if own_step:
            assert isinstance(self.network, pl.LightningModule)
            self.module, self.loaders, self.unit = self.network, [to_train], inf  # any loss
            self.logged = Fit.logged[2:]  # the other names are the module's to log
            if type(self.network).validation_step is not pl.LightningModule.validation_step:
                self.loaders.append(Loader.in_order(reader, split.validation, member.batch_size))
            for loader in self.loaders:
                loader.form = partial(Batch.for_step_of, module=self.network)
            self.opened += self.loaders
        else:
            self.module, self.loaders = _StudyLoss(self), [to_train, range(1)]

    def try_out(self, device: torch.device) -> None:
        _, _, reader, split, _ = self.jobs[0]
        try_out(self.network, reader[split.train[:2], self.seed], self.n_arms, device)

    def identity(self) -> Any:
        (_, _, reader, split, _), network = self.jobs[0], self.network
        with seeded(self.seed):  # a Dataset is too costly to read whole
            glimpse = reader[split.train[:: len(split.train) // 32 + 1], self.seed]
        layers = repr(network), network.state_dict(), list(learnt_state(network))
        code: list[Any] = list({type(part): part.forward for part in network.modules()}.values())
        code += [self.module.training_step]
        code += [network.configure_optimizers if self.own_rates else self.optimiser]
        data = reader.x, reader.targets, glimpse, reader.inputs and vars(reader.inputs), vars(split)
        return layers, code, data, self.seed, vars(self.schedule)

    def on_train_epoch_start(self, *_: object) -> None:
        reseed(self.seed + self.steps, self.module.device)
        self.network.train()
        for part in self.network.modules():  # a frozen encoder keeps its batch statistics too
            learnt = [parameter.requires_grad for parameter in part.parameters()]
            if learnt and not any(learnt):
                part.eval()
        for name, value in learnt_state(self.network).items():  # a callback may have thawed some
            for kept in self.kept[0]:
                if name not in kept:
                    kept[name] = value.clone()
        for name, parameter in self._learnt().items() if self.recipe.averaging else ():
            self.average[name] = self.average.get(name, parameter.clone()).to(parameter.device)
        self.losses: list[Tensor] = []
        self.noise_now = self.noise(is_binary(self.network))[0]

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        accumulated = self.runtime.accumulated
        if (
            isinstance(outputs, Tensor) or outputs
        ):  # Lightning has divided the loss among the batches of a step
            outputs = outputs if isinstance(outputs, dict) else {"loss": outputs}
            self.losses.append(outputs.get("data_loss", outputs.get("loss", 0) * accumulated))
        if (batch_idx + 1) % accumulated:
            return
        self.steps += 1
        if self.average:
            learnt = self._learnt()
            averages = [self.average[name] for name in learnt]
            torch._foreach_lerp_(averages, list(learnt.values()), 1 - self.memory)
        if isinstance(self.network, Network) and pl_module is not self.network:
            rate = float(trainer.optimizers[0].param_groups[0]["lr"])
            self.network.tie(self.schedule.rows, self.steps, rate)
        if decay := self.recipe.rate_decay:
            self._scale_rates((1 + decay * (self.steps - 1)) / (1 + decay * self.steps))
        trainer.should_stop |= self.steps >= self.schedule.max_steps

    def check(self) -> None:
        before = float(self.rate[0])
        self._swap_average()
        super().check()
        self._swap_average()
        self._scale_rates(float(self.rate[0]) / before)

    def measure(self) -> Tensor:
        network, device = self.network.eval(), self.module.device
        sums = torch.zeros(3, device=device)
        for batch in self.to_validate:
            batch = move_data_to_device(batch, device)
            targets, count = batch.targets, len(batch.targets.outcome)
            with self.module.trainer.precision_plugin.forward_context():
                g, logits, *_ = outputs(network, batch, self.n_arms, count)
            mass = targets.mean(torch.ones_like(targets.outcome))
            sums += count * torch.stack([*fit_losses(g, logits, targets, is_binary(network)), mass])
        losses = torch.zeros(4, device=device)
        losses[:2] = sums[:2] / sums[2].clamp(min=1e-30)
        losses[2] += sum(self.losses) / max(len(self.losses), 1)
        if isinstance(network, Network):
            losses[3] += network.penalty(self.schedule.rows, self.steps)
        return losses[None]

    def snapshot(self, place: int) -> Weights:
        state = self.network.state_dict()
        return {name: state[name].clone() for name in self.kept[0][0]}

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"average": self.average}

    def close(self) -> None:
        """Let go of the loaders' workers, the gradients and the optimiser."""
        for loader in self.opened:
            loader.close()
        self.network.zero_grad()
        self.module.trainer = None

    def _next_orders(self, count: int) -> list[Order]:
        first, size = self.steps * self.runtime.accumulated, self.schedule.batch_size
        batches = self.orders[0].batches(first, count, size, self.shard)
        return [(rows, self.seed + number) for number, rows in enumerate(batches, first)]

    def _learnt(self) -> Weights:
        return {name: p.detach() for name, p in self.network.named_parameters() if p.requires_grad}

    def _swap_average(self) -> None:
        for name, parameter in self._learnt().items() if self.average else ():
            current = parameter.clone()
            parameter.copy_(self.average[name])
            self.average[name] = current

    def _scale_rates(self, factor: float) -> None:
        for optimiser in [] if self.own_rates else self.module.trainer.optimizers:
            for group in optimiser.param_groups:
                group["lr"] *= factor


class _StudyLoss(pl.LightningModule):
    """Trains any module's `forward` under the study's loss."""

    def __init__(self, fit: PlainFit) -> None:
        super().__init__()
        self.fit, self.module = fit, fit.network

    def training_step(self, batch: Batch, *_: object) -> dict[str, Tensor]:
        fit, network, targets = self.fit, self.module, batch.targets
        assert targets is not None
        g, logits, *_features = outputs(network, batch, fit.n_arms, len(targets.outcome))
        total = loss = data_loss(g, logits, targets, is_binary(network), fit.recipe)
        if fit.objective:
            own = g.sigmoid() if is_binary(network) else g
            total = total + fit.objective(own.T, weights=targets.weight)
        if isinstance(network, Network):
            total = total + network.penalty(fit.schedule.rows, fit.steps, fit.noise_now)
        return {"loss": total, "data_loss": loss.detach()}

    def validation_step(self, *_: object) -> None:
        """The fit validates when this loop ends. The loop is there for the user's callbacks."""

    def configure_optimizers(self) -> Any:
        fit, recipe = self.fit, self.fit.recipe
        if fit.own_rates:
            return self.module.configure_optimizers()  # type: ignore[operator]
        learnt: Sequence[nn.Parameter] = [p for p in self.parameters() if p.requires_grad]
        if fit.optimiser is None:
            fused = all(p.is_floating_point() and p.is_contiguous() for p in learnt)
            fused &= not self.trainer.gradient_clip_val  # in 16-mixed, Lightning refuses both
            rate, decay = recipe.learning_rate, recipe.weight_decay
            return torch.optim.AdamW(learnt, rate, weight_decay=decay, fused=fused)
        takes_rate = "lr" in inspect.signature(fit.optimiser).parameters
        if takes_rate and "lr" not in getattr(fit.optimiser, "keywords", {}):
            return fit.optimiser(learnt, lr=recipe.learning_rate)
        return fit.optimiser(learnt)
