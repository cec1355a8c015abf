"""One estimate from several imputations of a table, by Rubin's rules."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from rcl_torch.estimators.counts import Counts
from rcl_torch.estimators.estimate import Estimate
from rcl_torch.estimators.predictions import Predictions
from rcl_torch.estimators.ratio import Ratio
from rcl_torch.estimators.spec import RCLSpec


@dataclass(frozen=True)
class Imputed(Predictions):
    """Predictions of m stacked imputations. Each is estimated alone, and the results are pooled:

        θ = mean θ_k,    covariance = mean U_k + (1 + 1/m) B

    where U_k is a copy's own covariance, and B that of the θ_k (Rubin 1987).

    Attributes:
        copy: Each row's imputation, (N,).
        clustered: Whether `clusters` are the study's. If not they mark the copies of one row, so
            that sums of the influence do not take those as independent.
    """

    copy: Tensor | None = None
    clustered: bool = False

    @cached_property
    def members(self) -> list[np.ndarray]:
        """The positions of each copy's rows."""
        assert self.copy is not None
        return [np.flatnonzero(self.copy.numpy() == k) for k in self.copy.unique().tolist()]

    def one_copy(self, k: int) -> Self:
        """The k-th imputation, as a table of its own."""
        own = self.subset(self.members[k])
        return replace(own, clusters=own.clusters if self.clustered else None)  # type: ignore[return-value]

    @cached_property
    def counts(self) -> np.ndarray:
        """Each arm's rows in one copy, on average."""
        stacked = vars(Predictions)["counts"].func(self)
        return np.rint(stacked / len(self.members)).astype(np.int64)

    def estimate(
        self, spec: RCLSpec | str, seed: int = 0, fitted: bool = True, with_weights: bool = False
    ) -> tuple[Estimate, list[str]]:
        """The pooled estimate. Its weights and influence have a row for each row of the stack."""
        if len(self.members) == 1:
            return super().estimate(spec, seed, fitted, with_weights)
        copies = map(self.one_copy, range(len(self.members)))
        found = [own.estimate(spec, seed, fitted, with_weights) for own in copies]
        notes = list(dict.fromkeys(note for _, own in found for note in own))
        order = torch.from_numpy(np.concatenate(self.members).argsort())
        return pooled([estimate for estimate, _ in found], order), notes[:1]


@dataclass(frozen=True)
class ImputedRatio(Imputed, Ratio):
    """Each imputation's ratio, pooled."""


def pooled(parts: Sequence[Estimate], order: Tensor) -> Estimate:
    """Rubin's rules. `order` puts the parts' rows, joined end to end, in the stack's order."""
    m, means = len(parts), torch.stack([part.means for part in parts])
    between = (1 + 1 / m) * means.T.cov()
    total = torch.stack([part.covariance for part in parts]).mean(0) + between

    def joined(values: list[Tensor | None], scale: float) -> Tensor | None:
        known = [value for value in values if value is not None]
        return torch.cat(known)[order] * scale if len(known) == m else None

    counts = None
    if own := [part.counts for part in parts if part.counts is not None]:
        shared = {
            name: torch.stack([getattr(one, name) for one in own]).all(0)
            for name in ("no_events", "only_events")
        }
        given: dict[str, Any] = vars(own[0]) | shared
        counts = _PooledCounts(**given, between=between, total=total, copies=m)
    return Estimate(
        means.mean(0),
        total,
        weights=joined([part.weights for part in parts], 1),
        influence=joined([part.influence for part in parts], 1 / m),
        among=tuple(pooled(one, order) for one in zip(*(p.among for p in parts), strict=True)),
        counts=counts,
    )


@dataclass(frozen=True, kw_only=True)
class _PooledCounts(Counts):
    """One copy's counts, with the freedom that the imputations' own spread takes away."""

    between: Tensor
    total: Tensor
    copies: int

    def freedom(self, i: list[int], j: list[int]) -> tuple[Tensor, Tensor]:
        """Barnard and Rubin's (1999), from a complete table's ν and the share λ due to imputation.

        1 / df = λ² / (m − 1) + (ν + 3) / ((ν + 1) ν (1 − λ))
        """
        complete, inflation = super().freedom(i, j)
        differ = torch.tensor([a != b for a, b in zip(i, j, strict=True)], device=complete.device)
        between, total = (
            c[i, i] + differ * (c[j, j] - 2 * c[i, j]) for c in (self.between, self.total)
        )
        share = (between / total).nan_to_num(0).clamp(0, 1 - 1e-9)
        observed = complete * (1 - 2 / (complete + 3)) * (1 - share)
        df = 1 / (share.square() / (self.copies - 1) + 1 / observed)
        return df.clamp(min=1), inflation * (1 - share) + share
