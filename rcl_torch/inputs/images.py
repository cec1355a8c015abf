"""A column of images, which are read when they are needed and never held together."""

import math
import os
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from PIL import Image

from rcl_torch.errors import InputError
from rcl_torch.inputs.column import InputColumn, as_series, content_key
from rcl_torch.inputs.decoding import Unreadable, as_image, decode, resized
from rcl_torch.inputs.hub import lazy_column
from rcl_torch.tables.columns.content import is_empty
from rcl_torch.tables.reading.cells import locate

_BATCH = 256
_SURVEYED_SIDE = 256  # a JPEG is checked and hashed at no less than this
_THREADED_PIXELS = 128 * 128  # in smaller images, Python's own work outweighs the decoder's
_LUMA = np.array([[0.299], [0.587], [0.114]], np.float32)  # ITU-R BT.601

T = TypeVar("T")


@dataclass(frozen=True)
class PixelScale:
    """How all of a column's images become numbers from 0 to 1, so that brightness compares.

    Attributes:
        channels: 1 if every image is grey, else 3; arrays keep any other number.
        low, high: The values that become 0 and 1 in an image of more than 8 bits. They are the
            nearest powers of two that hold all such images, so 12-bit scans in 16-bit files use
            the whole range. An 8-bit image always runs from 0 to 255.
    """

    channels: int = 1
    low: float = 0.0
    high: float = 65535.0


class _Survey(NamedTuple):
    key: int
    size: tuple[int, int]
    channels: int
    dtype: np.dtype
    low: float
    high: float
    remarks: tuple[str, ...]


class Images(InputColumn[Image.Image]):
    """A sequence of images, one for each row. Each is upright, has 8 bits and is grey or RGB.

    Every image is decoded once at the start, so that one that is missing, damaged or too large is
    refused before any training. Only its hash and size are kept.

    Args:
        values: Paths, with either slash; PIL images; an image column of Hugging Face `datasets`;
            or an array or tensor (N, height, width) or (N, channels, height, width).
        name: What messages call the column. None takes its own name.
        folder: Where relative paths start. None is the working directory.
        scale: The `scale` of a study's images, for new rows that are to be read as those were.

    Attributes:
        sizes: Each upright original's (height, width), (N, 2).
        scale: Their `PixelScale`.
    """

    kind: ClassVar[Any] = "images"

    def __init__(
        self,
        values: Any,
        name: str | None = None,
        folder: str | os.PathLike[str] | None = None,
        scale: PixelScale | None = None,
    ) -> None:
        values = lazy_column(values)
        own = getattr(values, "name", None)
        self.name = name or ("images" if own is None else str(own))
        self.folder = Path(folder or ".").absolute()
        column = as_series(values, self.name)
        self._cells = column.to_numpy(object, copy=True)
        surveys = self._survey_all(column)
        self.keys = np.array([survey.key for survey in surveys], np.uint64)
        self.sizes = np.array([survey.size for survey in surveys], np.int64).reshape(-1, 2)
        self.scale = scale or _scale_of(surveys)
        remarks = Counter(remark for survey in surveys for remark in survey.remarks)
        odd = [
            s.channels not in (1, self.channels) and {s.channels, self.channels} != {1, 3}
            for s in surveys
        ]
        if any(odd):
            raise InputError(
                f"{_locate(column, np.array(odd))}, which does not have {self.channels} channels "
                "like the others. Convert it."
            )
        if colour := sum(survey.channels > self.scale.channels for survey in surveys):
            remarks["are in colour, and are read as grey like the study's"] = colour
        self.notes = [
            f"In column {self.name!r}, {count:,} of the {len(self):,} images {remark}."
            for remark, count in remarks.items()
        ]
        low, high = self.scale.low, self.scale.high
        outside = [s.dtype != np.uint8 and not low <= s.low <= s.high <= high for s in surveys]
        if any(outside):
            raise InputError(
                f"{_locate(column, np.array(outside))}, which has pixels outside the range of the "
                f"study's images, {low:g} to {high:g}. Convert it to their scale."
            )

    @property
    def channels(self) -> int:
        """1 if every image is grey, else 3."""
        return self.scale.channels

    def arrays(self, side: int, batch: int = _BATCH) -> Iterator[np.ndarray]:
        """All images in order, as float32 batches (rows, channels, side, side) from 0 to 1.

        An image is squeezed into the square, not cropped, so that no part of it is lost.
        """

        def square(position: int) -> np.ndarray:
            pixels = self._pixels(position, 2 * side)
            unit = self._unit(resized(pixels, side, side), pixels.dtype)
            return np.broadcast_to(unit, (side, side, self.channels)).transpose(2, 0, 1)

        large = len(self) > 0 and self.sizes.prod(1).mean() > _THREADED_PIXELS
        for start in range(0, len(self), batch):
            yield np.stack(_each(square, range(len(self))[start : start + batch], large))

    def _item(self, position: int) -> Image.Image:
        pixels = self._pixels(position, None)
        pixels = pixels[..., : 3 if pixels.shape[2] >= 3 else 1]
        if pixels.dtype != np.uint8 or pixels.shape[2] > self.channels:
            pixels = np.rint(255 * self._unit(pixels, pixels.dtype)).astype(np.uint8)
        return as_image(pixels).convert("L" if self.channels == 1 else "RGB")

    def _pixels(self, position: int, side: int | None) -> np.ndarray:
        try:
            return decode(self._cells[position], self.folder, side).pixels
        except Unreadable as error:
            raise InputError(
                f"An image of column {self.name!r} has changed since it was checked, and now "
                f"{error}."
            ) from error

    def _unit(self, pixels: np.ndarray, stored: np.dtype) -> np.ndarray:
        """Pixels from 0 to 1. The clip removes only what rounding has added."""
        low, high = (0, 255) if stored == np.uint8 else (self.scale.low, self.scale.high)
        unit = (pixels.astype(np.float32) - low) / (high - low)
        return (unit @ _LUMA if unit.shape[2] > self.channels else unit).clip(0, 1)

    def _survey_all(self, column: pd.Series) -> list[_Survey]:
        results: list[Any] = []
        large = False
        while len(results) < len(column):
            cells = self._cells[len(results) :][: _BATCH if results else 8]
            results += (last := _each(self._survey, cells, large))
            large = any(
                isinstance(s, _Survey) and math.prod(s.size) > _THREADED_PIXELS for s in last
            )
        if (bad := np.array([isinstance(result, str) for result in results], bool)).any():
            raise InputError(
                f"{_locate(column, bad)}, which {results[bad.argmax()]}, or leave the row out."
            )
        return results

    def _survey(self, cell: Any) -> _Survey | str:
        """What is kept of an image, or why it cannot be read."""
        try:
            image = decode(cell, self.folder, _SURVEYED_SIDE)
        except Unreadable as error:
            return str(error)
        pixels = image.pixels
        key = content_key(f"{pixels.shape} {pixels.dtype}".encode(), pixels)
        low, high = (
            (0, 255) if pixels.dtype == np.uint8 else map(float, (pixels.min(), pixels.max()))
        )
        return _Survey(key, image.size, pixels.shape[2], pixels.dtype, low, high, image.remarks)


def _scale_of(surveys: list[_Survey]) -> PixelScale:
    channels = max((survey.channels for survey in surveys), default=1)
    deep = [survey for survey in surveys if survey.dtype != np.uint8]
    if not deep:
        return PixelScale(channels)
    low, high = min(survey.low for survey in deep), max(survey.high for survey in deep)
    if all(survey.dtype.kind != "f" for survey in deep):
        # Beside 8-bit images, white must mean in a 16-bit file what it means in theirs.
        mixed = len(deep) < len(surveys) and any(survey.dtype == np.uint16 for survey in deep)
        high = _power_of_two(max(high + 1, 2**16 if mixed else 2**8)) - 1
    else:
        high = _power_of_two(high) if high > 0 else 1.0
    return PixelScale(channels, -_power_of_two(-low) if low < 0 else 0.0, high)


def _power_of_two(least: float) -> float:
    return 2.0 ** math.ceil(math.log2(least))


def _each(function: Callable[[Any], T], items: Any, threaded: bool) -> list[T]:
    """Pillow decodes without the interpreter's lock. Each thread holds one whole image."""
    if not threaded:
        return [function(item) for item in items]
    with ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
        return list(pool.map(function, items))


def _locate(column: pd.Series, bad: np.ndarray) -> str:
    """Like `locate`, but pixels and bytes are not spelt out."""

    def shown(cell: Any) -> Any:
        if is_empty(cell):
            return None
        return str(cell) if isinstance(cell, str | os.PathLike | int | float) else "an image"

    cells = pd.Series([shown(cell) for cell in column], column.index, object, column.name)
    return locate(cells, bad).replace("has 'an image' at", "has an image at")
