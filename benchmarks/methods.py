"""rcl-torch and its peers, each as a function from a problem to effects with 95% intervals.

All cross-fit in five folds, except BART, and CATENets, which has no intervals either.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import parts
from benchmarks.problems import Problem
from rcl_torch import estimate_ate

LIGHTGBM = {"n_estimators": 100, "learning_rate": 0.1, "num_leaves": 7, "min_child_samples": 10}
LARGER = {"n_estimators": 400, "learning_rate": 0.05, "num_leaves": 15}
TRICKS = {
    "wide": False,
    "linear_start": False,
    "thresholds": None,
    "input_penalty": 0,
    "tying": 0,
    "averaging": 0,
}
"""What each part of the networks' training is when it is switched off."""
FOREST = {"n_estimators": 100, "min_samples_leaf": 3}


@dataclass(frozen=True)
class Setup:
    """What every method is given."""

    seed: int
    threads: int
    device: str = "cpu"
    estimand: str = "ate"
    folder: Path = Path("outputs/benchmarks")


Answer = tuple[Any, ...]
"""The estimates, lower ends and upper ends, for each arm against arm 0; then any alarms' codes."""


def _study(problem: Problem, setup: Setup, **options: Any) -> Any:
    import torch

    torch.set_num_threads(setup.threads)
    covariates = problem.x if problem.table is None else problem.table
    options |= {"seed": setup.seed, "trainer": {"accelerator": setup.device}}
    options |= {} if setup.estimand == "ate" else {"estimand": setup.estimand}
    return estimate_ate(covariates, problem.treatment, problem.outcome, **options)


def ours(problem: Problem, setup: Setup, **options: Any) -> Answer:
    """The whole of `estimate_ate`: encoding, training, all estimators and the diagnostics."""
    study = _study(problem, setup, **options)
    alarms = sorted({found.code for found in study.findings if found.severity == "alarm"})
    return *(study.effects[name] for name in ("estimate", "ci_low", "ci_high")), *alarms


def from_parts(
    problem: Problem,
    setup: Setup,
    outcome: Sequence[str] = (),
    propensity: Sequence[str] = (),
    **options: Any,
) -> Answer:
    """`ours`, on the default model's stored predictions, less some parts. It is not timed."""
    fit = partial(_study, problem, setup)
    found = parts.stored(problem, setup.seed, setup.folder / "predictions", fit)
    return ours(problem, setup, **parts.blended(found, problem, outcome, propensity), **options)


def on_kernel(problem: Problem, setup: Setup) -> Answer:
    """The default model's stored predictions, balanced on a kernel of the table, as images are."""
    import torch

    from rcl_torch import RCLHead
    from rcl_torch.linalg.scaling import standardise

    fit = partial(_study, problem, setup)
    found = parts.stored(problem, setup.seed, setup.folder / "predictions", fit)
    given = found["outcome_pred"], found["propensity"], problem.treatment, problem.outcome
    x = standardise(torch.tensor(problem.x).float()).clamp(-5, 5)
    estimate = RCLHead()(*map(torch.tensor, given), covariates=x, features=x)
    return [float(estimate.ate())], *([float(end)] for end in estimate.interval(1, 0))


def least_squares(problem: Problem, setup: Setup) -> Answer:
    """Our estimator on linear and logistic regression."""
    from sklearn.linear_model import LinearRegression, LogisticRegression

    return ours(problem, setup, model=(LinearRegression(), LogisticRegression()))


def _learners(kind: str, setup: Setup) -> tuple[Any, Any]:
    shared = {"n_jobs": setup.threads, "random_state": setup.seed}
    if kind != "forest":
        from lightgbm import LGBMClassifier, LGBMRegressor

        options = shared | LIGHTGBM | {"verbose": -1}
        regressor = LGBMRegressor(**options | (LARGER if kind == "larger" else {}))
        # A slower rate keeps the propensities away from 0 and 1.
        return regressor, LGBMClassifier(**options | {"learning_rate": 0.03})
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

    regressor = RandomForestRegressor(**shared, **FOREST, max_features=0.33)
    return regressor, RandomForestClassifier(**shared, **FOREST)


def double_ml(problem: Problem, setup: Setup, learners: str) -> Answer:
    """DoubleML's IRM; for more than two arms, its model of average potential outcomes."""
    import doubleml

    np.random.seed(setup.seed)  # noqa: NPY002 (DoubleML draws its folds from the global state)
    data = doubleml.DoubleMLData.from_arrays(problem.x, problem.outcome, problem.treatment)
    g, pi = _learners(learners, setup)
    if len(problem.truth) == 1:
        fit = (
            doubleml.DoubleMLIRM(data, g, pi, score={"ate": "ATE", "att": "ATTE"}[setup.estimand])
            .fit()
            .framework
        )
    else:
        arms = list(range(len(problem.truth) + 1))
        fit = doubleml.DoubleMLAPOS(data, g, pi, arms).fit().causal_contrast(reference_levels=0)
    return fit.thetas, *fit.confint().to_numpy().T


def econml_dr(problem: Problem, setup: Setup) -> Answer:
    """EconML's linear DR learner with a constant effect, on LightGBM."""
    from econml.dr import LinearDRLearner

    g, pi = _learners("lightgbm", setup)
    learner = LinearDRLearner(
        model_regression=g, model_propensity=pi, cv=5, min_propensity=0.01, random_state=setup.seed
    )
    learner.fit(problem.outcome, problem.treatment, W=problem.x)
    arms = range(1, len(problem.truth) + 1)
    low, high = np.array([learner.ate_interval(T1=arm) for arm in arms]).T
    return [learner.ate(T1=arm) for arm in arms], low, high


def bart(problem: Problem, setup: Setup) -> Answer:
    """stochtree's BART, with a probit BART's propensity as a covariate, and 400 draws."""
    from stochtree import BARTModel

    x, d, y = problem.x.astype(float), problem.treatment.astype(float), problem.outcome
    general = {"random_seed": setup.seed, "num_threads": setup.threads}
    probit = general | {"probit_outcome_model": True, "sample_sigma2_global": False}
    chooser, model = BARTModel(), BARTModel()
    chooser.sample(x, d, num_gfr=10, num_mcmc=100, general_params=probit)
    x = np.c_[x, chooser.y_hat_train.mean(1)]
    chain = {"num_gfr": 10, "num_burnin": 50, "num_mcmc": 400, "general_params": general}
    model.sample(np.c_[x, d], y, X_test=np.c_[x, 1 - d], **chain)
    effects = (model.y_hat_train - model.y_hat_test) * (2 * d - 1)[:, None]
    draws = effects[d == 1 if setup.estimand == "att" else slice(None)].mean(0)
    return [draws.mean()], *np.quantile(draws, [[0.025], [0.975]])


def catenets_dragonnet(problem: Problem, setup: Setup) -> Answer:
    """CATENets' Dragonnet with its defaults, on standardised data: the mean predicted effect."""
    import torch
    from catenets.models.torch import DragonNet
    from sklearn.preprocessing import scale

    torch.set_num_threads(setup.threads)
    torch.manual_seed(setup.seed)
    np.random.seed(setup.seed)  # noqa: NPY002 (its batches come from the global state)
    x = scale(problem.x.astype(float))
    model = DragonNet(x.shape[1], seed=setup.seed, batch_norm=False)
    model.fit(x, scale(problem.outcome), problem.treatment)
    return [model.predict(x).mean().item() * problem.outcome.std()], [np.nan], [np.nan]


METHODS: dict[str, Callable[[Problem, Setup], Answer]] = {
    "rcl": ours,
    "dragonnet": partial(ours, model="dragonnet", estimator="rcl_2_1"),
    "auto": from_parts,
    **{f"auto_{name}": partial(from_parts, estimator=name) for name in ("rcl_2_1", "aipw")},
    "auto_on_kernel": on_kernel,
    "no_network": partial(from_parts, outcome=["network"], propensity=["network"]),
    "no_kernel": partial(from_parts, outcome=["kernel", "trees"]),
    "no_residual_trees": partial(from_parts, outcome=["trees"]),
    "no_index": partial(from_parts, outcome=["index"]),
    "no_propensity_trees": partial(from_parts, propensity=["trees"]),
    "no_logistic": partial(from_parts, propensity=["linear"]),
    **{
        f"dragonnet_no_{key}": partial(
            ours, model={"name": "dragonnet", key: off}, estimator="rcl_2_1"
        )
        for key, off in TRICKS.items()
    },
    "rcl_repeats_3": partial(ours, repeats=3),
    "rcl_lasso": partial(ours, model="lasso_lr"),
    "rcl_least_squares": least_squares,
    **{
        f"regulariser_{name}": partial(
            ours, model={"name": "dragonnet", "regulariser": name}, estimator="rcl_2_1"
        )
        for name in ("none", "targeted", "rcl", "effect")
    },
    "doubleml_lightgbm": partial(double_ml, learners="lightgbm"),
    "doubleml_lightgbm_larger": partial(double_ml, learners="larger"),
    "doubleml_forest": partial(double_ml, learners="forest"),
    "bart": bart,
    "econml_dr": econml_dr,
    "catenets_dragonnet": catenets_dragonnet,
}


def answer(method: str, problem: Problem, setup: Setup) -> tuple[np.ndarray, list[str]]:
    """A method's `Answer` as an array, (3, arms − 1), and its alarms."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = METHODS[method](problem, setup)
    return np.array(found[:3], dtype=float).reshape(3, -1), list(found[3:])
