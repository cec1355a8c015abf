"""What the library raises. The command line shows an `RCLError` without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class RCLError(Exception):
    """A problem that the user can mend. The message names the cause and the remedy."""


class InputError(RCLError, ValueError):
    """The data or the settings cannot be used."""


class TrainingError(RCLError, RuntimeError):
    """A model could not be fitted."""


class OutputExistsError(RCLError, FileExistsError):
    """Writing would replace earlier results."""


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
