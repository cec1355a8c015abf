"""Text as words, in any script."""

import itertools
import unicodedata

from rcl_torch.tables.columns.content import is_unspaced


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
