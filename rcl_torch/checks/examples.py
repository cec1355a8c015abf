"""The words and pictures that most separate the arms, before and after adjustment."""

import base64
import io

import numpy as np
import pandas as pd

from rcl_torch.inputs.images import Images
from rcl_torch.inputs.texts import Texts
from rcl_torch.inputs.words import distinct_terms
from rcl_torch.tables.design import Design

WORDS_BEFORE, WORDS_AFTER, PICTURES = 12, 4, 6
THUMBNAIL = 96


def examples_of(design: Design, rows: np.ndarray, weights: np.ndarray) -> dict[str, pd.DataFrame]:
    """Raw content for the report: the tables "words" and "images", where there are such columns.

    Args:
        design: Its sample still has its columns and views.
        rows: The M rows that the estimate uses.
        weights: The estimator's residual weights, (M, n), without the sample weights.
    """
    sample = design.sample
    if not sample.columns:
        return {}
    before = np.eye(sample.n_arms)[sample.treatment[rows]] * sample.counting_weights(rows)[:, None]
    with np.errstate(all="ignore"):  # an estimator without weights has none to show
        after = np.where(before > 0, before * weights, 0)
        shares = np.stack([before / before.sum(0), after / after.sum(0)])
    tables: dict[str, list[pd.DataFrame]] = {}
    for column in sample.columns:
        if column.kind == "text":
            tables.setdefault("words", []).append(_words(column[rows], shares, design))
        elif f"{column.name}: pixels" in sample.views:
            tables.setdefault("images", []).append(_pictures(column[rows], shares, design, rows))
    return {name: pd.concat(parts, ignore_index=True) for name, parts in tables.items()}


def unadjusted(examples: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """What still holds of the examples under another estimator."""
    return {
        name: table.assign(after=np.nan) if name == "words" else table[table["when"] == "before"]
        for name, table in examples.items()
    }


def _words(texts: Texts, shares: np.ndarray, design: Design) -> pd.DataFrame:
    """The terms of the largest standardised differences. `shares` is (before and after, M, n)."""
    table, terms = texts.tokenised().term_table()
    before, after = (table.T @ share for share in shares)
    parts = []
    for i, arm in enumerate(design.arms[1:], 1):
        pair = before[:, [i, 0]]
        # A term of every row or none has no spread. The floor is that of a term in 1 row of 100.
        spread = np.sqrt((pair * (1 - pair)).mean(1).clip(min=0.01))
        part = pd.DataFrame(
            {
                "column": texts.name,
                "treatment": arm,
                "control": design.arms[0],
                "word": terms,
                "treated": pair[:, 0],
                "untreated": pair[:, 1],
                "before": (pair[:, 0] - pair[:, 1]) / spread,
                "after": (after[:, i] - after[:, 0]) / spread,
            },
            index=terms,
        )
        shown = _largest(part["before"], WORDS_BEFORE) + _largest(part["after"], WORDS_AFTER)
        parts.append(part.loc[list(dict.fromkeys(shown))])
    return pd.concat(parts)


def _largest(differences: pd.Series, most: int) -> list[str]:
    sizes = differences.abs().round(9)
    return distinct_terms(sizes[sizes > 0].sort_values(ascending=False, kind="stable").index, most)


def _pictures(images: Images, shares: np.ndarray, design: Design, rows: np.ndarray) -> pd.DataFrame:
    """Each arm's images that lie furthest along its mean image less the other arms'.

    `difference` is the length of that vector, over the root of the pixels' summed variance.
    """
    pixels = design.sample.views[f"{images.name}: pixels"][rows]
    pixels -= pixels.mean(0)
    spread = float(np.linalg.norm(pixels)) / len(pixels) ** 0.5 or 1.0
    records = []
    for when, share in zip(("before", "after"), shares, strict=True):
        means = share.T.astype(np.float32) @ pixels
        for i, arm in enumerate(design.arms if np.isfinite(means).all() else []):
            direction = means[i] - np.delete(means, i, 0).mean(0)
            own = np.flatnonzero(shares[0, :, i] > 0)
            ranked = own[np.argsort(-(pixels @ direction)[own], kind="stable")]
            difference = float(np.linalg.norm(direction)) / spread
            for row in ranked[~pd.Index(images.keys[ranked]).duplicated()][:PICTURES]:
                label, png = str(design.index[rows[row]]), _thumbnail(images, row)
                records.append((images.name, arm, when, difference, label, png))
    return pd.DataFrame(records, columns=["column", "arm", "when", "difference", "row", "png"])


def _thumbnail(images: Images, row: int) -> str:
    """A PNG in base 64. It holds pixels alone, and none of the original's metadata."""
    image, file = images[row], io.BytesIO()
    image.thumbnail((THUMBNAIL, THUMBNAIL))
    image.save(file, "PNG")
    return base64.b64encode(file.getvalue()).decode()
