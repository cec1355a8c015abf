"""A column of free text."""

import unicodedata
from typing import Any, ClassVar

import numpy as np

from rcl_torch.errors import InputError
from rcl_torch.inputs.column import InputColumn, as_series, content_key
from rcl_torch.inputs.words import Tokenised
from rcl_torch.tables.columns.content import holds_images, is_empty, is_image, some_cells
from rcl_torch.tables.reading.cells import locate, plain, setting


class Texts(InputColumn[str]):
    """A sequence of strings, one for each row, in any script.

    Args:
        values: A list or a column. An empty cell becomes "", and a number its digits.
        name: What messages call it. None takes the column's own name.

    Attributes:
        empty: Which rows have no text, (N,). They share a key, but are no copies of one unit.

    >>> texts = Texts(["Slept badly.", None, "Slept badly. "], "note")
    >>> list(texts), bool(texts.keys[0] == texts.keys[2])
    (['Slept badly.', '', 'Slept badly.'], True)
    """

    kind: ClassVar[Any] = "text"

    def __init__(self, values: Any, name: str | None = None) -> None:
        own = getattr(values, "name", None)
        self.name = name or ("text" if own is None else str(own))
        column = as_series(values, self.name)
        if (other := np.array([not _is_text(cell) for cell in column], bool)).any():
            raise InputError(
                f"{locate(column, other)}, which is no text. Give one string for each row; if the "
                f"column holds images, set {setting('images', self.name)}."
            )
        self._cells = np.array([_as_text(cell) for cell in column], object)
        self.keys = np.array([content_key(text.encode()) for text in self._cells], np.uint64)
        self.empty = self._cells == ""
        self.notes = []
        if count := int(self.empty.sum()):
            self.notes.append(
                f"Column {self.name!r} has no text in {count:,} of its {len(self):,} rows. They "
                "are kept, as empty texts, so only the other covariates adjust them."
            )
        if holds_images(some_cells(column)):
            self.notes.append(
                f"Column {self.name!r} holds the paths of images, and only their names are read. "
                f"To adjust for what the images show, set {setting('images', self.name)}."
            )

    def tokenised(self) -> Tokenised:
        """The texts as words. They are split once, and rows taken afterwards share the result."""
        if not hasattr(self, "_words"):
            self._vocabulary, self._words = Tokenised.of(self)
        return Tokenised(self._vocabulary, self._words)

    def _item(self, position: int) -> str:
        return self._cells[position]


def _is_text(cell: Any) -> bool:
    nested = isinstance(cell, list | tuple | set | dict | np.ndarray)
    return isinstance(cell, str) or not (nested or is_image(cell))


def _as_text(cell: Any) -> str:
    """Accents are composed, and half of a surrogate pair, which no tokenizer takes, becomes "?"."""
    if is_empty(cell):
        return ""
    text = cell if isinstance(cell, str) else str(plain(cell))
    return unicodedata.normalize("NFC", text.encode(errors="replace").decode()).strip()
