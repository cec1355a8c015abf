"""One image, from a file or from memory, as an array of its pixels."""

import io
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from rcl_torch.tables.columns.content import is_empty
from rcl_torch.tables.columns.frames import native, type_name

MAX_PIXELS = 64_000_000
"""A larger image is refused from its header alone. One this large takes 256 MB to decode."""

FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP")
"""Pillow knows others, but hands some of them to outside programs."""

_BACKDROP = (128, 128, 128, 255)  # both black and white drawings show on it
_DEEP_MODES = ("I", "F")  # how the names of Pillow's modes of over 8 bits begin


class Unreadable(Exception):
    """An image cannot be used. The message continues "…, which", with the cause and the remedy."""


@dataclass(frozen=True)
class Decoded:
    """An upright image.

    Attributes:
        pixels: (height, width, channels), with the file's own numbers and type. A file has one
            channel or three; an array may have any number.
        size: The original's (height, width); `pixels` may be smaller.
        remarks: What was not read as it stood. Each continues "Some images …".
    """

    pixels: np.ndarray
    size: tuple[int, int]
    remarks: tuple[str, ...] = ()


def decode(cell: Any, folder: Path, side: int | None = None) -> Decoded:
    """The image in a cell: a path, a PIL image, a file's bytes or record, or an array.

    Args:
        folder: Where a relative path starts.
        side: No more pixels than this are needed each way. A large JPEG then decodes faster.
    """
    if hasattr(cell, "image_record"):
        cell = cell.image_record()
    if isinstance(cell, Mapping):
        cell = cell.get("bytes") or cell.get("path")
    if isinstance(cell := native(cell), np.ndarray):
        return _from_array(cell)
    try:
        with _opened(cell, folder) as image:
            return _from_image(image, None if image is cell else side)
    except (Image.DecompressionBombError, Image.DecompressionBombWarning) as error:
        raise _too_large() from error
    except UnidentifiedImageError as error:
        raise Unreadable(
            f"is damaged, or in none of the formats {', '.join(FORMATS)}. Replace or convert it"
        ) from error
    except (OSError, SyntaxError, ValueError, EOFError, TypeError) as error:  # Pillow raises all
        raise Unreadable(f"cannot be read ({error}). Replace the file") from error


def resized(pixels: np.ndarray, height: int, width: int) -> np.ndarray:
    """(height, width, channels), smoothed so that every pixel of the original counts."""
    if pixels.shape[:2] == (height, width):
        return pixels
    if pixels.dtype == np.uint8 and pixels.shape[2] == 3:
        parts = [as_image(pixels)]
    else:
        parts = [Image.fromarray(band.astype(np.float32)) for band in np.moveaxis(pixels, 2, 0)]
    smaller = (part.resize((width, height), Image.Resampling.BILINEAR) for part in parts)
    return np.dstack([np.asarray(part) for part in smaller])


def as_image(pixels: np.ndarray) -> Image.Image:
    """8-bit pixels (height, width, channels) as a PIL image."""
    return Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)


@contextmanager
def _opened(cell: Any, folder: Path) -> Iterator[Image.Image]:
    if isinstance(cell, Image.Image):
        unread = getattr(cell, "tile", None) and cell.tell() == 0
        if not (unread and (own := Path(getattr(cell, "filename", "")).absolute()).is_file()):
            yield cell
            return
        cell = own  # to load the user's object would keep its pixels in memory
    if is_empty(cell):
        raise Unreadable("is no image. Give every row one")
    if not isinstance(cell, bytes | str | os.PathLike):
        raise Unreadable(f"is a {type_name(cell)}. Give an image or the path of one")
    # Given a name, Pillow maps the file into memory, and then garbles a TIFF that is turned.
    file = io.BytesIO(cell) if isinstance(cell, bytes) else _find(str(cell), folder).open("rb")
    with file, Image.open(file, formats=FORMATS) as image:
        yield image


def _find(written: str, folder: Path) -> Path:
    if "://" in written:
        raise Unreadable("is an address, and nothing is downloaded. Give the path of a copy")
    for spelling in (written, written.strip().replace("\\", "/")):
        path = Path.home() / spelling[2:] if spelling.startswith("~/") else folder / spelling
        if path.is_file():
            return path
    raise Unreadable(f"is no file: there is none at {path}. Correct the path")


def _too_large() -> Unreadable:
    return Unreadable(f"has more than the limit of {MAX_PIXELS:,} pixels. Shrink it")


def _from_image(image: Image.Image, side: int | None) -> Decoded:
    size, remarks = (image.height, image.width), []
    if image.height * image.width > MAX_PIXELS:
        raise _too_large()
    deep = image.mode.startswith(_DEEP_MODES)
    if getattr(image, "is_animated", False) and image.format != "MPO":  # a photo and its preview
        remarks.append("have several pages or frames, of which only the first is read")
    if image.mode != "P" and not deep and ";16" in str(getattr(image, "tile", "")):
        remarks.append("have 16 bits for each colour, of which the upper 8 are read")
    if side:
        image.draft(None, (side, side))
    drafted = (image.height, image.width) != size
    image.load()
    if (orientation := image.getexif().get(ExifTags.Base.Orientation, 1)) != 1:
        image = ImageOps.exif_transpose(image)
    if image.has_transparency_data and not deep:
        image = image.convert("RGBA")
        if image.getchannel("A").getextrema()[0] != 255:
            remarks.append("are partly transparent, and are laid on mid-grey")
            image = Image.alpha_composite(Image.new("RGBA", image.size, _BACKDROP), image)
    if not deep and image.mode not in ("L", "RGB"):
        image = image.convert("RGB")
    pixels = _checked(np.atleast_3d(np.asarray(image)))
    upright = size[::-1] if orientation in (5, 6, 7, 8) else size
    return Decoded(pixels, upright if drafted else pixels.shape[:2], tuple(remarks))


def _from_array(array: np.ndarray) -> Decoded:
    """Channels come first, as in torch, unless only the last axis can be they."""
    if array.ndim == 3 and (array.shape[0] in (1, 3, 4) or array.shape[2] not in (1, 3, 4)):
        array = np.moveaxis(array, 0, 2)
    pixels = np.atleast_3d(array * np.uint8(255) if array.dtype == bool else array)
    if pixels.dtype == np.uint8 and pixels.shape[2:] == (4,):
        return _from_image(Image.fromarray(pixels), None)
    if array.ndim not in (2, 3) or pixels.dtype.kind not in "iuf":
        raise Unreadable(
            f"is an array of {array.dtype} and shape {array.shape}. Give numbers of the shape "
            "(channels, height, width)"
        )
    return Decoded(_checked(pixels), pixels.shape[:2])


def _checked(pixels: np.ndarray) -> np.ndarray:
    """The pixels in the machine's byte order, and in one channel if all three are the same."""
    if not pixels.size:
        raise Unreadable("has no pixels. Replace it")
    if pixels.dtype.kind == "f" and not np.isfinite(pixels).all():
        raise Unreadable("has pixels that are NaN or infinite. Fill them in")
    if pixels.shape[2] == 3 and all(_is_grey(part) for part in (pixels[::8, ::8], pixels)):
        pixels = pixels[..., :1]
    return np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))


def _is_grey(pixels: np.ndarray) -> bool:
    return all(np.array_equal(pixels[..., 0], pixels[..., other]) for other in (1, 2))
