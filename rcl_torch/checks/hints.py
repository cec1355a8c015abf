"""Covariates that may have been measured after the treatment, and so hide its effect.

No table shows what was measured when, but it gives hints. A result of the outcome differs between
the arms only as far as the outcome does. A baseline measurement does not differ between randomised
arms, and between others it differs even among rows with the same outcome. Everything here is least
squares on a part of the table: no model is fitted again.
"""

from dataclasses import dataclass

from rcl_torch.checks.mediators import Suspects, find_suspects
from rcl_torch.tables.design import Design
from rcl_torch.tables.screen import CLEAR, Likeness, Screen

EXACT, EXACT_BINARY = 0.999, 0.95
"""The R² with the outcome's ranks of a copy in other units, even where the arms do not differ."""

NEAR, NEAR_BINARY = 0.97, 0.88
"""The R² of a near copy. An earlier measurement of the outcome may well reach 0.9."""

SIMILAR = 0.8
"""The R² of a column that is worth naming, if it differs between arms as the outcome does."""


@dataclass(frozen=True)
class Hints:
    """What a study's covariates show of when they were measured.

    Attributes:
        copies: Those that all but copy the outcome, or else the later parts of the `formula`.
        formula: Those from which the outcome can be computed, where none copies it alone.
        similar: Those that are near the outcome, and differ between arms only as that does.
    """

    screen: Screen
    likeness: dict[str, Likeness]
    copies: list[str]
    formula: list[str]
    similar: list[str]
    suspects: Suspects

    @classmethod
    def of(cls, design: Design) -> "Hints":
        """Look at a design that has covariates."""
        screen = Screen(design)
        likeness = {name: screen.likeness(name) for name in screen.blocks}
        exact, near = (EXACT_BINARY, NEAR_BINARY) if design.sample.binary else (EXACT, NEAR)
        copies = [
            name
            for name, own in likeness.items()
            if (own.rank_share >= exact and own.own_gap < CLEAR) or _follows_outcome(own, near)
        ]
        slopes = {} if copies else screen.formula()
        # A change is the later value less the earlier one.
        copies = copies or [name for name in slopes if slopes[name] > 0] or list(slopes)
        similar = [name for name, own in likeness.items() if _follows_outcome(own, SIMILAR)]
        suspects = find_suspects(design, screen, copies, similar)
        return cls(screen, likeness, copies, list(slopes), similar, suspects)


def _follows_outcome(found: Likeness, least: float) -> bool:
    """Whether a covariate is close to the outcome, and differs between arms only as that does."""
    close = max(found.share, found.rank_share) >= least
    return close and found.gap > CLEAR and found.own_gap < min(CLEAR, found.gap / 2)
