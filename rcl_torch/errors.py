"""What the library raises, and the checks on named options that raise it.

The command line shows an `RCLError` without a traceback.
"""

import inspect
import math
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from numbers import Integral, Real

_FLAGS = {
    **dict.fromkeys(("true", "yes", "on", "1"), True),
    **dict.fromkeys(("false", "no", "off", "0"), False),
}


class RCLError(Exception):
    """A problem that the user can mend. The message names the cause and the remedy."""


class InputError(RCLError, ValueError):
    """The data or the settings cannot be used."""


class TrainingError(RCLError, RuntimeError):
    """A model could not be fitted."""


class OutputExistsError(RCLError, FileExistsError):
    """Writing would replace earlier results."""


class NoSpaceError(RCLError, OSError):
    """The disk is full."""

    def __str__(self) -> str:
        return str(self.strerror)


class RCLWarning(UserWarning):
    """The estimate was computed, but should not be taken at face value."""


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that does not exist, with the nearest one that does.

    >>> print(unknown("column", "agee", ["age", "income"]))
    Unknown column 'agee'. Did you mean 'age'? Choose from: 'age', 'income'.
    """
    names = [str(item) for item in known]
    folded = {item.casefold(): item for item in names}
    nearest = get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    shown = ", ".join(map(repr, names[:20]))
    more = f" and {len(names) - 20} more" if len(names) > 20 else ""
    return InputError(f"Unknown {kind} {str(name)!r}.{hint} Choose from: {shown}{more}.")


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


def flag(name: str, value: object) -> bool:
    """`value` as a bool. Every yes/no setting is read here, so that "no" never counts as true.

    >>> flag("overwrite", "no"), flag("overwrite", "On"), flag("overwrite", 0)
    (False, True, False)
    """
    try:
        return _FLAGS[str(value).lower()]
    except KeyError:
        raise InputError(f"{name} must be true or false, not {value!r}.") from None


def refuse_unknown(owner: str, given: Iterable[str], function: Callable[..., object]) -> None:
    """Raise if `function` has no parameter for one of the `given` options of `owner`."""
    known = inspect.signature(function).parameters
    for option in given:
        if not known:
            raise InputError(f"{owner} takes no options. Leave out {option!r}.")
        if option not in known:
            raise unknown(f"{owner} option", option, known)
