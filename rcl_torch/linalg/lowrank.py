"""A few features that stand for a kernel, or for many columns."""

import numpy as np
import torch
from torch import Tensor

_LEAST_EIGENVALUE = 2e-4  # of a kernel with a diagonal of 1: float32 resolves no less


def nystrom(kernel: Tensor, most: int) -> Tensor:
    """The projection P = U Λ^(−1/2), (M, K ≤ most), from the `kernel` U Λ Uᵀ among M inducing rows.

    The features φ(z) = k(z, inducing rows) P have φ(a)·φ(b) ≈ k(a, b) (Williams and Seeger 2001).
    They are the kernel's eigenfunctions, the smoothest first, each at its own scale.
    """
    values, vectors = torch.linalg.eigh(kernel)
    count = min(int((values > _LEAST_EIGENVALUE).sum()), most)
    return vectors.flip(1)[:, :count] / values.flip(0)[:count].sqrt()


def principal_axes(z: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """An orthonormal basis, (d, count), for about the leading right singular vectors of z (N, d).

    Three subspace iterations from a random start (Halko, Martinsson and Tropp 2011, 4.4).
    """
    basis = torch.from_numpy(rng.standard_normal((z.shape[1], count))).to(z)
    for _ in range(3):
        basis = torch.linalg.qr(z.T @ (z @ basis)).Q
    return basis
