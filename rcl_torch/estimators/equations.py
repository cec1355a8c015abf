"""The normal equations of balancing: a ridge regression for each arm, tied by a shared prior."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from rcl_torch.estimators.terms import Levels, Terms
from rcl_torch.linalg.solve import Ridge

_ITERATIONS = 200


class Equations:
    """The normal equations of one set of terms, (gram + penalty) λ = r, factorised.

    The penalty is `apart` on the arms' departures from their mean λ, and `together` on that mean.
    The weights of the arm `fixed` do not change.
    """

    def __init__(
        self, terms: Terms, apart: Tensor, together: Tensor, fixed: int | None = None
    ) -> None:
        self.terms, self.apart, self.extra, self.fixed = terms, apart, together - apart, fixed
        moves = torch.tensor([arm != fixed for arm in range(terms.n)], device=apart.device)
        self.mass = terms.mass * moves[terms.arm]
        self.each = Ridge(terms.gram * moves[:, None, None], apart).inverse()
        eye = torch.eye(len(apart), dtype=apart.dtype, device=apart.device)
        coupling = torch.linalg.inv(eye + self.each.mean(1, keepdim=True) * self.extra)
        self.coupling = self.extra[:, None] * coupling

    @classmethod
    def for_weights(
        cls, terms: Terms, fixed: int | None, factor: Tensor | float = 1.0
    ) -> "Equations":
        """Those of the change in the weights, under `factor` times the terms' priors."""
        own = terms.own * terms.caution * factor
        shared = terms.shared * terms.caution * terms.suspicion * factor
        return cls(terms, 1 / (own + shared * terms.n / (terms.n - 1)), 1 / own, fixed)

    @classmethod
    def for_residuals(cls, terms: Terms) -> "Equations":
        """Those of the residuals' fit on the terms."""
        # The arms' differences between levels stay in the residuals, where clustering finds them.
        own = terms.own.clamp(max=1) * 1e-3 if isinstance(terms, Levels) else terms.own
        return cls(terms, 1 / own, 1 / (own + terms.shared * terms.caution * terms.n))

    def penalty(self, coefficients: Tensor) -> Tensor:
        """Its gradient, which at the solution is the imbalance that remains."""
        return self.apart * coefficients + self.extra * coefficients.mean(1, keepdim=True)

    def solve(self, sides: Tensor) -> Tensor:
        """λ from r, both (B, n, F), by Woodbury's identity."""
        alone = self.each @ sides[..., None]
        return (alone - self.each @ (self.coupling @ alone.mean(1, keepdim=True)))[..., 0]

    @cached_property
    def own_block(self) -> Tensor:
        """Each arm's block of the inverse, (B, n, F, F)."""
        return self.each - self.each @ self.coupling @ self.each / self.terms.n

    def leverage(self) -> Tensor:
        """Each row's say in its own fit, (N,)."""
        return self.terms.quadratic(self.own_block) * self.terms.mass


def fitted(ridges: Sequence[Equations], coefficients: Sequence[Tensor]) -> Tensor:
    """z·λ over all sets of terms, (N,)."""
    parts = [ridge.terms.spread(c) for ridge, c in zip(ridges, coefficients, strict=True)]
    return sum(parts[1:], parts[0])


def solve(ridges: Sequence[Equations], sides: Sequence[Tensor]) -> list[Tensor]:
    """The coefficients of several sets of terms together, by preconditioned conjugate gradients."""

    def dot(first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
        return torch.stack([(a * b).sum() for a, b in zip(first, second, strict=True)]).sum()

    def add(first: Sequence[Tensor], factor: Tensor, second: Sequence[Tensor]) -> list[Tensor]:
        return [a + factor * b for a, b in zip(first, second, strict=True)]

    def solve_each(left: Sequence[Tensor]) -> list[Tensor]:
        return [ridge.solve(part) for ridge, part in zip(ridges, left, strict=True)]

    direction = solve_each(sides)
    if len(ridges) == 1:
        return direction
    found, size = [torch.zeros_like(part) for part in sides], dot(sides, direction)
    enough = 1e-12 * size
    for _ in range(_ITERATIONS):
        if not size > enough:
            break
        rows = fitted(ridges, direction) * ridges[0].mass
        image = [
            r.terms.totals(rows) + r.penalty(d) for r, d in zip(ridges, direction, strict=True)
        ]
        step = size / dot(direction, image)
        found, sides = add(found, step, direction), add(sides, -step, image)
        solved, before = solve_each(sides), size
        size = dot(sides, solved)
        direction = add(solved, size / before, direction)
    return found
