"""Estimators by name. Imports no torch, so that a wrong name is answered at once."""

import re
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from rcl_torch.errors import InputError, flag, unknown

BASELINES = ("unadjusted", "dr", "ipw", "ipw_normalised", "aipw", "dml", "dml_trim")
COMPARED = (*BASELINES, "rcl_2_1", "rcl_2_2", "rcl_2_2_published", "rcl_stratified", "rcl_balanced")
"""The estimators that every study reports beside the chosen one."""

MAX_ORDER = 12
"""Past this, ν^r leaves nearly all the weight on a single row."""


def is_count(value: object, least: int = 1) -> bool:
    """Whether `value` is a whole number, not a bool, of at least `least`."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def check_level(level: float) -> None:
    """Raise unless `level` is a confidence level."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")


@dataclass(frozen=True)
class RCLSpec:
    """The settings of an RCL estimator; `RCLHead` explains them."""

    r: int = 2
    k: int = 1
    resamples: int | None = None
    strata: int | str = 1
    variant: str = "theorem"
    balance: bool = False

    def __post_init__(self) -> None:
        if not (is_count(self.r, 2) and is_count(self.k) and self.k <= self.r <= MAX_ORDER):
            raise InputError(
                f"RCL(r, k) needs whole numbers with 2 ≤ r ≤ {MAX_ORDER} and 1 ≤ k ≤ r; "
                f"got r={self.r!r}, k={self.k!r}. The usual choice is r=2, k=1."
            )
        if self.resamples is not None and not is_count(self.resamples):
            raise InputError(
                "resamples must be a positive whole number, or None (null) for the exact term; "
                f"got {self.resamples!r}."
            )
        if self.strata != "auto" and not is_count(self.strata):
            raise InputError(
                f"strata must be a positive whole number or 'auto'; got {self.strata!r}."
            )
        if self.variant not in ("theorem", "published"):
            raise unknown("variant", self.variant, ("theorem", "published"))
        object.__setattr__(self, "balance", flag("balance", self.balance))

    @property
    def published(self) -> bool:
        """Whether the leading coefficient is the authors' code's. For k = 1 it is the theorem's."""
        return self.variant == "published" and self.k > 1

    @property
    def name(self) -> str:
        """A name that no estimator with other settings has, the number of resamples aside."""
        usual = (self.r, self.k) == (2, 1) and (self.strata != 1 or self.balance)
        order = [] if usual else [self.r, self.k]
        strata = {1: [], "auto": ["stratified"]}.get(self.strata, ["stratified", self.strata])
        flags = ["published"] * self.published + ["balanced"] * self.balance
        flags += ["resampled"] * (self.resamples is not None)
        return "_".join(map(str, ["rcl", *order, *strata, *flags]))


def has_interval(spec: RCLSpec | str) -> bool:
    """Direct regression has none, as its spread ignores g's error; the published RCL is near it."""
    return spec != "dr" and not (isinstance(spec, RCLSpec) and spec.published)


def uses_outcome_model(spec: RCLSpec | str) -> bool:
    """Whether the estimator starts from g."""
    return spec not in ("unadjusted", "ipw", "ipw_normalised")


def parse_estimator(name: str, **options: Any) -> RCLSpec | str:
    """The RCL settings that a name stands for, changed by `options`; or a baseline's name.

    >>> parse_estimator("rcl_2_1", r=4, k=2).name
    'rcl_4_2'
    """
    if name in BASELINES:
        if options:
            raise InputError(f"The estimator {name!r} takes no options; got {', '.join(options)}.")
        return name
    match = re.fullmatch(
        r"rcl(?:_(\d+)_(\d+))?(_stratified(?:_(\d+))?)?(_published)?(_balanced)?", str(name)
    )
    if not match:
        raise unknown("estimator", name, COMPARED)
    for key in options.keys() - RCLSpec.__dataclass_fields__.keys():
        raise unknown("estimator option", key, RCLSpec.__dataclass_fields__)
    r, k, stratified, strata, published, balanced = match.groups()
    named: dict[str, Any] = {
        "r": int(r or 2),
        "k": int(k or 1),
        "strata": int(strata) if strata else "auto" if stratified else 1,
        "variant": "published" if published else "theorem",
        "balance": bool(balanced),
    }
    return RCLSpec(**(named | options))
