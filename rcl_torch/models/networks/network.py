"""The architecture of the built-in networks, as ordinary layers on scaled data.

    h = trunk(z)        g_a = heads[a](h) + jumps(z)        π = softmax(propensity(h or z))

A trunk with a head for each arm is TARNet (Shalit, Johansson and Sontag 2017). Reading π from the
trunk too makes it Dragonnet (Shi, Blei and Veitch 2019).
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rcl_torch.errors import InputError
from rcl_torch.models.networks.losses import tying_rate, weight_penalty
from rcl_torch.models.networks.recipe import Recipe
from rcl_torch.models.networks.step_functions import StepFunctions

_ACTIVATIONS = {"elu": nn.ELU, "relu": nn.ReLU, "silu": nn.SiLU, "hardswish": nn.Hardswish}


class Network(nn.Module):
    """Maps scaled covariates (B, p), or an encoder's inputs, to scaled g and to π, each (B, n).

    Args:
        binary: Whether g is a probability.
        seed: Fixes the starting weights. None draws from torch's global generator.
        encoder: Takes the trunk's place. The heads read its `features` beside the covariates.
    """

    def __init__(
        self,
        n_covariates: int,
        n_arms: int,
        binary: bool,
        recipe: Recipe,
        seed: int | None = None,
        encoder: nn.Module | None = None,
        features: int = 0,
    ) -> None:
        super().__init__()
        self.n_covariates, self.n_arms, self.binary = n_covariates, n_arms, binary
        self.recipe, self.features, self.tied_at = recipe, features, 0
        seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
        rng = np.random.default_rng(seed)

        def layers(widths: Sequence[int], on_covariates: bool) -> nn.Sequential:
            chain = nn.Sequential()
            for inputs, outputs in pairwise(widths):
                gain = recipe.input_gain if on_covariates and not chain else recipe.gain
                chain.extend(
                    [_glorot(inputs, outputs, gain, rng), _ACTIVATIONS[recipe.activation]()]
                )
            return chain

        self.has_trunk = bool(features or recipe.trunk)
        self.on_trunk = bool(features) or (self.has_trunk and recipe.propensity_input == "trunk")
        shared = features + n_covariates if features else (n_covariates, *recipe.trunk)[-1]
        self.trunk = layers((n_covariates, *recipe.trunk), True) if encoder is None else encoder
        self.heads = nn.ModuleList(
            layers((shared, *recipe.head, 1), not self.has_trunk)[:-1] for _ in range(n_arms)
        )
        for head in self.heads[1:] if recipe.tying else ():  # tied units must start out alike
            head.load_state_dict(self.heads[0].state_dict())
        widths = shared if self.on_trunk else n_covariates, *recipe.propensity_layers, n_arms
        self.propensity: nn.Module = layers(widths, not self.on_trunk)[:-1]
        jumps = n_covariates * (recipe.thresholds or 0)
        self.jumps: nn.Module | None = StepFunctions(jumps) if jumps else None

    def forward(
        self, x: Any = None, *more: Any, covariates: Tensor | None = None, **keywords: Any
    ) -> tuple[Tensor, Tensor]:
        """The outcome under each arm, and each arm's probability."""
        args = [] if x is None else [x, *more]
        z = None if covariates is None else self._covariates(covariates)
        if z is None and (self.n_covariates or not self.features):
            if len(args) != 1 or keywords:
                raise InputError(
                    f"This network reads {self.n_covariates} covariates. Give them alone, or as "
                    "covariates= beside an encoder's inputs."
                )
            args = [z := self._covariates(x)]
        shared = self.trunk(*args, **keywords)
        read = shared if self.on_trunk else z
        if self.features:
            shared = read = self._joined(shared, z)
            if self.recipe.propensity_input == "covariates":  # π must not shape the encoder
                read = shared.detach()
        g = torch.cat([head(shared) for head in self.heads], 1)
        g = g if self.jumps is None else g + self.jumps(z)
        g = g.to(torch.promote_types(g.dtype, torch.float32))
        pi = self.propensity(read).to(g.dtype).softmax(1)
        return g.sigmoid() if self.binary else self._outcome(g), pi

    def penalty(self, rows: int, step: int, noise: Tensor | float = 1.0) -> Tensor | float:
        """What training adds to the loss, after `step` updates on `rows` rows.

        An encoder, and a part that has been swapped for another kind of module, add nothing.
        """

        def first(*parts: nn.Module) -> Tensor | None:
            layers = [part[0] if isinstance(part, nn.Sequential) else None for part in parts]
            linear = [layer.weight for layer in layers if isinstance(layer, nn.Linear)]
            return torch.cat(linear) if linear and not self.features else None

        of_g = first(self.trunk) if self.has_trunk else first(*self.heads)
        of_pi = None if self.on_trunk else first(self.propensity)
        jumps = [self.jumps.weight] if isinstance(self.jumps, StepFunctions) else []
        heads = [layer.weight for layer in self.heads.modules() if isinstance(layer, nn.Linear)]
        return weight_penalty(self.recipe, (of_g, of_pi), jumps, heads, rows, step, noise)

    @torch.no_grad()
    def tie(self, rows: int, step: int, learning_rate: float) -> None:
        """After update number `step`, pull the heads towards their mean, but for their levels.

        Heads of which one has been frozen or reshaped are left alone.
        """
        pull = tying_rate(self.recipe, rows, step, learning_rate) * (step != self.tied_at)
        heads, self.tied_at = [list(head.parameters()) for head in self.heads], step
        shapes = {tuple(part.shape for part in head if part.requires_grad) for head in heads}
        if pull and shapes == {tuple(part.shape for part in heads[0])}:
            for alike in list(zip(*heads, strict=False))[:-1]:
                mean = torch.stack(alike).mean(0)
                for part in alike:
                    part.lerp_(mean, pull)

    def layout(self) -> dict[str, list[list[str]]]:
        """For each part and depth, the names of its layers: one for each arm in the heads."""

        def chain(prefixes: list[str], depths: int) -> list[list[str]]:
            return [[f"{prefix}.{2 * depth}" for prefix in prefixes] for depth in range(depths)]

        recipe = self.recipe
        return {
            "trunk": chain(["trunk"], len(recipe.trunk)),
            "heads": chain([f"heads.{arm}" for arm in range(self.n_arms)], len(recipe.head) + 1),
            "propensity": chain(["propensity"], len(recipe.propensity_layers) + 1),
            "jumps": [] if self.jumps is None else [["jumps"]],
        }

    def in_layout(self) -> dict[str, nn.Parameter]:
        """The parameters in a flat vector's order: at each depth, matrices and then biases."""
        layers, own = (
            [ns for part in self.layout().values() for ns in part],
            dict(self.named_parameters()),
        )
        keys = (f"{name}.{kind}" for ns in layers for kind in ("weight", "bias") for name in ns)
        return {key: own[key] for key in keys}

    def unflatten(self, flat: Tensor) -> dict[str, Tensor]:
        """Named weights from a padded vector, as the stack and older checkpoints hold them."""
        own = self.in_layout()
        sizes = [parameter.numel() for parameter in own.values()]
        pieces = flat[: sum(sizes)].split(sizes)
        return {key: v.view(own[key].shape) for key, v in zip(own, pieces, strict=True)}

    def _covariates(self, x: Tensor) -> Tensor:
        return x

    def _outcome(self, g: Tensor) -> Tensor:
        return g

    def _joined(self, encoded: Any, z: Tensor | None) -> Tensor:
        if not isinstance(encoded, Tensor) or encoded.shape[1:].numel() != self.features:
            given = tuple(encoded.shape) if isinstance(encoded, Tensor) else type(encoded).__name__
            raise InputError(
                f"The trunk must give a tensor of shape (rows, {self.features}), and gave {given}. "
                "Change features=, or wrap the encoder in a module that pools its output."
            )
        encoded = encoded.reshape(len(encoded), -1).to(next(self.heads.parameters()).dtype)
        return encoded if z is None else torch.cat([encoded, z], 1)


def _glorot(inputs: int, outputs: int, gain: float, rng: np.random.Generator) -> nn.Linear:
    """Weights uniform within ±gain √(6 / (inputs + outputs)) (Glorot and Bengio 2010), bias 0."""
    with torch.random.fork_rng(devices=[]):  # torch's own starting weights leave no trace
        layer = nn.Linear(1, outputs)
    bound = gain * (6 / (inputs + outputs)) ** 0.5
    weights = layer.weight.new_tensor(rng.uniform(-bound, bound, (outputs, inputs)))
    layer.weight, layer.in_features = nn.Parameter(weights), inputs
    layer.bias.data.zero_()
    return layer
