"""Whom an effect is averaged over. Imports no torch, so that a wrong name is answered at once.

An estimand is a weight h on rows, with mean 1: θ = mean(h·g + W ξ). Its *tilt* is h's expectation
given the covariates, which is the population that the weights W must stand for.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple

from rcl_torch.errors import InputError, unknown

if TYPE_CHECKING:
    from torch import Tensor


class Population(NamedTuple):
    """Weights on rows, each (..., 1, N), up to a common factor. None is 1 for every row.

    Attributes:
        own: The arm whose rows these are, if any. Its mean needs no model.
        kept: 1 where a row may carry weight at all.
    """

    h: Tensor | None = None
    tilt: Tensor | None = None
    own: int | None = None
    kept: Tensor | None = None


def _everyone(propensity: Tensor, member: Tensor, learnt: bool) -> list[Population]:
    return [Population()]


def _arm(propensity: Tensor, member: Tensor, arm: int) -> Population:
    return Population(member[..., arm : arm + 1, :], propensity[..., arm : arm + 1, :], arm)


def _treated(propensity: Tensor, member: Tensor, learnt: bool) -> list[Population]:
    return [_arm(propensity, member, arm) for arm in range(1, member.shape[-2])]


def _controls(propensity: Tensor, member: Tensor, learnt: bool) -> list[Population]:
    return [_arm(propensity, member, 0)]


def _overlap(propensity: Tensor, member: Tensor, learnt: bool) -> list[Population]:
    """The tilt is 1 / Σ(1/π) (Li and Li, 2019), here from a softmax, which cannot overflow.

    Where π was learnt, h = tilt + ∇tilt · (I − π) undoes the first-order effect of its error.
    """
    shares = (-propensity.clamp(min=1e-30).log()).softmax(-2)  # tilt / π
    tilt = (shares * propensity).mean(-2, keepdim=True)
    return [Population((shares.square() * member).sum(-2, keepdim=True) if learnt else tilt, tilt)]


class Definition(NamedTuple):
    """`populations` gives one for all arms, or one for each arm but the control."""

    populations: Callable[[Tensor, Tensor, bool], list[Population]]
    effect: str


ESTIMANDS = {
    "ate": Definition(_everyone, "average effect"),
    "att": Definition(_treated, "average effect on the treated"),
    "atc": Definition(_controls, "average effect on the controls"),
    "overlap": Definition(_overlap, "overlap-weighted average effect"),
}


@dataclass(frozen=True)
class Estimand:
    """One of `ESTIMANDS`, among the rows whose propensities all reach `trim`."""

    name: str = "ate"
    trim: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or self.name not in ESTIMANDS:
            raise unknown("estimand", self.name, ESTIMANDS)
        if self.trim is not None and not (isinstance(self.trim, Real) and 0 <= self.trim < 0.5):
            raise InputError(
                f"trim is the least propensity to keep, from 0 to below 0.5, such as 0.05; got "
                f"{self.trim!r}."
            )

    @property
    def effect(self) -> str:
        """Its name in a sentence.

        >>> Estimand("att", 0.05).effect
        'average effect on the treated (where every propensity reaches 0.05)'
        """
        where = f" (where every propensity reaches {self.trim:g})" if self.trim else ""
        return ESTIMANDS[self.name].effect + where

    def populations(self, propensity: Tensor, member: Tensor, learnt: bool) -> list[Population]:
        """From π and I, each (..., n, N), and whether π is an estimate."""
        found = ESTIMANDS[self.name].populations(propensity, member, learnt)
        if not self.trim:
            return found
        kept = (propensity >= self.trim).all(-2, keepdim=True).to(propensity.dtype)

        def cut(part: Tensor | None) -> Tensor:
            return kept if part is None else part * kept

        return [Population(cut(h), cut(tilt), own, kept) for h, tilt, own, _ in found]
