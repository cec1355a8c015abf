"""The leading eigenvectors of a Gram matrix, with a gradient that survives equal eigenvalues."""

from typing import Any

import torch
from torch import Tensor


def leading(matrix: Tensor, most: int, least: float = 1e-6) -> tuple[Tensor, Tensor]:
    """The largest eigenvalues (K,), in falling order, and their vectors (F, K), of (F, F).

    At most `most` are kept, and none below `least` times the largest, where rounding takes over.
    """
    if not len(matrix):
        return matrix.diagonal(), matrix
    values, vectors = _Eigh.apply(matrix)
    count = min(most, int((values > (least * values[-1]).clamp(min=1e-20)).sum()))
    return values.flip(0)[:count], vectors.flip(1)[:, :count]


class _Eigh(torch.autograd.Function):
    """`torch.linalg.eigh`, whose own gradient divides by the gaps between eigenvalues.

    Here a gap within rounding of 0 contributes nothing. That is right for any function that does
    not depend on the basis chosen for an eigenspace.
    """

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> tuple[Tensor, Tensor]:
        on = "cpu" if matrix.device.type == "mps" else matrix.device  # MPS has no eigh
        values, vectors = (part.to(matrix.device) for part in torch.linalg.eigh(matrix.to(on)))
        ctx.save_for_backward(values, vectors)
        return values, vectors

    @staticmethod
    def backward(ctx: Any, of_values: Tensor, of_vectors: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        gaps = values - values[:, None]
        rounding = torch.finfo(values.dtype).eps * values.abs().max() + 1e-18
        inner = (vectors.T @ of_vectors) * gaps / (gaps.square() + rounding.square())
        gradient = vectors @ (inner + of_values.diag()) @ vectors.T
        return (gradient + gradient.T) / 2
