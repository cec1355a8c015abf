"""Sources of images.

The digits are MNIST's (LeCun, Cortes and Burges) and scikit-learn's, and the photographs are
scikit-learn's two samples: see docs/data.md.
"""

from functools import cache
from typing import Any

import numpy as np
from scipy import ndimage

from benchmarks.sources import data_file, standard


@cache
def _mnist() -> tuple[np.ndarray, np.ndarray]:
    stored = np.load(data_file("mnist_5k.npz"))
    return (stored["images"][:, None] / 255).astype(np.float32), stored["labels"].astype(int)


def _some_digits(rng: np.random.Generator, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """More rows than the file has are its digits again, each turned and moved a little."""
    images, labels = _mnist()
    chosen = rng.choice(len(labels), rows, replace=rows > len(labels))
    images = images[chosen]
    return (_moved(images, rng, 12, 1.5) if rows > len(labels) else images), labels[chosen]


def _moved(images: np.ndarray, rng: np.random.Generator, degrees: float, pixels: float) -> Any:
    centre, moved = np.full(2, 13.5), np.empty_like(images)
    for row, angle in enumerate(np.radians(rng.uniform(-degrees, degrees, len(images)))):
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        offset = centre - turn @ centre + rng.uniform(-pixels, pixels, 2)
        moved[row, 0] = ndimage.affine_transform(images[row, 0], turn, offset, order=1)
    return moved


def digits(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """The digit's value."""
    return _some_digits(rng, rows)


def loops(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """The amount of ink, and the number of closed loops."""
    images, labels = _some_digits(rng, rows)
    closed = np.array([1, 0, 0, 0, 0, 0, 1, 0, 2, 1])[labels]
    return images, standard(images.sum((1, 2, 3))) + standard(closed)


def turned(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """The value of a digit that is turned any way and moved: no view holds it well."""
    images, labels = _some_digits(rng, rows)
    return _moved(images, rng, 180, 3), labels


def spots(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """The size of a drawn spot in a noisy 12 × 12 scan, which a small network reads well."""
    size, pixels = rng.random(rows), np.arange(12.0)
    down, across = rng.uniform(3, 8, (2, rows, 1, 1))
    distance = (pixels[:, None] - down) ** 2 + (pixels - across) ** 2
    spot = np.exp(-distance / (2 * (0.8 + 1.7 * size[:, None, None]) ** 2))
    return (spot + 0.1 * rng.normal(size=spot.shape)).astype(np.float32)[:, None], size


def slant(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """How far a digit leans, and whether it is odd."""
    images, labels = _some_digits(rng, rows)
    ink, (down, across) = images[:, 0] / images.sum((2, 3), keepdims=True)[:, 0], np.mgrid[:28, :28]
    down, across = (axis - (ink * axis).sum((1, 2), keepdims=True) for axis in (down, across))
    lean = (ink * down * across).sum((1, 2)) / (ink * down**2).sum((1, 2))
    return images, standard(lean) + standard(labels % 2)


def primes(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """Whether one of scikit-learn's 1,797 digits of 8 × 8 pixels is a prime."""
    from sklearn.datasets import load_digits

    found = load_digits()
    return (found.images[:, None] / 16).astype(np.float32), np.isin(found.target, (2, 3, 5, 7))


def photos(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """How sharp and how green a colour crop of a photograph is."""
    from sklearn.datasets import load_sample_images

    whole = np.stack(load_sample_images().images).transpose(0, 3, 1, 2) / np.float32(255)
    places = zip(*(rng.integers(0, most, rows) for most in (2, 427 - 28, 640 - 28)), strict=True)
    crops = np.stack([whole[i, :, a : a + 28, b : b + 28] for i, a, b in places])
    sharp = np.log(np.abs(np.diff(crops)).mean((1, 2, 3)) + 1e-3)
    return crops, standard(sharp) + standard((crops[:, 1] - crops[:, 0]).mean((1, 2)))


def cluttered(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """The value of the brighter of two digits drawn over each other: no view holds it well."""
    (images, labels), (others, _) = _some_digits(rng, rows), _some_digits(rng, rows)
    return np.maximum(_moved(images, rng, 30, 4), 0.7 * _moved(others, rng, 180, 4)), labels


def stacked(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """The difference of two squashed digits, one above the other."""
    (upper, first), (lower, second) = _some_digits(rng, rows), _some_digits(rng, rows)
    both = np.concatenate([upper, lower], 2)
    return both.reshape(rows, 1, 28, 2, 28).mean(3), first - second


def noisy(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """Whether a digit, under noise and in any contrast, is one of the angular 1, 4 and 7."""
    images, labels = _some_digits(rng, rows)
    images = images * rng.uniform(0.5, 1, (rows, 1, 1, 1)) + rng.normal(0, 0.15, images.shape)
    return images.astype(np.float32), np.isin(labels, (1, 4, 7))


def altitude(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """How far down its photograph a colour crop was taken, which the crop shows only in part."""
    from sklearn.datasets import load_sample_image

    whole = load_sample_image("china.jpg").transpose(2, 0, 1) / np.float32(255)
    down, across = (rng.integers(0, most - 28, rows) for most in whole.shape[1:])
    crops = [whole[:, a : a + 28, b : b + 28] for a, b in zip(down, across, strict=True)]
    return np.stack(crops), down


def adrift(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """Whether a digit of half the size, anywhere in the frame, is even: no view holds it well."""
    images, labels = _some_digits(rng, rows)
    frames = np.zeros_like(images)
    frames[..., :14, :14] = images.reshape(rows, 1, 14, 2, 14, 2).mean((3, 5))
    return np.stack([np.roll(f, rng.integers(0, 15, 2), (1, 2)) for f in frames]), labels % 2


def thick(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """How thick a digit's strokes are, and whether it is above 4."""
    images, labels = _some_digits(rng, rows)
    inner = ndimage.minimum_filter(images, (1, 1, 2, 2)).sum((1, 2, 3)) / images.sum((1, 2, 3))
    return images, standard(inner) + standard(labels > 4)


def graded(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """A random score for each of the ten digits, which are moved a little."""
    images, labels = _some_digits(rng, rows)
    return _moved(images, rng, 10, 2), rng.standard_normal(10)[labels]


def pasted(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """The value of a digit that is pasted on a colour crop of a photograph."""
    (images, labels), crops = _some_digits(rng, rows), photos(rng, rows)[0]
    return np.abs(crops - images), labels


def matching(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """How far apart in value two digits are, one above the other: no view holds it well."""
    images, difference = stacked(rng, rows)
    return images, np.abs(difference)
