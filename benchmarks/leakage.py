"""What the default model's folds leak through the scales and shares that they have in common."""

from argparse import Namespace
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks import designs
from benchmarks.records import Records
from rcl_torch.models.catalog import make_learner
from rcl_torch.models.crossfit import cross_fit
from rcl_torch.models.folds import make_folds
from rcl_torch.tables.sample import Sample

TABLES = ("small", "belloni", "interaction")
WITH_PRODUCTS = ("interaction", "kang_schafer", "rules")


def likeness(name: str, draw: int, in_sample: bool) -> dict[str, float]:
    """Of permuted outcomes and their predictions. It is 0 on average unless they leak.

    `hidden` is twice their covariance over the outcome's variance: the share by which the squared
    error looks too small. Each fold is centred, as the other folds' mean moves against its own.
    """
    p, rng = designs.draw(name, draw), np.random.default_rng(draw)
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
    for name in TABLES:
        for in_sample, draws in ((False, args.draws or 60), (True, 3)):
            for draw in range(draws):
                if not records.has(key := {"design": name, "control": in_sample, "draw": draw}):
                    records.add(key | likeness(name, draw, in_sample))
    groups = records.table().groupby(["design", "control"])
    return groups[["correlation", "hidden"]].agg(["mean", "sem"])


def error_ratio(name: str, draw: int) -> float:
    """The squared error on a second table over that out of fold, with the real outcomes.

    Permuted outcomes yield no products, so only this shows whether the search for them leaks.
    """
    old, new = (designs.draw(name, number) for number in (draw, draw + 1000))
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
    for name in WITH_PRODUCTS:
        for draw in range(args.draws or 12):
            if not records.has(key := {"design": name, "draw": draw}):
                records.add(key | {"logarithm": np.log(error_ratio(name, draw))})
    logarithms = records.table().groupby("design")["logarithm"]
    return pd.DataFrame({"ratio": np.exp(logarithms.mean()), "error": logarithms.sem()})
