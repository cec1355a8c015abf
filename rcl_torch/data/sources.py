"""The built-in data sets, by name. docs/data.md gives their terms and credit."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from rcl_torch.data.dataset import Dataset
from rcl_torch.data.download import fetch
from rcl_torch.data.ihdp import ihdp
from rcl_torch.data.simulation import observed, simulation
from rcl_torch.errors import refuse_unknown, unknown, whole

_SURVIVED = 9999


def twins(replication: int = 1) -> Dataset:
    """11,400 pairs of twins. Each replication draws anew which twin of a pair is seen.

    The treatment is being the heavier twin, and the outcome is death in the first year.
    """
    rng = np.random.default_rng(whole("replication", replication, 1))
    table = pd.read_csv(fetch("Twin_data.csv.gz"))
    covariates = table.iloc[:, :-2].rename(columns=lambda name: name.strip("'"))
    died = (table.iloc[:, -2:].to_numpy() < _SURVIVED).astype(np.float64)
    slopes = rng.uniform(-0.01, 0.01, covariates.shape[1])
    heavier = rng.random(len(table)) < expit(covariates.to_numpy() @ slopes + rng.normal(0, 0.1))
    return observed("twins", covariates, heavier, died, died)


def acic2016(replication: int = 1) -> Dataset:
    """4,802 rows of real covariates, with one of five simulated treatments and outcomes."""
    drawn = pd.read_csv(fetch(f"acic2016/zymu_{whole('replication', replication, 1, 5)}.csv"))
    return observed(
        "acic2016",
        pd.read_csv(fetch("acic2016/x.csv")),
        drawn["z"].to_numpy(),
        drawn[["y0", "y1"]].to_numpy(),
        drawn[["mu0", "mu1"]].to_numpy(),
    )


def pension() -> Dataset:
    """9,915 households: eligibility for a 401(k) plan, and net financial assets."""
    covariates = ["age", "inc", "fsize", "educ", "db", "marr", "twoearn", "pira", "hown"]
    frame = pd.read_stata(fetch("sipp1991.dta"), columns=[*covariates, "e401", "net_tfa"])
    return Dataset("401k", frame, "e401", "net_tfa", covariates)


def nhefs() -> Dataset:
    """1,629 smokers: quitting, and weight gained from 1971 to 1982, which 63 of them lack."""
    covariates = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs"]
    covariates += ["exercise", "active", "wt71"]
    frame = pd.read_csv(fetch("NHEFS.csv"))[[*covariates, "qsmk", "wt82_71"]]
    return Dataset("nhefs", frame, "qsmk", "wt82_71", covariates)


SOURCES: dict[str, Callable[..., Dataset]] = {
    "simulation": simulation,
    "ihdp": ihdp,
    "twins": twins,
    "acic2016": acic2016,
    "401k": pension,
    "nhefs": nhefs,
}


def load_dataset(name: str, **options: Any) -> Dataset:
    """One of `SOURCES`. All but the simulation are downloaded on first use.

    >>> load_dataset("simulation", rows=100, dimension=2).frame.columns.tolist()
    ['z1', 'z2', 'treatment', 'outcome']
    """
    if name not in SOURCES:
        raise unknown("data set", name, SOURCES)
    refuse_unknown(name, options, SOURCES[name])
    return SOURCES[name](**options)
