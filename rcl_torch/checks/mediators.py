"""Covariates through which the treatment may act: a later step of a funnel, or take-up.

Adjusting for such a column removes the effect. So does adjusting for a confounder where there is
none, and no table tells the two apart. These rules only say when the question must be asked.
"""

import re
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from rcl_torch.tables.columns.quality import words_of
from rcl_torch.tables.design import Design
from rcl_torch.tables.screen import CLEAR, Gap, Screen

LATER = re.compile(r"\b(follow ?up|fu|post(?! ?code)|after|later|final|end ?line)\d*\b")
"""Words in the name of a later measurement."""

STRONG = 1.7
"""A difference between arms, in SDs, that hardly any confounder reaches. A normal one that
multiplies the odds of treatment by 7 in each SD gives 1.5."""

_TAKE_UP = re.compile(r"\b(up ?take|(take|took) ?up|adhere\w*|compli(ed|ance|ant)|redeemed)\b")
_FEW = 5  # where more columns differ between the arms, that is ordinary confounding
_GATED_SHARE = 0.05
_GATED_ROWS = 15  # that chance would leave off the outcome's floor


@dataclass(frozen=True)
class Suspects:
    """The columns that may come after the treatment.

    Attributes:
        gates: Each column that pins the outcome in some rows → the outcome's value there.
        carriers: Those that remove most of whatever effect is left without the gates and copies.
        columns: All to leave out: the outcome's copies, those two kinds, and what follows them.
        others: The further columns that differ between the arms, if they are few.
        alarm: Whether the gates or carriers are more likely results than confounders.
    """

    gates: dict[str, float]
    carriers: list[str]
    columns: list[str]
    others: list[str]
    alarm: bool


def find_suspects(
    design: Design, screen: Screen, copies: list[str], similar: list[str]
) -> Suspects:
    """Look past the `copies` of the outcome and the gates, so that one remedy covers all.

    `similar` are the columns that differ between the arms only as the outcome does.
    """
    gaps = screen.gaps()
    gates = {
        name: value
        for name, value in _gates(design, screen).items()
        if design.default_covariates or gaps[name].z > CLEAR
    }
    sure = list(dict.fromkeys([*copies, *gates]))
    related = {name: gap for name, gap in gaps.items() if gap.z > CLEAR and name not in sure}
    carriers, alarm = _carriers(design, screen, sure, related, similar)
    chosen = [*sure, *carriers]
    left = screen.gaps(given=chosen) if chosen else gaps
    # What differs between the arms only through those columns is no confounder, and may carry too.
    followers = [n for n, gap in related.items() if n in left and left[n].z < min(2.5, gap.z / 3)]
    columns = [*chosen, *(followers if gates or carriers else [])]
    others = [name for name in related if name not in columns]
    columns = [name for name in design.encoder.covariates if name in columns]
    return Suspects(
        gates, carriers, columns, others[: _FEW * (len(others) <= _FEW)], alarm or bool(gates)
    )


def _carriers(
    design: Design, screen: Screen, sure: list[str], related: dict[str, Gap], similar: list[str]
) -> tuple[list[str], bool]:
    """The columns that take away the effect, and whether that is an alarm.

    Each round casts a wider net. Covariates that the user named are taken on trust, unless their
    names or values speak against them.
    """
    default, plain = design.default_covariates, {n: g for n, g in related.items() if g.single}
    told = [n for n, gap in plain.items() if gap.one_sided or _named_later(n)]
    told += [name for name in similar if default and name in related and name not in told]
    largest = max((gap.size for gap in plain.values()), default=0)
    marked = [
        name
        for name, gap in plain.items()
        if (gap.yes_no or gap.size > STRONG) and gap.size > largest / 2 and name not in told
    ]
    if not _otherwise_random(screen, [*sure, *told, *marked], related):
        marked = [name for name in marked if plain[name].size > STRONG]
    few = list(plain) if default and len(related) <= 3 else []
    for names, alarm, halved in (
        (told + marked if len(marked) <= _FEW else told, default, default),
        (told, True, True),
        (few, False, False),
    ):
        kept = _kept(screen, sure, names) if names else 1.0
        if kept == 0 or (halved and kept < 0.5):
            surely = bool(told) and _kept(screen, sure, told) == 0
            return names, surely or (alarm and kept == 0)
    return [], False


def _named_later(name: str) -> bool:
    return bool(LATER.search(words := words_of(name)) or _TAKE_UP.search(words))


def _otherwise_random(screen: Screen, names: list[str], related: dict[str, Gap]) -> bool:
    """Whether the arms are alike in all other columns, but for what follows from these."""
    limit = max(CLEAR, -ndtri(0.0025 / max(len(screen.blocks), 1)))
    others = [name for name, gap in related.items() if name not in names and gap.z > limit]
    if not (others and names):
        return not others
    left = screen.gaps(given=names)
    return all(left[name].z < related[name].z / 3 for name in others)


def _kept(screen: Screen, sure: list[str], names: list[str]) -> float:
    """The least share of a clear effect that adjusting for `names` leaves; 0 if next to none."""
    (before, error), (after, noise) = screen.effects([*sure, *names]), screen.effects(sure)
    clear = np.abs(before) > CLEAR * error
    share = after[clear] / before[clear]
    gone = np.abs(share) < np.clip(2.5 * noise[clear] / np.abs(before[clear]), 0.25, 0.5)
    # A change of sign is the mark of confounding.
    return float(np.where(gone, 0, np.where(share < 0, 1, share)).min(initial=1))


def _gates(design: Design, screen: Screen) -> dict[str, float]:
    """The columns at whose least or greatest value, or gaps, the outcome is always the same.

    Nobody buys without a visit. That value is the outcome's own least or greatest, and common.
    """
    y, found = design.sample.outcome[screen.rows], {}
    names = [name for name in screen.blocks if name != design.denominator]
    for value in (y.max(), y.min()) if names else ():
        off = y != value
        if off.mean() > 1 - _GATED_SHARE:
            continue
        for name in names:
            block = screen.x[screen.rows, screen.places[name][1]]
            ends = block == np.fmin.reduce(block), block == np.fmax.reduce(block)
            sets = np.column_stack(ends)
            size, strays = sets.sum(0), sets[off].sum(0)
            expected = size * off.mean()
            large = (size >= _GATED_SHARE * len(y)) & (expected >= _GATED_ROWS)
            if (large & (strays <= 0.005 * expected)).any():
                found[name] = float(value)
    return found
