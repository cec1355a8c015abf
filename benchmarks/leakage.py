"""A permutation test of what the default model's shared scales and shares leak."""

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


def correlation(name: str, draw: int, in_sample: bool) -> float:
    """Between permuted outcomes and their predictions. It is 0 on average unless they leak.

    Each fold is centred, as the other folds' mean moves against its own.
    """
    p, rng = designs.draw(name, draw), np.random.default_rng(draw)
    sample = Sample(p.x.astype(np.float32), p.treatment, rng.permutation(p.outcome), 2)
    splits = make_folds(sample, seed=draw)
    if in_sample:
        splits = [replace(split, train=np.arange(len(p.x))) for split in splits]
    found = cross_fit(make_learner("auto"), sample, splits, draw)
    own = pd.Series(found.outcome_pred[found.rows, p.treatment])
    own -= own.groupby([found.fold, p.treatment]).transform("mean")
    return float(np.corrcoef(own, sample.outcome)[0, 1])


def leakage(args: Namespace) -> pd.DataFrame:
    """The mean correlation and its standard error. The control trains on the rows it predicts."""
    records = Records(args.folder / "leakage.jsonl")
    for name in TABLES:
        for in_sample, draws in ((False, args.draws or 20), (True, 3)):
            for draw in range(draws):
                if not records.has(key := {"design": name, "control": in_sample, "draw": draw}):
                    records.add(key | {"correlation": correlation(name, draw, in_sample)})
    return (
        records.table().groupby(["design", "control"])["correlation"].agg(["size", "mean", "sem"])
    )
