"""One replication: fit each nuisance model once, and score every estimator on the test rows."""

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from rcl_torch.errors import RCLError, RCLWarning
from rcl_torch.estimators.catalog import make_estimator
from rcl_torch.estimators.metrics import relative_error
from rcl_torch.estimators.spec import has_interval, parse_estimator
from rcl_torch.experiments.settings import Case, Settings
from rcl_torch.experiments.store import Arrays, Record, Store
from rcl_torch.experiments.trials import Trial, seed_for
from rcl_torch.models.classical import PAIRS
from rcl_torch.models.classical.pairs import named_nuisance
from rcl_torch.models.folds import single_split
from rcl_torch.models.networks.recipe import PRESETS
from rcl_torch.models.runtime import Runtime
from rcl_torch.models.training.learner import NetworkLearner

TARGETS = ("outcome", "propensity")


@dataclass
class Replication:
    """The truth is read in `_score` alone: fits are given `trial.sample` and nothing else."""

    settings: Settings
    case: Case
    trial: Trial
    store: Store
    runtime: Runtime

    def __post_init__(self) -> None:
        shares = self.settings.protocol.shares
        self.splits = single_split(self.trial.sample, shares, self._seed("split"))
        self.test = self.splits[0].test

    def scores(self, model: str) -> list[Record]:
        """A record for each estimator. One that could not be computed has a `failure`."""
        estimators = self.settings.protocol.estimators
        try:
            predictions = self._predictions(model)
        except RCLError as error:
            return [{"estimator": name, "failure": str(error)} for name in estimators]
        records = []
        for name in estimators:
            try:
                records.append({"estimator": name, **self._score(name, predictions)})
            except RCLError as error:
                records.append({"estimator": name, "failure": str(error)})
        return records

    def _seed(self, purpose: str) -> int:
        return seed_for(self.settings.seed, self.case.replication, purpose)

    def _predictions(self, model: str) -> Arrays:
        if model not in PAIRS:
            return self.store.arrays(self.case, model, partial(self._fit_network, model))
        both: Arrays = {}
        for target, name in zip(TARGETS, model.split("_"), strict=True):
            fit = partial(self._fit_half, target, name)
            both |= self.store.arrays(self.case, f"{target}_{name}", fit)
        return both

    def _fit_half(self, target: str, name: str) -> Arrays:
        sample, half = self.trial.sample, named_nuisance(target, name, **self.settings.fitting)
        fitted = half.fit(sample, self.splits, self._seed("fit"), self.runtime)
        return {target: fitted.predict(sample.x[self.test], 0)}

    def _fit_network(self, model: str) -> Arrays:
        learner = NetworkLearner(PRESETS[model].but(wide=False))  # the paper compares networks
        if model.endswith("_paper"):
            changed = {key: self.settings.fitting[key] for key in ("batch_size", "max_epochs")}
            learner = NetworkLearner(learner.recipe.but(**changed), self.settings.protocol.scaled)
        sample = self.trial.sample
        fitted = learner.fit(sample, self.splits, self._seed("fit"), self.runtime)
        return dict(zip(TARGETS, fitted.predict(sample.x[self.test], 0), strict=True))

    def _score(self, name: str, predictions: Arrays) -> Record:
        sample, rows = self.trial.sample, self.test
        truth = self.trial.potential[rows].mean(axis=0)
        if np.ptp(truth) == 0:
            return {"failure": "The true effect on the test rows is 0: no relative error exists."}
        arrays = (*map(predictions.get, TARGETS), sample.treatment[rows], sample.outcome[rows])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RCLWarning)  # an odd order's instability is measured
            estimate = make_estimator(name)(*map(torch.tensor, arrays))
        record = {"error": float(relative_error(estimate.means, torch.tensor(truth)))}
        covered = []
        for arm in range(1, sample.n_arms):
            low, high = map(float, estimate.interval(arm, 0))
            covered.append(low <= self.trial.arm_means[arm] - self.trial.arm_means[0] <= high)
            record[f"effect_{arm}"] = float(estimate.ate(arm, 0))
            record[f"true_effect_{arm}"] = float(truth[arm] - truth[0])
        return record | {
            "covered": float(np.mean(covered)) if has_interval(parse_estimator(name)) else np.nan
        }
