"""Ordinary designs with known effects.

Each function takes a generator and returns a frame with columns d and y, estimate_ate's options,
and the true effect.
"""

import numpy as np
import pandas as pd
from scipy.special import expit


def repeated_visits(r, people=300, visits=4):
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


def stacked_imputations(r, n=300, copies=5):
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


def click_rate(r, n=3000):
    """Clicks per view. Only heavy users gain, so the mean of rates is another number."""
    d, views = r.integers(0, 2, n), 1 + r.poisson(np.exp(r.normal(1.5, 1.1, n)))
    gain = 0.06 * (views > 15)
    frame = pd.DataFrame(
        {"x": r.normal(size=n), "d": d, "views": views, "y": r.binomial(views, 0.1 + d * gain)}
    )
    return frame, {"denominator": "views"}, np.average(gain, weights=views)


def take_up(r, n=2000):
    """An offer is randomised, and works only through a column that records who joined."""
    d, x = r.integers(0, 2, n), r.normal(size=n)
    joined = r.binomial(1, 0.15 + 0.7 * d)
    return (
        pd.DataFrame({"x": x, "joined": joined, "d": d, "y": x + 2 * joined + r.normal(size=n)}),
        {},
        1.4,
    )


def funnel(r, n=3000):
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


def never_treated(r, n=2000):
    """One quarter's rows are never treated, and would have gained the most."""
    quarter, x = r.choice(["Q1", "Q2", "Q3", "Q4"], n), r.normal(size=n)
    d, gain = r.binomial(1, 0.5 * (quarter != "Q1")), 1 + 2 * (quarter == "Q1")
    return (
        pd.DataFrame({"quarter": quarter, "x": x, "d": d, "y": x + d * gain + r.normal(size=n)}),
        {},
        gain.mean(),
    )


def daily_allocation(r, n=6000, days=90):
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


def four_sites(r, n=800):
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


def factorial(r, n=2000):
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
