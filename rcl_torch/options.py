"""Checks on named options, which may come straight from a command line."""

import inspect
import math
from collections.abc import Callable, Iterable
from numbers import Integral, Real

from rcl_torch.errors import InputError, unknown


def whole(name: str, value: object, low: int, high: int | None = None) -> int:
    """`value` as an int, if it is a whole number from `low` to `high`."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        result = int(value)
        if result >= low and (high is None or result <= high):
            return result
    bounds = f"of at least {low}" if high is None else f"from {low} to {high}"
    raise InputError(f"{name} must be a whole number {bounds}, not {value!r}.")


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a float, if it is a finite number from `low` to `high`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        result = float(value)
        if math.isfinite(result) and low <= result <= high:
            return result
    bounds = "" if low == -math.inf else f" of at least {low:g}"
    bounds = bounds if high == math.inf else f" from {low:g} to {high:g}"
    raise InputError(f"{name} must be a finite number{bounds}, not {value!r}.")


def refuse_unknown(owner: str, given: Iterable[str], function: Callable[..., object]) -> None:
    """Raise if `function` has no parameter for one of the `given` options of `owner`."""
    known = inspect.signature(function).parameters
    for option in given:
        if not known:
            raise InputError(f"{owner} takes no options. Leave out {option!r}.")
        if option not in known:
            raise unknown(f"{owner} option", option, known)
