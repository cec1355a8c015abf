"""The default model's out-of-fold predictions, part by part, kept on disk.

Another estimator, or a blend without one of its parts, can then be scored without training.
Empty the folder after a change to the models.
"""

import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import softmax

from benchmarks.problems import Problem
from rcl_torch.files import atomic


def stored(
    problem: Problem, seed: int, folder: Path, fit: Callable[[], Any]
) -> dict[str, np.ndarray]:
    """The blend's predictions and each part's. `fit` gives the study, if they are not on disk."""
    digest = hashlib.sha256(problem.outcome.tobytes() + problem.treatment.tobytes()).hexdigest()
    path = folder / f"{digest[:20]}_{seed}.npz"
    if not path.exists():
        study = fit()
        x, models = study.design.sample.x, study.predictor.fitted.models
        every = models.of("outcome"), models.of("propensity")
        g, logits = (np.zeros((len(p), *study.propensity.shape)) for p in every)
        for member, split in enumerate(study.predictor.splits):
            g[:, split.test], logits[:, split.test] = models.predict(x[split.test], member)
        folder.mkdir(parents=True, exist_ok=True)
        with atomic(path, overwrite=True) as scratch, scratch.open("wb") as file:
            np.savez(
                file,
                outcome_pred=study.outcome_pred,
                propensity=study.propensity,
                g=g,
                logits=logits,
                outcome_parts=[one.name for one in every[0]],
                propensity_parts=[one.name for one in every[1]],
            )
    return dict(np.load(path))


def blended(
    found: dict[str, np.ndarray],
    problem: Problem,
    outcome: Sequence[str],
    propensity: Sequence[str],
) -> dict[str, np.ndarray]:
    """The predictions of a blend without the parts that are named for each target."""
    from rcl_torch.models.shares import logit_shares, outcome_shares

    given = {role: found[role] for role in ("outcome_pred", "propensity")}
    arm, ones = problem.treatment, np.ones(len(problem.outcome))
    if outcome:
        g, prior_sds = _without(outcome, "outcome", found["outcome_parts"], found["g"])
        shares = outcome_shares(g[:, np.arange(len(arm)), arm], problem.outcome, ones, prior_sds)
        given["outcome_pred"] = np.tensordot(shares, g, 1)
    if propensity:
        logits, prior_sds = _without(
            propensity, "propensity", found["propensity_parts"], found["logits"]
        )
        factors, intercepts = logit_shares(logits, arm, ones, prior_sds)
        given["propensity"] = softmax(np.tensordot(factors, logits, 1) + intercepts, 1)
    return given


def _without(
    names: Sequence[str], target: str, present: np.ndarray, each: np.ndarray
) -> tuple[np.ndarray, list[float]]:
    from rcl_torch.models.auto import default_parts

    prior_sds = {one.name: one.prior_sd for one in default_parts() if target in one.predicts}
    kept = ~np.isin(present, names)
    return each[kept], [prior_sds[name] for name in present[kept]]
