"""Numbers and names as the terminal, the plots and the page all write them."""

import math
import re

import numpy as np
import pandas as pd

from rcl_torch.report.result import Result

BASELINES = {
    "unadjusted": "difference in means, no adjustment",
    "dr": "direct regression, not doubly robust",
    "ipw": "inverse propensity weighting",
    "aipw": "augmented inverse propensity weighting",
    "dml": "double machine learning",
    "dml_trim": "double machine learning, propensities clipped",
}


def describe(estimator: str) -> str:
    """What an estimator's name stands for.

    >>> describe("rcl_4_2_stratified_resampled")
    'RCL(4,2), within propensity strata, resampled'
    """
    if not estimator.startswith("rcl"):
        return BASELINES.get(estimator, estimator)
    order = re.match(r"rcl_(\d+)_(\d+)", estimator)
    flags = {
        "stratified": "within propensity strata",
        "published": "as in the authors' code",
        "resampled": "resampled",
    }
    name = "RCL({},{})".format(*(order.groups() if order else (2, 1)))
    return ", ".join([name, *(words for flag, words in flags.items() if flag in estimator)])


def short_name(estimator: str) -> str:
    """The name where there is no room to describe it. "dr" alone reads as "doubly robust"."""
    return "dr (direct regression)" if estimator == "dr" else estimator


def visible(text: object) -> str:
    r"""`text` with control characters spelt out, so that a label cannot steer a terminal.

    >>> print(visible("a\x1b[2Jb"))
    a\x1b[2Jb
    """
    controls = "[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
    return re.sub(controls, lambda match: ascii(match[0])[1:-1], str(text))


def interval_name(result: Result, of_effects: bool = True) -> str:
    """The heading of an interval. Only those of effects can be simultaneous."""
    joint = "joint " if of_effects and result.settings.get("simultaneous") else ""
    return f"{100 * result.level:.10g}% {joint}interval"


class Digits:
    """Writes numbers to the place of the second digit of the best standard error in `table`.

    >>> def digits(error):
    ...     return Digits(pd.DataFrame({"estimate": [error], "std_error": [error]}))
    >>> digits(0.48)(3.4412), digits(1300)(8123.4), digits(2e-7)(-1.234e-6)
    ('3.44', '8,123', '-1.23e-06')
    """

    def __init__(self, table: pd.DataFrame) -> None:
        size = np.abs(table["estimate"].to_numpy(dtype=float))
        largest = size[np.isfinite(size)].max(initial=0.0)
        errors = table["std_error"].to_numpy(dtype=float)
        errors = errors[np.isfinite(errors) & (errors > 1e-12 * largest)]
        scale = errors.min() if errors.size else largest / 10 or 0.1
        self.decimals = 1 - math.floor(math.log10(scale))

    def __call__(self, value: float) -> str:
        if not math.isfinite(value):
            return "n/a"
        if -5 < self.decimals <= 6 and abs(value) < 1e10:
            return f"{value:z,.{max(self.decimals, 0)}f}"
        if value == 0:
            return "0"
        places = math.floor(math.log10(abs(value))) + self.decimals
        return f"{value:.{min(max(places, 1), 6)}e}"

    def interval(self, low: float, high: float) -> str:
        """The two ends, or "none"."""
        return f"{self(low)} to {self(high)}" if math.isfinite(high - low) else "none"
