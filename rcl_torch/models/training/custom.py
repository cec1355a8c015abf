"""Cross-fitting the user's own `nn.Module`, one fold after another."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from math import inf
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from lightning_fabric.utilities import move_data_to_device
from torch import nn

from rcl_torch.errors import InputError
from rcl_torch.models.devices import job_device, process_count, seeded
from rcl_torch.models.learner import Fitted, Learner, Progress, Runtime, part
from rcl_torch.models.networks.modules import CausalNetwork
from rcl_torch.models.networks.recipe import Recipe, Schedule
from rcl_torch.models.networks.scaling import Scaler
from rcl_torch.models.training import factory
from rcl_torch.models.training.loading import Loader, Rows
from rcl_torch.models.training.module_fit import ModuleFit, optimiser_of, reading_size
from rcl_torch.models.training.trainer import run_until_stopped
from rcl_torch.tables.inputs import Inputs
from rcl_torch.tables.sample import Sample, Split
from rcl_torch.tensors import as_tensor, cpu_threads, on_host

_ON_TABLES = Recipe(learning_rate=3e-3, patience=10, plateau=4, averaging=0.0)
"""A gentler rate than our own networks take, as nothing is known about the architecture."""

_ON_INPUTS = _ON_TABLES.but(
    learning_rate=1e-3, batch_size=32, check_every=None, patience=5, plateau=2
)


@dataclass(frozen=True)
class Member:
    """A trained module, which rests on the host. `seed` built it, and `work` is a step's."""

    module: nn.Module
    scaler: Scaler
    seed: int
    batch_size: int
    work: float
    learnt: list[str]


@dataclass
class FittedModules(Fitted):
    """Trained modules. They predict where `runtime` says, in one pass over the rows."""

    members: list[Member]
    n_arms: int
    runtime: Runtime = field(default_factory=Runtime)
    history: list[dict[str, float]] = field(default_factory=list)

    @property
    def device(self) -> torch.device:
        """Where the members train and predict."""
        return job_device(self.runtime, self.members[0].work)

    def predict(
        self, x: np.ndarray, member: int, inputs: Inputs | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Outcome predictions and propensities of raw covariates and inputs, each (N, n)."""
        return self._predict(x, inputs, np.arange(len(x)), member)

    def held_out(
        self, sample: Sample, rows: np.ndarray, member: int
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._predict(sample.x, sample.inputs, rows, member)

    def state(self) -> dict[str, Any]:
        return {"members": [_stored(member) for member in self.members]}

    @torch.no_grad()
    def _predict(
        self, x: np.ndarray, inputs: Inputs | None, positions: np.ndarray, member: int
    ) -> tuple[np.ndarray, np.ndarray]:
        own, device = self.members[member], self.device
        rows = Rows(x, inputs, own.scaler, factory.float_dtype(own.module), self.runtime.loader)
        size, found = reading_size(rows, own.batch_size), []
        with on_host(), cpu_threads(self.runtime.threads), seeded(own.seed, device):
            loader = Loader.in_order(rows, positions, size)
            try:
                module = own.module.to(device).eval()
                for index, batch in enumerate(loader):
                    count = min(size, len(positions) - index * size)
                    batch = move_data_to_device(batch, device)
                    found.append(torch.cat(factory.outputs(module, batch, self.n_arms, count)))
            finally:
                loader.close()
                own.module.cpu()
            outcome, logits = torch.cat(found, 2).cpu()
            g, pi = own.scaler.predictions(outcome, logits, 0, False)
        return g.numpy(), pi.numpy()


@dataclass(frozen=True)
class ModuleLearner(Learner):
    """Fits a fresh module from `network` on each split.

    The module sees scaled covariates, and inputs as they are. It predicts the scaled outcome,
    under a squared error; for a yes/no outcome, that is the probability itself.

    Attributes:
        options: Changes to the `Recipe` that it trains by.
        optimiser: A class of `torch.optim`, its name, or a function of the parameters.
    """

    network: Callable[..., nn.Module]
    options: dict[str, Any] = field(default_factory=dict)
    optimiser: Any = None

    def fit(
        self,
        sample: Sample,
        splits: Sequence[Split],
        seed: int,
        runtime: Runtime,
        progress: Progress | None = None,
    ) -> FittedModules:
        """Train each member until it stops."""
        fitted = FittedModules([], sample.n_arms, runtime)
        seeds = [int(np.random.default_rng([seed, m]).integers(2**62)) for m in range(len(splits))]
        if sample.inputs and len(sample.inputs.positions) != len(sample.x):
            raise InputError("The inputs need one position for each row of the sample.")
        with (
            on_host(),
            cpu_threads(runtime.threads),
            torch.inference_mode(False),
            torch.enable_grad(),
        ):
            modules = [self._build(sample, own, sample.inputs is not None) for own in seeds]
            _refuse_shared(modules)
            for member, job in enumerate(zip(modules, splits, seeds, strict=True)):
                self._add_member(fitted, sample, *job, part(progress, member, len(splits)))
                _refuse_shared(modules)  # a callback may have thawed a shared part
        if progress:
            progress(1.0)
        return fitted

    def restore(self, state: dict[str, Any], sample: Sample) -> FittedModules:
        members = []
        for saved in state["members"]:
            module = self._build(sample, saved["seed"], saved["work"] is None)
            members.append(_restored(module, saved, Scaler(1, sample.x.shape[1])))
        return FittedModules(members, sample.n_arms)

    def _build(self, sample: Sample, seed: int, beside: bool) -> nn.Module:
        with seeded(seed):
            return factory.build(self.network, sample, beside)

    def _add_member(
        self,
        fitted: FittedModules,
        sample: Sample,
        module: nn.Module,
        split: Split,
        seed: int,
        progress: Progress | None,
    ) -> None:
        runtime, scaler = fitted.runtime, Scaler(1, sample.x.shape[1])
        scaler.fit(sample.x, sample.outcome, [split.train], sample.binary)
        targets = [as_tensor(sample.treatment), scaler.outcome(as_tensor(sample.outcome))[0]]
        if sample.weights is not None:
            weights = sample.weights / sample.weights[split.train].mean()
            targets.append(as_tensor(weights).float())
        dtype = factory.float_dtype(module)
        rows = Rows(sample.x, sample.inputs, scaler, dtype, runtime.loader, tuple(targets))
        with seeded(seed):
            factory.try_out(module, rows[split.train[:2], seed], sample.n_arms)
        recipe = self._recipe(module, sample)
        batch_size = Schedule.of(recipe, [split]).batch_size
        # An encoder uses each weight many times for one image or text: its size says too little.
        work = inf if sample.inputs else sum(p.numel() for p in module.parameters()) * batch_size
        device = job_device(runtime, work)
        if process_count(runtime, device) > 1:
            raise InputError("Your own network trains in one process. Set the trainer's devices=1.")
        member, optimiser = len(fitted.members), optimiser_of(self.optimiser)
        fit = ModuleFit(
            module, rows, split, sample.n_arms, recipe, optimiser, seed, member, progress
        )
        with seeded(seed, device), closing(fit.to_train), closing(fit.to_validate):
            run_until_stopped(fit, runtime, device)
        module.load_state_dict(fit.kept, strict=False)
        module.zero_grad()
        if isinstance(module, pl.LightningModule):
            module.trainer = None  # it would keep the optimiser and the loaders' workers alive
        fitted.members.append(Member(module, scaler, seed, batch_size, work, list(fit.kept)))
        fitted.history.extend(record | {"member": member} for record in fit.stopping.history)

    def _recipe(self, module: nn.Module, sample: Sample) -> Recipe:
        if self.optimiser is None and factory.overrides(module, "configure_optimizers"):
            for key in self.options.keys() & {"learning_rate", "weight_decay", "rate_decay"}:
                raise InputError(
                    f"{type(module).__name__}.configure_optimizers sets its own rates, so the "
                    f"model's {key} would do nothing. Leave out one of the two."
                )
        recipe = _ON_INPUTS if sample.inputs else _ON_TABLES
        if isinstance(module, CausalNetwork):
            recipe = recipe.but(**module.options) if module.features else module.recipe
        return recipe.but(**self.options)


def _refuse_shared(modules: list[nn.Module]) -> None:
    learnt = [id(p) for module in modules for p in module.parameters() if p.requires_grad]
    if not learnt:
        raise InputError("The model has no weights that can learn. Leave its heads unfrozen.")
    if len(set(learnt)) < len(learnt):
        raise InputError(
            "model gave the same weights twice, so one fold would learn from another's rows. "
            "Build a new network on every call; only parts that stay frozen can be shared."
        )


def _frozen_size(module: nn.Module, learnt: Sequence[str]) -> float:
    """Tells one pretrained encoder from another, whose weights a saved study does not hold."""
    frozen = (p for name, p in module.named_parameters() if name not in learnt)
    return sum(float(p.detach().double().abs().sum()) for p in frozen)


def _stored(member: Member) -> dict[str, Any]:
    state = member.module.state_dict()
    learnt = {name: state[name] for name in member.learnt}
    return {
        "seed": member.seed,
        "batch_size": member.batch_size,
        "work": None if member.work == inf else member.work,
        "frozen": _frozen_size(member.module, member.learnt),
        "scaler": member.scaler.arrays(),
        "weights": {
            name: ((v.float() if v.dtype == torch.bfloat16 else v).numpy(), list(v.shape))
            for name, v in learnt.items()
        },
    }


def _restored(module: nn.Module, saved: dict[str, Any], scaler: Scaler) -> Member:
    weights = {name: torch.tensor(v).view(shape) for name, (v, shape) in saved["weights"].items()}
    wrong = InputError(
        "The model differs from the one that the study was run with, in its layers or its frozen "
        "weights. Give load_study the same one."
    )
    try:
        unexpected = module.load_state_dict(weights, strict=False).unexpected_keys
    except RuntimeError as error:
        raise wrong from error
    if unexpected or not np.isclose(_frozen_size(module, list(weights)), saved["frozen"], 1e-6):
        raise wrong
    scaler.load_arrays(saved["scaler"])
    work = inf if saved["work"] is None else saved["work"]
    return Member(module, scaler, saved["seed"], saved["batch_size"], work, list(weights))
