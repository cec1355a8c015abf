"""LightGBM's boosted trees for every fold. They stop together, by their out-of-fold loss."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from rcl_torch.errors import RCLWarning, TrainingError
from rcl_torch.linalg.scaling import associations
from rcl_torch.models.parts import (
    OUTCOME,
    PROPENSITY,
    FittedPart,
    Part,
    Predicted,
    Task,
    outcome_unit,
)
from rcl_torch.tensors import as_tensor

_ALWAYS = {
    "num_threads": 1,  # more can clash with torch's OpenMP
    "deterministic": True,
    "force_row_wise": True,
    "feature_pre_filter": False,
    "is_enable_sparse": False,  # faster, even on dummies
    "verbose": -1,
}


def _lightgbm() -> ModuleType:
    try:
        import lightgbm
    except (ImportError, OSError) as error:
        raise TrainingError(
            f"This model needs LightGBM, which does not load ({error}). Install it, with OpenMP "
            "(on macOS: brew install libomp), or use model=dragonnet model.wide=false."
        ) from error
    return lightgbm


def has_trees(otherwise: str) -> bool:
    """Whether LightGBM loads, for a fit that can do without it. If not, warn of the `otherwise`."""
    try:
        return bool(_lightgbm())
    except TrainingError as error:
        warnings.warn(f"{otherwise} {error}", RCLWarning, stacklevel=2)
        return False


@dataclass(frozen=True)
class FittedTrees(FittedPart):
    """Each member's trees, in LightGBM's text.

    Attributes:
        scale: The unit of trees that predict the outcome. None for those of the propensity.
        columns: The covariates that each member reads. None if it reads all.
    """

    models: list[str]
    n_arms: int
    scale: float | None = None
    columns: list[np.ndarray] | None = None

    @cached_property
    def _boosters(self) -> list[Any]:
        # Told the trees' sizes, LightGBM reads them on all its threads, whatever it is asked.
        texts = (re.sub(r"(?m)^tree_sizes=.*\n", "", text, count=1) for text in self.models)
        return [_lightgbm().Booster(model_str=text) for text in texts]

    def predict(self, x: np.ndarray, member: int) -> Predicted:
        x, n = x if self.columns is None else x[:, self.columns[member]], self.n_arms

        def scores(arm: np.ndarray | None) -> np.ndarray:
            raw = self._boosters[member].predict(_read(x, arm, n), raw_score=True, num_threads=1)
            return raw.reshape(len(x), -1)

        if self.scale is None:  # two arms have one logit
            return {PROPENSITY: np.pad(scores(None), ((0, 0), (int(n == 2), 0)))}
        return {OUTCOME: self.scale * np.hstack([scores(np.full(len(x), a)) for a in range(n)])}


def _read(x: np.ndarray, arm: np.ndarray | None, n: int) -> np.ndarray:
    """What trees read: the covariates, and a column for each arm. They need one column at least."""
    if arm is None:
        return x if x.shape[1] else np.zeros((len(x), 1), x.dtype)
    return np.hstack([x, arm[:, None] == np.arange(n == 2, n)], dtype=x.dtype)


@dataclass(frozen=True)
class Trees(Part):
    """Small trees, since they only mend what smoother parts miss.

    Attributes:
        leaves, rate, least_rows, column_share, penalty: LightGBM's `num_leaves`, `learning_rate`,
            `min_data_in_leaf`, `feature_fraction` and `lambda_l2`.
        long: More rows than this bear twice the rate, in half the rounds, and leaves that grow
            with their square root.
        rows_per_bin: A long table gets finer cuts, or its steps would be biased.
        check_every, patience, tolerance: The loss is checked every so many rounds, until it has
            not fallen by this share in so many rounds.
        rows_per_column: With more columns than rows, each member reads only the columns that go
            most with its own rows' targets, one for so many rows (Fan and Lv 2008).
    """

    leaves: int = 8
    rate: float = 0.15
    least_rows: int = 10
    column_share: float = 0.7
    penalty: float = 3.0
    long: int = 10_000
    rows_per_bin: int = 150
    most_rounds: int = 300
    check_every: int = 4
    patience: int = 12
    tolerance: float = 2e-4
    rows_per_column: int = 6
    fitted = FittedTrees

    def _boost(
        self, task: Task, arm: np.ndarray | None, targets: Sequence[np.ndarray], **objective: Any
    ) -> tuple[list[str], list[np.ndarray] | None]:
        """`FittedTrees.models` and `columns`, from each member's targets for all rows."""
        x, n, lightgbm = task.subset.x, task.subset.n_arms, _lightgbm()
        pace = 2 if len(x) > self.long else 1
        options = _ALWAYS | objective | {
            "num_leaves": int(self.leaves * max(len(x) / self.long, 1) ** 0.5),
            "learning_rate": self.rate * pace,
            "min_data_in_leaf": self.least_rows,
            "feature_fraction": self.column_share,
            "lambda_l2": self.penalty,
            "max_bin": int(np.clip(len(x) / self.rows_per_bin, 128 * pace, 1024)) - 1,
            "seed": task.seed % 2**31,
        }  # fmt: skip
        columns = self._screened(task, targets) if x.shape[1] > len(x) else None
        binned = [
            lightgbm.Dataset(
                _read(own, arm, n), np.zeros(len(x)), weight=task.weights, params=options
            )
            for own in ([x] if columns is None else (x[:, own] for own in columns))
        ]
        boosters, judged = [], []
        for member, (fold, target) in enumerate(zip(task.folds, targets, strict=True)):
            whole = binned[member % len(binned)].construct()
            sets = [whole.subset(r).construct().set_label(target[r]) for r in fold if len(r)]
            boosters.append(lightgbm.Booster(options, sets[0]))
            if len(fold.held_out):
                judged.append((boosters[-1].add_valid(sets[1], "held out"), len(fold.held_out)))
        best, rounds = np.inf, 1
        for done in range(1, self.most_rounds // pace + 1):
            for booster in boosters:
                booster.update()
            if done == 1 or done % self.check_every == 0:
                loss = sum(booster.eval_valid()[0][2] * rows for booster, rows in judged)
                if loss < best * (1 - self.tolerance):
                    best, rounds = loss, done
                elif done - rounds >= self.patience:
                    break
        return [booster.model_to_string(rounds) for booster in boosters], columns

    def _screened(self, task: Task, targets: Sequence[np.ndarray]) -> list[np.ndarray]:
        x, columns = task.subset.x, []
        for (rows, _), target in zip(task.folds, targets, strict=True):
            own = (
                np.eye(task.subset.n_arms)[target] if target.dtype.kind == "i" else target[:, None]
            )
            strength = associations(as_tensor(x[rows]), as_tensor(own[rows]))
            columns.append(strength.topk(1 + len(x) // self.rows_per_column).indices.numpy())
        return columns


@dataclass(frozen=True)
class PropensityTrees(Trees):
    """Suits treatment by thresholds and rules. An arm is a noisy target, so the trees are tiny."""

    leaves: int = 4

    def fit(self, task: Task) -> FittedTrees:
        n, arms = task.subset.n_arms, [task.subset.treatment] * len(task.folds)
        objective = (
            {"objective": "multiclass", "num_class": n} if n > 2 else {"objective": "binary"}
        )
        models, columns = self._boost(task, None, arms, **objective)
        return FittedTrees(models, n, None, columns)


@dataclass(frozen=True)
class OutcomeTrees(Trees):
    """On the covariates and the arm. Suits what a base's features miss in a long table."""

    def fit(self, task: Task) -> FittedTrees:
        arm, y = task.subset.treatment, task.subset.outcome
        scale, offset = outcome_unit(y)[1], task.offset
        base = (
            np.zeros((len(task.folds), 1)) if offset is None else offset[:, np.arange(len(y)), arm]
        )
        models, columns = self._boost(task, arm, list((y - base) / scale), objective="l2")
        return FittedTrees(models, task.subset.n_arms, scale, columns)
