"""Views of text that need no pretrained model: words, characters and style.

Words and n-grams are known only by their CRC-32, so what a study keeps holds none of the text.
"""

import re
from collections.abc import Iterable
from itertools import pairwise
from zlib import crc32

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rcl_torch.inputs.texts import Texts

State = dict[str, np.ndarray]
"""The n-grams that a view counts, and their weights."""

MOST_WORDS = 20_000
"""Words, stems and pairs of words. The commonest are kept; each must occur in two texts."""

STEM = 5
"""A word also counts as this many first letters, which "infected" and "infection" share."""

COMMON_WORDS = 100
"""These get a view of their own: among all words they weigh little, yet they carry the style."""

CHARACTER_GRAMS = 512

_DIGIT = re.compile(r"\d")
_SIGNS = (",;:，；：", ".。", "?!？！", "()[]", "\n")


def text_views(
    texts: Texts, state: State | None = None
) -> tuple[dict[str, np.ndarray | sparse.csr_array], State]:
    """Each view of the texts, (N, width) in float32, and the state that gives new texts the same.

    "words" is the sparse tf-idf of words, stems and pairs, "common words" those words' presence,
    "characters" the tf-idf of three-character pieces of words, and "style" holds lengths and
    counts of signs, standardised.
    """
    vocabulary, rows = texts.tokenised()
    single = _matrix(rows)
    codes = np.array([crc32(word.encode()) for word in vocabulary], np.int64)
    ordered = codes[single.indices]  # still in the order of the text
    pieces = _matrix(map(_character_grams, vocabulary))
    counts = {
        "single": _with_indices(single, ordered),
        "pairs": _pairs(single, ordered),
        "characters": pieces,
    }
    style = np.array([_style(text) for text in texts], np.float32).reshape(len(texts), -1)
    by_word = _with_indices(single, single.indices, len(codes))
    stems = np.array([crc32(f"{word[:STEM]}-".encode()) for word in vocabulary], np.int64)
    longer = np.array([len(word) >= STEM for word in vocabulary], np.float32)[single.indices]
    stemmed = sparse.csr_array((longer, single.indices, single.indptr), single.shape)
    both = counts["single"] + counts["pairs"] + _with_indices(stemmed, stems[single.indices])
    if state is None:
        uses = np.bincount(by_word.indices, minlength=len(codes))
        state = {
            "words": _commonest(both, MOST_WORDS),
            "common": _commonest(counts["single"], COMMON_WORDS),
            "characters": _commonest(pieces, CHARACTER_GRAMS, uses),
            "centre": style.mean(0),
            "gain": 1 / np.maximum(style.std(0), 0.1),
        }
    terms = _columns(both, state["words"])
    characters = sparse.csr_array(by_word @ _columns(pieces, state["characters"]))
    state = {"word_idf": _idf(terms), "character_idf": _idf(characters)} | state
    return {
        "words": _tf_idf(terms, state["word_idf"]),
        "common words": _columns(counts["single"], state["common"]).toarray().clip(0, 1),
        "characters": _tf_idf(characters, state["character_idf"]).toarray(),
        "style": (style - state["centre"]) * state["gain"],
    }, state


def _character_grams(word: str) -> list[int]:
    padded = f" {word} "
    return [crc32(padded[start : start + 3].encode()) for start in range(len(word))]


def _style(text: str) -> list[float]:
    signs = [len(_DIGIT.findall(text)), *(sum(map(text.count, kind)) for kind in _SIGNS)]
    signs.append(sum(map(str.isupper, text)))
    sizes = np.log1p([len(text), len(text.split()), *signs])
    return [*sizes, 4 * (sizes[0] - sizes[1]), *(count > 0 for count in signs), not text]


def _matrix(rows: Iterable[ArrayLike]) -> sparse.csr_array:
    """A 1 for every code in every row, in their order and with repeats apart."""
    parts = [np.asarray(row, np.int64) for row in rows]
    ends = np.cumsum([0, *map(len, parts)])
    codes = np.concatenate([np.zeros(0, np.int64), *parts])
    return sparse.csr_array((np.ones(len(codes), np.float32), codes, ends), (len(parts), 2**33))


def _with_indices(
    like: sparse.csr_array, codes: np.ndarray, width: int = 2**33
) -> sparse.csr_array:
    counts = sparse.csr_array((like.data, codes, like.indptr), (like.shape[0], width), copy=True)
    counts.sum_duplicates()
    return counts


def _pairs(single: sparse.csr_array, codes: np.ndarray) -> sparse.csr_array:
    """Neighbouring words. Their codes lie above those of single words."""
    within = (codes[start:end] for start, end in pairwise(single.indptr))
    pairs = _matrix(2**32 + (own[:-1] * 1_000_003 + own[1:]) % 2**32 for own in within)
    return _with_indices(pairs, pairs.indices)


def _commonest(counts: sparse.csr_array, most: int, uses: np.ndarray | None = None) -> np.ndarray:
    """The sorted codes that the most rows hold, at least two. Each row counts `uses` times."""
    codes, place = np.unique(counts.indices, return_inverse=True)
    rows = np.bincount(place, None if uses is None else uses.repeat(np.diff(counts.indptr)))
    order = np.argsort(-rows, kind="stable")[:most]
    return np.sort(codes[order[rows[order] > 1]])


def _columns(counts: sparse.csr_array, codes: np.ndarray) -> sparse.csr_array:
    """The counts of these sorted codes alone, (N, codes)."""
    place = np.searchsorted(codes, counts.indices)
    known = np.append(codes, -1)[place] == counts.indices
    rows = np.arange(counts.shape[0], dtype=np.int32).repeat(np.diff(counts.indptr))
    places = rows[known], place[known].astype(np.int32)
    return sparse.csr_array((counts.data[known], places), (counts.shape[0], len(codes)))


def _idf(counts: sparse.csr_array) -> np.ndarray:
    holders = np.bincount(counts.indices, minlength=counts.shape[1])
    return (1 + np.log((1 + counts.shape[0]) / (1 + holders))).astype(np.float32)


def _tf_idf(counts: sparse.csr_array, idf: np.ndarray) -> sparse.csr_array:
    """(1 + log count) · idf, with each row scaled to length 1."""
    counts.data = (1 + np.log(counts.data)) * idf[counts.indices]
    counts.data /= np.sqrt(counts.power(2).sum(1)).repeat(np.diff(counts.indptr))
    return counts
