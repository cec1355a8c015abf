"""Sums of products, a Cholesky factorisation that cannot fail, and the one ridge solver."""

import torch
from torch import Tensor

from rcl_torch.linalg.scaling import standardise

_STRIP = 128
_BLOCK = 1024
"""Rows that are summed in their own precision. The rounding of a float32 sum of equal terms, such
as a dummy's, grows in proportion to their number; this many keep it within 2e-5."""


def gram(z: Tensor, solver: torch.device | str | None = None) -> Tensor:
    """zᵀz in float64, (F, F), from z (N, F), at the speed of z's own precision.

    Args:
        solver: The device of the result, where that of z has no float64.
    """
    size, place = z.shape[1], solver or z.device
    total = torch.zeros(size, size, dtype=torch.float64, device=place)
    for start in range(0, size, _STRIP):  # torch has no symmetric product, which skips a triangle
        strip, end = slice(start, start + _STRIP), start + _STRIP
        for block in z.split(_BLOCK):
            total[strip, :end] += (block[:, strip].T @ block[:, :end]).to(place)
        total[:start, strip] = total[strip, :start].T
    return total


def cholesky(matrix: Tensor) -> Tensor:
    """A lower triangular L with L Lᵀ = A + ε diag(A), for symmetric matrices A, (..., F, F).

    ε is 0 wherever A can be factorised. Copied or nested columns make a Gram matrix singular, and
    rounding then makes it indefinite; such a matrix gets the least ε of 1e-8 (in float32, 1e-6),
    1e-7, … that serves. As ε is relative, the columns' units do not matter. A matrix that is not
    finite gives NaN. Gradients flow, and the device is read once for each ε.
    """
    root, failed = torch.linalg.cholesky_ex(matrix)
    if matrix.is_meta or not failed.any():
        return root
    with torch.no_grad():
        jitter = _jitter(matrix, failed > 0)
    root, failed = torch.linalg.cholesky_ex(matrix + jitter.diag_embed())
    return root.masked_fill(failed[..., None, None] > 0, torch.nan)


def _jitter(matrix: Tensor, failed: Tensor) -> Tensor:
    """What to add to each diagonal, (..., F)."""
    size = matrix.diagonal(dim1=-2, dim2=-1).abs()
    size = torch.where(size > 0, size, 1)  # a column of zeros has no scale of its own
    jitter = torch.zeros_like(size)
    for power in range(-8 if matrix.dtype == torch.float64 else -6, 1):
        jitter = torch.where(failed[..., None], 10.0**power * size, jitter)
        failed = torch.linalg.cholesky_ex(matrix + jitter.diag_embed()).info > 0
        if not failed.any():
            return jitter
    # No Gram matrix gets here. A dominant diagonal makes any other definite (Gershgorin).
    return torch.where(failed[..., None], 2 * matrix.abs().sum(-1) + size, jitter)


class Ridge:
    """The normal equations (G + diag λ) w = b of a ridge regression, factorised once as L Lᵀ.

    Leading dimensions are a batch. `cholesky` says what becomes of a singular system.

    Args:
        gram: G = Zᵀ W Z, (..., F, F).
        penalty: λ, one number or one for each weight, (..., F). For a Bayesian regression it is
            the noise's variance over the weight's prior variance.
    """

    def __init__(self, gram: Tensor, penalty: Tensor | float = 0.0) -> None:
        if isinstance(penalty, Tensor) and penalty.ndim > 1:
            gram = gram.expand(torch.broadcast_shapes(gram.shape, penalty[..., None].shape))
        matrix = gram.clone()
        matrix.diagonal(dim1=-2, dim2=-1).add_(penalty)
        self.root = cholesky(matrix.mT)  # LAPACK's own layout, which saves a copy

    def whiten(self, sides: Tensor) -> Tensor:
        """L⁻¹ b, (..., F, K). Its squares add up to bᵀ (G + diag λ)⁻¹ b."""
        return torch.linalg.solve_triangular(self.root, sides, upper=False)

    def unwhiten(self, whitened: Tensor) -> Tensor:
        """L⁻ᵀ v, (..., F, K): the second half of `solve`."""
        return torch.linalg.solve_triangular(self.root.mT, whitened, upper=True)

    def solve(self, sides: Tensor) -> Tensor:
        """The weights w, (..., F, K), for K outcomes with the sums b = Zᵀ W y, (..., F, K)."""
        return self.unwhiten(self.whiten(sides))

    def whitening(self, dtype: torch.dtype | None = None) -> Tensor:
        """L⁻¹, (..., F, F). Each strip of it starts at the diagonal, which saves half the time."""
        root = self.root.to(dtype or self.root.dtype)
        inverse, size = torch.zeros_like(root), root.shape[-1]
        for start in range(0, size, _STRIP):
            eye = torch.eye(
                size - start, min(size - start, _STRIP), dtype=root.dtype, device=root.device
            )
            strip = torch.linalg.solve_triangular(root[..., start:, start:], eye, upper=False)
            inverse[..., start:, start : start + _STRIP] = strip
        return inverse

    def inverse(self) -> Tensor:
        """(G + diag λ)⁻¹, (..., F, F)."""
        if self.root.device.type != "mps":  # which lacks this kernel
            return torch.cholesky_inverse(self.root).mT
        half = self.whitening()
        return half.mT @ half


def span_of(columns: Tensor) -> Tensor:
    """An orthonormal basis of these columns and a constant, (N, C + 1)."""
    columns = torch.nn.functional.pad(standardise(columns), (0, 1), value=1.0)
    return Ridge(columns.T @ columns, 1e-6).whiten(columns.T).T


def without(values: Tensor, span: Tensor) -> Tensor:
    """The residuals of these columns' regression on a `span_of` others."""
    span = span.to(values.dtype)
    return values.addmm(span, span.T @ values, alpha=-1)
