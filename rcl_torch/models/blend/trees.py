"""Gradient-boosted trees for every fold, which stop together, by their out-of-fold loss."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from rcl_torch.errors import TrainingError

OUTCOME = {"objective": "l2", "num_leaves": 8, "learning_rate": 0.15, "min_data_in_leaf": 10}
PROPENSITY = {"num_leaves": 4, "learning_rate": 0.15, "min_data_in_leaf": 10}
_ALWAYS = {
    "feature_fraction": 0.7,
    "lambda_l2": 3,
    "num_threads": 1,  # more can clash with torch's OpenMP
    "deterministic": True,
    "force_row_wise": True,
    "feature_pre_filter": False,
    "verbose": -1,
}
LONG = 10_000
"""More rows than this bear twice the rate, in half the rounds, and finer trees."""

ROWS_PER_BIN = 150

MOST_ROUNDS, PATIENCE, CHECK_EVERY = 300, 3, 4
TOLERANCE = 2e-4
"""A smaller share of the loss than this is no gain."""


class Task(NamedTuple):
    """One member's rows of x to learn from and to be judged on, each with its targets."""

    fit: np.ndarray
    fit_target: np.ndarray
    judge: np.ndarray
    judge_target: np.ndarray


def _lightgbm() -> ModuleType:
    try:
        import lightgbm
    except (ImportError, OSError) as error:
        raise TrainingError(
            f"model=auto needs LightGBM, which does not load ({error}). Install it, with OpenMP "
            "(on macOS: brew install libomp), or use model=dragonnet."
        ) from error
    return lightgbm


@dataclass(frozen=True)
class FittedTrees:
    """One booster for each member."""

    boosters: list[Any]

    def predict(self, x: np.ndarray, member: int) -> np.ndarray:
        """Raw scores, (N, outputs)."""
        return self.boosters[member].predict(x, raw_score=True, num_threads=1).reshape(len(x), -1)

    def state(self) -> list[str]:
        return [booster.model_to_string() for booster in self.boosters]

    @classmethod
    def restore(cls, state: list[str]) -> "FittedTrees":
        return cls([_lightgbm().Booster(model_str=text) for text in state])


def fit_trees(
    x: np.ndarray,
    weights: np.ndarray | None,
    tasks: Sequence[Task],
    settings: dict[str, Any],
    seed: int,
) -> FittedTrees:
    """The rows of each task are in ascending order."""
    lightgbm = _lightgbm()
    settings = _ALWAYS | settings | {"seed": seed % 2**31}
    haste = 2 if len(x) > LONG else 1
    settings["learning_rate"] *= haste
    settings["num_leaves"] = int(settings["num_leaves"] * max(len(x) / LONG, 1) ** 0.5)
    settings["max_bin"] = int(np.clip(len(x) / ROWS_PER_BIN, 128 * haste, 1024)) - 1
    binned = lightgbm.Dataset(x, np.zeros(len(x)), weight=weights, params=settings).construct()

    def subset(rows: np.ndarray, target: np.ndarray) -> Any:
        return binned.subset(rows).construct().set_label(target)

    boosters = [lightgbm.Booster(settings, subset(task.fit, task.fit_target)) for task in tasks]
    judged = [(b, task) for b, task in zip(boosters, tasks, strict=True) if len(task.judge)]
    for booster, task in judged:
        booster.add_valid(subset(task.judge, task.judge_target), "judge")
    best, rounds = np.inf, 0
    for done in range(1, MOST_ROUNDS // haste + 1):
        for booster in boosters:
            booster.update()
        if done == 1 or done % CHECK_EVERY == 0:
            loss = sum(booster.eval_valid()[0][2] * len(task.judge) for booster, task in judged)
            if loss < best * (1 - TOLERANCE):
                best, rounds = loss, done
            elif done - rounds >= PATIENCE * CHECK_EVERY:
                break
    return FittedTrees.restore([booster.model_to_string(rounds or 1) for booster in boosters])
