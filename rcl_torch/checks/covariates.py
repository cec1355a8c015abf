"""Covariates that may have been measured after the treatment, and so hide its effect.

No table shows what was measured when, but it gives hints. A result of the outcome differs between
the arms only as far as the outcome does. A baseline measurement does not differ between randomised
arms, and between others it differs even among rows with the same outcome. Everything here is least
squares on a part of the table: no model is fitted again.
"""

import math
import re
from collections.abc import Iterator

from rcl_torch.checks.evidence import Evidence
from rcl_torch.checks.findings import Finding, declare
from rcl_torch.tables.columns.quality import words_of
from rcl_torch.tables.design import Design
from rcl_torch.tables.reading.cells import listing, setting
from rcl_torch.tables.screen import CLEAR, Likeness, Move, Screen
from rcl_torch.text import counted, percent

EXACT, EXACT_BINARY = 0.999, 0.95
"""The R² with the outcome's ranks of a copy in other units, even where the arms do not differ."""

NEAR, NEAR_BINARY = 0.97, 0.88
"""The R² of a near copy. An earlier measurement of the outcome may well reach 0.9."""

SIMILAR = 0.8
"""The R² of a column that is worth naming, if it differs between arms as the outcome does."""

_LATER = re.compile(r"\b(follow ?up|fu|post(?! ?code)|after|later|final|end ?line)\d*\b")

_OUTCOME_COPY = declare(
    "outcome_copy",
    "alarm",
    meaning="A covariate all but copies the outcome, or several add up to it.",
    remedy="Unless it was measured before the treatment, paste the `exclude` that the message "
    "gives.",
)
_DEFAULT_COVARIATES = declare(
    "default_covariates",
    "warning",
    meaning="You did not name the covariates, so every other usable column is adjusted for.",
    remedy="Check that each precedes the treatment, and name them.",
)


def later_measurements(evidence: Evidence) -> Iterator[Finding]:
    """An alarm for near copies of the outcome, and a warning if nobody chose the covariates."""
    design = evidence.design
    if not design.encoder.codings:
        return
    screen = Screen(design)
    likeness = {name: screen.likeness(name) for name in screen.blocks}
    exact, near = (EXACT_BINARY, NEAR_BINARY) if design.sample.binary else (EXACT, NEAR)
    copies = [
        name
        for name, found in likeness.items()
        if (found.rank_share >= exact and found.own_gap < CLEAR) or _follows_outcome(found, near)
    ]
    if copies:
        yield _OUTCOME_COPY(_copy_message(design, copies, likeness))
    elif slopes := screen.formula():
        # A change is the later value less the earlier one.
        copies = [name for name in slopes if slopes[name] > 0] or list(slopes)
        yield _OUTCOME_COPY(_formula_message(design, list(slopes), copies))
    if design.default_covariates:
        similar = [name for name in likeness if _follows_outcome(likeness[name], SIMILAR)]
        later = [
            name
            for name in design.encoder.covariates
            if name in copies or name in similar or _LATER.search(words_of(name))
        ]
        yield _DEFAULT_COVARIATES(_default_message(design, screen, later))


def _follows_outcome(found: Likeness, least: float) -> bool:
    """Whether a covariate is close to the outcome, and differs between arms only as that does."""
    close = max(found.share, found.rank_share) >= least
    return close and found.gap > CLEAR and found.own_gap < min(CLEAR, found.gap / 2)


def _copy_message(design: Design, copies: list[str], likeness: dict[str, Likeness]) -> str:
    name = max(copies, key=lambda name: likeness[name].share)
    share, rank_share = likeness[name][:2]
    ranks = f", and {percent(rank_share)} of that of its ranks" if rank_share > share + 0.02 else ""
    others = [other for other in copies if other != name]
    also = f" Further copies: {listing(others)}." if others else ""
    return (
        f"Covariate {name!r} all but copies the outcome {design.outcome!r}: alone it explains "
        f"{percent(share)} of the outcome's variation{ranks}.{also} Adjusting for what was "
        "measured after the treatment hides the effect. Unless you know that it was measured "
        f"before, set {_excluding(design, copies)}."
    )


def _formula_message(design: Design, parts: list[str], later: list[str]) -> str:
    return (
        f"The outcome {design.outcome!r} can be computed from the covariates {listing(parts)}, "
        "so adjusting for them leaves no effect to find. Leave out whichever was measured after "
        f"the treatment. If that is {listing(later)}, set {_excluding(design, later)}."
    )


def _default_message(design: Design, screen: Screen, later: list[str]) -> str:
    text = (
        "The covariates were not named, so every other usable column was adjusted for "
        f"({counted(len(design.encoder.covariates), 'column')}). That is right only for what was "
        "settled before the treatment."
    )
    if later:
        verb, them = ("look like results", "them") if later[1:] else ("looks like a result", "it")
        text += f" {listing(later)} {verb} of the treatment"
        if move := screen.move(later):
            text += f": without {them}, a linear fit's {_change(design, move)}"
        text += f". If you measured {them} afterwards, set {_excluding(design, later)}."
    moves = {name: screen.move([name]) for name in screen.blocks if name not in later}
    largest = sorted(((m.size, name, m) for name, m in moves.items() if m), reverse=True)[:3]
    if largest:
        parts = "; ".join(f"without {name!r}, the {_change(design, m)}" for _, name, m in largest)
        text += (
            f" These {'others ' if later else ''}move a linear fit most, as confounders and later "
            f"measurements both do: {parts}."
        )
    return text + " To confirm your choice, name the covariates."


def _change(design: Design, move: Move) -> str:
    """A move in words, to three digits of its larger end and in the report's units."""
    scale, unit = (100, " percentage points") if design.sample.binary else (1, "")
    ends = (scale * move.adjusted, scale * move.without)
    digits = max(2 - math.floor(math.log10(max(map(abs, ends)))), 0)
    before, after = (f"{end:z,.{digits}f}" for end in ends)
    arm = f" of {design.arms[move.arm]!r}" if len(design.arms) > 2 else ""
    return f"effect{arm} goes from {before} to {after}{unit}"


def _excluding(design: Design, names: list[str]) -> str:
    return setting("exclude", [*design.exclude, *names])
