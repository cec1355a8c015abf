"""From an `Estimate` to tables in the user's words."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.estimators.estimate import Estimate
from rcl_torch.estimators.factorial import term_inference, terms_of


@dataclass(frozen=True)
class Tabulator:
    """Makes tables for the arms `arms`, control first, with intervals at `level`.

    With `factors`, as a design has them, the effects are main effects and interactions.
    """

    arms: Sequence[Any]
    level: float
    simultaneous: bool
    factors: dict[str, list[Any]] = field(default_factory=dict)

    @property
    def cells(self) -> "Tabulator":
        """One that compares the arms themselves, even in a factorial design."""
        return replace(self, factors={})

    def pairs(self, every: bool = False) -> list[tuple[int, int]]:
        """Each arm against the control, or against every arm before it."""
        n = len(self.arms)
        return [(i, j) for j in range(n if every else 1) for i in range(j + 1, n)]

    def effects(
        self,
        estimate: Estimate,
        truth: Estimate | None = None,
        *,
        every_pair: bool = False,
        scale: str = "difference",
        tables: int = 1,
    ) -> pd.DataFrame:
        """One row for each pair of arms, beside that of the true arm means where they are known.

        Simultaneous intervals hold over this many such `tables`, by Bonferroni's bound.
        """
        if self.factors and scale == "difference" and not every_pair:
            return self._terms(estimate, truth, tables)
        pairs = self.pairs(every_pair)

        def over_pairs(method: Any) -> np.ndarray:
            return np.array([method(i, j, scale=scale) for i, j in pairs], dtype=float)

        if self.simultaneous:
            level = 1 - (1 - self.level) / tables
            low, high = np.array(estimate.joint_intervals(pairs, level, scale=scale))
        else:
            low, high = np.array(estimate.intervals(pairs, self.level, scale=scale))
        columns = {
            "treatment": [self.arms[i] for i, _ in pairs],
            "control": [self.arms[j] for _, j in pairs],
            "estimate": over_pairs(estimate.ate),
            "std_error": over_pairs(estimate.std_error),
            "ci_low": low,
            "ci_high": high,
            "p_value": estimate.p_values(pairs, scale=scale).numpy(),
        }
        if truth is not None:
            columns["true_effect"] = over_pairs(truth.ate)
        return pd.DataFrame(columns)

    def _terms(self, estimate: Estimate, truth: Estimate | None, tables: int) -> pd.DataFrame:
        terms = terms_of(self.factors)
        level = 1 - (1 - self.level) / (tables * len(terms) if self.simultaneous else 1)
        labels = {key: [getattr(term, key) for term in terms] for key in ("treatment", "control")}
        table = pd.DataFrame(labels | term_inference(estimate, terms, level))
        if truth is not None:
            table["true_effect"] = [term.coefficients @ truth.means.numpy() for term in terms]
        return table.assign(term=[term.name for term in terms])

    def means(self, estimate: Estimate, counts: np.ndarray) -> pd.DataFrame:
        """Each arm's mean potential outcome."""
        mean, error = estimate.means.numpy(), estimate.covariance.diagonal().sqrt().numpy()
        low, high = np.array(estimate.mean_intervals(self.level))
        return pd.DataFrame(
            {
                "arm": self.arms,
                "rows": counts,
                "estimate": mean,
                "std_error": error,
                "ci_low": low,
                "ci_high": high,
            }
        )
