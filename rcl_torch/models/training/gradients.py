"""The gradient of the training loss, (M, P), together with the network's outputs.

For networks as small as the defaults, autograd's bookkeeping costs as much as the arithmetic, so
their gradient is written out. The tests hold `by_hand` to `by_autograd`.
"""

import torch
from torch import Tensor

from rcl_torch.models.networks import step_functions
from rcl_torch.models.networks.losses import (
    KNEE,
    Batch,
    covariate_norms,
    data_loss,
    members_of,
    penalty_strengths,
    weight_penalty,
)
from rcl_torch.models.networks.network import Network, Tape, Weights
from rcl_torch.models.networks.recipe import Recipe

_through_activation = torch.ops.aten.hardswish_backward.default


def covers(recipe: Recipe) -> bool:
    """Whether `by_hand` knows this recipe."""
    return (recipe.activation, recipe.regulariser, recipe.head_penalty) == ("hardswish", "none", 0)


def by_autograd(
    network: Network,
    leaves: Weights,
    batch: Batch,
    binary: bool,
    rows: int,
    step: int,
    noise: Tensor,
) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """For any recipe and precision. `noise` is each member's `noise_level`, (M, 1, 1)."""
    outcome, logits = network(leaves, batch.x)
    loss = data_loss(outcome, logits, batch, binary, network.recipe)
    total = loss + weight_penalty(network, leaves, rows, step, noise.flatten())
    tensors = [tensor for part in leaves.values() for layer in part for tensor in layer]
    pieces = torch.autograd.grad(total.sum(), tensors)
    torch.clear_autocast_cache()  # it holds casts of weights that are about to change
    return network.pack(pieces, len(loss)), (outcome.detach(), logits.detach())


def by_hand(
    network: Network,
    weights: Weights,
    batch: Batch,
    binary: bool,
    rows: int,
    step: int,
    noise: Tensor,
) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """For the recipes that `covers` accepts, in one precision."""
    recipe, tape = network.recipe, Tape()
    outcome, logits = network(weights, batch.x, tape, batch.places)
    members, _, size = outcome.shape

    share = 1 / size if batch.weight is None else batch.weight.unsqueeze(1) / size
    member = members_of(batch.treatment, network.n_arms) if batch.member is None else batch.member
    error = (outcome.sigmoid() if binary else outcome) - batch.outcome.unsqueeze(1)
    in_outcome = error.mul_(member).mul_(share * (recipe.outcome_weight * (1 if binary else 2)))
    in_logits = logits.softmax(1).sub_(member).mul_(share * recipe.propensity_weight)

    found: dict[str, list[Tensor]] = {part: [] for part in weights}

    def back(part: str, slope: Tensor, to_input: bool) -> Tensor:
        for matrix, inputs, before in reversed(tape.layers[part]):
            slope = slope.view(matrix.shape[0], -1, size)
            in_matrix, in_bias = torch.bmm(slope, inputs.mT), slope.sum(2)
            found[part] = [in_matrix, in_bias, *found[part]]
            if before is not None:
                slope = _through_activation(torch.bmm(matrix.mT, slope), before)
            elif to_input:
                slope = torch.bmm(matrix.mT, slope)
        return slope

    has_trunk = bool(weights["trunk"])
    in_shared = back("heads", in_outcome, has_trunk)
    from_propensity = back("propensity", in_logits, network.propensity_on_trunk)
    if network.propensity_on_trunk:
        in_shared += from_propensity
    if has_trunk:
        back("trunk", _through_activation(in_shared, tape.top), False)

    on_inputs, on_jumps = penalty_strengths(recipe, rows, step)
    firsts = found["trunk" if has_trunk else "heads"][0], found["propensity"][0]
    for matrix, first, factor in zip(
        network.first_layers(weights), firsts, on_inputs, strict=False
    ):
        norms = covariate_norms(matrix)
        first.addcdiv_(matrix, (norms + KNEE).mul_(norms).div_(noise), value=factor * KNEE)
    for jumps, _ in weights["jumps"]:
        slope = in_outcome.sum(1, keepdim=True)
        in_jumps = step_functions.gradient(jumps, tape.places, slope).addcmul_(
            jumps.sign(), noise, value=on_jumps
        )
        found["jumps"] = [in_jumps, slope.sum(2)]

    gradient = network.pack((piece for part in found.values() for piece in part), members)
    return gradient, (outcome, logits)
