"""Each effect as a share of the control's mean, where such a share means something."""

import math

import numpy as np
import pandas as pd

from rcl_torch.estimators.estimate import Estimate
from rcl_torch.report.result import LIFTS
from rcl_torch.tables.sample import Sample

_NUMBERS = LIFTS[2:]


def lift_table(
    sample: Sample, estimate: Estimate, effects: pd.DataFrame, risk_ratios: pd.DataFrame | None
) -> pd.DataFrame:
    """θ^i / θ^0 − 1 for each row of `effects`, with its interval. Empty if no row has one.

    For a yes/no outcome this is the risk ratio less 1, so the two never disagree. Any other
    outcome must never be negative, or its zero is arbitrary and so is a ratio of its means.
    """
    values = np.full((len(effects), len(_NUMBERS)), np.nan)
    if sample.binary:
        if risk_ratios is not None:
            values = risk_ratios[_NUMBERS].to_numpy(float)[: len(effects)] - 1
    elif sample.outcome.min() >= 0:
        margins = (effects["ci_high"] - effects["ci_low"]) / 2
        for arm, margin in enumerate(margins, 1):
            among, pair = estimate.among[arm - 1] if estimate.among else estimate, [arm, 0]
            covariance = among.covariance.numpy()[np.ix_(pair, pair)]
            values[arm - 1] = _fieller(among.means.numpy()[pair], covariance, margin)
        values -= 1
    if np.isnan(values[:, 0]).all():
        return pd.DataFrame(columns=LIFTS)
    return effects[LIFTS[:2]].assign(**dict(zip(_NUMBERS, values.T, strict=True)))


def _fieller(means: np.ndarray, covariance: np.ndarray, margin: float) -> tuple[float, ...]:
    """The ratio of two means, and the ends of the set where (θ¹ − r θ⁰)² ≤ z² Var(θ¹ − r θ⁰).

    z is that of the difference's interval, ± `margin`, so the set holds r = 1 exactly when that
    interval holds 0. All three are NaN unless θ⁰ is clearly above zero.
    """
    (top, base), ((v_top, v_both), (_, v_base)) = means, covariance
    spread = v_top + v_base - 2 * v_both
    z2 = margin**2 / spread if spread > 0 else math.nan
    a, b, c = base**2 - z2 * v_base, top * base - z2 * v_both, top**2 - z2 * v_top
    if not (base > 0 and top >= 0) or a <= 0:
        return math.nan, math.nan, math.nan
    reach = np.sqrt(np.maximum(b * b - a * c, 0))
    return top / base, np.maximum((b - reach) / a, 0), (b + reach) / a
