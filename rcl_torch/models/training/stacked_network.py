"""M built-in networks as one: their weights are the rows of a matrix, (M, P).

Small networks are bound by overhead. So each layer of all members is one batched product, and the
gradient is written out, as autograd's bookkeeping would cost as much as the arithmetic. The tests
hold it to autograd's on `Network`.
"""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor
from torch.nn import functional

from rcl_torch.models.networks import step_functions
from rcl_torch.models.networks.losses import (
    PENALTY_SHAPE,
    Targets,
    covariate_norms,
    data_loss,
    penalty_strengths,
    weight_penalty,
)
from rcl_torch.models.networks.network import Network

Layers = dict[str, list[tuple[Tensor, Tensor]]]
"""Part of the network → its layers' matrices (M, out, in) and biases (M, out, 1)."""

Tape = dict[str, list[tuple[Tensor, Tensor, Tensor | None]]]
"""What a forward pass leaves: each layer's matrix, its input, and that input before activation."""

_aten = torch.ops.aten
_BACKWARD: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "hardswish": _aten.hardswish_backward.default,
    "silu": _aten.silu_backward.default,
    "relu": lambda slope, before: _aten.threshold_backward(slope, before, 0),
    "elu": lambda slope, before: _aten.elu_backward(slope, 1, 1, 1, False, before),
}


class StackedNetwork:
    """The arithmetic of M networks like this one. Rows come last, so heads split without a copy."""

    def __init__(self, like: Network) -> None:
        self.like, self.recipe, self.layout = like, like.recipe, like.layout()
        self.shapes: list[tuple[int, int]] = []
        for names in (names for part in self.layout.values() for names in part):
            outputs, inputs = like.get_parameter(f"{names[0]}.weight").shape
            self.shapes += [(len(names) * outputs, inputs), (len(names) * outputs, 1)]
        self.sizes = [outputs * inputs for outputs, inputs in self.shapes]
        # Whole SIMD vectors, so that a member's rounding does not depend on its place in the stack.
        self.sizes.append(-sum(self.sizes) % 64)

    def pack(self, pieces: Iterable[Tensor], members: int) -> Tensor:
        """Each layer's matrices and then its biases, in the layout's order, as (M, P)."""
        flat = [piece.view(members, -1) for piece in pieces]
        return torch.cat([*flat, flat[0].new_zeros(members, self.sizes[-1])], 1)

    def unpack(self, flat: Tensor) -> Layers:
        """Views of the layers in (M, P)."""
        pieces = zip(flat.split(self.sizes, -1), self.shapes, strict=False)
        views = (piece.view(len(flat), *shape) for piece, shape in pieces)
        return {
            part: [(next(views), next(views)) for _ in own] for part, own in self.layout.items()
        }

    def places(self, z: Tensor) -> Tensor | None:
        """The steps that scaled covariates (..., B, p) lie on. They depend on no weights."""
        size = z.shape[-1] * (self.recipe.thresholds or 0)
        return step_functions.places(z, size) if size else None

    def forward(
        self, layers: Layers, z: Tensor, places: Tensor | None, tape: Tape | None = None
    ) -> tuple[Tensor, Tensor]:
        """Scaled covariates (M, B, p) → scaled g or its logits, and π's logits; both (M, n, B)."""
        activation, (members, rows, _) = getattr(functional, self.recipe.activation), z.shape

        def run(part: str, hidden: Tensor, before: Tensor | None, copies: int = 1) -> Tensor:
            count = members * copies
            for depth, (matrix, bias) in enumerate(layers[part]):
                if depth:
                    if copies > 1:
                        matrix = matrix.reshape(count, -1, matrix.shape[-1])
                        hidden, bias = hidden.view(count, -1, rows), bias.reshape(count, -1, 1)
                    before, hidden = hidden, activation(hidden)
                if tape is not None:
                    tape[part].append((matrix, hidden, before))
                hidden = torch.baddbmm(bias, matrix, hidden)
            return hidden

        covariates = z.mT
        top = run("trunk", covariates, None) if layers["trunk"] else None
        shared = covariates if top is None else activation(top)
        outcome = run("heads", shared, top, self.like.n_arms).view(members, -1, rows)
        for jumps, intercept in layers["jumps"]:
            assert places is not None
            outcome += step_functions.heights(jumps, places).add_(intercept)
        read = (shared, top) if self.like.on_trunk else (covariates, None)
        return outcome, run("propensity", *read)

    def penalty(self, layers: Layers, rows: int, step: int) -> Tensor | float:
        """Each member's `weight_penalty`."""
        jumps, heads = ([matrix for matrix, _ in layers[part]] for part in ("jumps", "heads"))
        firsts = [layers[part][0][0] for part in self._first_parts()]
        return weight_penalty(self.recipe, firsts, jumps, heads, rows, step)

    def gradient(
        self,
        layers: Layers,
        z: Tensor,
        places: Tensor | None,
        targets: Targets,
        rows: int,
        step: int,
        noise: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """That of `data_loss` + `weight_penalty`, (M, P), and the outputs. `noise` is (M, 1, 1)."""
        recipe, through_activation = self.recipe, _BACKWARD[self.recipe.activation]
        tape: Tape = {part: [] for part in layers}
        outcome, logits = self.forward(layers, z, places, tape)
        in_outcome, in_logits = self._in_outputs(outcome, logits, targets)
        gradients: dict[str, list[Tensor]] = {part: [] for part in layers}

        def back(part: str, slope: Tensor) -> Tensor:
            """From the gradient in the part's output, that in its input, if that is learnt."""
            for depth, (matrix, inputs, before) in reversed(list(enumerate(tape[part]))):
                slope = slope.view(*matrix.shape[:2], -1) if part == "heads" else slope
                gradients[part][:0] = torch.bmm(slope, inputs.mT), slope.sum(2)
                if before is not None:
                    slope = torch.bmm(matrix.mT, slope)
                    slope = through_activation(slope, before) if depth else slope
            return slope

        in_shared, from_propensity = back("heads", in_outcome), back("propensity", in_logits)
        if (top := tape["heads"][0][2]) is not None:
            in_shared = in_shared.add_(from_propensity) if self.like.on_trunk else in_shared
            back("trunk", through_activation(in_shared, top))

        (*on_inputs, on_jumps), knee = penalty_strengths(recipe, rows, step), PENALTY_SHAPE.knee
        for part, strength in zip(self._first_parts(), on_inputs, strict=False):
            if strength:
                norms = covariate_norms(matrix := layers[part][0][0])
                divisor = (norms + knee).mul_(norms).div_(noise)
                gradients[part][0].addcdiv_(matrix, divisor, value=strength * knee)
        for depth, (matrix, *_) in enumerate(tape["heads"]) if recipe.head_penalty else ():
            gradients["heads"][2 * depth].add_(matrix, alpha=2 * recipe.head_penalty)
        for jumps, _ in layers["jumps"]:
            assert places is not None
            slope = in_outcome.sum(1, keepdim=True)
            in_jumps = step_functions.gradient(jumps, places, slope)
            gradients["jumps"] = [
                in_jumps.addcmul_(jumps.sign(), noise, value=on_jumps),
                slope.sum(2),
            ]
        return (
            self.pack((piece for part in gradients.values() for piece in part), z.shape[0]),
            outcome,
            logits,
        )

    def _in_outputs(self, outcome: Tensor, logits: Tensor, targets: Targets) -> tuple[Tensor, ...]:
        """The gradient of `data_loss` in the outputs. A regulariser's is left to autograd."""
        recipe, binary, size = self.recipe, self.like.binary, outcome.shape[-1]
        if recipe.regulariser != "none":
            with torch.enable_grad():
                leaves = outcome.detach().requires_grad_(), logits.detach().requires_grad_()
                loss = data_loss(*leaves, targets, binary, recipe).sum()
            return tuple(part.contiguous() for part in torch.autograd.grad(loss, leaves))
        share = 1 / size if targets.weight is None else targets.weight.unsqueeze(1) / size
        inside = targets.indicators(self.like.n_arms)
        error = (outcome.sigmoid() if binary else outcome) - targets.outcome.unsqueeze(1)
        return (
            error.mul_(inside).mul_(share * (recipe.outcome_weight * (1 if binary else 2))),
            logits.softmax(1).sub_(inside).mul_(share * recipe.propensity_weight),
        )

    def _first_parts(self) -> list[str]:
        """The parts whose first layer reads the covariates: g's, and π's if it has its own."""
        return ["trunk" if self.like.has_trunk else "heads"] + ["propensity"] * (
            not self.like.on_trunk
        )
