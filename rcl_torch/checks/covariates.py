"""What to say of covariates that may have been measured after the treatment."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from rcl_torch.checks.evidence import Evidence
from rcl_torch.checks.findings import Finding, declare
from rcl_torch.checks.hints import Hints
from rcl_torch.checks.mediators import LATER, Suspects
from rcl_torch.tables.columns.quality import words_of
from rcl_torch.tables.design import Design
from rcl_torch.tables.reading.cells import listing, setting
from rcl_torch.tables.screen import Move, Screen
from rcl_torch.text import counted, percent

_OUTCOME_COPY = declare(
    "outcome_copy",
    "alarm",
    meaning="A covariate all but copies the outcome, or several add up to it.",
    remedy="Unless it was measured before the treatment, paste the `exclude` that the message "
    "gives.",
)
_AFTER_TREATMENT = declare(
    "after_treatment",
    "alarm or warning",
    meaning="Some covariates may be results of the treatment. Either the outcome is always the "
    "same where one has its least value, as in a funnel; or they differ between the arms and "
    "adjusting for them removes the effect, as take-up does. It is a warning where they remove "
    "only half of it, look more like confounders, or were named as covariates.",
    remedy="If they were measured after the treatment, leave them out: an alarm gives the "
    "`exclude` to paste. If before, name the covariates.",
)
_DEFAULT_COVARIATES = declare(
    "default_covariates",
    "warning",
    meaning="You did not name the covariates, so every other usable column is adjusted for.",
    remedy="Check that each precedes the treatment, and name them.",
)


def later_measurements(evidence: Evidence) -> Iterator[Finding]:
    """What `hints.py` found. Each remedy names all the columns, so that pasting one is enough."""
    design = evidence.design
    if not design.encoder.codings:
        return
    hints = evidence.hints
    suspects, screen = hints.suspects, hints.screen
    if hints.formula:
        yield _OUTCOME_COPY(_formula_message(design, hints.formula, suspects.columns))
    elif hints.copies:
        yield _OUTCOME_COPY(_copy_message(design, hints))
    if suspects.carriers or set(suspects.gates) - set(hints.copies):
        yield _AFTER_TREATMENT(_after_message(design, screen, suspects), alarm=suspects.alarm)
    if design.default_covariates:
        sure = suspects.columns if suspects.alarm else hints.copies
        later = [
            name
            for name in design.encoder.covariates
            if name in sure or name in hints.similar or LATER.search(words_of(name))
        ]
        yield _DEFAULT_COVARIATES(_default_message(design, screen, later))


def without_suspects(evidence: Evidence, level: float) -> pd.DataFrame | None:
    """The effects in a linear fit without the columns that may come after the treatment."""
    design = evidence.design
    if not design.encoder.codings or design.factors:
        return None
    suspects = evidence.hints.suspects
    if not (suspects.carriers or set(suspects.gates) - set(evidence.hints.copies)):
        return None
    value, error = evidence.hints.screen.effects(suspects.columns)
    margin = ndtri((1 + level) / 2) * error
    return pd.DataFrame(
        {
            "treatment": design.arms[1:],
            "control": design.arms[0],
            "estimate": value,
            "std_error": error,
            "ci_low": value - margin,
            "ci_high": value + margin,
            "p_value": 2 * ndtr(-np.abs(value) / error),
            "without": ", ".join(suspects.columns),
        }
    )


def _after_message(design: Design, screen: Screen, suspects: Suspects) -> str:
    names, said = suspects.columns, []
    if suspects.gates:
        value = next(iter(suspects.gates.values()))
        said.append(
            f"The outcome {design.outcome!r} is always {value:g} at one value of "
            f"{listing(suspects.gates)}, as it is where a step of a funnel was not reached."
        )
    if suspects.carriers:
        verb = "differ" if suspects.carriers[1:] else "differs"
        said.append(f"{listing(suspects.carriers)} {verb} between the arms, as take-up would.")
    they, them = ("Were they", "them") if names[1:] else ("Was it", "it")
    if move := screen.move(names):
        said.append(f"Without {listing(names, 12)}, a linear fit's {_change(design, move)}.")
    remedy = f"set {_excluding(design, names)}" if suspects.alarm else f"leave {them} out"
    said.append(
        f"The data cannot tell a result of the treatment from a confounder. {they} measured after "
        f"the treatment? Then adjusting for {them} hides the effect: {remedy}. "
        "Keep whatever was settled before it"
        f"{', and confirm that by naming the covariates' * design.default_covariates}."
    )
    if suspects.others:
        said.append(f"Ask the same of {listing(suspects.others)}, in which the arms differ too.")
    return " ".join(said)


def _copy_message(design: Design, hints: Hints) -> str:
    copies, likeness = hints.copies, hints.likeness
    name = max(copies, key=lambda name: likeness[name].share)
    share, rank_share = likeness[name][:2]
    ranks = f", and {percent(rank_share)} of that of its ranks" if rank_share > share + 0.02 else ""
    others = [other for other in copies if other != name]
    also = f" Further copies: {listing(others)}." if others else ""
    return (
        f"Covariate {name!r} all but copies the outcome {design.outcome!r}: alone it explains "
        f"{percent(share)} of the outcome's variation{ranks}.{also} Adjusting for what was "
        "measured after the treatment hides the effect. Unless you know that it was measured "
        f"before, set {_excluding(design, hints.suspects.columns)}."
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
