"""Text as words, in any script."""

import itertools
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse

from rcl_torch.tables.columns.content import is_unspaced

NO_TEXT = "(no text)"
"""The one term of a row without words."""

_FEWEST_ROWS = 5  # a rarer term says nothing of an arm, and may identify a person


class _Spacing(dict[int, str]):
    """A table for `str.translate`, filled as characters are met."""

    def __missing__(self, code: int) -> str:
        letter = chr(code)
        category = unicodedata.category(letter)
        if category == "So" or is_unspaced(letter):
            self[code] = f" {letter} "
        else:
            self[code] = letter if category[0] in "LMN" else " "
        return self[code]


_SPACING = _Spacing()


def words(text: str) -> list[str]:
    """In lower case. An emoji is a word, and so is each letter of a script without spaces.

    >>> words("Slept well, 8h! 眠れた")
    ['slept', 'well', '8h', '眠', 'れ', 'た']
    """
    return text.lower().translate(_SPACING).split()


def terms(text: str) -> list[str]:
    """The words, and each pair of neighbours.

    >>> terms("No pain now")
    ['no', 'pain', 'now', 'no pain', 'pain now']
    """
    single = words(text)
    return single + [f"{a} {b}" for a, b in itertools.pairwise(single)]


def term_table(texts: Sequence[str]) -> tuple[sparse.csr_array, np.ndarray]:
    """Which rows have which terms, as 0 or 1, (N, V); and those terms, (V,)."""
    codes: dict[str, int] = {}
    rows = [
        np.array(
            [codes.setdefault(term, len(codes)) for term in dict.fromkeys(terms(text) or [NO_TEXT])]
        )
        for text in texts
    ]
    starts = np.cumsum([0, *map(len, rows)])
    table = sparse.csr_array((np.ones(starts[-1], np.float32), np.concatenate(rows), starts))
    common = np.flatnonzero(table.sum(0) >= _FEWEST_ROWS)
    return table[:, common], np.array(list(codes), object)[common]


def distinct_terms(ranked: Iterable[str], most: int) -> list[str]:
    """The first terms that share no word with an earlier one.

    >>> distinct_terms(["statin", "on statin", "no pain", "pain", "rash"], 3)
    ['statin', 'no pain', 'rash']
    """
    shown: list[str] = []
    for term in ranked:
        if len(shown) == most:
            break
        if not any(set(term.split()) & set(other.split()) for other in shown):
            shown.append(term)
    return shown
