"""Text as words, in any script."""

import itertools
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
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


class Tokenised(NamedTuple):
    """Texts as places in a list of words.

    Attributes:
        vocabulary: The words. It may have some that none of these texts uses.
        rows: For each text, the places of its words, in their order.
    """

    vocabulary: list[str]
    rows: np.ndarray

    @classmethod
    def of(cls, texts: Sequence[str]) -> "Tokenised":
        """Split each text into words."""
        places: defaultdict[str, int] = defaultdict(itertools.count().__next__)
        rows = (np.fromiter(map(places.__getitem__, words(text)), np.int32) for text in texts)
        return cls(rows=np.fromiter(rows, object, len(texts)), vocabulary=list(places))

    def term_table(self) -> tuple[sparse.csr_array, np.ndarray]:
        """Which rows have which terms, as 0 or 1, (N, V); and those terms, (V,).

        A term is a word, or a pair of neighbours. They come in the order of their first use.

        >>> Tokenised.of(["No pain now", "no pain", ""] * 4).term_table()[1].tolist()
        ['no', 'pain', 'no pain']
        """
        names = [*self.vocabulary, NO_TEXT]
        size = np.int64(len(names))
        rows = [
            np.append(row, (row[:-1] + 1) * size + row[1:]) if len(row) else [size - 1]
            for row in self.rows
        ]
        places, codes = pd.factorize(np.concatenate(rows))
        starts = np.cumsum([0, *map(len, rows)])
        table = sparse.csr_array((np.ones(len(places), np.float32), places, starts)).tocsc()
        table.sum_duplicates()
        common = np.flatnonzero(np.diff(table.indptr) >= _FEWEST_ROWS)
        pairs = zip(*np.divmod(codes[common], size), strict=True)
        terms = [f"{names[a - 1]} {names[b]}" if a else names[b] for a, b in pairs]
        return table[:, common].sign().tocsr(), np.array(terms, object)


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
