"""Which rows each member trains on, stops on and predicts."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rcl_torch.errors import InputError
from rcl_torch.tables.copies import copies
from rcl_torch.tables.sample import Sample, Split


def make_folds(sample: Sample, folds: int = 5, repeats: int = 1, seed: int = 0) -> list[Split]:
    """`repeats` × `folds` splits, stratified by arm, that keep clusters whole.

    Copies of a row stay together too, as do rows with the same text or image. Outcomes serve to
    recognise copies, and for nothing else.
    """
    units, kinds = _units(sample)
    rng = np.random.default_rng(seed)
    share, splits = _validation_share(len(units) * (folds - 1) / folds), []
    for _ in range(repeats):
        fold = np.empty(len(kinds), dtype=np.int64)
        order = _grouped(np.arange(len(kinds)), kinds, rng)
        fold[order] = np.arange(len(kinds)) % folds
        for held_out in range(folds):
            rest = np.flatnonzero(fold != held_out)
            splits.append(_split(units, fold == held_out, _draw(rest, kinds, share, rng)))
    return splits


def single_split(
    sample: Sample, shares: Sequence[float] = (0.63, 0.27, 0.1), seed: int = 0
) -> list[Split]:
    """One train / validation / test split, stratified by arm, that keeps clusters whole."""
    units, kinds = _units(sample)
    rng = np.random.default_rng(seed)
    train, validation, test = np.asarray(shares) / np.sum(shares)
    held_out = _draw(np.arange(len(kinds)), kinds, test, rng)
    stop_on = _draw(np.flatnonzero(~held_out), kinds, validation / (train + validation), rng)
    return [_split(units, held_out, stop_on)]


def with_outcomes(sample: Sample, splits: Sequence[Split]) -> list[Split]:
    """The splits of an outcome model: it learns from the rows that have one, and predicts all."""
    if (seen := sample.observed) is None:
        return list(splits)
    return [Split(s.train[seen[s.train]], s.validation[seen[s.validation]], s.test) for s in splits]


def check_splits(sample: Sample, splits: Sequence[Split], arms: Sequence[object]) -> None:
    """Raise unless every member can learn every arm, and every arm is predicted."""
    unit = "rows" if sample.clusters is None else "clusters"
    remedy = f"Use fewer folds, merge small arms, or bring more {unit}."
    live = np.ones(len(sample.treatment)) if sample.weights is None else sample.weights > 0

    def counts(rows: np.ndarray) -> np.ndarray:
        return np.bincount(sample.treatment[rows], live[rows], sample.n_arms)

    if any(len(s.validation) == 0 or len(s.test) == 0 for s in splits):
        raise InputError(f"There are too few {unit} to hold some out of each fit. {remedy}")
    trained = np.min([counts(s.train) for s in splits], 0)
    predicted = np.sum([counts(s.test) for s in splits], 0)
    for arm in np.flatnonzero((trained == 0) | (predicted < 2)).tolist():
        raise InputError(
            f"Arm {arms[arm]!r} has too few {unit} to be both learnt from and held out. {remedy}"
        )


def require_every_arm(sample: Sample, rows: np.ndarray) -> None:
    """Raise unless `rows` give a member something to learn of each arm."""
    weights = None if sample.weights is None else sample.weights[rows]
    if not np.bincount(sample.treatment[rows], weights, sample.n_arms).all():
        raise InputError(
            "An arm has no rows to learn from in one of the folds. "
            "Use fewer folds, or merge or leave out the smallest arm."
        )


def _validation_share(rows: float) -> float:
    """A tenth; up to a fifth to reach 50 rows; and no more than 10,000, which decide as well."""
    return min(max(0.1, 50 / rows), 0.2, 10_000 / rows)


def _units(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Each row's unit, which is itself, its copies or its cluster; and each unit's rarest arm."""
    units = copies(sample) if sample.clusters is None else sample.clusters
    if sample.duplicates is not None:
        units = _with_duplicates(units, sample.duplicates)
    if units is None:
        return np.arange(len(sample.treatment)), sample.treatment
    rarity = np.bincount(sample.treatment).argsort(kind="stable").argsort()
    kinds = np.full(units.max() + 1, sample.n_arms)
    np.minimum.at(kinds, units, rarity[sample.treatment])
    return units, kinds


def _with_duplicates(units: np.ndarray | None, duplicates: np.ndarray) -> np.ndarray | None:
    """The units, joined wherever two share a text or an image.

    Content that very many rows share, such as "no remarks", is a category and joins nothing. Nor
    are units joined if chains of duplicates would leave one too large for a fold.
    """
    count = len(duplicates)
    rows, most = np.arange(count), max(10, count // 100)
    links = [(rows, rows if units is None else np.unique(units, return_index=True)[1][units])]
    for codes in duplicates.T:
        _, first, group, size = np.unique(codes, True, True, True)
        links.append((rows, np.where(size[group] <= most, first[group], rows)))
    ends = np.hstack(links)
    graph = sparse.coo_array((np.ones(ends.shape[1]), ends), (count, count))
    joined = connected_components(graph, directed=False)[1].astype(np.int64)
    return joined if np.bincount(joined).max() <= count / 5 else units


def _grouped(units: np.ndarray, kinds: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The units arm by arm, shuffled inside each arm: dealing them out in turn stratifies."""
    shuffled = rng.permutation(units)
    return shuffled[kinds[shuffled].astype(np.int16).argsort(kind="stable")]


def _draw(
    units: np.ndarray, kinds: np.ndarray, share: float, rng: np.random.Generator
) -> np.ndarray:
    """A mask of `share` of `units`, at least one, that leaves every arm its first unit."""
    order = _grouped(units, kinds, rng)
    spare = order[1:][np.diff(kinds[order]) == 0]
    count = min(max(round(share * len(units)), 1), len(spare))
    mask = np.zeros(len(kinds), dtype=bool)
    mask[spare[((np.arange(count) + 0.5) * len(spare) / max(count, 1)).astype(int)]] = True
    return mask


def _split(units: np.ndarray, test: np.ndarray, validation: np.ndarray) -> Split:
    positions = np.arange(len(units), dtype=np.int32 if len(units) < 2**31 else np.int64)
    return Split(*(positions[mask[units]] for mask in (~test & ~validation, validation, test)))
