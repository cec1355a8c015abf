"""The functions of the covariates that the Gaussian process weights, and their groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rcl_torch.models.kernel.inputs import Inputs
from rcl_torch.models.kernel.matern import Eigenfunctions
from rcl_torch.models.kernel.products import Products

SPLINES, MOST_KNOTS = 400, 16
DECAY = 0.75
"""At 1, the curves are cubic splines; at 0.5, as rough as a random walk."""

BANDS = (16, 64, 200)
"""A kernel's eigenfunctions get a prior variance in each of these bands of roughness."""

OWN = 200
"""Only so many of them may differ between the arms."""


class Layout(NamedTuple):
    """Features of one group share a prior variance, and groups of one family have similar ones.

    Attributes:
        group: Of each feature, (F,).
        family: The first group of each group's family, (G,). That of the columns is 1.
        start: A first guess of each group's variance, (G,).
        own: The features whose weights may differ between the arms. The constant comes first.
    """

    group: Tensor
    family: Tensor
    start: Tensor
    own: Tensor

    @classmethod
    def of(cls, families: Sequence[tuple[np.ndarray, float]], own: np.ndarray) -> "Layout":
        """A constant, and then families: their features' labels, and a variance to start from.

        Features with one label form a group. `own` marks features, but for the constant.
        """
        group, family, start = [np.zeros(1, int)], [0], [1.0]
        for labels, variance in families:
            distinct, codes = np.unique(labels, return_inverse=True)
            group.append(codes + len(family))
            family += [len(family)] * len(distinct)
            start += [variance] * len(distinct)
        parts = np.concatenate(group), family, start, np.flatnonzero(np.r_[True, own])
        return cls(*(torch.from_numpy(np.asarray(part)) for part in parts))

    def to(self, device: torch.device | str) -> "Layout":
        return Layout(*(part.to(device) for part in self))


@dataclass(frozen=True)
class Features:
    """A constant, each column, the products, splines |z − knot|, and the kernel's eigenfunctions.

    Attributes:
        bent: The column of each of the `knots`.
        bending: Turns (1, z, |z − knot|) into each column's curves: orthogonal to its line and to
            one another, the smoothest first.
        gain: 1 / SD of each of the `products`.
    """

    inputs: Inputs
    bent: Tensor
    knots: Tensor
    bending: Tensor
    products: Products
    gain: Tensor
    kernel: Eigenfunctions | None = None

    def _plain(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        z, raw = self.inputs(x)
        bends = corners(z, self.bent, self.knots)
        plain = bends[:, : 1 + z.shape[1]], raw, self.products(z) * self.gain
        return z, bends, torch.cat(plain, 1)

    def __call__(self, x: Tensor) -> Tensor:
        """Raw covariates (N, p) → (N, F)."""
        z, bends, plain = self._plain(x)
        smooth = [self.kernel.similarities(z) @ self.kernel.projection] if self.kernel else []
        return torch.cat([plain, bends @ self.bending, *smooth], 1)

    def times(self, x: Tensor, weights: Tensor) -> Tensor:
        """The features times `weights` (F, n), without forming the eigenfunctions."""
        z, bends, plain = self._plain(x)
        parts = weights.tensor_split([plain.shape[1], plain.shape[1] + len(self.bent)])
        total = plain @ parts[0] + bends @ (self.bending @ parts[1])
        if self.kernel:
            total.addmm_(self.kernel.similarities(z), self.kernel.projection @ parts[2])
        return total

    @property
    def _lines(self) -> int:
        d, components = self.inputs.projection.shape
        return components or d + len(self.inputs.heavy)

    def layout(self) -> Layout:
        lines = self._lines
        order = np.arange(self.kernel.projection.shape[1] if self.kernel else 0)
        families = [
            (np.arange(lines), 0.3 / max(lines, 1)),
            (np.arange(len(self.products)), 0.1),
            (self.bent.cpu().numpy(), 0.1 / max(len(self.bent.unique()), 1)),
            (np.searchsorted(BANDS, order, side="right"), 0.3),
        ]
        plain = np.ones(lines + len(self.products) + len(self.bent), bool)
        return Layout.of(families, np.r_[plain, order < OWN])

    def using(self, products: Sequence[bool]) -> Tensor:
        """Marks every feature but the products that are false here, (F,)."""
        usable, first = torch.ones(len(self.layout().group), dtype=torch.bool), 1 + self._lines
        usable[first : first + len(products)] = torch.tensor(products, dtype=torch.bool)
        return usable

    def to(self, device: torch.device) -> "Features":
        return self.from_arrays(self.arrays(), device)

    def arrays(self) -> dict[str, Any]:
        """The state, for a saved study."""

        def plain(owner: object) -> dict[str, np.ndarray]:
            return {k: v.cpu().numpy() for k, v in vars(owner).items() if isinstance(v, Tensor)}

        return {
            "own": plain(self),
            "inputs": plain(self.inputs),
            "products": plain(self.products),
            "kernel": self.kernel and plain(self.kernel),
        }

    @classmethod
    def from_arrays(cls, state: dict[str, Any], device: torch.device) -> "Features":
        def tensors(arrays: dict[str, np.ndarray]) -> dict[str, Tensor]:
            return {name: torch.tensor(values).to(device) for name, values in arrays.items()}

        kernel = state["kernel"] and Eigenfunctions(**tensors(state["kernel"]))
        inputs, products = (
            Inputs(**tensors(state["inputs"])),
            Products(**tensors(state["products"])),
        )
        return cls(inputs, **tensors(state["own"]), products=products, kernel=kernel)


def corners(z: Tensor, bent: Tensor, knots: Tensor) -> Tensor:
    """(1, z, |z − knot|), of which the splines are weighted sums."""
    lines = torch.nn.functional.pad(z, (1, 0), value=1.0)
    return torch.cat([lines, z.index_select(1, bent).sub_(knots).abs_()], 1)


def splines(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`bent`, `knots` and `bending`. Knots lie halfway between even and quantile spacing."""
    columns = [np.unique(column) for column in z.T.numpy()]
    curved = [j for j, values in enumerate(columns) if len(values) > 2]
    each = int(np.clip(min(SPLINES / max(len(curved), 1), len(z) / 25), 1, MOST_KNOTS))
    bent: list[int] = []
    knots: list[float] = []
    blocks = []
    for j in curved:
        inner, shares = columns[j][1:-1], (np.arange(each) + 1) / (each + 1)
        if len(inner) > each:
            even = inner[0] + shares * (inner[-1] - inner[0])
            inner = (even + np.quantile(z[:, j].numpy(), shares)) / 2
        bent += [j] * len(inner)
        knots += inner.tolist()
        blocks.append(_curves(z[:, j].double().numpy(), inner))
    bending, at = np.zeros((1 + z.shape[1] + len(bent), len(bent)), np.float32), 0
    for j, block in zip(curved, blocks, strict=True):
        own = at + np.arange(block.shape[1])
        bending[np.ix_(np.r_[0, 1 + j, 1 + z.shape[1] + own], own)] = block
        at += len(own)
    return (
        torch.tensor(bent, dtype=torch.long),
        torch.tensor(knots).float(),
        torch.from_numpy(bending),
    )


def _curves(z: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The principal components of |z − knots| beside a line, as weights on (1, z, |z − knots|)."""
    line, bends = np.c_[np.ones(len(z)), z], np.abs(z[:, None] - knots)
    slopes = np.linalg.lstsq(line.T @ line, line.T @ bends, rcond=None)[0]
    bends -= line @ slopes
    values, vectors = np.linalg.eigh(bends.T @ bends / len(z))
    values = np.maximum(values, max(1e-7 * values[-1], 1e-6))
    vectors *= (values / values[-1]) ** (DECAY / 2) / np.sqrt(values)
    return np.r_[-slopes @ vectors, vectors][:, ::-1]
