"""The default model's out-of-fold predictions, part by part, kept on disk.

Another estimator, or a blend without one of its parts, can then be scored without training.
Empty the folder after a change to the models.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import softmax

from benchmarks.problems import Problem
from rcl_torch.files import atomic
from rcl_torch.models.blend.fitted import PARTS


def stored(
    problem: Problem, seed: int, folder: Path, fit: Callable[[], Any]
) -> dict[str, np.ndarray]:
    """The blend's predictions and each part's. `fit` gives the study, if they are not on disk."""
    digest = hashlib.sha256(problem.outcome.tobytes() + problem.treatment.tobytes()).hexdigest()
    path = folder / f"{digest[:20]}_{seed}.npz"
    if not path.exists():
        study = fit()
        x, models = study.design.sample.x, study.predictor.fitted.models
        g, logits = (np.zeros((len(p), *study.propensity.shape)) for p in PARTS.values())
        for member, split in enumerate(study.predictor.splits):
            rows, every = split.test, np.ones(len(g), bool)
            g[:, rows], logits[:, rows] = models.predict(x[rows], member, every)
        folder.mkdir(parents=True, exist_ok=True)
        with atomic(path, overwrite=True) as scratch, scratch.open("wb") as file:
            np.savez(
                file,
                outcome_pred=study.outcome_pred,
                propensity=study.propensity,
                g=g,
                logits=logits,
            )
    return dict(np.load(path))


def blended(
    found: dict[str, np.ndarray],
    problem: Problem,
    outcome: list[int] | None,
    propensity: list[int] | None,
) -> dict[str, np.ndarray]:
    """The predictions of a blend of the parts in these positions alone. None is the whole blend."""
    from rcl_torch.models.blend.shares import logit_shares, outcome_shares

    given = {role: found[role] for role in ("outcome_pred", "propensity")}
    g, logits, arm, ones = (
        found["g"],
        found["logits"],
        problem.treatment,
        np.ones(len(problem.outcome)),
    )
    if outcome:
        names, own = [PARTS["outcome"][i] for i in outcome], g[:, np.arange(len(arm)), arm]
        shares = outcome_shares(names, own[outcome], problem.outcome, ones)
        given["outcome_pred"] = np.tensordot(shares, g[outcome], 1)
    if propensity:
        names = [PARTS["propensity"][i] for i in propensity]
        factors, intercepts = logit_shares(names, logits[propensity], arm, ones)
        given["propensity"] = softmax(np.tensordot(factors, logits[propensity], 1) + intercepts, 1)
    return given
