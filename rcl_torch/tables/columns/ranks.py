"""Ranks, for a covariate whose ordinary values are squashed together by its far ones.

Standardising a column of years in which 0 means "never" leaves all the years alike to a network.
Their ranks keep them apart, so such a column gets its ranks as a second feature.
"""

import numpy as np
from scipy.special import ndtri

_SQUASHED = 0.05
"""In SDs, the least that a tenth of the rows should span. A normal column's narrowest is 0.25."""

_KNOTS = 256


def rank_knots(ordered: np.ndarray) -> list[list[float]]:
    """Values and their normal scores, Φ⁻¹(rank), to interpolate; none if the values do as they are.

    >>> rank_knots(np.arange(100.0))
    []
    >>> years = np.append(np.zeros(20), np.arange(1980.0, 2020))
    >>> np.interp([0, 1985, 2015], *rank_knots(years)).round(1).tolist()
    [-1.0, -0.2, 1.4]
    """
    count = len(ordered)
    with np.errstate(over="ignore", invalid="ignore"):  # encoding refuses such values by name
        spread = ordered[count // 200 : count - count // 200].std()
    marks = ordered[np.arange(1, 20) * count // 20]
    tenths = marks[2:] - marks[:-2]
    if count < 40 or not ((tenths > 0) & (tenths < _SQUASHED * spread)).any():
        return []
    values = np.unique(ordered[np.arange(_KNOTS + 1) * (count - 1) // _KNOTS])
    below, through = (np.searchsorted(ordered, values, side) for side in ("left", "right"))
    return [values.tolist(), ndtri((below + through) / (2 * count)).tolist()]
