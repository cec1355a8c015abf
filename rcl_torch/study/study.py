"""Running a study, and what can be done with it afterwards."""

from __future__ import annotations

import datetime
import os
import platform
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rcl_torch import __version__
from rcl_torch.checks.examples import examples_of, unadjusted
from rcl_torch.checks.findings import Finding
from rcl_torch.checks.inputs import CODES, as_fields, input_findings, without_examples
from rcl_torch.errors import RCLWarning, unknown
from rcl_torch.estimators.predictions import Predictions
from rcl_torch.models.catalog import learner_for
from rcl_torch.models.crossfit import OutOfFold, cross_fit
from rcl_torch.models.learner import Progress
from rcl_torch.models.runtime import Runtime
from rcl_torch.report import export
from rcl_torch.report.catalog import all_tables
from rcl_torch.report.grid import TextTable
from rcl_torch.report.methods import methods_text
from rcl_torch.report.result import PARTS, STUDY_FILE, Result
from rcl_torch.study.analysis import analyse, rows_of
from rcl_torch.study.choices import choices_table
from rcl_torch.study.companions import with_companions
from rcl_torch.study.followup import Confounder, can_project, check_benchmark, questions
from rcl_torch.study.heterogeneity import heterogeneity_table
from rcl_torch.study.kernel import with_kernel
from rcl_torch.study.plan import Plan
from rcl_torch.study.predictor import Predictor
from rcl_torch.study.request import Request, check_ratios
from rcl_torch.study.sensitivity import sensitivity_table
from rcl_torch.study.storage import read_study, write_study
from rcl_torch.study.viewing import new_rows, with_views
from rcl_torch.tables.design import Design
from rcl_torch.tables.labels import annotated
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
    benchmark: dict[str, Any] = field(default_factory=dict, kw_only=True)
    """The predictions made without the "covariates" of the report's benchmark, if it has one."""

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

    @cached_property
    @on_host()
    def choices(self) -> pd.DataFrame:
        """The effects as reported, then with one choice changed at a time. Nothing is fitted.

        The columns are `kind`, `choice` and `rows`, then those of `effects`. The kinds are
        "reported", "complete cases", "trimming", "estimator" and, under `repeats`, "split". A
        choice that would change no row is left out.
        """
        return choices_table(self, self._rows, self._plan)

    def with_report(
        self,
        *,
        title: str | None = None,
        labels: Mapping[Any, str] | None = None,
        units: str | Mapping[Any, str] | None = None,
        subgroup: Any = None,
        heterogeneity: Any = None,
        sensitivity: Mapping[str, Any] | None = None,
    ) -> Study:
        """The study with more in its report. It may be a loaded one; only a benchmark fits again.

        Whatever is None stays as it is.

        Args:
            title: The report's heading.
            labels: What the report calls columns. A key such as "sex=0" names one value.
            units: The outcome's unit, or a dict from column to unit.
            subgroup: One column or a list, in place of any earlier ones. Each is the name of a
                covariate or of an earlier subgroup column, or a Series with the table's index.
            heterogeneity: Covariates, as `Study.heterogeneity` takes them.
            sensitivity: The arguments of `Study.sensitivity`; {} is its defaults.

        Returns:
            A new study. Its further tables are in `extras`, and in every form of its report.
        """
        words = {"title": title, "labels": labels, "units": units}
        inputs = [name for kind in ("text", "images") for name in self.settings.get(kind, ())]
        design = annotated(self.design, None, None, subgroup=subgroup, columns=inputs, **words)
        asked = questions(design, self._plan, heterogeneity, sensitivity)
        study = replace(self, design=design, settings=self.settings | asked)
        if names := asked.get("sensitivity", {}).get("benchmark"):
            study = replace(study, benchmark=self._without(names))
        if subgroup is not None:
            return study._under(self._plan)
        return study._answered() if asked else study

    def with_estimator(self, estimator: Any = None, **inference: Any) -> Study:
        """The study under another estimator, from the same predictions and without training.

        Args:
            estimator: None keeps the study's own.
            inference: New values of `estimand`, `trim`, `within_clusters`, `contrasts`,
                `simultaneous`, `ratios`, `level`, `model_error` and `small_sample`.
        """
        for key in inference.keys() - _INFERENCE:
            raise unknown("option", key, _INFERENCE)
        plan = self._plan
        plan = plan.with_estimator(plan.estimator if estimator is None else estimator, **inference)
        check_ratios(self.design, plan)
        return raise_alarms(self._under(plan))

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
        supposed, plan, short = Confounder(cf_y, cf_d, benchmark), self._plan, None
        if benchmark is not None:
            made = dict(self._without(benchmark))
            design = replace(self.design, sample=self.design.without(made.pop("covariates")))
            short = rows_of(design, replace(self._out_of_fold, **made), plan)
        return sensitivity_table(self.design, self._rows, plan, supposed, short)

    @on_host()
    def heterogeneity(self, covariates: Any) -> pd.DataFrame:
        """How each effect changes with these covariates: its best linear projection on them.

        After the average effect come a slope for each number, and for each level of a category its
        difference from the first, with the other terms held fixed.
        """
        return heterogeneity_table(self.design, self.rows, self._rows, self._plan, covariates)

    def _under(self, plan: Plan) -> Study:
        """The same predictions, analysed anew."""
        kept = [finding for finding in self.findings if finding.code in CODES]
        found = _analysed(self.design, self._out_of_fold, plan, self.truth, kept)
        if not np.array_equal(found["residual_weights"], self.residual_weights):
            found["examples"] = unadjusted(self.examples)
        return replace(self, **found, settings=self.settings | plan.to_json())._answered()

    def _answered(self) -> Study:
        """With the tables that `with_report` asked for, as far as the estimator allows."""
        extras = dict(self.extras)
        if (covariates := self.settings.get("heterogeneity")) and can_project(self._plan):
            extras["heterogeneity"] = self.heterogeneity(covariates)
        if supposed := self.settings.get("sensitivity"):
            extras["sensitivity"] = self.sensitivity(**supposed)
        return replace(self, extras=extras)

    @on_host()
    def _without(self, names: Any) -> dict[str, Any]:
        """The out-of-fold predictions of the same models without these covariates."""
        possible = bool(self.predictor.splits) and (
            "inputs" not in self.settings or self.design.sample.stands_alone
        )
        covariates, plan = check_benchmark(self.design, names, possible), self._plan
        if covariates == self.benchmark.get("covariates"):
            return self.benchmark
        found = self.predictor.refit(self.design.without(covariates), plan)
        propensity = self.propensity if plan.known_propensity else found.propensity
        made = {"outcome_pred": found.outcome_pred, "response": found.response}
        return {"covariates": covariates, "propensity": propensity, **made}

    @property
    def _plan(self) -> Plan:
        return Plan.from_json(self.settings)

    @property
    def _rows(self) -> Predictions:
        return rows_of(self.design, self._out_of_fold, self._plan)

    @property
    def _out_of_fold(self) -> OutOfFold:
        predicted = self.rows, self.fold, self.outcome_pred, self.propensity
        return OutOfFold(*predicted, response=self.response, companions=self.companions)

    def predict(self, frame: Any, covariates: Any = None) -> pd.DataFrame:
        """The expected outcome of new rows under each arm: the mean of the members' predictions.

        For the study's own rows, `predictions` has the values that their outcomes did not reach.
        A study of bare inputs takes new inputs, and the table beside them as `covariates`.
        """
        design, plan, predictor, given = (
            self.design,
            self._plan,
            self.predictor,
            (frame, covariates),
        )
        with on_host():
            x, inputs, learner = new_rows(
                design, self.settings, predictor.runtime(plan), frame, covariates
            )
            predictor.model = learner or predictor.model
            sample = design.sample.for_models()
            values = predictor.predict(x, sample, plan, self.rows, self.outcome_pred, inputs)
        indexed = (rows.index for rows in given if isinstance(rows, pd.DataFrame | pd.Series))
        return pd.DataFrame(values, next(indexed, None), pd.Index(design.arms))

    def save(
        self, path: str | os.PathLike[str], overwrite: bool = False, examples: bool = False
    ) -> None:
        """Write the study to one file, without pickle. The file holds the encoded table too.

        The words and thumbnails of its report are stored only with `examples=True`.
        """
        stored = {own.name: getattr(self, own.name) for own in fields(self)}
        write_study(
            stored | ({} if examples else without_examples(self.findings)), Path(path), overwrite
        )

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

    def plot(self, name: str) -> Figure:
        """Any chart of the report, such as "subgroups" or "overlap". An error lists the others."""
        from rcl_torch.report.plots import plot  # loads matplotlib

        return plot(self, name)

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
    request, model, progress = with_views(request, model, progress)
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
    own_fit = request.outcome_pred is None
    predictor = Predictor(splits, predicted.fitted, model) if own_fit else Predictor([])
    predicted = with_companions(predicted, design, plan, predictor)
    design = with_kernel(design, predicted, splits, plan)
    fitted, shown = predicted.fitted, request.source.get("report_examples", True)
    found = _analysed(design, predicted, plan, request.truth, input_findings(design, shown))
    examples = examples_of(design, predicted.rows, found["residual_weights"]) if shown else {}
    device = {"device": str(used)} if (used := getattr(fitted, "device", None)) else {}
    supplied = {} if request.outcome_pred is None else {"known_outcome_pred": True}
    return Study(
        design=replace(design, sample=design.sample.without_content()),
        rows=predicted.rows,
        fold=predicted.fold,
        outcome_pred=predicted.outcome_pred,
        propensity=predicted.propensity,
        response=predicted.response,
        by_repeat=predicted.by_repeat,
        companions=predicted.companions,
        parts=pd.DataFrame(getattr(fitted, "parts", list)(), columns=PARTS),
        history=pd.DataFrame(fitted.curves() if fitted else [], columns=_CURVES),
        settings=plan.to_json() | device | supplied | request.source,
        date=datetime.date.today().isoformat(),
        versions=dict(versions()),
        predictor=predictor,
        truth=request.truth,
        examples=examples,
        **found,
    )


@on_host()
def _analysed(
    design: Design, predicted: OutOfFold, plan: Plan, truth: np.ndarray | None, more: list[Finding]
) -> dict[str, Any]:
    """`more` are the findings about the inputs."""
    found = analyse(design, predicted, plan, truth)
    return found | as_fields([*found["findings"], *more])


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
