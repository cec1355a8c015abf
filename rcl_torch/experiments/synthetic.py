"""Data that resemble a real table, with known effects (after Athey, Imbens, Metzger and Munro).

One WGAN learns the covariates given the treatment, and another the outcome given both. They work
on normal scores, Φ⁻¹(rank), and a generated score stands for the real value nearest to it. So a
column keeps its support, be it binary, bounded, whole-numbered, categorical or partly missing.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.special import ndtri
from scipy.stats import rankdata

from rcl_torch.experiments.wgan import train_wgan
from rcl_torch.models.learner import Progress, stage
from rcl_torch.tables.sample import Sample

DRAWS = 64
"""The draws of a row's outcome that are averaged into its expectation."""


class NormalScores:
    """Variables as standard normal scores, and back. A variable is a block of columns, (N, k).

    Attributes:
        tied: (N, variables), equal for equal values: it tells no more than the values do.
        spread: The same with ties spread out at random, so that a generator can match them. Gaps
            stay between unequal values, or the critic would not see where a 0 turns into a 1.
    """

    def __init__(self, blocks: Sequence[np.ndarray], rng: np.random.Generator) -> None:
        filled = (np.where(np.isnan(block), -np.inf, block) for block in blocks)
        codes = np.column_stack([np.unique(b, axis=0, return_inverse=True)[1] for b in filled])
        self._blocks = blocks
        self._order = torch.tensor(np.argsort(codes + rng.random(codes.shape), axis=0))
        self.tied = _scores(rankdata(codes, axis=0) - 1)
        self.spread = self.tied.lerp(_scores(self._order.argsort(dim=0).numpy()), 0.3)
        ascending = self.spread.gather(0, self._order)
        self._borders = ((ascending[1:] + ascending[:-1]) / 2).T.contiguous()

    def nearest(self, scores: torch.Tensor) -> tuple[np.ndarray, torch.Tensor]:
        """The real values that `scores` (M, variables) stand for, and their tied scores."""
        rows = self._order.gather(0, torch.searchsorted(self._borders, scores.T.contiguous()).T)
        values = [block[own] for block, own in zip(self._blocks, rows.numpy().T, strict=True)]
        return np.hstack(values), self.tied.gather(0, rows)


def _scores(ranks: np.ndarray) -> torch.Tensor:
    return torch.tensor(ndtri((ranks + 0.5) / len(ranks)), dtype=torch.float32)


def imitate(
    real: Sample,
    variables: Sequence[slice],
    rows: int,
    steps: int,
    seed: int,
    progress: Progress | None = None,
) -> tuple[Sample, np.ndarray]:
    """Generated rows, and each one's expected outcome under each arm, (rows, n).

    Args:
        variables: The columns of `real.x` that belong to each covariate, in order.
        steps: Generator steps for each of the two WGANs.
    """
    rng, stream = np.random.default_rng(seed), torch.Generator().manual_seed(seed)
    x = NormalScores([real.x[:, columns] for columns in variables], rng)
    y = NormalScores([real.outcome[:, None]], rng)
    arms = torch.eye(real.n_arms)
    given = arms[torch.tensor(real.treatment)]
    draw_x = train_wgan(x.spread, given, steps, stream, stage(progress, 0, 2))
    both = torch.cat([x.tied, given], 1)
    draw_y = train_wgan(y.spread, both, steps, stream, stage(progress, 1, 2))

    treatment = rng.choice(real.treatment, rows)
    # Outcomes are drawn given the tied scores, so that they depend on nothing that is not observed.
    covariates, seen = x.nearest(draw_x(arms[treatment], stream))

    def outcomes(arm: torch.Tensor) -> np.ndarray:
        return y.nearest(draw_y(torch.cat([seen, arm.expand(rows, -1)], 1), stream))[0][:, 0]

    expected = np.column_stack([sum(outcomes(arm) / DRAWS for _ in range(DRAWS)) for arm in arms])
    outcome = outcomes(arms[treatment])
    return replace(real, x=covariates, treatment=treatment, outcome=outcome), expected
