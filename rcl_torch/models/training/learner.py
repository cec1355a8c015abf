"""The learners of networks, built in or the user's own. Each builds modules and a recipe."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import nn

from rcl_torch.errors import InputError, RCLWarning
from rcl_torch.models.devices import seeded
from rcl_torch.models.learner import Fitted, Learner, Progress
from rcl_torch.models.networks.modules import CausalNetwork
from rcl_torch.models.networks.network import Network
from rcl_torch.models.networks.recipe import ON_INPUTS, ON_TABLES, PRESETS, Recipe
from rcl_torch.models.runtime import Runtime
from rcl_torch.models.training import factory
from rcl_torch.models.training.fitted import FittedNetworks, train_members
from rcl_torch.models.training.member import Member
from rcl_torch.models.training.stack import can_stack
from rcl_torch.models.upgrades import upgraded_member
from rcl_torch.models.wide import wide_learner
from rcl_torch.tables.sample import Sample, Split
from rcl_torch.tensors import on_host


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
        train_members(
            fitted, modules, seeds, sample, splits, recipe, progress, self.scaled, stacked
        )
        return fitted

    def restore(self, state: dict[str, Any], sample: Sample) -> FittedNetworks:
        recipe, members = Recipe(**state["recipe"]), []
        for number in range(len(state.get("members") or state["weights"][0])):
            module = self._build(sample, recipe, 0)
            saved = (
                state["members"][number]
                if "members" in state
                else upgraded_member(state, number, module)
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
        train_members(fitted, modules, seeds, sample, splits, recipe, progress, **engine)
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


def _restored_wide(state: dict[str, Any], sample: Sample) -> Fitted | None:
    return wide_learner().restore(state["wide"], sample) if state.get("wide") else None


def _seeds(seed: int, count: int) -> list[int]:
    return [int(np.random.default_rng([seed, member]).integers(2**62)) for member in range(count)]
