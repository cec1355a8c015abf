"""Forward-mode derivatives of small formulas, where autograd is off.

Standard errors need the gradient of θ in a few sample means. Lightning validates under
`inference_mode`, so that gradient cannot come from autograd.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor


class Dual:
    """A value of shape (...), with its derivatives in F inputs, (F, ...)."""

    def __init__(self, value: Tensor, slope: Tensor) -> None:
        self.value, self.slope = value, slope

    @staticmethod
    def inputs(values: Sequence[Tensor]) -> list[Dual]:
        """The F inputs themselves."""
        first = values[0]
        eye = torch.eye(len(values), dtype=first.dtype, device=first.device)
        slopes = eye.reshape(*eye.shape, *[1] * first.ndim)
        return [Dual(value, slope) for value, slope in zip(values, slopes, strict=True)]

    def __add__(self, other: Dual) -> Dual:
        return Dual(self.value + other.value, self.slope + other.slope)

    def __sub__(self, other: Dual) -> Dual:
        return Dual(self.value - other.value, self.slope - other.slope)

    def __mul__(self, other: Dual | float) -> Dual:
        if isinstance(other, Dual):
            slope = self.slope * other.value + other.slope * self.value
            return Dual(self.value * other.value, slope)
        return Dual(self.value * other, self.slope * other)


Number = TypeVar("Number", Tensor, Dual)


def negligible(x: Tensor) -> Tensor:
    """Where `x` is 0, or so near it that the square of its inverse could overflow."""
    return x.abs() < torch.finfo(x.dtype).tiny ** (1 / 3)


def one_if_negligible(x: Number) -> Number:
    """1 where `x` is negligible, and 0 elsewhere."""
    if isinstance(x, Dual):
        return Dual(one_if_negligible(x.value), torch.zeros_like(x.slope))
    return negligible(x).to(x.dtype)


def inverse(x: Number) -> Number:
    """1 / x, and 0 where x is negligible; gradients stay finite."""
    if isinstance(x, Dual):
        value = inverse(x.value)
        return Dual(value, x.slope * -value.square())
    return x.masked_fill(negligible(x), torch.inf).reciprocal()
