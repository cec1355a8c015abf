"""Values as words, and as what strict JSON can hold."""

import math
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

_SPELT = {
    **{"π": "pi", "−": "-", "–": "-", "≤": "<=", "≥": ">="},
    **{"×": "x", "²": "^2", "…": "...", "∞": "inf"},
}


def plain(value: Any) -> Any:
    """`value` in built-in types: a table as a list of rows, and NaN or infinity as None.

    >>> plain({"table": pd.DataFrame({"a": [1.5, np.nan]}), "count": np.int64(2)})
    {'table': [{'a': 1.5}, {'a': None}], 'count': 2}
    """
    if isinstance(value, pd.DataFrame):
        return plain(value.to_dict("records"))
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray | np.number | np.bool_):
        return plain(value.astype(float).tolist() if value.dtype.kind == "f" else value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    return value if isinstance(value, str | int) else str(value)


def counted(count: int, noun: str) -> str:
    """A count with its noun.

    >>> counted(1, "row"), counted(1500, "row")
    ('1 row', '1,500 rows')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[object], most: int | None = None) -> str:
    """Items between commas, with a count of those past the first `most`.

    >>> listed("abcd", 2)
    'a, b and 2 more'
    """
    names = [str(item) for item in items]
    shown = names[:most]
    more = f" and {len(names) - len(shown):,} more" if len(shown) < len(names) else ""
    return ", ".join(shown) + more


def percent(share: float) -> str:
    """A share, never rounded to none or all.

    >>> percent(0.314), percent(0.0004), percent(0.9996), percent(0)
    ('31%', '0.04%', '>99%', '0%')
    """
    if 0 < share < 0.01:
        return f"{100 * share:.1g}%" if share >= 1e-4 else "<0.01%"
    return ">99%" if 0.995 <= share < 1 - 1e-9 else f"{share:.0%}"


def output_encoding() -> str:
    """That of standard output: cp1252, for instance, when it is redirected on Windows."""
    return getattr(sys.stdout, "encoding", None) or "utf-8"


def printable(text: str, encoding: str | None = None) -> str:
    r"""`text` with what an encoding lacks spelt out. The default is that of standard output.

    >>> print(printable("π ≥ 0.1 in 治", "cp1252"))
    pi >= 0.1 in \u6cbb
    """
    encoding = encoding or output_encoding()
    spelt = {
        ord(sign): word for sign, word in _SPELT.items() if not sign.encode(encoding, "ignore")
    }
    return text.translate(spelt).encode(encoding, "backslashreplace").decode(encoding)
