"""Sources of text. The abstracts are from Keith et al. (2023): see docs/data.md."""

import re
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.sources import data_file, standard


@cache
def _abstracts() -> tuple[pd.DataFrame, Callable[[Any], np.ndarray]]:
    from sklearn.feature_extraction.text import TfidfVectorizer
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline

    table = pd.read_parquet(data_file("abstracts.parquet"))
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
    return texts, standard(length) + standard(_holds(texts, r"\b[Ww]e\b"))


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
    return texts, standard(hedges) + standard(_holds(texts, r"\d")) + standard(letters)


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
    score = standard(_topics() @ rng.standard_normal(20))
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
    return texts, standard(length) + standard(_holds(texts, r"\("))


def opening(rng: np.random.Generator, rows: int) -> tuple[Any, np.ndarray]:
    """Whether it opens, after its title, with "This", "In" or "We": no view knows words' places."""
    texts = _some_abstracts(rng, rows)
    return texts, _holds(texts, r"\n\W*(Abstract\W*)?(This|In|We)\b")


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
    reading = standard(_abstracts()[1](heads)) + 0.5 * standard(length)
    return _abstracts()[0]["text"].tolist(), reading
