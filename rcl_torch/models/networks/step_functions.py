"""One step function for each covariate, added to every arm's outcome.

Smooth layers learn a threshold slowly and blur it, which leaves confounding behind. Here each of
p covariates may add a jump at any of K even steps, as a tree would. `jumps` is (M, 1, p·K), for M
networks. Stored weights depend on the two constants, so they never change.
"""

import torch
from torch import Tensor, nn

_RANGE = 5.0
"""The steps cover this many standard deviations, about the mean."""

_GAIN = 0.2
"""A level is the sum of many jumps, so at full gain it would learn too fast and fit noise."""


class StepFunctions(nn.Module):
    """The sum of the scaled covariates' step functions: (B, p) → (B, 1)."""

    def __init__(self, jumps: int) -> None:
        super().__init__()
        self.weight, self.bias = nn.Parameter(torch.zeros(1, jumps)), nn.Parameter(torch.zeros(1))

    def forward(self, x: Tensor) -> Tensor:
        steps = places(x.detach()[None], self.weight.shape[1])
        return heights(self.weight[None], steps)[0].T + self.bias


def places(x: Tensor, size: int) -> Tensor:
    """For scaled covariates (M, B, p), the position of each value's step among `size` jumps."""
    count = size // x.shape[-1]
    step = (x.float() * (count / _RANGE)).add_(count / 2).clamp_(0, count - 1).long()
    return step.add_(torch.arange(0, size, count, device=x.device))


def heights(jumps: Tensor, places: Tensor) -> Tensor:
    """The sum of each row's levels, (M, 1, B). Every covariate's middle step is at level 0."""
    members, rows, p = places.shape
    levels = jumps.view(members, p, -1).cumsum(-1)
    levels = (levels - levels[..., levels.shape[-1] // 2, None]).view(members, -1)
    if levels.is_cuda:  # there, the gradient of gather adds up in no fixed order
        picked = levels[_member_index(places), places]
    else:
        picked = levels.gather(1, places.reshape(members, -1)).view_as(places)
    return picked.sum(2).view(members, 1, rows) * _GAIN


def gradient(jumps: Tensor, places: Tensor, slope: Tensor) -> Tensor:
    """The gradient in `jumps`, from the gradient `slope` in `heights`."""
    members, _, p = places.shape
    each = (slope.mT * _GAIN).expand_as(places)
    in_levels = jumps.new_zeros(members, jumps.shape[-1])
    if jumps.is_cuda:
        in_levels.index_put_((_member_index(places), places), each, accumulate=True)
    else:
        in_levels.scatter_add_(1, places.reshape(members, -1), each.reshape(members, -1))
    # A jump above the middle lifts the rows at or above it; any other lowers the rows below it.
    in_levels = in_levels.view(members, p, -1)
    up_to = in_levels.cumsum(-1)
    result = in_levels - up_to
    result[..., in_levels.shape[-1] // 2 + 1 :] += up_to[..., -1:]
    return result.view_as(jumps)


def _member_index(places: Tensor) -> Tensor:
    return torch.arange(len(places), device=places.device).view(-1, 1, 1)
