"""How each covariate relates to the outcome and the arms, by least squares on some rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from rcl_torch.tables.columns.groups import broad_groups, explained, group_means, some_rows
from rcl_torch.tables.copies import assigned_units
from rcl_torch.tables.design import Design

CLEAR = 3.3
"""The |z| of a difference that chance gives once in a thousand times."""

_MOST_COLUMNS = 300  # of a wider table, those that are most related to the outcome
_FEWEST_ROWS = 20
_UNRELATED = 0.1  # an R² by groups that spares the closer look
_RIDGE = 1e-7  # one-hot columns sum to a constant


class Likeness(NamedTuple):
    """How one covariate relates to the outcome.

    Attributes:
        share: The R² of the outcome's values.
        rank_share: That of its ranks.
        gap: The largest |z| of the covariate's difference between an arm and the control.
        own_gap: The same, among rows with the same outcome. Both are 0 for a covariate that is
            hardly related to the outcome.
    """

    share: float
    rank_share: float
    gap: float
    own_gap: float


class Move(NamedTuple):
    """An arm's effect with and without some covariates. `size` is the change, in errors."""

    arm: int
    size: float
    adjusted: float
    without: float


class Gap(NamedTuple):
    """How one covariate differs between an arm and the others, at most.

    Attributes:
        size: In standard deviations within the arms.
        single: Whether it is a number or has two levels, rather than several.
        yes_no: Whether it has only two values.
        one_sided: Whether it has only one value in the control arm.
    """

    z: float
    size: float
    single: bool
    yes_no: bool
    one_sided: bool


class Screen:
    """One least-squares fit of the outcome on the arms and the covariates, and its parts.

    Attributes:
        blocks: Covariate → its columns in the fit. It is empty if the rows are too few.
    """

    def __init__(self, design: Design) -> None:
        sample, encoder = design.sample, design.encoder
        weights = np.ones(len(sample.outcome)) if sample.weights is None else sample.weights
        weights = weights if design.copy is None else weights * (design.copy == 0)
        usable = np.flatnonzero(weights if sample.observed is None else weights * sample.observed)
        rows = usable[some_rows(len(usable))]
        self.x, self.rows, self.y = sample.x, rows, sample.outcome[rows]
        if design.denominator is not None and self.y.any():  # on the scale of the ratio
            base = design.companions[design.denominator][rows]
            self.y = (self.y - base * self.y.sum() / base.sum()) / base.mean()
        self.arms = np.eye(sample.n_arms)[sample.treatment[rows], 1:]
        self.weights = weights[rows] / weights[rows].sum()
        self.units = min(1 / np.square(self.weights).sum(), len(assigned_units(sample)))
        self.places = {
            c.name: (c, place) for c, place in zip(encoder.codings, encoder.slices, strict=True)
        }
        self.blocks: dict[str, np.ndarray] = {}
        every_arm = len(np.unique(sample.treatment[rows])) == sample.n_arms
        if len(rows) < _FEWEST_ROWS or np.ptp(self.y) == 0 or not every_arm:
            return
        self.ranks = _ranks(self.y)
        y, columns = self._centred(self.y), [self._centred(self.arms)]
        width, room = self.arms.shape[1], min(_MOST_COLUMNS, len(rows) // 3)
        names = encoder.covariates
        if len(encoder.features) > room:
            names = sorted(names, key=lambda name: -np.abs(y @ self._standard(name)).max())
        for name in names:
            if (size := len(self.places[name][0].features)) <= room:
                self.blocks[name] = np.arange(width, width + size)
                columns.append(self._standard(name))
                width, room = width + size, room - size
        if sample.kernel is not None:  # the leading features stand for the text and images
            columns.append(self._centred(sample.kernel["features"][rows, : min(room, 64)]))
        z = np.column_stack(columns)
        self.gram = z.T @ z
        self.inverse = np.linalg.inv(self.gram + _RIDGE * np.eye(len(self.gram)))
        self.slopes = self.inverse @ (z.T @ y)
        self.residuals, self.total = y - z @ self.slopes, float(y @ y)
        self.left = float(self.residuals @ self.residuals)

    def formula(self) -> dict[str, float]:
        """The covariates from which the outcome can be computed, each with its first slope.

        It is empty unless they leave nothing to chance or to the arms. Typical rows must be
        fitted too, since a few huge values make any R² high.
        """
        if not self.blocks or self.left > 1e-3 * self.total:
            return {}
        distances = np.abs(self.y - np.median(self.y))
        tolerance = 0.02 * np.median(distances[distances > 0])
        miss = np.median(np.abs(self.residuals) / np.sqrt(self.weights))
        if max(miss, *np.abs(self.slopes[: self.arms.shape[1]])) > tolerance:
            return {}
        return {
            name: float(self.slopes[own[0]])
            for name, own in self.blocks.items()
            if self.slopes[own] @ self._pull(own) > 10 * self.left + 1e-4 * self.total
        }

    def effects(self, without: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """Each arm's effect in a fit without some covariates, and its standard error."""
        shift, error, _ = self._leaving_out(without)
        return self.slopes[: len(shift)] + shift, error

    def gaps(self, given: list[str] | None = None) -> dict[str, Gap]:
        """How each other covariate differs between arms, among rows alike in those `given`."""
        if not self.blocks:
            return {}
        n, gram = self.arms.shape[1], self.gram
        if len(own := self._columns(given or [])):
            inner = gram[np.ix_(own, own)] + _RIDGE * np.eye(len(own))
            gram = gram - gram[:, own] @ np.linalg.solve(inner, gram[own])
        variance = np.diag(gram).clip(1e-6)
        squares = (gram[:n] ** 2 / np.outer(variance[:n], variance)).clip(max=1 - 1e-9)
        odds, spread = squares / (1 - squares), np.diag(self.gram)[:n, None]
        z, size = np.sqrt(self.units * odds.max(0)), np.sqrt((odds / spread).max(0))
        return {
            name: Gap(float(z[at].max()), float(size[at].max()), *self._shape(name, z[at].max()))
            for name, at in self.blocks.items()
            if name not in (given or [])
        }

    def _shape(self, name: str, z: float) -> tuple[bool, bool, bool]:
        """The last fields of a `Gap`. They matter only for a covariate that differs clearly."""
        coding, place = self.places[name]
        if z <= CLEAR or coding.kind == "date" or len(coding.levels) > 2:
            return False, False, False
        values = np.nan_to_num(self.x[self.rows, place.start], nan=np.inf)
        control = values[~self.arms.any(1)]
        return True, len(np.unique(values[values < np.inf])) <= 2, control.min() == control.max()

    def _columns(self, names: list[str]) -> np.ndarray:
        return np.array([k for name in names for k in self.blocks.get(name, ())], dtype=np.int64)

    def _leaving_out(self, names: list[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each effect's shift, its new standard error, and the shift's SD under randomisation."""
        own, n = self._columns(names), self.arms.shape[1]
        inner, cross = self.inverse[np.ix_(own, own)], self.inverse[:n, own]
        pull = self._pull(own)
        shift, lost = -cross @ pull, max(float(self.slopes[own] @ pull), 0.0)
        spread = np.abs(np.diag(self.inverse[:n, :n] - cross @ np.linalg.solve(inner, cross.T)))
        error = np.sqrt(spread * (self.left + lost) / self.units) + np.finfo(float).tiny
        return shift, error, np.sqrt(spread * lost / self.units)

    def move(self, names: list[str]) -> Move | None:
        """How leaving out some covariates changes an effect, if by more than chance would."""
        if not any(name in self.blocks for name in names):
            return None
        shift, error, chance = self._leaving_out(names)
        size = np.where(np.abs(shift) > CLEAR * chance, np.abs(shift) / error, 0)
        arm = int(size.argmax())
        if size[arm] < 0.5:
            return None
        return Move(arm + 1, size[arm], self.slopes[arm], self.slopes[arm] + shift[arm])

    def likeness(self, name: str) -> Likeness:
        """Compare a covariate with the outcome, along a line and by groups, in values and ranks."""
        coding, place = self.places[name]
        block = self.x[self.rows, place]
        groups, every = broad_groups(coding, block), np.ones(len(block), dtype=bool)
        # Each view is an R², whether it is of the values, the rows it uses, and its two sides.
        views = [
            (explained(groups, y), y is self.y, every, group_means(groups, y), y)
            for y in (self.y, self.ranks)
        ]
        if max(view[0] for view in views) < _UNRELATED:
            return Likeness(views[0][0], views[1][0], 0.0, 0.0)
        present = ~np.isnan(block[:, 0])
        if coding.kind != "category" and present.mean() >= 0.5:
            values = block[present, 0].astype(np.float64)
            for own, y in (values, self.y[present]), (_ranks(values), _ranks(self.y[present])):
                views.append((_squared_correlation(own, y), own is values, present, own, y))
        share = max(view[0] for view in views if view[1])
        rank_share = max(view[0] for view in views if not view[1])
        *_, rows, own, y = max(views, key=lambda view: view[0])
        return Likeness(share, rank_share, self._gap(own, rows), self._gap(own, rows, y))

    def _pull(self, own: np.ndarray) -> np.ndarray:
        """With the slopes of the columns `own`, this gives all that leaving them out changes."""
        return np.linalg.solve(self.inverse[np.ix_(own, own)], self.slopes[own])

    def _gap(self, values: np.ndarray, rows: np.ndarray, *given: np.ndarray) -> float:
        """The largest |z| of an arm in a fit of `values` on the arms and what is `given`."""
        z = np.column_stack([self.arms[rows], *(part / part.std() for part in given)])
        z, values = z - z.mean(0), (values - values.mean()) / values.std()
        inverse = np.linalg.pinv(z.T @ z)
        slopes = inverse @ (z.T @ values)
        # Robust errors, as the arms may differ in spread. The floor is float32's rounding.
        left = np.square(values - z @ slopes) + 1e-10
        variance = (left @ np.square(z @ inverse)) * max(len(values) / self.units, 1)
        n = self.arms.shape[1]
        return float((np.abs(slopes[:n]) / np.sqrt(variance[:n] + 1e-30)).max())

    def _centred(self, values: np.ndarray) -> np.ndarray:
        """`values` less their mean, scaled so that products of columns are weighted means."""
        return ((values - self.weights @ values).T * np.sqrt(self.weights)).T

    def _standard(self, name: str) -> np.ndarray:
        block = self.x[self.rows, self.places[name][1]].astype(np.float64)
        block = self._centred(np.fmax(block - np.fmin.reduce(block), 0))  # missing is 0
        return block / np.maximum(np.linalg.norm(block, axis=0), np.finfo(float).tiny)


def _squared_correlation(a: np.ndarray, b: np.ndarray) -> float:
    a, b = a - a.mean(), b - b.mean()
    scale = (a @ a) * (b @ b)
    return min(float((a @ b) ** 2 / scale), 1.0) if scale > 0 else 0.0


def _ranks(values: np.ndarray) -> np.ndarray:
    return pd.Series(values).rank().to_numpy()
