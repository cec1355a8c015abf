"""Questions for a finished study, checked before any work is done. Imports no torch."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

from rcl_torch.errors import InputError, refuse_unknown
from rcl_torch.estimators.spec import has_interval, uses_outcome_model
from rcl_torch.report.export import write_csv
from rcl_torch.report.sensitivity import contours
from rcl_torch.study.plan import Plan
from rcl_torch.study.request import Request
from rcl_torch.tables.design import Design
from rcl_torch.text import listed

MOST_TERMS = 100


@dataclass(frozen=True)
class Confounder:
    """The hidden confounder to suppose; `Study.sensitivity` explains the fields."""

    cf_y: float = 0.03
    cf_d: float = 0.03
    benchmark: Any = None

    @classmethod
    def of(cls, options: Any) -> "Confounder":
        """From a mapping of the fields, in which None is the default."""
        if not isinstance(options, Mapping):
            raise InputError(
                "sensitivity takes cf_y, cf_d or benchmark, as in sensitivity={'benchmark': "
                "['age']}. On the command line, set sensitivity.cf_y, sensitivity.cf_d or "
                "sensitivity.benchmark."
            )
        refuse_unknown("sensitivity", options, cls)
        return cls(**{key: value for key, value in options.items() if value is not None})

    def __post_init__(self) -> None:
        for name in ("cf_y", "cf_d"):
            share = getattr(self, name)
            if isinstance(share, bool) or not (isinstance(share, Real) and 0 <= float(share) < 1):
                raise InputError(
                    f"{name} is a share of variation, from 0 to below 1, such as 0.03; got "
                    f"{share!r}. To name covariates, use benchmark."
                )


def find_covariates(design: Design, names: Any, purpose: str) -> list[int]:
    """The positions among the study's covariates of one name or several."""
    several = isinstance(names, Iterable) and not isinstance(names, str)
    asked = list(dict.fromkeys(map(str, names if several else [names])))
    known = list(map(str, design.encoder.covariates))
    lacking = [name for name in asked if name not in known]
    if lacking or not asked:
        cause = f"{listed(map(repr, lacking), 8)} is not one" if asked else "none was given"
        raise InputError(
            f"{purpose} takes names of the study's covariates, and {cause}. Choose from "
            f"{listed(map(repr, known), 20) or 'none'}, or run it again with more covariates."
        )
    return [known.index(name) for name in asked]


def can_project(plan: Plan) -> bool:
    """Whether the estimator corrects an outcome model, as `Study.heterogeneity` needs."""
    return has_interval(plan.spec) and uses_outcome_model(plan.spec)


def questions(design: Design, plan: Plan, heterogeneity: Any, sensitivity: Any) -> dict[str, Any]:
    """Those of the two that are asked, checked, as the JSON values of a study's settings."""
    names, asked = design.encoder.covariates, dict[str, Any]()
    if heterogeneity is not None:
        found = check_heterogeneity(design, heterogeneity, plan)
        asked["heterogeneity"] = [names[k] for k in found]
    if sensitivity is not None:
        supposed, like = Confounder.of(sensitivity), None
        if supposed.benchmark is not None:
            like = [names[k] for k in find_covariates(design, supposed.benchmark, "benchmark")]
        shares = {"cf_y": float(supposed.cf_y), "cf_d": float(supposed.cf_d)}
        asked["sensitivity"] = shares | {"benchmark": like}
    return asked


def check_heterogeneity(design: Design, names: Any, plan: Plan) -> list[int]:
    """The covariates to project the effect on, if the study can do that."""
    if not can_project(plan):
        raise InputError(
            f"heterogeneity needs an estimator that corrects an outcome model, which "
            f"{plan.estimator['name']} does not. Use the estimator rcl_balanced."
        )
    if design.denominator or design.imputation:
        raise InputError(
            "heterogeneity has no valid intervals for a ratio, or over imputations. To see how "
            "the effect varies, set subgroup, which has."
        )
    found = find_covariates(design, names, "heterogeneity")
    for coding in (design.encoder.codings[k] for k in found):
        if coding.counts or len(coding.levels) > MOST_TERMS:
            raise InputError(
                f"{coding.name!r} has {len(coding.levels):,} levels, too many to give each an "
                "effect of its own. Merge them into a few, or use a number that describes them."
            )
    return found


@dataclass(frozen=True)
class Followup:
    """What the command line asks of its study; None is not asked."""

    confounder: Confounder | None
    covariates: Any

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Followup":
        """From the keys "sensitivity" and "heterogeneity"."""
        options = settings.get("sensitivity") or {}
        supposed = Confounder.of(options)
        asked = any(value is not None for value in options.values())
        return cls(supposed if asked else None, settings.get("heterogeneity"))

    @property
    def files(self) -> list[str]:
        """The names of the files that hold the answers."""
        names = ["sensitivity.csv", "sensitivity.png"] if self.confounder else []
        return names if self.covariates is None else [*names, "heterogeneity.csv"]

    def check(self, request: Request) -> None:
        """Refuse now what would otherwise be refused after training."""
        if self.confounder and self.confounder.benchmark is not None:
            check_benchmark(request.design, self.confounder.benchmark, request.outcome_pred is None)
            if request.plan.trainer.several:
                raise InputError("A benchmark fits in one process. Set trainer.devices=1.")
        if self.covariates is not None:
            check_heterogeneity(request.design, self.covariates, request.plan)

    def answered(self, study: Any) -> Any:
        """The `Study` with the answers in its report."""
        supposed = self.confounder and vars(self.confounder)
        return study.with_report(sensitivity=supposed, heterogeneity=self.covariates)

    def writers(self, study: Any) -> dict[str, Callable[[Path], None]]:
        """For each of `files`, what writes it from a `Study`."""
        from rcl_torch.report.plots import write_png  # loads matplotlib

        if not {Path(name).stem for name in self.files} <= study.extras.keys():
            study = self.answered(study)
        found: list[Callable[[Path], None]] = []
        if self.confounder:
            table = study.extras["sensitivity"]
            found += [partial(write_csv, table), partial(write_png, contours(study, table))]
        if self.covariates is not None:
            found.append(partial(write_csv, study.extras["heterogeneity"]))
        return dict(zip(self.files, found, strict=True))


def check_benchmark(design: Design, names: Any, model_reads_table: bool) -> list[int]:
    """The covariates to benchmark against, if the study can be fitted again without them."""
    if not model_reads_table:
        raise InputError(
            "benchmark fits the models again without the named covariates, which a study of given "
            "outcome predictions, or of inputs such as images, cannot do. Set cf_y and cf_d."
        )
    if design.denominator:
        raise InputError("benchmark does not apply to a ratio of two outcomes. Set cf_y and cf_d.")
    return find_covariates(design, names, "benchmark")
