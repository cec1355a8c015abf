"""Ordinary designs with known effects.

Each function takes a generator and returns a frame with columns d and y, estimate_ate's options,
and the true effect.
"""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from rcl_torch import estimate_ate

Case = tuple[pd.DataFrame, dict[str, Any], float]


def repeated_visits(r: np.random.Generator, people: int = 300, visits: int = 4) -> Case:
    """Treatment is by person. A column says so, but nobody named it as the cluster."""
    who = np.repeat(np.arange(people), visits)
    frame = pd.DataFrame(
        {
            "subject": np.arange(people),
            "age": r.integers(40, 50, people),
            "d": r.integers(0, 2, people),
        }
    ).iloc[who]
    frame = frame.assign(
        visit=np.tile(np.arange(visits), people),
        y=frame.d + 2 * r.normal(size=people)[who] + r.normal(size=len(who)),
    )
    return frame.reset_index(drop=True), {"covariates": ["age", "visit"]}, 1.0


def stacked_imputations(r: np.random.Generator, n: int = 300, copies: int = 5) -> Case:
    """Five completed copies of one table, in the long form that imputation tools write."""
    x, z = r.normal(size=(2, n))
    d, missing = r.binomial(1, expit(0.5 * x)), r.random(n) < 0.3
    y = d + x + 0.2 * z + r.normal(size=n)
    filled = [np.where(missing, r.normal(size=n), z) for _ in range(copies)]
    frames = [
        pd.DataFrame({".imp": i, "x": x, "z": own, "d": d, "y": y})
        for i, own in enumerate(filled, 1)
    ]
    return pd.concat(frames, ignore_index=True), {}, 1.0


def click_rate(r: np.random.Generator, n: int = 3000) -> Case:
    """Clicks per view. Only heavy users gain, so the mean of rates is another number."""
    d, views = r.integers(0, 2, n), 1 + r.poisson(np.exp(r.normal(1.5, 1.1, n)))
    gain = 0.06 * (views > 15)
    frame = pd.DataFrame(
        {"x": r.normal(size=n), "d": d, "views": views, "y": r.binomial(views, 0.1 + d * gain)}
    )
    return frame, {"denominator": "views"}, np.average(gain, weights=views)


def take_up(r: np.random.Generator, n: int = 2000) -> Case:
    """An offer is randomised, and works only through a column that records who joined."""
    d, x = r.integers(0, 2, n), r.normal(size=n)
    joined = r.binomial(1, 0.15 + 0.7 * d)
    return (
        pd.DataFrame({"x": x, "joined": joined, "d": d, "y": x + 2 * joined + r.normal(size=n)}),
        {},
        1.4,
    )


def funnel(r: np.random.Generator, n: int = 3000) -> Case:
    """Two later steps of a funnel. Leaving out the last alone still hides the effect."""
    d, x = r.integers(0, 2, n), r.normal(size=n)
    visited = r.random(n) < 0.3 + 0.2 * d
    bought = visited & (r.random(n) < 0.4)
    frame = pd.DataFrame(
        {
            "x": x,
            "visited": 1 * visited,
            "bought": 1 * bought,
            "d": d,
            "y": bought * r.gamma(25, 2, n),
        }
    )
    return frame, {"exclude": ["bought"]}, 4.0


def never_treated(r: np.random.Generator, n: int = 2000) -> Case:
    """One quarter's rows are never treated, and would have gained the most."""
    quarter, x = r.choice(["Q1", "Q2", "Q3", "Q4"], n), r.normal(size=n)
    d, gain = r.binomial(1, 0.5 * (quarter != "Q1")), 1 + 2 * (quarter == "Q1")
    return (
        pd.DataFrame({"quarter": quarter, "x": x, "d": d, "y": x + d * gain + r.normal(size=n)}),
        {},
        gain.mean(),
    )


def daily_allocation(r: np.random.Generator, n: int = 6000, days: int = 90) -> Case:
    """The treated share is reset every day, and busy days both treat more and earn more."""
    day, level = r.integers(0, days, n), r.normal(size=days)
    d = r.binomial(1, expit(level[day]))
    when = (
        pd.Timestamp("2026-01-05")
        + pd.to_timedelta(day, "D")
        + pd.to_timedelta(r.integers(0, 86400, n), "s")
    )
    return (
        pd.DataFrame({"when": when, "d": d, "y": 0.5 * level[day] + 0.3 * d + r.normal(size=n)}),
        {},
        0.3,
    )


def four_sites(r: np.random.Generator, n: int = 800) -> Case:
    """A trial at four hospitals, named as the cluster."""
    site, d = r.integers(0, 4, n), r.integers(0, 2, n)
    return (
        pd.DataFrame(
            {
                "site": np.array(list("ABCD"))[site],
                "x": r.normal(size=n),
                "d": d,
                "y": site + d + r.normal(size=n),
            }
        ),
        {"cluster": "site"},
        1.0,
    )


def factorial(r: np.random.Generator, n: int = 2000) -> Case:
    """Two treatments, crossed. The main effects are 1.25 and 0.75, and the interaction is 0.5."""
    d, coupon, x = r.integers(0, 2, n), r.integers(0, 2, n), r.normal(size=n)
    frame = pd.DataFrame(
        {
            "x": x,
            "coupon": coupon,
            "d": d,
            "y": x + d + 0.5 * coupon + 0.5 * d * coupon + r.normal(size=n),
        }
    )
    return frame, {"treatment": ["d", "coupon"], "contrasts": "factorial"}, 1.25


CASES = {
    "repeated_visits": (repeated_visits, {"cluster": "subject"}),
    "stacked_imputations": (stacked_imputations, {"imputation": ".imp"}),
    "take_up": (take_up, {"exclude": ["joined"]}),
    "funnel": (funnel, {"exclude": ["visited", "bought"]}),
    "never_treated": (never_treated, {}),
    "click_rate": (click_rate, {}),
    "daily_allocation": (daily_allocation, {}),
    "four_sites": (four_sites, {}),
    "factorial": (factorial, {}),
}
"""Each design, and the remedy that its alarm prints, if that keeps the estimand."""


def cases(args: Namespace) -> pd.DataFrame:
    """Each design as a user would first run it, and then with the remedy, over seeded draws."""
    rows = []
    for name in args.designs or CASES:
        case, remedy = CASES[name]
        for run, more in {"first run": {}, **({"remedied": remedy} if remedy else {})}.items():
            for draw in range(args.draws or 10):
                frame, options, truth = case(np.random.default_rng([41, draw]))
                options = {
                    "treatment": "d",
                    "outcome": "y",
                    "model": args.model or "auto",
                } | options
                with warnings.catch_warnings(action="ignore"):
                    study = estimate_ate(frame, **options | more)
                effect, alarm = study.effects.iloc[0], bool(study.alarms)
                covered = bool(effect.ci_low <= truth <= effect.ci_high)
                found = {"truth": truth, "estimate": effect.estimate, "std_error": effect.std_error}
                found |= {"covered": covered, "alarm": alarm, "silent": not (covered or alarm)}
                rows.append({"design": name, "run": run} | found)
    return pd.DataFrame(rows).groupby(["design", "run"], sort=False).mean()
