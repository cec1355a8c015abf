"""A stack of networks whose weights are the rows of one matrix.

Small networks are bound by overhead, so M members run as one: every layer is a batched matrix
product, and optimising, averaging, keeping or dropping members is one operation on (M, P).
"""

from dataclasses import dataclass
from math import prod

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from rcl_torch.models.recipe import Recipe

Weights = dict[str, list[tuple[Tensor, Tensor]]]
"""Part of the network → its layers' matrices (M, out, in) and biases (M, out, 1)."""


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
        self.layers = {
            "trunk": _chain(n_covariates, recipe.trunk),
            "heads": _chain(shared, (*recipe.head, 1), n_arms),
            "propensity": _chain(
                shared if self.propensity_on_trunk else n_covariates,
                (*recipe.propensity_layers, n_arms),
            ),
            "skip": _chain(n_covariates, (n_arms,) * recipe.skip),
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
        for name in ("trunk", "heads", "propensity"):
            for layer, (matrix, _) in zip(self.layers[name], weights[name], strict=True):
                bound = (6 / (layer.inputs + layer.outputs)) ** 0.5 * self.recipe.x_init
                matrix.copy_(torch.from_numpy(rng.uniform(-bound, bound, matrix.shape)))
        for matrix in self.first_layers(weights)[0]:
            matrix.mul_(self.recipe.x_init0)
        return flat[0]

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

    def gradient(self, loss: Tensor, leaves: Weights) -> Tensor:
        """The gradient of `loss` in `leaves`, laid out like the weights, (M, P)."""
        tensors = [tensor for part in leaves.values() for layer in part for tensor in layer]
        pieces = [piece.flatten(1) for piece in torch.autograd.grad(loss, tensors)]
        return torch.cat([*pieces, pieces[0].new_zeros(len(pieces[0]), self.sizes[-1])], 1)

    def first_layers(self, weights: Weights) -> tuple[list[Tensor], list[Tensor]]:
        """The matrices that read the covariates: those that g depends on, and π's own."""
        outcome = [(weights["trunk"] or weights["heads"])[0], *weights["skip"]]
        own = [] if self.propensity_on_trunk else [weights["propensity"][0][0]]
        return [matrix for matrix, _ in outcome], own

    def __call__(self, weights: Weights, x: Tensor) -> tuple[Tensor, Tensor]:
        """Scaled covariates (M, B, p) → scaled outcomes or their logits, and logits of π.

        Both are (M, n, B). With rows last, the heads split off the trunk without a copy.
        """
        activation = getattr(functional, self.recipe.activation)
        shared = covariates = x.mT
        for matrix, bias in weights["trunk"]:
            shared = activation(torch.baddbmm(bias, matrix, shared))

        def run(part: str, hidden: Tensor, copies: int) -> Tensor:
            (matrix, bias), *rest = weights[part]
            hidden = torch.baddbmm(bias, matrix, hidden)
            count = len(x) * copies
            hidden = hidden.view(count, -1, hidden.shape[-1])
            for matrix, bias in rest:
                matrix = matrix.reshape(count, -1, matrix.shape[-1])
                hidden = torch.baddbmm(bias.reshape(count, -1, 1), matrix, activation(hidden))
            return hidden.view(len(x), self.n_arms, -1)

        outcome = run("heads", shared, self.n_arms)
        if self.recipe.skip:
            outcome = outcome + run("skip", covariates, 1)
        return outcome, run("propensity", shared if self.propensity_on_trunk else covariates, 1)
