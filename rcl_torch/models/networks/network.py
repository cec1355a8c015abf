"""A stack of networks whose weights are the rows of one matrix.

Small networks are bound by overhead, so M members run as one: every layer is a batched matrix
product, and optimising, averaging, keeping or dropping members is one operation on (M, P).
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from math import prod

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from rcl_torch.models.networks import step_functions
from rcl_torch.models.networks.recipe import Recipe

Weights = dict[str, list[tuple[Tensor, Tensor]]]
"""Part of the network → its layers' matrices (M, out, in) and biases (M, out, 1)."""


class Tape:
    """What a forward pass leaves behind for `gradients`.

    Attributes:
        layers: For each part's layers: the matrix, its input, and that input before activation.
        top: The trunk's output before activation.
        places: The rows' places on the step functions.
    """

    top: Tensor
    places: Tensor

    def __init__(self) -> None:
        self.layers: dict[str, list[tuple[Tensor, Tensor, Tensor | None]]] = defaultdict(list)


@dataclass(frozen=True)
class _Layer:
    """`copies` maps side by side, one for each arm where the layer belongs to the heads."""

    inputs: int
    outputs: int
    copies: int = 1

    @property
    def shapes(self) -> list[tuple[int, int]]:
        return [(self.copies * self.outputs, self.inputs), (self.copies * self.outputs, 1)]


def _chain(inputs: int, widths: tuple[int, ...], copies: int = 1) -> list[_Layer]:
    return [_Layer(a, b, copies) for a, b in zip((inputs, *widths), widths, strict=False)]


class Network:
    """The architecture alone: a trunk, a head for each arm, and a propensity head."""

    def __init__(self, n_covariates: int, n_arms: int, recipe: Recipe) -> None:
        self.n_arms, self.recipe = n_arms, recipe
        shared = (n_covariates, *recipe.trunk)[-1]
        self.propensity_on_trunk = recipe.propensity_input == "trunk" and bool(recipe.trunk)
        jumps = n_covariates * (recipe.thresholds or 0)
        self.layers = {
            "trunk": _chain(n_covariates, recipe.trunk),
            "heads": _chain(shared, (*recipe.head, 1), n_arms),
            "propensity": _chain(
                shared if self.propensity_on_trunk else n_covariates,
                (*recipe.propensity_layers, n_arms),
            ),
            "jumps": [_Layer(jumps, 1)] if jumps else [],
        }
        self.shapes = [s for part in self.layers.values() for layer in part for s in layer.shapes]
        self.sizes = [prod(shape) for shape in self.shapes]
        # Whole SIMD vectors, so that a member's rounding does not depend on its place in the stack.
        self.sizes.append(-sum(self.sizes) % 64)
        self.size = sum(self.sizes)

    def initial(self, rng: np.random.Generator) -> Tensor:
        """One member's starting weights, (P,): Glorot-uniform matrices and zero biases."""
        flat = torch.zeros(1, self.size, dtype=torch.float32, device="cpu")
        weights = self.unpack(flat)
        on_covariates = self.first_layers(weights)
        for name in ("trunk", "heads", "propensity"):
            for layer, (matrix, _) in zip(self.layers[name], weights[name], strict=True):
                first = any(matrix is other for other in on_covariates)
                gain = self.recipe.input_gain if first else self.recipe.gain
                bound = (6 / (layer.inputs + layer.outputs)) ** 0.5 * gain
                matrix.copy_(torch.from_numpy(rng.uniform(-bound, bound, matrix.shape)))
        if self.recipe.tying:  # units can be tied only if they start out alike
            for matrix, _ in weights["heads"]:
                by_arm = matrix.view(self.n_arms, -1)
                by_arm[1:] = by_arm[0]
        return flat[0]

    def tied(self, weights: Weights) -> list[Tensor]:
        """Views (M, n, ·) of the heads' weights, but for the last bias: the arm's level."""
        parts = [part for layer in weights["heads"] for part in layer][:-1]
        return [part.view(len(part), self.n_arms, -1) for part in parts if self.recipe.tying]

    def unpack(self, flat: Tensor) -> Weights:
        """Views of the layers in (M, P)."""
        pieces = zip(flat.split(self.sizes, -1), self.shapes, strict=False)
        views = (piece.view(len(flat), *shape) for piece, shape in pieces)
        return {
            name: [(next(views), next(views)) for _ in part] for name, part in self.layers.items()
        }

    def leaves(self, flat: Tensor) -> Weights:
        """Like `unpack`, but autograd stops at the views: they can serve many in-place updates."""
        return {
            name: [(a.detach().requires_grad_(), b.detach().requires_grad_()) for a, b in part]
            for name, part in self.unpack(flat).items()
        }

    def pack(self, pieces: Iterable[Tensor], members: int) -> Tensor:
        """One tensor for each matrix and bias, in the order of `unpack`, as (M, P)."""
        flat = [piece.reshape(members, -1) for piece in pieces]
        return torch.cat([*flat, flat[0].new_zeros(members, self.sizes[-1])], 1)

    def first_layers(self, weights: Weights) -> list[Tensor]:
        """The matrices that read the covariates: g's, and then π's if it has its own."""
        own = [] if self.propensity_on_trunk else [weights["propensity"][0][0]]
        return [(weights["trunk"] or weights["heads"])[0][0], *own]

    def __call__(
        self,
        weights: Weights,
        x: Tensor,
        tape: Tape | None = None,
        places: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Scaled covariates (M, B, p) → scaled outcomes or their logits, and logits of π.

        Both are (M, n, B). With rows last, the heads split off the trunk without a copy.
        """
        activation = getattr(functional, self.recipe.activation)
        members, rows = x.shape[:2]

        def run(part: str, hidden: Tensor, copies: int = 1) -> Tensor:
            count, before = members * copies, None
            for depth, (matrix, bias) in enumerate(weights[part]):
                if depth and copies > 1:
                    matrix = matrix.reshape(count, -1, matrix.shape[-1])
                    hidden, bias = hidden.view(count, -1, rows), bias.reshape(count, -1, 1)
                if depth:
                    before, hidden = hidden, activation(hidden)
                if tape is not None:
                    tape.layers[part].append((matrix, hidden, before))
                hidden = torch.baddbmm(bias, matrix, hidden)
            return hidden

        shared = covariates = x.mT
        if weights["trunk"]:
            top = run("trunk", covariates)
            shared = activation(top)
            if tape is not None:
                tape.top = top
        outcome = run("heads", shared, self.n_arms).view(members, self.n_arms, rows)
        for jumps, intercept in weights["jumps"]:
            if places is None:
                places = step_functions.places(x.detach(), jumps.shape[-1])
            outcome = outcome + (step_functions.heights(jumps, places) + intercept)
            if tape is not None:
                tape.places = places
        return outcome, run("propensity", shared if self.propensity_on_trunk else covariates)
