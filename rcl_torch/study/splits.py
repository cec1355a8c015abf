"""A study's splits: drawn by the plan, or from the user's own folds."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.errors import InputError
from rcl_torch.models.folds import check_splits, make_folds, single_split, with_outcomes
from rcl_torch.study.plan import Plan
from rcl_torch.tables.columns.lookup import Table, is_vector
from rcl_torch.tables.copies import copies
from rcl_torch.tables.design import Design
from rcl_torch.tables.reading.cells import locate
from rcl_torch.tables.sample import Sample, Split


def drawn_splits(design: Design, plan: Plan) -> list[Split]:
    """Splits that keep clusters whole, and the imputations of a row together."""
    sample = replace(design.sample, clusters=_kept_together(design))
    if plan.split is not None:
        return _checked(design, single_split(sample, plan.split, plan.seed))
    counts = np.bincount(sample.treatment) // design.imputations
    for arm in np.flatnonzero(counts < plan.folds):
        raise InputError(
            f"Arm {design.arms[arm]!r} has too few rows for {plan.folds} folds: {counts[arm]}. "
            "Use fewer folds, merge it with another arm, or leave its rows out."
        )
    return _checked(design, make_folds(sample, plan.folds, plan.repeats, plan.seed))


def own_splits(frame: Any, design: Design, plan: Plan) -> tuple[list[Split], Design, Plan]:
    """Splits from `plan.own_folds`, and the design and plan that record them.

    Each member stops on a part of its own training rows, as under drawn folds.
    """
    given, sample, together = plan.own_folds, design.sample, _kept_together(design)
    if hasattr(given, "split") and not (isinstance(given, str) or is_vector(given)):
        name = type(given).__name__
        if hasattr(given, "test_fold"):  # PredefinedSplit speaks of the table's rows
            partitions = [_from_column(Table(frame).vector(given.test_fold, "folds"), design)]
        else:
            partitions = _from_splitter(given, design)
    else:
        name = "a vector" if is_vector(given) else f"the column {given!r}"
        partitions = [_from_column(Table(frame).vector(given, "folds"), design)]
    if isinstance(given, str):
        column = Table(frame).find(given)
        if column not in design.encoder.covariates:
            left_out = design.columns_left_out | {column: "holds the folds"}
            design = replace(design, columns_left_out=left_out)
    for fold in partitions:
        _refuse_parted(design, fold, name)
    if together is None:
        together = copies(sample)
        design = replace(design, warnings=[*design.warnings, *_copy_notes(together, partitions)])
    splits = [
        _with_validation(sample, together, fold == k, plan.seed)
        for fold in partitions
        for k in range(fold.max() + 1)
    ]
    repeats = len(partitions)
    plan = replace(plan, own_folds=name, folds=len(splits) // repeats, repeats=repeats)
    return _checked(design, splits), design, plan


def _kept_together(design: Design) -> np.ndarray | None:
    """Codes from 0 of the rows that must share a fold."""
    clusters = None if design.sites else design.sample.clusters
    if design.unit is None or clusters is None:
        return design.unit if clusters is None else clusters
    if _parted(design.unit, clusters).any():
        raise InputError(
            "Some rows are in different clusters in different imputations, so no folds can keep "
            "both clusters and copies together. Do not impute the cluster."
        )
    return clusters


def _parted(units: np.ndarray, fold: np.ndarray) -> np.ndarray:
    """Which rows belong to a unit that has rows in several folds."""
    one = np.zeros(units.max() + 1, fold.dtype)
    one[units] = fold
    return np.bincount(units, one[units] != fold)[units] > 0


def _refuse_parted(design: Design, fold: np.ndarray, name: str) -> None:
    """A model that has seen a row's cluster or its copy has all but seen the row."""
    remedies = {
        "imputations of one row": (design.unit, "Give a row the same fold in each imputation"),
        "rows of one cluster": (
            None if design.sites else design.sample.clusters,
            "Give each cluster one fold, as GroupKFold and StratifiedGroupKFold do",
        ),
    }
    for what, (units, remedy) in remedies.items():
        if units is not None and (parted := _parted(units, fold)).any():
            raise InputError(
                f"The folds from {name} part the {what}, in {parted.sum():,} rows, first at row "
                f"index {design.index[parted.argmax()]!r}. The models would then have seen what "
                f"they predict. {remedy}, or set folds to a number."
            )


def _copy_notes(same: np.ndarray | None, partitions: list[np.ndarray]) -> list[str]:
    """Rows that only look like copies may be different people, so parting them is no error."""
    count = 0 if same is None else max(int(_parted(same, fold).sum()) for fold in partitions)
    note = (
        f"Your folds part {count:,} rows from their exact copies, so the models have seen those "
        "rows' outcomes and the interval may be too narrow. Keep copies in one fold."
    )
    return [note] if count else []


def _from_column(values: pd.Series, design: Design) -> np.ndarray:
    values = values.iloc[design.kept]
    fold, labels = pd.factorize(values, sort=True)
    if (lacking := (fold < 0) | (values == -1).fillna(False).to_numpy(bool)).any():
        raise InputError(f"{locate(values, lacking)}, but every row needs a fold. Give it one.")
    if not 2 <= len(labels) <= max(20, min(100, len(fold) / 10)):
        raise InputError(
            f"The folds in {values.name!r} number {len(labels):,}, and each is a fit of the model. "
            "Give 2 to 20 or so. If it marks units that must stay together, name it as the cluster."
        )
    return fold


def _from_splitter(splitter: Any, design: Design) -> list[np.ndarray]:
    """Each repeat's folds. Of a row's counted or imputed copies, the splitter sees one.

    It is given the covariates, the arms as `y`, and any clusters as `groups`.
    """
    sample = design.sample
    same = design.kept if design.unit is None else design.unit
    _, first, place = np.unique(same, return_index=True, return_inverse=True)
    groups = None if sample.clusters is None else sample.clusters[first]
    name, partitions, fold = type(splitter).__name__, [], np.full(len(first), -1)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The groups parameter is ignored")
            pairs = list(splitter.split(sample.x[first], sample.treatment[first], groups))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} could not split the rows: {error} It is given the covariates, the arms and, "
            "as groups, the study's clusters."
        ) from error
    for train, test in pairs:
        if (fold[test] >= 0).any() or len(train) + len(test) != len(first):
            break
        fold[test] = fold.max() + 1
        if (fold >= 0).all():
            partitions.append(fold[place])
            fold = np.full(len(first), -1)
    sizes = [int(own.max()) + 1 for own in partitions]
    if sum(sizes) != len(pairs) or len(set(sizes)) != 1:
        raise InputError(
            f"{name} does not cross-fit: each row must be held out once, or once in each repeat, "
            "by a fit that trains on all other rows. Use a splitter such as StratifiedKFold or "
            "GroupKFold; for one split, use split=."
        )
    return partitions


def _with_validation(
    sample: Sample, together: np.ndarray | None, held_out: np.ndarray, seed: int
) -> Split:
    """One of five to ten folds of the training rows serves to stop on."""
    rest = np.flatnonzero(~held_out)
    units = None if together is None else pd.factorize(together[rest])[0]
    rows = Sample(
        sample.x[rest, :0],
        sample.treatment[rest],
        np.arange(len(rest)),
        sample.n_arms,
        clusters=units,
    )
    parts = int(np.clip(len(rest) // 50, 5, 10))
    stop_on = rest[make_folds(rows, parts, 1, seed)[0].test]
    return Split(np.setdiff1d(rest, stop_on), stop_on, np.flatnonzero(held_out))


def _checked(design: Design, splits: list[Split]) -> list[Split]:
    sample = design.sample
    check_splits(sample, with_outcomes(sample, splits), design.arms)
    for name in design.placebo:
        own = replace(sample, observed=~np.isnan(design.companions[name]))
        try:
            check_splits(own, with_outcomes(own, splits), design.arms)
        except InputError as error:
            raise InputError(f"Too few rows have the placebo outcome {name!r}. {error}") from error
    return splits
