"""Whether 95% intervals hold the population's truth in the designs that applied studies have.

A design maps a random generator to a table and its options. Each of its questions is put to the
one fitted study, and gives a table with an estimate and an interval for each true value.
"""

import os
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from benchmarks.records import Records
from rcl_torch import RCLWarning, Study, estimate_ate

ROWS, DRAWS, TRIM = 1000, 200, 0.1
Random = np.random.Generator
Question = tuple[Callable[[Study], pd.DataFrame], Any]


@dataclass(frozen=True)
class Design:
    """`draw` gives columns t and y and the covariates; `questions` gives each one's truth."""

    draw: Callable[[Random], pd.DataFrame]
    questions: Callable[[], dict[str, Question]]
    options: dict[str, Any]


def _effects(study: Study, **inference: Any) -> pd.DataFrame:
    return (study.with_estimator(study.estimator, **inference) if inference else study).effects


def _effect_is(truth: float) -> Callable[[], dict[str, Question]]:
    return lambda: {"ate": (_effects, truth)}


def _people(rng: Random, rows: int, shifts: tuple[float, ...]) -> tuple[Any, ...]:
    """Covariates, and each arm's chance and expected outcome. Arm a's effect is a·(1 + x1/2)."""
    x = pd.DataFrame(rng.normal(size=(rows, 3)), columns=["x1", "x2", "x3"])
    x["group"] = rng.integers(0, 2, rows)
    x1, x2, arms = x[["x1"]].to_numpy(), x[["x2"]].to_numpy(), np.arange(len(shifts))
    chances = softmax(np.array(shifts) + arms / arms[-1] * (0.9 * x1 - 0.4 * x2), 1)
    return x, chances, x1 + x2 + 0.5 * np.sin(2 * x2) + arms * (1 + x1 / 2)


def selection(rng: Random, shifts: tuple[float, ...] = (0, -0.3), rows: int = ROWS) -> pd.DataFrame:
    """Those who gain more are more often treated. `shifts` sets the arms' sizes."""
    x, chances, means = _people(rng, rows, shifts)
    t = (rng.random((rows, 1)) > chances.cumsum(1)[:, :-1]).sum(1)
    return x.assign(t=t, y=means[np.arange(rows), t] + rng.normal(size=rows))


@cache
def _estimands(shifts: tuple[float, ...], names: tuple[str, ...]) -> dict[str, Question]:
    """The truths come from two million people."""
    _, chances, means = _people(np.random.default_rng(0), 2_000_000, shifts)
    effects = means[:, 1:] - means[:, :1]
    tilts = {
        "ate": np.ones((len(means), 1)),
        "att": chances[:, 1:],
        "atc": chances[:, :1],
        "overlap": 1 / (1 / chances).sum(1, keepdims=True),
        "trim": (chances >= TRIM).all(1, keepdims=True),
    }
    asked = {name: {"estimand": name} for name in tilts} | {"ate": {}, "trim": {"trim": TRIM}}
    return {
        name: (
            partial(_effects, **asked[name]),
            (tilts[name] * effects).mean(0) / tilts[name].mean(0),
        )
        for name in names
    }


def _slopes(study: Study) -> pd.DataFrame:
    return study.heterogeneity(["x1", "group"]).query("term != '(average)'")


def _no_difference(study: Study) -> pd.DataFrame:
    """The test of the subgroups, as an interval that holds 0 unless the test rejects."""
    p = study.extras["subgroup_test"]["p_value"]
    return pd.DataFrame({"estimate": np.nan, "ci_low": 0.05 - p, "ci_high": np.inf})


def _selection(shifts: tuple[float, ...], *names: str) -> Design:
    def questions() -> dict[str, Question]:
        slopes = [slope for arm in range(1, len(shifts)) for slope in (arm / 2, 0)]
        more = {"heterogeneity": (_slopes, slopes), "subgroup test": (_no_difference, 0)}
        return _estimands(shifts, names) | more

    options = {"subgroup": "group", "covariates": ["x1", "x2", "x3", "group"]}
    return Design(partial(selection, shifts=shifts), questions, options)


def dropout(rng: Random) -> pd.DataFrame:
    """The treated drop out where x1 is high, and the controls where it is low."""
    frame = selection(rng)
    lost = rng.random(ROWS) < expit(-1.2 + frame["x1"] * (1.5 * frame["t"] - 0.5))
    return frame.assign(y=frame["y"].mask(lost))


def sites(rng: Random, count: int = 40, rows: int = ROWS, spread: float = 0.3) -> pd.DataFrame:
    """A site's level drives both arm and outcome, and its effect varies by `spread` around 1."""
    site, x = rng.integers(0, count, rows), rng.normal(size=rows)
    level, gain = rng.normal(size=(2, count))[:, site]
    t = rng.binomial(1, expit(level + x / 2))
    y = x + 2 * level + t * (1 + spread * gain) + rng.normal(size=rows)
    return pd.DataFrame({"x": x, "site": [f"s{i}" for i in site], "t": t, "y": y})


def firms(rng: Random, count: int = 125, years: int = 8) -> pd.DataFrame:
    """Better firms adopt earlier and for good, outcomes rise with the years, and shocks persist."""
    firm, year = np.divmod(np.arange(count * years), years)
    quality, x = rng.normal(size=count), rng.normal(size=len(firm))
    t = year >= (4 - 1.5 * quality + 2 * rng.normal(size=count))[firm]
    shocks = rng.normal(size=(count, years))
    for step in range(1, years):
        shocks[:, step] += 0.5 * shocks[:, step - 1]
    y = x + 2 * quality[firm] + 0.2 * year + t + shocks.ravel()
    return pd.DataFrame({"x": x, "year": year, "firm": firm, "t": t.astype(int), "y": y})


def schools(rng: Random, count: int = 12, treated: int = 6) -> pd.DataFrame:
    """Whole schools of unequal sizes are randomised. Their budget says nothing."""
    school = np.repeat(np.arange(count), rng.integers(20, 80, count))
    x, (level, budget) = rng.normal(size=len(school)), rng.normal(size=(2, count))[:, school]
    t = (school < treated).astype(int)
    y = x + t + 0.6 * level + rng.normal(size=len(school))
    return pd.DataFrame({"x": x, "budget": budget, "school": school, "t": t, "y": y})


def holdout(rng: Random, rows: int = 5000) -> pd.DataFrame:
    """2% are held out, 1% convert, and there is no effect."""
    x = pd.DataFrame(rng.normal(size=(rows, 2)), columns=["x1", "x2"])
    return x.assign(t=rng.binomial(1, 0.98, rows), y=rng.binomial(1, 0.01, rows))


def rare_events(rng: Random) -> pd.DataFrame:
    """A risk of 1% on average, which the treatment doubles, and which drives selection."""
    x = rng.uniform(-1, 1, ROWS)
    t = rng.binomial(1, expit(x))
    return pd.DataFrame({"x": x, "t": t, "y": rng.binomial(1, 0.01 * (1 + 0.8 * x) * (1 + t))})


def _risks(control: float, treated: float) -> dict[str, Question]:
    odds = treated / (1 - treated) / (control / (1 - control))
    return {
        "ate": (_effects, treated - control),
        "risk ratio": (lambda study: study.extras["risk_ratios"], treated / control),
        "odds ratio": (lambda study: study.extras["odds_ratios"], odds),
        "arm means": (lambda study: study.means, [control, treated]),
    }


def counts(rng: Random) -> pd.DataFrame:
    """Rows collapsed to counts. The device drives both arm and outcome; the effect is 0.05."""
    device = rng.integers(0, 3, ROWS)
    t = rng.binomial(1, 0.3 + 0.2 * device)
    y = rng.binomial(1, 0.1 + 0.1 * device + 0.05 * t)
    raw = pd.DataFrame({"device": np.array(["ios", "web", "app"])[device], "t": t, "y": y})
    return raw.value_counts().reset_index(name="count")


def weekends(rng: Random) -> pd.DataFrame:
    """Weekends raise both take-up and the outcome, and only the date is recorded."""
    day = pd.Timestamp("2023-01-01") + pd.to_timedelta(rng.integers(0, 730, ROWS), "D")
    weekend, x = day.day_of_week >= 5, rng.normal(size=ROWS)
    t = rng.binomial(1, np.where(weekend, 0.73, 0.38))
    return pd.DataFrame({"day": day, "x": x, "t": t, "y": x + weekend + t + rng.normal(size=ROWS)})


_EVERY = "ate", "att", "atc", "overlap", "trim"
DESIGNS = {
    "two_arms": _selection((0, -0.3), *_EVERY),
    "three_arms": _selection((0, 0, -0.3), *_EVERY),
    "small_treated_arm": _selection((0, -3.3), "att", "overlap"),
    "dropout": Design(dropout, partial(_estimands, (0, -0.3), ("ate", "att")), {}),
    "sites": Design(sites, _effect_is(1), {"cluster": "site"}),
    "few_sites": Design(partial(sites, count=8), _effect_is(1), {"cluster": "site"}),
    "many_levels": Design(partial(sites, count=150, spread=0), _effect_is(1), {}),
    "firms": Design(firms, _effect_is(1), {"cluster": "firm"}),
    "few_schools": Design(schools, _effect_is(1), {"cluster": "school"}),
    "holdout": Design(holdout, partial(_risks, 0.01, 0.01), {}),
    "rare_events": Design(rare_events, partial(_risks, 0.01, 0.02), {}),
    "counts": Design(counts, _effect_is(0.05), {"frequencies": "count"}),
    "weekends": Design(weekends, _effect_is(1), {}),
}


def _choices(args: Namespace) -> dict[str, Any]:
    """The model and the estimator; those that are not given are the library's defaults."""
    from sklearn.linear_model import LinearRegression, LogisticRegression

    model = (LinearRegression(), LogisticRegression()) if args.model == "linear" else args.model
    given = {"model": model, "estimator": args.estimator, "trainer": {"accelerator": args.device}}
    return {key: value for key, value in given.items() if value is not None}


def answers(name: str, draw: int, **choices: Any) -> dict[str, dict[str, float]]:
    """For each question of one draw: the share of intervals that hold, their error and length."""
    design, found = DESIGNS[name], {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RCLWarning)
        frame = design.draw(np.random.default_rng(draw))
        study = estimate_ate(frame, "t", "y", seed=draw, **design.options, **choices)
        for question, (ask, truth) in design.questions().items():
            value, low, high = ask(study)[["estimate", "ci_low", "ci_high"]].to_numpy(float).T
            found[question] = {
                "coverage": float(np.mean((low <= truth) & (truth <= high))),
                "bias": float(np.mean(value - truth)),
                "length": float(np.mean(high - low)),
            }
    return found


def studies(args: Namespace) -> pd.DataFrame:
    """Coverage, mean error and median length, for each design and question."""
    import torch

    torch.set_num_threads(args.threads)
    records, rows = Records(args.folder / "studies.jsonl"), []
    names, draws = args.designs or list(DESIGNS), args.draws or DRAWS
    if unknown := set(names) - set(DESIGNS):
        raise SystemExit(f"No design {', '.join(unknown)}. Choose from {', '.join(DESIGNS)}.")
    method = {"model": args.model, "estimator": args.estimator}
    for draw in range(1, draws + 1):
        for name in names:
            if not records.has(key := method | {"design": name, "draw": draw}):
                records.add(key | {"answers": answers(name, draw, **_choices(args))})
    for name in names:
        for found in records.table(**method, design=name).query(f"draw <= {draws}")["answers"]:
            rows += [{"design": name, "question": key, **own} for key, own in found.items()]
    grouped = pd.DataFrame(rows).groupby(["design", "question"], sort=False)
    table = grouped.agg({"coverage": "mean", "bias": "mean", "length": "median"})
    return table.assign(draws=grouped.size())


def nsw(args: Namespace) -> pd.DataFrame:
    """The effect of training on the NSW's treated: in the experiment, and with PSID controls."""
    folder = Path(os.environ.get("RCL_TORCH_DATA", "."))
    paths = [folder / name for name in ("nsw_dw.dta", "psid_controls.dta")]
    if not all(path.is_file() for path in paths):
        raise SystemExit("Set RCL_TORCH_DATA to a folder with nsw_dw.dta and psid_controls.dta.")
    trial, psid = (pd.read_stata(path).drop(columns="data_id") for path in paths)
    mixed = pd.concat([trial[trial["treat"] == 1], psid], ignore_index=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RCLWarning)
        found = [
            estimate_ate(frame, "treat", "re78", estimand="att", **_choices(args))
            for frame in (trial, mixed)
        ]
    tables = {
        "experiment, difference in means": found[0].comparison["unadjusted"],
        "experiment, adjusted": found[0].effects.assign(alarms=len(found[0].alarms)),
        "PSID controls, difference in means": found[1].comparison["unadjusted"],
        "PSID controls, adjusted": found[1].effects.assign(alarms=len(found[1].alarms)),
    }
    return pd.concat(tables).droplevel(1)[["estimate", "ci_low", "ci_high", "alarms"]]
