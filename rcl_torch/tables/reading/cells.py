"""What single cells mean, and how messages speak of them."""

import datetime
import decimal
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.errors import InputError

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "<na>", "nat", "null", "(null)", "\\n"}
    | {"missing", "(missing)", "(blank)", ".", "..", "...", "-", "--", "---", "–", "—", "?"}
    | {"#n/a", "#na", "#null!", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#nv"}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}  # Stata's missing values
)
# These stand for a missing value among numbers or dates, and are labels among other labels.
VAGUE = frozenset({"none", "nil", "unknown", "not available", "not applicable", "n.d.", "k.a."})
DASHES = frozenset({"-", "--", "–", "—"})
UNSAVED = "#UNSAVED!"  # stands for a workbook's formula whose value is not in the file
YES = frozenset({"1", "true", "t", "yes", "y", "ja", "oui", "si", "sí", "wahr", "vrai"})
NO = frozenset({"0", "false", "f", "no", "n", "nein", "non", "falsch", "faux"})

NOTES = "rcl_torch.notes"  # the entry of DataFrame.attrs that says how a file was read
TYPED = "rcl_torch.typed"  # and the one that holds column → [number, its text] for "5%" and "$5"
FOLDER = "rcl_torch.folder"  # the file's absolute folder, from which paths in its cells start
LABELS = "labels"  # column → what the file calls it in full. Users may set this one too.

_TYPOGRAPHY = str.maketrans(
    "０１２３４５６７８９．－", "0123456789.-", "\ufeff\u200b\u200e\u200f\u2060"
)
_TERMINAL = re.compile(r"\x1b\[[\d;]*m|\0")  # colour codes, and the padding of fixed widths
_IDLE_POINT = re.compile(r"(-?\d+)\.0+|(.*[^\W\d]{2})\.")  # 1.0, and a full stop after a word


def tidy(text: str) -> str:
    """`text` without stray spaces and invisible marks, with composed accents and plain digits."""
    if not text.isprintable():
        text = _TERMINAL.sub("", text)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_TYPOGRAPHY))
    return " ".join(text.split())


def plain(value: Any) -> str | int | float | bool:
    """A cell as a JSON value. Whole numbers become ints: a gap makes floats of a column of ints.

    >>> plain(np.float32(0.1)), plain(2.0), plain(" a  b ")
    (0.1, 2, 'a b')
    """
    if isinstance(value, str):
        return tidy(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer) and not isinstance(value, np.timedelta64):
        return int(value)
    if isinstance(value, float | np.floating | decimal.Decimal):
        result = float(str(value))
        return int(result) if result.is_integer() and abs(result) < 2**53 else result
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, bytes):
        return tidy(value.decode(errors="backslashreplace"))
    return tidy(str(value))


def key(value: Any) -> str:
    """What two spellings of one label or name have in common.

    >>> key(" North") == key("NORTH"), key(1.0) == key("1.0") == key(1)
    (True, True)
    """
    text = unicodedata.normalize("NFKC", str(plain(value))).casefold()
    match = _IDLE_POINT.fullmatch(text) if "." in text else None
    return match[1] or match[2] if match else text


def name_key(name: Any) -> str:
    """What two spellings of a column's name have in common: an underscore is a space."""
    return key(str(name).replace("_", " "))


def distinct(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each row's code, -1 where it is empty, and the plain values that the codes stand for."""
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise InputError(
            f"Column {column.name!r} holds lists or other nested values. Give each of their parts "
            "a column of its own, or leave it out of the covariates."
        ) from error
    narrow = pd.api.types.is_float_dtype(values.dtype)  # tolist would spoil float32's digits
    return codes, [plain(value) for value in (values.to_numpy() if narrow else values.tolist())]


def spread(values: Any, codes: np.ndarray, empty: Any) -> np.ndarray:
    """One of `values` for each code, and `empty` for -1."""
    return np.append(values, np.array([empty]))[codes]


def locate(column: pd.Series, bad: np.ndarray) -> str:
    """The first of the `bad` cells of a column, in words.

    >>> locate(pd.Series([1, "x"], index=["a", "b"], name="age"), np.array([False, True]))
    "Column 'age' has 'x' at row index 'b'"
    """
    first, others = int(bad.argmax()), int(bad.sum()) - 1
    value, label = column.iloc[first], column.index[first]
    shown = "no value" if pd.isna(value) is True else repr(plain(value))[:80]
    row = tuple(map(plain, label)) if isinstance(label, tuple) else plain(label)
    more = f" (and {others:,} more like it)" if others else ""
    return f"Column {column.name!r} has {shown} at row index {row!r}{more}"


def listing(values: Iterable[Any], most: int = 6) -> str:
    """The first few of `values`, quoted."""
    items = list(values)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(repr, items[:most])) + more


def setting(option: str, value: Any) -> str:
    """An option of the data, as Python and as the command line take it.

    >>> print(setting("decimal", "comma"))
    decimal='comma' (command line: data.decimal=comma)
    >>> print(setting("categorical", ["zip code"]))
    categorical=['zip code'] (command line: "data.categorical=['zip code']")
    """
    listed = isinstance(value, list)
    words = ",".join(map(override, value if listed else [value]))
    argument = f"data.{option}=[{words}]" if listed else f"data.{option}={words}"
    if listed or "'" in argument:
        argument = '"' + re.sub(r'([\\"$`])', r"\\\1", argument) + '"'
    return f"{option}={value!r} (command line: {argument})"


def override(value: Any) -> str:
    """A value in the grammar of Hydra's overrides."""
    if not isinstance(value, str):
        return str(value).lower()
    reserved = value.lower() in {"null", "true", "false", "nan", "inf"}
    if re.fullmatch(r"[A-Za-z][\w-]*", value, re.ASCII) and not reserved:
        return value
    return "'" + value.replace("'", "\\'").replace("${", "\\${") + "'"
