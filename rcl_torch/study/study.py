"""Running a study, and what can be done with it afterwards."""

from __future__ import annotations

import datetime
import os
import platform
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rcl_torch import __version__
from rcl_torch.checks.inputs import unchecked_inputs
from rcl_torch.errors import InputError, RCLWarning, unknown
from rcl_torch.models.catalog import learner_for
from rcl_torch.models.crossfit import OutOfFold, cross_fit
from rcl_torch.models.learner import Progress, Runtime
from rcl_torch.report import export
from rcl_torch.report.catalog import all_tables
from rcl_torch.report.grid import TextTable
from rcl_torch.report.methods import methods_text
from rcl_torch.report.result import PARTS, STUDY_FILE, Result
from rcl_torch.study.analysis import analyse, predictions_of
from rcl_torch.study.followup import Confounder, check_benchmark
from rcl_torch.study.heterogeneity import heterogeneity_table
from rcl_torch.study.plan import Plan
from rcl_torch.study.predictor import Predictor
from rcl_torch.study.request import Request, check_ratios, table_beside
from rcl_torch.study.sensitivity import sensitivity_table, without
from rcl_torch.study.storage import read_study, write_study
from rcl_torch.tables.design import Design
from rcl_torch.tables.inputs import Inputs
from rcl_torch.tensors import on_host

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURVES = ["member", "step", "train_loss", "outcome_loss", "propensity_loss"]
_INFERENCE = (
    *("estimand", "trim", "within_clusters"),
    *("contrasts", "simultaneous", "ratios", "level", "model_error", "small_sample"),
)


@dataclass(frozen=True, repr=False, eq=False)
class Study(Result):
    """What `estimate_ate` returns. `Result` lists its tables; `print(study)` sums it up."""

    predictor: Predictor
    truth: np.ndarray | None

    @property
    def predictions(self) -> pd.DataFrame:
        """Each row's fold, out-of-fold predictions and weight, on the table's own index."""
        return export.predictions_frame(self)

    @property
    def tables(self) -> dict[str, TextTable]:
        """The report's tables by name. Each has `to_markdown()`, `to_latex()` and its `data`."""
        return all_tables(self)

    @property
    def methods(self) -> str:
        """A paragraph that says how this study was done, and its references."""
        return methods_text(self)

    def with_estimator(self, estimator: Any = None, **inference: Any) -> Study:
        """The study under another estimator, from the same predictions and without training.

        Args:
            estimator: None keeps the study's own.
            inference: New values of `estimand`, `trim`, `within_clusters`, `contrasts`,
                `simultaneous`, `ratios`, `level`, `model_error` and `small_sample`.
        """
        for key in inference.keys() - _INFERENCE:
            raise unknown("option", key, _INFERENCE)
        plan = Plan.from_json(self.settings)
        plan = plan.with_estimator(plan.estimator if estimator is None else estimator, **inference)
        check_ratios(self.design, plan)
        found = _analysed(
            self.design, self._out_of_fold, plan, self.truth, "inputs" in self.settings
        )
        return raise_alarms(replace(self, **found, settings=self.settings | plan.to_json()))

    @on_host()
    def sensitivity(
        self, cf_y: float = 0.03, cf_d: float = 0.03, benchmark: Any = None
    ) -> pd.DataFrame:
        """How far a hidden confounder could move each effect. docs/designs.md lists the columns.

        Args:
            cf_y: The share of the outcome's residual variance that the confounder explains.
            cf_d: The share of the variation in the inverse-propensity weights that is due to it.
            benchmark: Names of covariates. The confounder is then as strong as they are together,
                in place of `cf_y` and `cf_d`. The models are fitted once more, without them.
        """
        supposed, plan = Confounder(cf_y, cf_d, benchmark), Plan.from_json(self.settings)
        rows, short = predictions_of(self.design.sample, self._out_of_fold, None, plan), None
        if benchmark is not None:
            possible = bool(self.predictor.splits) and "inputs" not in self.settings
            sample = without(self.design, check_benchmark(self.design, benchmark, possible))
            predicted = self.predictor.refit(sample, plan)
            if plan.known_propensity:
                predicted = replace(predicted, propensity=self.propensity)
            short = predictions_of(sample, predicted, None, plan)
        return sensitivity_table(self.design, rows, plan, supposed, short)

    @on_host()
    def heterogeneity(self, covariates: Any) -> pd.DataFrame:
        """How each effect changes with these covariates: its best linear projection on them.

        After the average effect come a slope for each number, and for each level of a category its
        difference from the first, with the other terms held fixed.
        """
        plan = Plan.from_json(self.settings)
        rows = predictions_of(self.design.sample, self._out_of_fold, None, plan)
        return heterogeneity_table(self.design, self.rows, rows, plan, covariates)

    @property
    def _out_of_fold(self) -> OutOfFold:
        predicted = self.rows, self.fold, self.outcome_pred, self.propensity
        return OutOfFold(*predicted, response=self.response)

    def predict(self, frame: Any, covariates: Any = None) -> pd.DataFrame:
        """The expected outcome of new rows under each arm: the mean of the members' predictions.

        For the study's own rows, `predictions` has the values that their outcomes did not reach.
        A study of inputs takes new inputs, and the table beside them as `covariates`.
        """
        design, inputs, given = self.design, None, (frame, covariates)
        if "inputs" in self.settings:
            inputs = Inputs.of(frame)
            frame = table_beside(inputs, covariates)
        elif covariates is not None:
            raise InputError("This study has no inputs. Give the new rows as one table.")
        x = design.encoder.transform(frame)
        plan = Plan.from_json(self.settings)
        with on_host():
            values = self.predictor.predict(
                x, design.sample, plan, self.rows, self.outcome_pred, inputs
            )
        indexed = (rows.index for rows in given if isinstance(rows, pd.DataFrame | pd.Series))
        return pd.DataFrame(values, next(indexed, None), pd.Index(design.arms))

    def save(
        self, path: str | os.PathLike[str], overwrite: bool = False, examples: bool = False
    ) -> None:
        """Write the study to one file, without pickle. The file holds the encoded table too.

        The words and thumbnails of its report are stored only with `examples=True`.
        """
        stored = {field.name: getattr(self, field.name) for field in fields(self)}
        write_study(stored | {"examples": self.examples if examples else {}}, Path(path), overwrite)

    @staticmethod
    def load(
        path: str | os.PathLike[str], model: Any = None, trainer: Mapping[str, Any] | None = None
    ) -> Study:
        """Read a saved study. If it was run with your own `model`, `predict` needs that again.

        `trainer` changes the saved settings by which `predict` runs, or fits again.
        """
        stored = read_study(Path(path), model)
        Runtime.of(trainer)
        stored["predictor"].trainer = trainer
        return Study(**stored)

    def write(self, folder: str | os.PathLike[str], overwrite: bool = False) -> list[Path]:
        """Write report.html, effects.csv, predictions.csv, study.rcl, results.json and tables/."""
        return export.write_outputs(self, folder, overwrite, {STUDY_FILE: self.save})

    def plot_effects(self) -> Figure:
        """A forest plot of the estimators that the report compares."""
        return self._plot("plot_effects")

    def plot_overlap(self) -> Figure:
        """Each arm's propensities, inside and outside the arm."""
        return self._plot("plot_overlap")

    def plot_balance(self) -> Figure:
        """Covariate balance before and after the estimator's weights."""
        return self._plot("plot_balance")

    def plot_training(self) -> Figure:
        """Each member's training curves."""
        return self._plot("plot_training")

    def plot_sensitivity(
        self, cf_y: float = 0.03, cf_d: float = 0.03, benchmark: Any = None
    ) -> Figure:
        """Contours of each effect's bound over cf_y and cf_d, with this confounder marked."""
        from rcl_torch.report.plots import plot_sensitivity  # loads matplotlib

        return plot_sensitivity(self, self.sensitivity(cf_y, cf_d, benchmark))

    def _plot(self, name: str) -> Figure:
        from rcl_torch.report import plots  # loads matplotlib

        return getattr(plots, name)(self)

    def __repr__(self) -> str:
        from rcl_torch.report.terminal import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from rcl_torch.report.page import render_summary

        return render_summary(self)


load_study = Study.load


@on_host()
def run_study(request: Request, model: Any = None, progress: Progress | None = None) -> Study:
    """Cross-fit what was not given, and analyse it. `model` is the user's own, if any."""
    design, plan, splits = request.design, request.plan, request.splits
    given = {"outcome_pred": request.outcome_pred, "propensity": request.propensity}
    if not splits and request.outcome_pred is not None and request.propensity is not None:
        rows = np.arange(len(design.kept))
        predicted = OutOfFold(
            rows, np.full(len(rows), -1), request.outcome_pred, request.propensity
        )
        plan = replace(plan, model={"name": "given"})
    else:
        learner = learner_for(plan.model, model)
        predicted = cross_fit(learner, design.sample, splits, plan.seed, plan.trainer, progress)
        own: dict[str, Any] = {k: v[predicted.rows] for k, v in given.items() if v is not None}
        predicted = replace(predicted, **own)
        plan = replace(plan, known_propensity="propensity" in own)
    fitted, design = predicted.fitted, replace(design, sample=replace(design.sample, inputs=None))
    device = {"device": str(used)} if (used := getattr(fitted, "device", None)) else {}
    supplied = {} if request.outcome_pred is None else {"known_outcome_pred": True}
    return Study(
        design=design,
        rows=predicted.rows,
        fold=predicted.fold,
        outcome_pred=predicted.outcome_pred,
        propensity=predicted.propensity,
        response=predicted.response,
        by_repeat=getattr(predicted, "by_repeat", []),
        parts=pd.DataFrame(getattr(fitted, "parts", list)(), columns=PARTS),
        history=pd.DataFrame(fitted.curves() if fitted else [], columns=_CURVES),
        settings=plan.to_json() | device | supplied | request.source,
        date=datetime.date.today().isoformat(),
        versions=dict(versions()),
        predictor=Predictor(splits, fitted, model)
        if request.outcome_pred is None
        else Predictor([]),
        truth=request.truth,
        **_analysed(design, predicted, plan, request.truth, "inputs" in request.source),
    )


@on_host()
def _analysed(
    design: Design, predicted: OutOfFold, plan: Plan, truth: np.ndarray | None, inputs: bool
) -> dict[str, Any]:
    found = analyse(design, predicted, plan, truth)
    if inputs:
        finding = unchecked_inputs(table=bool(design.encoder.codings))
        found["findings"] = [*found["findings"], finding]
        found["warnings"] = [*found["warnings"], finding.message]
    return found


def raise_alarms(study: Study) -> Study:
    """Make sure that a caller who reads only `effects` still hears of the alarms."""
    for alarm in study.alarms:
        warnings.warn(alarm, RCLWarning, stacklevel=3)
    return study


@cache
def versions() -> dict[str, str]:
    """The packages that decide a study's numbers. One without metadata is left out."""
    packages = ("torch", "pytorch-lightning", "numpy", "pandas", "scikit-learn", "lightgbm")
    found = {"rcl-torch": __version__, "python": platform.python_version()}
    for package in packages:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found
