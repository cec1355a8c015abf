"""The plain arrays that models learn from."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rcl_torch.tables.inputs import Inputs


@dataclass(frozen=True)
class Sample:
    """N rows, as numbers.

    Attributes:
        x: Covariates, (N, p), float32, C order, unscaled; NaN where a value is missing.
        treatment: Arms 0 … n_arms − 1, (N,), int64. Arm 0 is the control.
        outcome: (N,), float64, finite.
        binary: Whether the outcome takes only the values 0 and 1.
        weights: Sample weights, (N,), float64, finite and not negative.
        clusters: Cluster codes 0 … G − 1, (N,), int64.
        observed: Which rows have an outcome, (N,), bool; the others hold 0. None if all do.
        groups: The level codes, from 0, of K categories with many levels, (N, K), int64.
            Estimators compare the arms within those levels.
        inputs: Images, text or the like, which a network reads beside `x`.
        columns: The `Texts`, `Images` and the like that the views are made from.
        views: "column: view" → numbers that stand for such a column, (N, width), float32, dense
            or sparse. The arms are balanced on them.
        duplicates: For each such column, a code that rows of the same content share, (N, C).
        components: The views' leading principal components, (N, q), float32, which a model of
            tables reads beside `x`. The checks and the report see `x` alone.
        recipes: For each column, the plain values that give new rows the same components.
        kernel: The parts of the views' `Kernel`, as arrays: all that an estimator needs of them.
    """

    x: np.ndarray
    treatment: np.ndarray
    outcome: np.ndarray
    n_arms: int
    binary: bool = False
    weights: np.ndarray | None = None
    clusters: np.ndarray | None = None
    observed: np.ndarray | None = None
    groups: np.ndarray | None = None
    inputs: Inputs | None = None
    columns: list[Any] = field(default_factory=list)
    views: dict[str, Any] = field(default_factory=dict)
    duplicates: np.ndarray | None = None
    components: np.ndarray | None = None
    recipes: list[dict[str, Any]] = field(default_factory=list)
    kernel: dict[str, Any] | None = None

    def for_models(self) -> "Sample":
        """The sample with its components as further columns of `x`."""
        if self.components is None:
            return self
        return replace(self, x=np.hstack([self.x, self.components]), components=None)

    @property
    def stands_alone(self) -> bool:
        """Whether a model of inputs can be fitted again from the components, without the inputs."""
        return bool(self.recipes) and not self.recipes[0]["trunk"]

    def without_content(self) -> "Sample":
        """What a finished study keeps: no text, no images, and none of their views."""
        return replace(self, inputs=None, columns=[], views={}, duplicates=None)

    def counting_weights(self, rows: np.ndarray) -> np.ndarray:
        """These rows' weights, scaled to add up to their effective number."""
        weights = np.ones(len(rows)) if self.weights is None else self.weights[rows]
        return weights * (weights.sum() / (weights @ weights or 1.0))


@dataclass(frozen=True)
class Split:
    """The rows that one member trains on, stops on and predicts: disjoint arrays of positions."""

    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray
