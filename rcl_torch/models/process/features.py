"""The functions of the covariates that the Gaussian process weights."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rcl_torch.linalg.kernels import matern
from rcl_torch.models.parts import Stored
from rcl_torch.models.process.columns import TamedColumns
from rcl_torch.models.process.products import Products
from rcl_torch.models.process.regression import Family


@dataclass(frozen=True)
class Eigenfunctions(Stored):
    """Nyström's features φ(z) = matern(z·scales, points) · projection, the smoothest first.

    With independent standard normal weights, their sum is close to a draw of the process.
    """

    scales: Tensor
    points: Tensor
    projection: Tensor

    def similarities(self, z: Tensor) -> Tensor:
        """The kernel between these rows and the inducing `points`."""
        return matern(z * self.scales, self.points)


@dataclass(frozen=True)
class Features(Stored):
    """φ(x) = (1, each column, the products, each column's splines, the kernel's eigenfunctions).

    Attributes:
        bent, knots, bending: As `Splines.fit` gives them.
        gain: 1 / SD of each of the `products`.
    """

    columns: TamedColumns
    bent: Tensor
    knots: Tensor
    bending: Tensor
    products: Products
    gain: Tensor
    kernel: Eigenfunctions | None = None

    def _plain(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        z, raw = self.columns(x)
        bends, products = corners(z, self.bent, self.knots), self.products(z.T.contiguous())
        return z, bends, torch.cat([bends[:, : 1 + z.shape[1]], raw, products.T * self.gain], 1)

    def __call__(self, x: Tensor) -> Tensor:
        """Raw covariates (N, p) → (N, F)."""
        z, bends, plain = self._plain(x)
        smooth = [self.kernel.similarities(z) @ self.kernel.projection] if self.kernel else []
        return torch.cat([plain, bends @ self.bending, *smooth], 1)

    def times(self, chunks: Sequence[Tensor], weights: Tensor) -> Tensor:
        """φ(x) · `weights` (F, n) for some chunks of rows, without forming splines or φ."""
        first = 1 + self.lines + len(self.products)
        on_plain, on_splines, on_kernel = weights.tensor_split([first, first + len(self.bent)])
        on_bends, totals = self.bending @ on_splines, []
        on_points = self.kernel.projection @ on_kernel if self.kernel else on_kernel
        for x in chunks:
            z, bends, plain = self._plain(x.to(weights.device))
            totals.append(plain @ on_plain + bends @ on_bends)
            if self.kernel:
                totals[-1].addmm_(self.kernel.similarities(z), on_points)
        return torch.cat(totals)

    @property
    def lines(self) -> int:
        """How many features are columns. They follow the constant."""
        p, projected = self.columns.projection.shape
        return projected or p + len(self.columns.heavy)

    def families(self) -> list[Family]:
        """Each column, each product, each column's splines, and the kernel has its own variance.

        At first the lines, the splines and the kernel each get about the noise's variance in all.
        """
        kernel = np.zeros(self.kernel.projection.shape[1] if self.kernel else 0)
        bent = self.bent.cpu().numpy()
        return [
            Family(np.arange(self.lines), 1 / max(self.lines, 1)),
            Family(np.arange(len(self.products)), 1 / 3),
            Family(bent, 1 / 3 / max(len(set(bent)), 1)),
            Family(kernel, 1.0),
        ]


def corners(z: Tensor, bent: Tensor, knots: Tensor) -> Tensor:
    """(1, z, |z − knot|), of which the splines are weighted sums: (N, d) → (N, 1 + d + B)."""
    lines = torch.nn.functional.pad(z, (1, 0), value=1.0)
    return torch.cat([lines, z.index_select(1, bent).sub_(knots).abs_()], 1)


@dataclass(frozen=True)
class Splines:
    """Piecewise linear curves in each column, in the basis of Demmler and Reinsch (1975).

    Attributes:
        total, most_knots, rows_per_knot: Bounds on the knots of all columns, and of each.
    """

    total: int = 400
    most_knots: int = 16
    rows_per_knot: int = 25

    def fit(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For tamed columns (N, d), B knots: halfway between even and quantile spacing.

        Returns:
            bent: Each knot's column, (B,).
            knots: (B,).
            bending: Turns `corners` into each column's curves, (1 + d + B, B). They are orthogonal
                to its line and to one another, and the smoothest come first.
        """
        (rows, d), ordered = z.shape, np.sort(z.T.numpy())
        inner = [own[1:][own[1:] > own[:-1]][:-1] for own in ordered]  # but for the two ends
        curved = max(sum(len(own) > 0 for own in inner), 1)
        each = int(np.clip(min(self.total / curved, rows / self.rows_per_knot), 1, self.most_knots))
        shares = np.arange(1, each + 1) / (each + 1)
        ranked = ordered[:, (shares * (rows - 1)).round().astype(int)]
        knots = [
            (own[0] + shares * (own[-1] - own[0]) + at) / 2 if len(own) > each else own
            for own, at in zip(inner, ranked, strict=True)
        ]
        counts = np.array([*map(len, knots)], int)
        bent, flat = np.repeat(np.arange(d), counts), np.concatenate([[], *knots])
        bending = np.zeros((1 + d + len(bent), len(bent)), np.float32)
        for count in set(counts) - {0}:  # columns with as many knots are solved together
            same = np.flatnonzero(counts == count)
            own = np.flatnonzero(counts[bent] == count).reshape(-1, count)
            sources = np.c_[0 * same, 1 + same, 1 + d + own]
            some = ordered[same][:, np.linspace(0, rows - 1, min(rows, 2048)).astype(int)]
            bending[sources[..., None], own[:, None]] = self._curves(some.astype(float), flat[own])
        return torch.from_numpy(bent), torch.from_numpy(flat).float(), torch.from_numpy(bending)

    def _curves(self, z: np.ndarray, knots: np.ndarray) -> np.ndarray:
        """The principal components of |z − knots| beside a line, as weights on (1, z, |z − knots|).

        They keep their sizes beside the first, so under one prior variance the rough ones shrink
        most. For C columns with K knots each: (C, N), (C, K) → (C, 2 + K, K).
        """
        line, bends = np.stack([np.ones_like(z), z], 1), np.abs(z[:, None] - knots[..., None])
        slopes = np.linalg.pinv(line @ line.swapaxes(1, 2)) @ (line @ bends.swapaxes(1, 2))
        bends -= slopes.swapaxes(1, 2) @ line
        values, vectors = np.linalg.eigh(bends @ bends.swapaxes(1, 2) / z.shape[1])
        vectors /= np.sqrt(values[:, -1:, None].clip(1e-6))
        return np.concatenate([-slopes @ vectors, vectors], 1)[..., ::-1]
