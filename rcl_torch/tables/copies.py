"""Covariates that all but copy the treatment, and rows that copy or stand for others."""

import re

import numpy as np
import pandas as pd

from rcl_torch.tables.columns.encoding import Encoder
from rcl_torch.tables.columns.groups import broad_groups, explained, some_rows
from rcl_torch.tables.columns.quality import FEW, named_like
from rcl_torch.tables.reading.cells import setting
from rcl_torch.tables.reading.values import Column
from rcl_torch.tables.sample import Sample

_TREATMENT_SHARE = 0.88  # a 0/1 column that agrees with an even treatment in 97% of rows
_FEW_PATTERNS = 50
_COUNT = re.compile(r"n|(.* )?(counts?|cnt|freq|frequency|frequencies|fweight)|(n|num|count) .*")


def assigned_units(sample: Sample) -> np.ndarray:
    """One row for each unit that got an arm: the first of each cluster, if whole ones did."""
    if sample.clusters is not None:
        _, first, cluster = np.unique(sample.clusters, return_index=True, return_inverse=True)
        if (sample.treatment[first][cluster] == sample.treatment).all():
            return first
    return np.arange(len(sample.treatment))


def arms_vary_within(sample: Sample) -> bool:
    """Whether enough clusters hold several arms for a comparison within clusters."""
    if sample.clusters is None:
        return False
    sizes = np.bincount(sample.clusters)
    cells = np.unique(sample.clusters * sample.n_arms + sample.treatment)
    mixed = np.bincount(cells // sample.n_arms, minlength=len(sizes)) > 1
    return bool(mixed.sum() >= min(10, len(sizes) / 2) and sizes @ mixed >= 0.05 * sizes.sum())


def treatment_copy_notes(
    sample: Sample, encoder: Encoder, grouped: list[str], treatment: str
) -> list[str]:
    """A warning for each covariate that alone explains nearly all of who is in some arm."""
    units = assigned_units(sample)
    rows = units[some_rows(len(units))]
    arms = [sample.treatment[rows] == arm for arm in range(sample.n_arms == 2, sample.n_arms)]
    found, mixed = [], _well_mixed(sample.x, rows, arms)
    for coding, place in zip(encoder.codings, encoder.slices, strict=True):
        if coding.kind != "category" and coding.name not in grouped and mixed[place.start]:
            continue
        remedy = ""
        if sample.groups is not None and coding.name in grouped:
            groups = sample.groups[rows, grouped.index(coding.name)]
            remedy = f" If its levels were assigned whole, set {setting('cluster', coding.name)}."
        else:
            groups = broad_groups(coding, sample.x[rows, place])
        share = max(explained(groups, arm) for arm in arms)
        if share >= _TREATMENT_SHARE:
            found.append(
                f"Covariate {coding.name!r} all but copies the treatment {treatment!r}: alone it "
                f"explains {share:.0%} of who is in an arm. Adjusting for it leaves no comparable "
                "rows. If it records or follows from the treatment, leave it out of the "
                f"covariates.{remedy}"
            )
    return found


def _well_mixed(x: np.ndarray, rows: np.ndarray, arms: list[np.ndarray]) -> np.ndarray:
    """Which columns are sure to explain too little of every arm, found for many at once.

    In the column's order, rows enter or leave the arm at most once between `broad_groups`, and
    within them at most four times the sum of squares that the groups leave.
    """
    mixed, step = np.ones(x.shape[1], bool), max(2**17 // len(rows), 1)
    edges = min(len(rows) // 5, 64) + 15  # a common value can cut a group in two
    for start in range(0, x.shape[1], step):
        order = x[rows, start : start + step].T.argsort()
        for arm in arms:
            most = edges + 4 * (1 - _TREATMENT_SHARE) * len(rows) * arm.var()
            mixed[start : start + step] &= np.diff(arm[order]).sum(1) > most
    return mixed


def copies(sample: Sample) -> np.ndarray | None:
    """A label that rows share if they are copies of one another. None if no rows are.

    Rows are copies if covariates, arm and outcome are all equal, and chance does not explain it:
    in a table of a few yes/no columns, equal rows are different people.
    """
    x, rng, outcome = sample.x, np.random.default_rng(0), pd.factorize(sample.outcome)[0]
    if outcome.max() + 1 == len(outcome):
        return None
    mix, step = rng.uniform(1, 2, x.shape[1]), max(2**20 // max(x.shape[1], 1), 1)
    blocks = (np.nan_to_num(x[at : at + step], nan=np.pi) for at in range(0, len(x), step))
    alike = pd.factorize(np.concatenate([(block * mix).sum(1) for block in blocks]))[0]
    if not _FEW_PATTERNS <= alike.max() + 1 < len(alike):
        return None
    if sample.observed is not None:  # missing outcomes are not equal ones
        outcome = np.where(sample.observed, outcome, len(outcome) + np.arange(len(outcome)))

    def both(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return pd.factorize(first * (second.max() + 1) + second)[0]

    def pairs(labels: np.ndarray) -> float:
        sizes = np.bincount(labels).astype(float)
        return float(sizes @ (sizes - 1))

    alike = both(alike, sample.treatment)
    equal, by_chance = both(alike, outcome), pairs(outcome) / len(outcome) ** 2
    sure = by_chance < 0.01 or pairs(equal) > (0.75 + 0.25 * by_chance) * pairs(alike)
    return equal if sure and pairs(equal) else None


def repeat_notes(sample: Sample) -> list[str]:
    """A warning if many rows repeat others, as after a faulty join, where chance would not."""
    seen = np.flatnonzero(sample.observed) if sample.observed is not None else None
    x, outcome = sample.x, sample.outcome if seen is None else sample.outcome[seen]
    if not (FEW < len(np.unique(outcome)) < 0.75 * len(outcome) and x.shape[1]):
        return []
    first, group = np.unique(outcome, return_index=True, return_inverse=True)[1:]
    later = np.flatnonzero(first[group] != np.arange(len(outcome)))
    some = later[:: len(later) // 1000 + 1]
    pairs = (some, first[group[some]])
    rows, earlier = (np.nan_to_num(x[own if seen is None else seen[own]]) for own in pairs)
    by_chance = (rows == np.roll(earlier, len(some) // 2, 0)).all(1).mean()
    same = (rows == earlier).all(1).mean()
    if same < 0.9 or by_chance > 0.02:
        return []
    return [
        f"About {same * len(later) / len(outcome):.0%} of the rows repeat another row's covariates "
        "and outcome. If they are copies, the interval is too narrow: remove them, or name the "
        "column that marks a unit as the cluster."
    ]


def count_notes(sample: Sample, encoder: Encoder, weights: Column) -> list[str]:
    """A warning for whole weights that are named like counts, or whose rows look collapsed."""
    values = sample.weights
    if values is None or (values % 1).any() or values.max() <= 1:
        return []
    if not (named_like(_COUNT, weights) or _collapsed(sample, encoder)):
        return []
    return [
        f"The weights {weights.name!r} look like counts of rows, but are used as sampling weights: "
        f"the interval is that of {len(values):,} rows, not {values.sum():,.0f}. If each row "
        f"stands for that many identical ones, set {setting('frequencies', weights.name)} in "
        "place of weights."
    ]


def _collapsed(sample: Sample, encoder: Encoder) -> bool:
    """Whether no two rows are alike, though their columns have so few values that some would be."""
    rows = some_rows(len(sample.outcome))
    blocks = [sample.treatment[rows], sample.outcome[rows]]
    blocks += [] if sample.groups is None else list(sample.groups[rows].T)
    places = zip(encoder.codings, encoder.slices, strict=True)
    blocks += [sample.x[rows, place] for coding, place in places if not coding.counts]
    alike, columns = len(rows) * (len(rows) - 1) / 2, []  # the pairs that chance would make alike
    for block in blocks:
        columns.append(pd.util.hash_pandas_object(pd.DataFrame(block), index=False))
        alike *= np.square(columns[-1].value_counts(normalize=True)).sum()
        if alike < 1:
            return False
    return not pd.concat(columns, axis=1, ignore_index=True).duplicated().any()
