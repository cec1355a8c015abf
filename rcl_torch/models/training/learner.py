"""Cross-fitting a network, built in or the user's own. Both are prepared and fitted alike."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import nn

from rcl_torch.errors import InputError, RCLWarning
from rcl_torch.linalg.precision import full_precision
from rcl_torch.models.devices import SMALL_WORK, job_device, seeded
from rcl_torch.models.learner import Fitted, Learner, Progress, Runtime, part
from rcl_torch.models.networks.losses import Targets
from rcl_torch.models.networks.modules import CausalNetwork
from rcl_torch.models.networks.network import Network
from rcl_torch.models.networks.recipe import ON_INPUTS, ON_TABLES, PRESETS, Recipe, Schedule
from rcl_torch.models.networks.scaling import Scaler
from rcl_torch.models.training import factory
from rcl_torch.models.training.fit import Fit, Job
from rcl_torch.models.training.linear_start import linear_start
from rcl_torch.models.training.member import Member
from rcl_torch.models.training.objective import shared_objective, with_objective
from rcl_torch.models.training.plain import PlainFit
from rcl_torch.models.training.stack import StackedFit, can_stack
from rcl_torch.models.training.trainer import run_until_stopped
from rcl_torch.models.wide import fit_wide, left_by, wide_learner
from rcl_torch.tables.inputs import Inputs
from rcl_torch.tables.sample import Sample, Split
from rcl_torch.tensors import as_tensor, cpu_threads, on_host


@dataclass
class FittedNetworks(Fitted):
    """Trained members, which predict where `runtime` says.

    Attributes:
        recipe: A built-in network's.
        wide: The regression whose residuals the members learnt, if any.
    """

    members: list[Member]
    n_arms: int
    binary: bool
    recipe: Recipe | None = None
    runtime: Runtime = field(default_factory=lambda: Runtime("cpu"))
    history: list[dict[str, float]] = field(default_factory=list)
    wide: Fitted | None = None

    @property
    def device(self) -> torch.device:
        """Where the members train and predict."""
        return job_device(self.runtime, self.members[0].work)

    def predict(
        self, x: np.ndarray, member: int, inputs: Inputs | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Outcome predictions and propensities of raw covariates and inputs, each (N, n)."""
        g, pi, *_ = self._predict(x, inputs, np.arange(len(x)), member)
        return g, pi

    def held_out(self, sample: Sample, rows: np.ndarray, member: int) -> tuple[np.ndarray, ...]:
        return self._predict(sample.x, None if self.recipe else sample.inputs, rows, member)

    def state(self) -> dict[str, Any]:
        recipe, wide = self.recipe and vars(self.recipe), self.wide and self.wide.state()
        return {"recipe": recipe, "members": [one.state() for one in self.members], "wide": wide}

    def _predict(
        self, x: np.ndarray, inputs: Inputs | None, rows: np.ndarray, member: int
    ) -> tuple[np.ndarray, ...]:
        if not len(rows):
            return tuple(np.empty((2, 0, self.n_arms)))
        own, device = self.members[member], self.device
        reader = own.reader(x, inputs, {} if self.recipe else self.runtime.loader)
        with _isolated(self.runtime, own.work), seeded(own.seed, device):
            g, *rest = own.outputs(reader, rows, self.n_arms, device)
            start = self.wide.predict(x[rows], member)[0] if self.wide else 0
            return own.scaler.unscaled(g).numpy() + start, *(values.numpy() for values in rest)


@dataclass(frozen=True)
class NetworkLearner(Learner):
    """Fits a recipe's built-in network to the table: on all splits at once, where it can.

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
        sample, runtime = replace(sample, inputs=None), replace(runtime, loader={})
        recipe, seeds = self.recipe, _seeds(seed, len(splits))
        modules = [self._build(sample, recipe, own) for own in seeds]
        fitted = FittedNetworks([], sample.n_arms, sample.binary, recipe, runtime)
        stacked = can_stack(runtime) and recipe.regulariser != "effect"
        _fit(fitted, modules, seeds, sample, splits, recipe, progress, self.scaled, stacked)
        return fitted

    def restore(self, state: dict[str, Any], sample: Sample) -> FittedNetworks:
        recipe, members = Recipe(**state["recipe"]), []
        for number in range(len(state.get("members") or state["weights"][0])):
            module = self._build(sample, recipe, 0)
            saved = (
                state["members"][number] if "members" in state else _apart(state, number, module)
            )
            members.append(Member.restore(module, saved, sample.x.shape[1]))
        wide = _restored_wide(state, sample)
        return FittedNetworks(members, sample.n_arms, sample.binary, recipe, wide=wide)

    def _build(self, sample: Sample, recipe: Recipe, seed: int) -> Network:
        with on_host(), torch.inference_mode(False), seeded(seed):
            return Network(sample.x.shape[1], sample.n_arms, sample.binary, recipe).float()


def named_network(name: str, **options: Any) -> NetworkLearner:
    """One of `PRESETS`, with `options` changed."""
    return NetworkLearner(PRESETS[name].but(**options))


@dataclass(frozen=True)
class ModuleLearner(Learner):
    """Fits a fresh module from `network` on each split.

    The module sees scaled covariates, and inputs as they are. It predicts the scaled outcome; for
    a yes/no outcome, that is the probability itself.

    Attributes:
        options: Changes to the `Recipe` that it trains by.
        optimiser: A class of `torch.optim`, its name, or a function of the parameters.
        own_step: Train by the module's own `training_step`, and not by the study's loss.
    """

    network: Callable[..., nn.Module]
    options: dict[str, Any] = field(default_factory=dict)
    optimiser: Any = None
    own_step: bool | None = None

    def fit(
        self,
        sample: Sample,
        splits: Sequence[Split],
        seed: int,
        runtime: Runtime,
        progress: Progress | None = None,
    ) -> FittedNetworks:
        """Train each member until it stops."""
        if sample.inputs and len(sample.inputs.positions) != len(sample.x):
            raise InputError("The inputs need one position for each row of the sample.")
        seeds = _seeds(seed, len(splits))
        modules = [self._build(sample, own, sample.inputs is not None) for own in seeds]
        recipe, engine = self._recipe(modules[0], sample), self._engine(modules[0])
        fitted = FittedNetworks([], sample.n_arms, sample.binary, None, runtime)
        _fit(fitted, modules, seeds, sample, splits, recipe, progress, **engine)
        return fitted

    def restore(self, state: dict[str, Any], sample: Sample) -> FittedNetworks:
        members = []
        for saved in state["members"]:
            module = self._build(sample, saved["seed"], saved["work"] is None)
            if isinstance(module, CausalNetwork):  # in older studies it compressed far values again
                module.in_study = "slopes" in saved
            members.append(Member.restore(module, saved, sample.x.shape[1]))
        wide = _restored_wide(state, sample)
        return FittedNetworks(members, sample.n_arms, sample.binary, runtime=Runtime(), wide=wide)

    def _build(self, sample: Sample, seed: int, beside: bool) -> nn.Module:
        with on_host(), torch.inference_mode(False), seeded(seed):
            module = factory.build(self.network, sample, beside)
        if isinstance(module, CausalNetwork):
            module.in_study = True
        return module

    def _recipe(self, module: nn.Module, sample: Sample) -> Recipe:
        """A built-in network keeps its settings. With an encoder, it trains at a gentler pace."""
        recipe = ON_INPUTS if sample.inputs else ON_TABLES
        if isinstance(module, CausalNetwork):
            own = "effect" if sample.views and not self.own_step else "none"
            with_encoder = recipe.but(linear_start=True, regulariser=own).but(**module.options)
            recipe = with_encoder if module.features else module.recipe
        return recipe.but(**self.options)

    def _engine(self, module: nn.Module) -> dict[str, Any]:
        """The arguments of `PlainFit`, once it is clear that none of the settings goes unheard."""
        name, chosen = type(module).__name__, self.optimiser
        optimiser = getattr(torch.optim, chosen, chosen) if isinstance(chosen, str) else chosen
        if optimiser is not None and not callable(optimiser):
            raise InputError(
                "optimiser must be a class of torch.optim or its name, such as 'SGD', or a "
                f"function that builds one from the parameters; got {chosen!r}."
            )
        configures = factory.overrides(module, "configure_optimizers")
        steps = factory.overrides(module, "training_step")
        if self.own_step and not (
            isinstance(module, CausalNetwork)
            or (isinstance(module, pl.LightningModule) and steps and configures)
        ):
            raise InputError(
                f"With own_step, {name} must be a pytorch_lightning.LightningModule that defines "
                "training_step and configure_optimizers."
            )
        if self.own_step is None and steps:
            warnings.warn(
                f"{name}.training_step is not called: a study trains forward() under its own "
                f"loss. To use yours, give model={{'network': {name}, 'own_step': True}}.",
                RCLWarning,
                stacklevel=2,
            )
        unheard: dict[str, str] = {}
        if self.own_step or (configures and optimiser is None):
            keys = "optimiser", "learning_rate", "weight_decay", "rate_decay"
            unheard |= dict.fromkeys(keys, "configure_optimizers sets its own rates")
        if self.own_step:
            unheard |= dict.fromkeys(
                ("regulariser", "regulariser_weight"), "training_step is the loss"
            )
        for key in unheard.keys() & {*self.options, *["optimiser"] * (optimiser is not None)}:
            raise InputError(
                f"{name}.{unheard[key]}, so the model's {key} would do nothing. Leave it out."
            )
        return {"optimiser": optimiser, "own_step": bool(self.own_step)}


def _fit(
    fitted: FittedNetworks,
    modules: Sequence[nn.Module],
    seeds: Sequence[int],
    sample: Sample,
    splits: Sequence[Split],
    recipe: Recipe,
    progress: Progress | None,
    scaled: bool = True,
    stacked: bool = False,
    **plain: Any,
) -> None:
    """Train a member from each module, and add it to `fitted`."""
    runtime = fitted.runtime
    schedule = Schedule.of(recipe, splits, runtime.accumulated)
    groups = [range(len(splits))] if stacked else [[one] for one in range(len(splits))]
    work = _work(modules[0], sample, schedule.batch_size * len(groups[0]))
    device = job_device(runtime, work)
    _refuse_shared(modules)
    if scaled and recipe.linear_start and recipe.wide:
        fitted.wide = fit_wide(sample, splits, seeds[0], runtime)
    with _isolated(runtime, work):
        objective = shared_objective(sample, splits) if recipe.regulariser == "effect" else None
        for index, group in enumerate(groups):
            jobs = []
            for number in group:
                scaler = Scaler(sample.x.shape[1])
                member = Member(modules[number], scaler, seeds[number], schedule.batch_size, work)
                own, start = left_by(fitted.wide, sample, number)
                line = scaled and recipe.linear_start and not fitted.wide
                jobs.append(_job(number, member, own, splits, runtime, scaled, line))
                if objective:
                    factor = recipe.regulariser_weight * recipe.outcome_weight
                    jobs[-1] = with_objective(jobs[-1], objective, start, factor)
            common = jobs, recipe, schedule, runtime, part(progress, index, len(groups))
            fit: Fit = (
                StackedFit(*common) if stacked else PlainFit(*common, n_arms=sample.n_arms, **plain)
            )
            with seeded(jobs[0].member.seed, device), closing(fit):
                fit.try_out(device)
                run_until_stopped(fit, device)
            for job, kept in zip(jobs, fit.kept, strict=True):
                named = {id(one): fit.result(one) for one in kept}
                job.member.adopt([named[id(one)] for one in kept])
                fitted.members.append(job.member)
            fitted.history += fit.history
            _refuse_shared(modules)  # a callback may have thawed a shared part
    if progress:
        progress(1.0)


def _job(
    number: int,
    member: Member,
    sample: Sample,
    splits: Sequence[Split],
    runtime: Runtime,
    scaled: bool,
    line: bool,
) -> Job:
    """Learn the member's scaling and any `line`, from its own rows."""
    split, weight = splits[number], None
    if scaled:
        member.scaler.fit(sample.x, sample.outcome, split.train, sample.binary)
    outcome = member.scaler.outcome(as_tensor(sample.outcome))
    # One wild outcome among the validation rows would drown all the others, or overflow.
    reach = float(outcome[split.train].abs().max()) + 3
    if sample.weights is not None:
        weight = as_tensor(sample.weights / sample.weights[split.train].mean()).float()
    targets = Targets(as_tensor(sample.treatment), outcome.clamp(-reach, reach), weight)
    reader = replace(member.reader(sample.x, sample.inputs, runtime.loader), targets=targets)
    if line:
        # A single split's validation rows are left out, as they also weigh the parts of a blend.
        rows = np.r_[split.train, split.validation] if len(splits) > 1 else split.train
        member.slopes = linear_start(reader, sample, rows)
    return Job(number, member, replace(reader, slopes=member.slopes), split)


def _restored_wide(state: dict[str, Any], sample: Sample) -> Fitted | None:
    return wide_learner().restore(state["wide"], sample) if state.get("wide") else None


def _seeds(seed: int, count: int) -> list[int]:
    return [int(np.random.default_rng([seed, member]).integers(2**62)) for member in range(count)]


def _work(module: nn.Module, sample: Sample, rows: int) -> float:
    """The multiplications in a step. A module that is built on a GPU counts as large."""
    sized = [p for p in module.parameters() if not nn.parameter.is_lazy(p)]
    if sample.inputs:  # an encoder uses each weight many times for one image or text
        return inf
    placed = any(p.device.type != "cpu" for p in sized)
    return max(rows * sum(p.numel() for p in sized), SMALL_WORK * placed)


@contextmanager
def _isolated(runtime: Runtime, work: float) -> Iterator[None]:
    """Undo the caller's default device, autocast and modes of gradients, for the block."""
    threads = runtime.threads or (1 if work < SMALL_WORK else None)
    precision = nullcontext() if work == inf else full_precision()  # an encoder may want TF32
    with (
        on_host(),
        cpu_threads(threads),
        precision,
        torch.inference_mode(False),
        torch.enable_grad(),
    ):
        yield


def _refuse_shared(modules: Sequence[nn.Module]) -> None:
    learnt = [id(p) for module in modules for p in module.parameters() if p.requires_grad]
    if not learnt:
        raise InputError("The model has no weights that can learn. Leave its heads unfrozen.")
    if len(set(learnt)) < len(learnt):
        raise InputError(
            "model gave the same weights twice, so one fold would learn from another's rows. "
            "Build a new network on every call; only parts that stay frozen can be shared."
        )


def _apart(state: dict[str, Any], number: int, module: Network) -> dict[str, Any]:
    """One member's `state`, from an older study that holds all members' weights as (2, M, P)."""
    named = [module.unflatten(torch.tensor(flat[number])) for flat in state["weights"]]
    for_g, for_pi = ({k: (v.numpy(), list(v.shape)) for k, v in own.items()} for own in named)
    slopes = state.get("slopes")
    return {"seed": 0, "batch_size": 1, "work": 0, "frozen": 0} | {
        "scaler": {name: values[number : number + 1] for name, values in state["scaler"].items()},
        "slopes": None if slopes is None else slopes[number][:, 0],
        "weights": for_g,
        "propensity_weights": for_pi,
    }
