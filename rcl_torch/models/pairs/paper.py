"""The halves of the paper's nine pairs: Lasso, logistic regression, forests and MLPs."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LassoCV, LogisticRegression
from sklearn.model_selection import KFold

from rcl_torch.errors import InputError, whole
from rcl_torch.models.networks.recipe import PRESETS
from rcl_torch.models.pairs.neural import NeuralModel
from rcl_torch.models.pairs.nuisance import Nuisance
from rcl_torch.models.pairs.scikit import ScikitModel

OPTIONS = {
    "lasso": (),
    "lr": (),
    "rf": ("trees",),
    "mlp": ("learning_rates", "batch_size", "max_epochs"),
}
LEAF_SIZES = (1, 5, 20)
SKETCH_TREES = 20


def _lassos(rows: int, columns: int) -> list[Any]:
    if rows < 5:
        return [DummyRegressor()]
    return [LassoCV(cv=KFold(5, shuffle=True, random_state=0), max_iter=10_000)]


def _logistic_regressions(rows: int, columns: int) -> list[Any]:
    return [LogisticRegression(C=c, max_iter=10_000) for c in (1.0, 0.01, 100.0)]


def _forests(kind: type, trees: int, rows: int, columns: int) -> list[Any]:
    # Each tree draws at most 25√N rows and each split tries at most 10 columns, or √p if that is
    # more. That bounds the cost on large tables, and a tree's rows still grow with N.
    root = max(1, math.isqrt(columns))
    forest = partial(
        kind,
        n_estimators=trees,
        max_samples=min(rows, 25 * math.isqrt(rows)),
        max_features=root if kind is RandomForestClassifier else max(root, min(columns, 10)),
    )
    return [forest(min_samples_leaf=leaf) for leaf in LEAF_SIZES]


def named_nuisance(
    target: str,
    name: str,
    trees: int = 200,
    learning_rates: Sequence[float] = (0.001, 0.005),
    batch_size: int = 64,
    max_epochs: int = 300,
) -> Nuisance:
    """The model `name`, one of `OPTIONS`, for the "outcome" or for the "propensity"."""
    if name == "lasso":
        return ScikitModel(target, _lassos)
    if name == "lr":
        return ScikitModel(target, _logistic_regressions)
    if name == "rf":
        trees = whole("trees", trees, 1)
        kind = RandomForestRegressor if target == "outcome" else RandomForestClassifier
        sketch = {"n_estimators": min(trees, SKETCH_TREES)}
        return ScikitModel(target, partial(_forests, kind, trees), sketch)
    if not isinstance(learning_rates, list | tuple) or not learning_rates:
        raise InputError(f"learning_rates must be a list, such as [0.001], not {learning_rates!r}.")
    recipe = PRESETS["mlp_paper"].but(batch_size=batch_size, max_epochs=max_epochs)
    return NeuralModel(target, tuple(recipe.but(learning_rate=rate) for rate in learning_rates))
