"""A study's fitted members, for predicting new rows."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rcl_torch.errors import InputError, RCLWarning
from rcl_torch.models.catalog import CUSTOM, learner_for
from rcl_torch.models.crossfit import OutOfFold, cross_fit
from rcl_torch.models.devices import job_device
from rcl_torch.models.folds import with_outcomes
from rcl_torch.models.learner import Fitted, Learner
from rcl_torch.models.runtime import Runtime
from rcl_torch.study.plan import Plan
from rcl_torch.tables.inputs import Inputs
from rcl_torch.tables.sample import Sample, Split


@dataclass
class Predictor:
    """The members that `splits` gave.

    After loading, they are restored from their `state` on first use. A model that stores none is
    fitted again, from the study's own rows, splits and seed.

    Attributes:
        model: The user's own factory or pair, if the study was run with one.
        trainer: The user's changes to the saved trainer.
    """

    splits: list[Split]
    fitted: Fitted | None = None
    model: Any = None
    state: dict[str, Any] | None = None
    trainer: Mapping[str, Any] | None = None

    def predict(
        self,
        x: np.ndarray,
        sample: Sample,
        plan: Plan,
        rows: np.ndarray,
        stored: np.ndarray,
        inputs: Inputs | None = None,
    ) -> np.ndarray:
        """The members' mean outcome predictions for encoded rows, (N, n).

        `stored` holds the study's out-of-fold predictions of `rows`, which a new fit must repeat.
        """
        if not self.splits:
            raise InputError(
                "This study's outcome predictions were made elsewhere, so it has no model for new "
                "rows. Predict with the model that made them."
            )
        if self.fitted is None:
            learner = self._learner(plan)
            if self.state is not None:
                self.fitted = learner.restore(self.state, sample)
                if "factory" in plan.model or inputs is not None:
                    self.fitted.runtime = self.runtime(plan)  # type: ignore[attr-defined]
            else:
                splits = with_outcomes(sample, self.splits)
                self.fitted = learner.fit(sample, splits, plan.seed, self.runtime(plan))
                self._compare(self.fitted, sample, rows, stored)
        total = np.zeros((len(x), sample.n_arms))
        beside = {} if inputs is None else {"inputs": inputs}
        for member in range(len(self.splits) if len(x) else 0):
            total += self.fitted.predict(x, member, **beside)[0]
        return total / len(self.splits)

    def refit(self, sample: Sample, plan: Plan) -> OutOfFold:
        """The same model on the same splits of a changed sample. The study's own fit stays."""
        runtime = replace(self.runtime(plan), checkpoints=None, logger=None)
        return cross_fit(self._learner(plan), sample, self.splits, plan.seed, runtime)

    def _learner(self, plan: Plan) -> Learner:
        if plan.model["name"] == CUSTOM and self.model is None:
            raise InputError(
                "A saved study holds no code, so your own model is not in it. To predict or to "
                "benchmark, give the same model again: load_study(path, model=...)."
            )
        return learner_for(plan.model, self.model)

    def runtime(self, plan: Plan) -> Runtime:
        """The saved trainer, in this process alone, and on the CPU if its GPU is not here."""
        runtime = plan.trainer
        if runtime.several:
            runtime = replace(runtime, devices=1, num_nodes=1, strategy="auto")
        try:
            job_device(runtime, 0)
        except InputError:
            runtime = replace(runtime, accelerator="cpu", devices=1)
        return runtime.but(**(self.trainer or {}))

    def _compare(
        self, fitted: Fitted, sample: Sample, rows: np.ndarray, stored: np.ndarray
    ) -> None:
        total, count = np.zeros((len(sample.x), sample.n_arms)), np.zeros((len(sample.x), 1))
        for member, split in enumerate(self.splits):
            total[split.test] += fitted.predict(sample.x[split.test], member)[0]
            count[split.test] += 1
        gap = np.square(total[rows] / count[rows] - stored).mean() ** 0.5 / sample.outcome.std()
        if gap > 0.01:
            warnings.warn(
                f"The model was fitted again, and misses the study's own predictions by {gap:.2g} "
                "SDs of the outcome. Give load_study the model that the study was run with, and "
                "use the package versions in study.versions.",
                RCLWarning,
                stacklevel=4,
            )
