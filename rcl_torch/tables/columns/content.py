"""Telling a column of free text or of images from one of labels."""

import os
import re
import unicodedata
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from rcl_torch.tables.columns.quality import FEW, words_of

Content = Literal["text", "images"]
"""Each is also the name of the setting that uses such a column."""

_IMAGE_FILE = re.compile(r"\.(png|jpe?g|jfif|tiff?|bmp|gif|webp)\s*$", re.IGNORECASE)
_NAMED_LIKE_TEXT = re.compile(
    r"(.* )?(note|comment|review|text|message|description|feedback|remark|summary|title|subject"
    r"|headline|complaint|narrative|query|tweet)s?( \d+)?"
)
_UNSPACED = ("CJK", "HIRAGANA", "KATAKANA", "THAI", "LAO", "KHMER", "MYANMAR", "TIBETAN")
_SAMPLED = 200


def is_empty(cell: Any) -> bool:
    """Whether a cell holds nothing, or only spaces."""
    return not cell.strip() if isinstance(cell, str) else pd.isna(cell) is True


def is_image(cell: Any) -> bool:
    """Whether a cell is the path of an image, a PIL image, or a record of an image's file."""
    if isinstance(cell, str | os.PathLike):
        return bool(_IMAGE_FILE.search(str(cell)))
    if isinstance(cell, Mapping):  # as Hugging Face writes images to Parquet
        return cell.keys() == {"bytes", "path"}
    return hasattr(cell, "getbands") or hasattr(cell, "image_record")


def is_unspaced(letter: str) -> bool:
    """Whether a letter is of a script that puts no spaces between its words."""
    return unicodedata.name(letter, "").startswith(_UNSPACED)


def some_cells(column: pd.Series) -> list[Any]:
    """Cells that are not empty, from all over the column."""
    present = np.flatnonzero(column.notna())
    cells = column.iloc[present[:: len(present) // _SAMPLED + 1]]
    return [cell for cell in cells if not is_empty(cell)]


def holds_images(cells: list[Any]) -> bool:
    """Whether most of these cells are images."""
    return 2 * sum(map(is_image, cells)) > len(cells)


def content_of(column: pd.Series) -> Content | None:
    """What a column holds, if it is neither numbers nor labels.

    Labels can be wordy too, so text must also seldom repeat, or take many values.

    >>> content_of(pd.Series([f"Slept badly for {n} nights" for n in range(9)]))
    'text'
    >>> content_of(pd.Series(["Some college, but no degree", "A degree"] * 50)) is None
    True
    """
    if column.dtype.kind != "O":
        return None
    cells = some_cells(column)
    if holds_images(cells):
        return "images"
    values = {cell for cell in cells if isinstance(cell, str)}
    if len(values) <= min(FEW, max(4, len(cells) / 2)):
        return None
    needed = 1 if _NAMED_LIKE_TEXT.fullmatch(words_of(str(column.name))) else 3
    return "text" if np.mean([_words(value[:200]) for value in values]) >= needed else None


def _words(text: str) -> float:
    """In a script without spaces, two letters count as a word."""
    unspaced = 0 if text.isascii() else sum(map(is_unspaced, text))
    return max(sum(any(map(str.isalpha, word)) for word in text.split()), unspaced / 2)
