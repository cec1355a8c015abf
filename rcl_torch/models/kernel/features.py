"""The functions of the covariates that the Gaussian process weights, and their groups."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from rcl_torch.models.kernel.inputs import Inputs
from rcl_torch.models.kernel.matern import Eigenfunctions

SPLINES, MOST_KNOTS = 400, 16
DECAY = 0.75
"""At 1, the curves are cubic splines; at 0.5, as rough as a random walk."""

BANDS = (16, 64, 200)
"""A kernel's eigenfunctions get a prior variance in each of these bands of roughness."""

OWN = 200
"""Only so many of them may differ between the arms."""

MOST_PAIRS, FALSE_PAIR = 30, 0.05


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


@dataclass(frozen=True)
class Features:
    """A constant, each column, splines |z − knot|, products of two columns, and eigenfunctions.

    Attributes:
        bent: The column of each of the `knots`.
        bending: Turns (1, z, |z − knot|) into each column's curves: orthogonal to its line and to
            one another, the smoothest first.
        pairs: The columns of each product, (2, K).
    """

    inputs: Inputs
    bent: Tensor
    knots: Tensor
    bending: Tensor
    pairs: Tensor
    kernels: tuple[Eigenfunctions, ...] = ()

    def _plain(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        z, raw = self.inputs(x)
        lines = torch.nn.functional.pad(z, (1, 0), value=1.0)
        corners = z.index_select(1, self.bent).sub_(self.knots).abs_()
        products = z.index_select(1, self.pairs[0]) * z.index_select(1, self.pairs[1])
        return z, torch.cat([lines, corners], 1), torch.cat([lines, raw, products], 1)

    def __call__(self, x: Tensor) -> Tensor:
        """Raw covariates (N, p) → (N, F)."""
        z, corners, plain = self._plain(x)
        return torch.cat(
            [
                plain,
                corners @ self.bending,
                *(k.similarities(z) @ k.projection for k in self.kernels),
            ],
            1,
        )

    def times(self, x: Tensor, weights: Tensor) -> Tensor:
        """The features times `weights` (F, n), without forming the eigenfunctions."""
        z, corners, plain = self._plain(x)
        parts = weights.split(
            [plain.shape[1], len(self.bent), *(k.projection.shape[1] for k in self.kernels)]
        )
        total = plain @ parts[0] + corners @ (self.bending @ parts[1])
        for kernel, part in zip(self.kernels, parts[2:], strict=True):
            total.addmm_(kernel.similarities(z), kernel.projection @ part)
        return total

    def layout(self) -> Layout:
        d, components = self.inputs.projection.shape
        lines = components or d + len(self.inputs.heavy)
        pairs = self.pairs.shape[1]
        families = [
            (np.zeros(1), 1.0),
            (np.arange(lines), 0.3 / max(lines, 1)),
            (np.arange(pairs), 0.01),
            (self.bent.cpu().numpy(), 0.1 / max(len(self.bent.unique()), 1)),
        ]
        own = [np.ones(1 + lines + len(self.bent) + pairs, bool)]
        for kernel in self.kernels:
            order = np.arange(kernel.projection.shape[1])
            families.append((np.searchsorted(BANDS, order, side="right"), 0.3))
            own.append(order < OWN)
        group: list[np.ndarray] = []
        family: list[int] = []
        start: list[float] = []
        for labels, variance in families:
            distinct, codes = np.unique(labels, return_inverse=True)
            group.append(codes + len(family))
            family += [len(family)] * len(distinct)
            start += [variance] * len(distinct)
        parts = np.concatenate(group), family, start, np.flatnonzero(np.concatenate(own))
        return Layout(*(torch.from_numpy(np.asarray(part)) for part in parts))

    def to(self, device: torch.device) -> "Features":
        return self.from_arrays(self.arrays(), device)

    def arrays(self) -> dict[str, Any]:
        """The state, for a saved study."""

        def plain(owner: object) -> dict[str, np.ndarray]:
            return {k: v.cpu().numpy() for k, v in vars(owner).items() if isinstance(v, Tensor)}

        return {
            "own": plain(self),
            "inputs": plain(self.inputs),
            "kernels": [*map(plain, self.kernels)],
        }

    @classmethod
    def from_arrays(cls, state: dict[str, Any], device: torch.device) -> "Features":
        def tensors(arrays: dict[str, np.ndarray]) -> dict[str, Tensor]:
            return {name: torch.tensor(values).to(device) for name, values in arrays.items()}

        kernels = tuple(Eigenfunctions(**tensors(kernel)) for kernel in state["kernels"])
        return cls(Inputs(**tensors(state["inputs"])), **tensors(state["own"]), kernels=kernels)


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
    return torch.tensor(bent, dtype=torch.long), torch.tensor(knots), torch.from_numpy(bending)


def _curves(z: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The principal components of |z − knots| beside a line, as weights on (1, z, |z − knots|)."""
    line, corners = np.c_[np.ones(len(z)), z], np.abs(z[:, None] - knots)
    slopes = np.linalg.lstsq(line.T @ line, line.T @ corners, rcond=None)[0]
    corners -= line @ slopes
    values, vectors = np.linalg.eigh(corners.T @ corners / len(z))
    values = np.maximum(values, max(1e-7 * values[-1], 1e-6))
    vectors *= (values / values[-1]) ** (DECAY / 2) / np.sqrt(values)
    return np.r_[-slopes @ vectors, vectors][:, ::-1]


def find_pairs(z: Tensor, residual: Tensor) -> Tensor:
    """The products of two columns that explain the residuals beyond chance, found one by one."""
    d, found = z.shape[1], []
    least = -ndtri(FALSE_PAIR / max(d * (d - 1), 1))
    squares, residual = z.square(), residual - residual.mean()
    for _ in range(MOST_PAIRS if d > 1 else 0):
        terms = z * residual[:, None]
        noise = (terms.square().T @ squares).maximum(squares.T @ squares * residual.var() / 2)
        strength = ((terms.T @ z).abs() / noise.sqrt().clamp(min=1e-10)).triu(1)
        best, place = strength.flatten().max(0)
        if not best > least:
            break
        found.append(divmod(int(place), d))
        product = z[:, found[-1][0]] * z[:, found[-1][1]]
        product -= product.mean()
        residual = residual - product * (product @ residual) / (product @ product)
    return torch.tensor(sorted(set(found)), dtype=torch.long).reshape(-1, 2).T.contiguous()
