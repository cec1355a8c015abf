"""Studies confounded through real images and real text; treatment and outcome are simulated.

A design gives the inputs and the confounder u, of variance 1. Unless it says otherwise, the chance
of treatment is sigmoid(u) and the outcome is u + effect + unit noise, so that the unadjusted error
is about 0.85 for an effect of 1. The defaults were chosen on `TUNING`, and never on `HELD_OUT`.

The digits are MNIST's (LeCun, Cortes and Burges) and scikit-learn's, the photographs are
scikit-learn's two samples, and the abstracts are from Keith et al. (2023): see docs/data.md.
"""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.special import expit, softmax

ROWS = 2000
Source = Callable[[np.random.Generator, int], tuple[Any, np.ndarray]]
"""From a generator and a number of rows: images (rows, channels, side, side) or strings, and u."""


def _standard(values: Any) -> np.ndarray:
    values = np.asarray(values, float)
    return (values - values.mean()) / values.std()


def _file(name: str) -> Path:
    return Path(os.environ.get("RCL_TORCH_DATA", "data"), "inputs", name)


@cache
def _mnist() -> tuple[np.ndarray, np.ndarray]:
    stored = np.load(_file("mnist_5k.npz"))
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
    return images, _standard(images.sum((1, 2, 3))) + _standard(closed)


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
    return images, _standard(lean) + _standard(labels % 2)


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
    return crops, _standard(sharp) + _standard((crops[:, 1] - crops[:, 0]).mean((1, 2)))


def cluttered(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """The value of the brighter of two digits drawn over each other: no view holds it well."""
    (images, labels), (others, _) = _some_digits(rng, rows), _some_digits(rng, rows)
    return np.maximum(_moved(images, rng, 30, 4), 0.7 * _moved(others, rng, 180, 4)), labels


@cache
def _abstracts() -> tuple[pd.DataFrame, Callable[[Any], np.ndarray]]:
    from sklearn.feature_extraction.text import TfidfVectorizer
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline

    table = pd.read_parquet(_file("abstracts.parquet"))
    reader = make_pipeline(TfidfVectorizer(min_df=5, stop_words="english"), LogisticRegression())
    return table, reader.fit(table["text"], table["field"]).decision_function


def _some_abstracts(rng: np.random.Generator, rows: int) -> list[str]:
    """All 2,034; or, for more rows, new texts of two to eight sentences from one field."""
    table = _abstracts()[0]
    if rows <= len(table):
        return table["text"].tolist()
    fields = [re.split(r"(?<=\.) ", " ".join(own)) for _, own in table.groupby("field")["text"]]
    pools = (fields[field] for field in rng.integers(0, 2, rows))
    return [
        " ".join(pool[i] for i in rng.integers(0, len(pool), rng.integers(2, 9))) for pool in pools
    ]


def _holds(texts: list[str], pattern: str) -> np.ndarray:
    return np.array([re.search(pattern, text) is not None for text in texts], float)


def topic(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """How much an abstract reads like engineering, and not like business."""
    texts = _some_abstracts(rng, rows)
    return texts, _abstracts()[1](texts)


def style(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """Its length, and whether its authors write "we"."""
    texts = _some_abstracts(rng, rows)
    length = np.log([len(text) for text in texts])
    return texts, _standard(length) + _standard(_holds(texts, r"\b[Ww]e\b"))


def _drawn_words(
    rng: np.random.Generator, rows: int, count: int, least: float, most: float
) -> tuple[Any, np.ndarray]:
    from sklearn.feature_extraction.text import CountVectorizer

    texts = _some_abstracts(rng, rows)
    present = CountVectorizer(binary=True, min_df=least, max_df=most).fit_transform(texts)
    return texts, present[:, rng.choice(present.shape[1], count, replace=False)].sum(1).A1


def rare_words(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """How many of six words it holds, each found in 1.5% to 4% of the abstracts."""
    return _drawn_words(rng, rows, 6, 0.015, 0.04)


def many_words(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """How many of 25 words it holds, each found in 1% to 10% of the abstracts."""
    return _drawn_words(rng, rows, 25, 0.01, 0.1)


def field(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """The field that the paper was filed under, which its abstract shows only in part."""
    table = _abstracts()[0]
    return table["text"].tolist(), table["field"].to_numpy()


def hedging(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """Whether it hedges, whether it gives a number, and how long its words are."""
    texts = _some_abstracts(rng, rows)
    hedges = _holds(texts, r"\b(may|might|could|suggests?|however|However)\b")
    letters = [np.mean([len(word) for word in text.split()]) for text in texts]
    return texts, _standard(hedges) + _standard(_holds(texts, r"\d")) + _standard(letters)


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


def subtopics(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """How much it is about any three of 20 topics, by a non-negative factorisation."""
    return _abstracts()[0]["text"].tolist(), _topics()[:, rng.choice(20, 3, replace=False)].sum(1)


@cache
def _topics() -> np.ndarray:
    from sklearn.decomposition import NMF
    from sklearn.feature_extraction.text import TfidfVectorizer

    counts = TfidfVectorizer(min_df=5, stop_words="english").fit_transform(_abstracts()[0]["text"])
    shares = NMF(20, init="nndsvd", random_state=0, max_iter=500).fit_transform(counts)
    return np.sqrt(shares / shares.std(0))


def themes(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """A random score for each of those 20 topics, which then levels off."""
    score = _standard(_topics() @ rng.standard_normal(20))
    return _abstracts()[0]["text"].tolist(), np.tanh(score)


def empirical(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """Whether it speaks of surveys and samples, and not of simulations and algorithms."""
    texts = _some_abstracts(rng, rows)
    asked = _holds(texts, r"(?i)survey|interview|questionnaire|sample|empirical")
    return texts, asked - _holds(texts, r"(?i)simulat|algorithm|numerical")


def sentences(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """How long its sentences are, and whether it has brackets."""
    texts = _some_abstracts(rng, rows)
    length = np.log([len(text.split()) / (1 + text.count(". ")) for text in texts])
    return texts, _standard(length) + _standard(_holds(texts, r"\("))


def opening(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """Whether it opens, after its title, with "This", "In" or "We": no view knows words' places."""
    texts = _some_abstracts(rng, rows)
    return texts, _holds(texts, r"\n\W*(Abstract\W*)?(This|In|We)\b")


def thick(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """How thick a digit's strokes are, and whether it is above 4."""
    images, labels = _some_digits(rng, rows)
    inner = ndimage.minimum_filter(images, (1, 1, 2, 2)).sum((1, 2, 3)) / images.sum((1, 2, 3))
    return images, _standard(inner) + _standard(labels > 4)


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


def lexicon(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """The mean of random scores for its words, as a sentiment lexicon would give."""
    from sklearn.feature_extraction.text import TfidfVectorizer

    texts = _some_abstracts(rng, rows)
    words = TfidfVectorizer(max_features=400, stop_words="english").fit_transform(texts)
    return texts, words @ rng.standard_normal(400)


def money(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """How often it speaks of money."""
    texts = _some_abstracts(rng, rows)
    pattern = r"(?i)\b(financ|price|cost|invest[mo]|bank|capital|profit|tax|market)"
    return texts, np.log1p([len(re.findall(pattern, text)) for text in texts])


def passive(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """How much it uses the passive voice."""
    texts = _some_abstracts(rng, rows)
    pattern = r"\b(is|are|was|were|been|be) \w+ed\b"
    return texts, np.sqrt([len(re.findall(pattern, text)) / len(text) for text in texts])


def titles(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """How much its title alone reads like engineering, and how long the title is."""
    heads = [text.split("\n")[0] for text in _abstracts()[0]["text"]]
    length = np.log([len(head) + 1 for head in heads])
    reading = _standard(_abstracts()[1](heads)) + 0.5 * _standard(length)
    return _abstracts()[0]["text"].tolist(), reading


class Drawn(NamedTuple):
    """A study, and the true effect of each arm against arm 0 among its rows."""

    inputs: Any
    treatment: np.ndarray
    outcome: np.ndarray
    truth: np.ndarray


@dataclass(frozen=True)
class Design:
    """How treatment and outcome follow from the confounder u of a `source`.

    Attributes:
        uneven: A quarter are treated and the effect is 1 + u, so the overlap's effect is no ATE.
        variation: Otherwise the effect is 1 + variation · u.
        selection, prognosis: The slopes in u of the treatment's logit and of the outcome.
        arms: Further arms have a steeper logit and a larger effect.
        binary: The outcome is yes/no, with the usual outcome's mean, less 0.5, as its logit.
    """

    source: Source
    uneven: bool = False
    variation: float = 0.0
    selection: float = 1.0
    prognosis: float = 1.0
    arms: int = 2
    binary: bool = False
    rows: int = ROWS

    def draw(self, index: int, rows: int | None = None) -> Drawn:
        """Draw number `index`."""
        rng = np.random.default_rng([31, index])
        inputs, u = self.source(rng, rows or self.rows)
        u, step = _standard(u)[:, None], np.arange(self.arms)
        chance = softmax((self.selection * u - 1.2 * self.uneven) * step / step[-1], 1)
        arm = (rng.random(u.shape) < 1 - chance.cumsum(1)[:, :-1]).sum(1)
        means = self.prognosis * u + step * (1 + (1 if self.uneven else self.variation) * u)
        means = expit(means - 0.5) if self.binary else means
        own = means[np.arange(len(u)), arm]
        y = 1.0 * (rng.random(len(u)) < own) if self.binary else own + rng.standard_normal(len(u))
        return Drawn(inputs, arm, y, means.mean(0)[1:] - means.mean(0)[0])


_uneven = partial(Design, uneven=True)
TUNING = {
    "digits": Design(digits, variation=0.3),
    "loops": Design(loops),
    "topic": Design(topic),
    "style": Design(style),
    "digits_uneven": _uneven(digits),
    "topic_uneven": _uneven(topic),
    "rare_words": Design(rare_words),
    "turned": Design(turned),
    "slant": Design(slant, variation=0.3),
    "primes_uneven": _uneven(primes),
    "photos": Design(photos),
    "cluttered": Design(cluttered),
    "loops_three_arms": Design(loops, selection=1.5, arms=3),
    "field": Design(field),
    "hedging_binary": Design(hedging, prognosis=1.5, binary=True),
    "many_words": Design(many_words),
    "stacked": Design(stacked, variation=0.3),
    "noisy_uneven": _uneven(noisy),
    "altitude": Design(altitude),
    "adrift": Design(adrift),
    "subtopics": Design(subtopics, variation=0.3),
    "empirical_binary": Design(empirical, prognosis=1.5, binary=True),
    "sentences_three_arms": Design(sentences, selection=1.5, arms=3),
    "opening": Design(opening),
    "lexicon": Design(lexicon, variation=0.3),
}
EASY = {
    "spots": Design(spots, selection=1.15, prognosis=-1.7, rows=1000),
    "digits_random": Design(digits, selection=0),
    "topic_random": Design(topic, selection=0),
}
"""Where a network reads the confounder well, or there is none: intervals should stay short."""
HELD_OUT = {
    "thick": Design(thick, variation=0.3),
    "graded_uneven": _uneven(graded),
    "pasted": Design(pasted),
    "matching": Design(matching),
    "themes": Design(themes, variation=0.3),
    "money_three_arms": Design(money, selection=1.5, arms=3),
    "passive_binary": Design(passive, prognosis=1.5, binary=True),
    "titles": Design(titles),
}
DESIGNS = TUNING | EASY | HELD_OUT
