"""What the default model's folds leak through the scales and shares that they have in common."""

from argparse import Namespace
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks import designs
from benchmarks.problems import Problem
from benchmarks.records import Records
from rcl_torch.models.catalog import make_learner
from rcl_torch.models.crossfit import cross_fit
from rcl_torch.models.folds import make_folds
from rcl_torch.tables.sample import Sample

TABLES = {"small": 60, "belloni": 60, "interaction": 60, "belloni:1000": 30, "belloni:4000": 10}
TABLES |= {"interaction:12000": 10}
WITH_PRODUCTS = {"interaction": 12, "rules": 12, "interaction:12000": 4, "interaction:60000": 2}
"""Each design, with its rows if they are not its own, and the draws to take of it."""


def _drawn(name: str, draw: int) -> Problem:
    design, _, rows = name.partition(":")
    return designs.draw(design, draw, int(rows) if rows else None)


def likeness(name: str, draw: int, in_sample: bool) -> dict[str, float]:
    """Of permuted outcomes and their predictions. It is 0 on average unless they leak.

    `hidden` is twice their covariance over the outcome's variance: the share by which the squared
    error looks too small. Each fold is centred, as the other folds' mean moves against its own.
    """
    p, rng = _drawn(name, draw), np.random.default_rng(draw)
    sample = Sample(p.x.astype(np.float32), p.treatment, rng.permutation(p.outcome), 2)
    splits = make_folds(sample, seed=draw)
    if in_sample:
        splits = [replace(split, train=np.arange(len(p.x))) for split in splits]
    found = cross_fit(make_learner("auto"), sample, splits, draw)
    own = pd.Series(found.outcome_pred[found.rows, p.treatment])
    own -= own.groupby([found.fold, p.treatment]).transform("mean")
    (spread, both), (_, variance) = np.cov(own, sample.outcome)
    return {"correlation": both / (spread * variance) ** 0.5, "hidden": 2 * both / variance}


def leakage(args: Namespace) -> pd.DataFrame:
    """The mean `likeness` and its standard error. The control trains on the rows it predicts."""
    records = Records(args.folder / "leakage.jsonl")
    for name, usual in TABLES.items():
        for in_sample, draws in ((False, args.draws or usual), (True, 2)):
            for draw in range(draws):
                if not records.has(key := {"design": name, "control": in_sample, "draw": draw}):
                    records.add(key | likeness(name, draw, in_sample))
    groups = records.table().groupby(["design", "control"])
    return groups[["correlation", "hidden"]].agg(["mean", "sem"])


def error_ratio(name: str, draw: int) -> float:
    """The squared error on a second table over that out of fold, with the real outcomes.

    Permuted outcomes yield no products, so only this shows whether the search for them leaks.
    """
    old, new = (_drawn(name, number) for number in (draw, draw + 1000))
    sample = Sample(old.x.astype(np.float32), old.treatment, old.outcome, 2)
    found, rows = cross_fit(make_learner("auto"), sample, make_folds(sample)), np.arange(len(old.x))
    fresh = found.fitted.predict(new.x.astype(np.float32), 0)[0]
    errors = [
        g[rows, p.treatment] - p.outcome for g, p in ((fresh, new), (found.outcome_pred, old))
    ]
    return float(np.mean(errors[0] ** 2) / np.mean(errors[1] ** 2))


def optimism(args: Namespace) -> pd.DataFrame:
    """The geometric mean of `error_ratio`, and its relative standard error."""
    records = Records(args.folder / "optimism.jsonl")
    for name, usual in WITH_PRODUCTS.items():
        for draw in range(args.draws or usual):
            if not records.has(key := {"design": name, "draw": draw}):
                records.add(key | {"logarithm": np.log(error_ratio(name, draw))})
    logarithms = records.table().groupby("design")["logarithm"]
    return pd.DataFrame({"ratio": np.exp(logarithms.mean()), "error": logarithms.sem()})
