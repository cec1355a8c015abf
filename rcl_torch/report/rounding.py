"""Numbers in the reader's units, each rounded by its own error."""

import math
from dataclasses import dataclass, replace

import pandas as pd

from rcl_torch.report.result import Result

UNDEFINED = "undefined"
_IN_OUTCOME_UNITS = [
    *("estimate", "std_error", "ci_low", "ci_high", "true_effect"),
    *("bound_low", "bound_high", "estimate_without", "bias_scale"),
]


def in_units(result: Result, table: pd.DataFrame) -> pd.DataFrame:
    """A table of effects or means, in percentage points if the outcome is yes/no."""
    return in_percent(table) if result.design.sample.binary else table


def in_percent(table: pd.DataFrame) -> pd.DataFrame:
    """A table of estimates, with those and their errors and intervals times 100."""
    return table.assign(**{name: 100 * table[name] for name in _IN_OUTCOME_UNITS if name in table})


def rounded(value: float, error: float = math.nan) -> str:
    """`value` to the second digit of `error`, or to three digits of its own. Units are kept.

    >>> rounded(3.4412, 0.48), rounded(8123.4, 1300), rounded(-1.234e-6, 2e-7), rounded(0.04567)
    ('3.44', '8,123', '-1.23e-06', '0.0457')
    >>> rounded(27.3, 1e40), rounded(3.14e8, 2e7)
    ('27', '3.14e+08')
    """
    if not math.isfinite(value):
        return UNDEFINED if math.isnan(value) else "∞" if value > 0 else "-∞"
    if not 1e-12 * abs(value) < error < math.inf:
        error = abs(value) / 10 or 10
    decimals = 1 - math.floor(math.log10(error))
    if decimals <= 6 and abs(value) < (1e10 if decimals > -5 else 1e6):
        return f"{value:z,.{max(decimals, 0)}f}"
    if value == 0:
        return "0"
    places = math.floor(math.log10(abs(value))) + decimals
    return f"{value:.{min(max(places, 1), 6)}e}"


def p_value(p: float) -> str:
    """To three places, and never as 0."""
    return "n/a" if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


@dataclass(frozen=True)
class Measured:
    """An estimate and its interval, which are written to the place that its own error allows.

    Attributes:
        error: The standard error; for a `ratio`, that of its logarithm.
        unit: Follows each number, as "%" does.

    >>> lift = Measured(12.345, 3.1, 21.6, unit="%")
    >>> str(lift), lift.interval
    ('12.3%', '3.1% to 21.6%')
    >>> Measured(3.0, 0.0123, math.inf, 2.8, ratio=True).interval
    '0.012 to ∞'
    """

    value: float
    low: float = math.nan
    high: float = math.nan
    error: float = math.nan
    ratio: bool = False
    unit: str = ""

    def __str__(self) -> str:
        return self.write(self.value)

    def __neg__(self) -> "Measured":
        return replace(self, value=-self.value, low=-self.high, high=-self.low)

    @property
    def has_interval(self) -> bool:
        """An interval may be lopsided or endless, and still be one."""
        return self.low <= self.high

    @property
    def excludes_zero(self) -> bool:
        """False where there is no interval."""
        return self.low > 0 or self.high < 0

    def coarse(self) -> "Measured":
        """For a sentence: to the second digit of the interval's width, if no end becomes 0 by it.

        >>> effect = Measured(3.512, 2.571, 4.453, 0.48).coarse()
        >>> str(effect), effect.interval, Measured(0.96, 0.02, 1.9, 0.48).coarse().interval
        ('3.5', '2.6 to 4.5', '0.02 to 1.90')
        """
        width = self.high - self.low
        if not 0 < width < 10:  # the first decimal stays
            return self
        place = 10.0 ** (math.floor(math.log10(width)) - 1)
        return self if min(abs(self.low), abs(self.high)) < place else replace(self, error=width)

    @property
    def interval(self) -> str:
        """The two ends, or "none"."""
        return f"{self.write(self.low)} to {self.write(self.high)}" if self.has_interval else "none"

    def write(self, number: float) -> str:
        """A number on this estimate's scale. A ratio keeps two digits however near it is to 0."""
        error = self._error
        if self.ratio:
            error = min(number, error) if error > 0 else number
        return rounded(number, error) + self.unit * math.isfinite(number)

    @property
    def _error(self) -> float:
        """With few events, a standard error can be 0 beside a wide interval."""
        if self.ratio:
            return self.error * self.value
        width = self.high - self.low
        if not math.isfinite(width):
            return self.error
        return self.error if self.error > width / 8 else width / 4


def measured(table: pd.DataFrame, ratio: bool = False, unit: str = "") -> list[Measured]:
    """The rows of a table like `effects`."""
    values = table.reindex(columns=["estimate", "ci_low", "ci_high", "std_error"]).to_numpy(float)
    return [replace(Measured(*row), ratio=ratio, unit=unit) for row in values.tolist()]
