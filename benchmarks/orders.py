"""Which order (r, k) of RCL to use: every r ≤ 6 and k ≤ r, on the same cached predictions.

    python -m benchmarks.orders

A *cell* is one design, strength of selection, size, and quality of each of the two models. The
models are fitted once for each draw, to a second table of the same size, and then spoilt to order.
"""

import argparse
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.preprocessing import PolynomialFeatures

from rcl_torch import RCLHead
from rcl_torch.data.dataset import Dataset
from rcl_torch.data.simulation import design_s, population, simulation

ORDERS = [(r, k) for r in range(2, 7) for k in range(1, r + 1)]
ROWS = (400, 1600, 6400)
OVERLAP = {"good": 0.5, "fair": 1.5, "poor": 3.0}
"""Design S's s. The three-arm design's `strength` is 8 s, for a like spread of the log-odds."""
OUTCOME = {"right": 1.0, "shrunk": 0.8, "weak": 0.4}
"""How much is kept of g's distance from the arm's observed mean."""
PROPENSITY = {"right": (1.0, 0.0), "timid": (0.5, 0.0), "noisy": (1.0, 0.7)}
"""The factor on each arm's logit, and the SD of the noise that is added to it."""
FACTORS = ("overlap", "rows", "outcome model", "propensity model")
CELL = ["design", *FACTORS]

DESIGNS: dict[str, tuple[Callable[[int, float, int], Dataset], float]] = {
    "design_s": (design_s, 1.0),
    "three_arms": (
        lambda rows, s, seed: simulation(rows, strength=8 * s, seed=seed),
        float(np.diff(population().arm_means())[0]),
    ),
}
"""A name → how to draw a table, and the true effect of arm 1 against arm 0."""


def fitted(design: str, rows: int, s: float, seed: int) -> dict[str, np.ndarray]:
    """One table's arms and outcomes, with the predictions of models of the right form."""
    train, test = (DESIGNS[design][0](rows, s, 2 * seed + half) for half in (0, 1))
    x, new = (data.frame[data.covariates].to_numpy() for data in (train, test))
    t, y = train.frame["treatment"].to_numpy(), train.frame["outcome"].to_numpy()
    terms = PolynomialFeatures(2).fit_transform
    arms = [t == arm for arm in range(t.max() + 1)]
    g = [LinearRegression().fit(terms(x[own]), y[own]).predict(terms(new)) for own in arms]
    return {
        "g": np.column_stack(g),
        "level": np.array([[y[own].mean() for own in arms]]),
        "logit": LogisticRegression().fit(x, t).predict_log_proba(new),
        "t": test.frame["treatment"].to_numpy(),
        "y": test.frame["outcome"].to_numpy(),
    }


def cached(folder: Path, design: str, rows: int, s: float, draws: int) -> dict[str, torch.Tensor]:
    """`fitted` for every draw, stacked along a leading dimension."""
    path = folder / f"{design}-{rows}-{s}-{draws}.npz"
    if not path.exists():
        each = [fitted(design, rows, s, seed) for seed in range(draws)]
        folder.mkdir(parents=True, exist_ok=True)
        np.savez(path, **{key: np.stack([one[key] for one in each]) for key in each[0]})
    with np.load(path) as stored:
        return {key: torch.from_numpy(value) for key, value in stored.items()}


def errors(data: dict[str, torch.Tensor], truth: float) -> Iterator[pd.DataFrame]:
    """Each draw's error and standard error, for every order and quality of the models."""
    noise = torch.randn(data["logit"].shape, generator=torch.Generator().manual_seed(0))
    for (outcome, kept), (propensity, (slope, sd)) in product(OUTCOME.items(), PROPENSITY.items()):
        g = torch.lerp(data["level"], data["g"], kept)
        pi = (slope * data["logit"] + sd * noise).softmax(-1)
        quality = {"outcome model": outcome, "propensity model": propensity}
        for r, k in ORDERS:
            estimate = RCLHead(r, k, validate=False)(g, pi, data["t"], data["y"])
            scores = {"error": estimate.ate(1, 0) - truth, "std_error": estimate.std_error(1, 0)}
            yield pd.DataFrame(quality | {"r": r, "k": k, "draw": range(len(g))} | scores)


def sweep(folder: Path, draws: int, sizes: tuple[int, ...] = ROWS) -> pd.DataFrame:
    """A row for each cell, order and draw."""
    parts = []
    for design, (overlap, s), rows in product(DESIGNS, OVERLAP.items(), sizes):
        scores = pd.concat(errors(cached(folder, design, rows, s, draws), DESIGNS[design][1]))
        parts.append(scores.assign(design=design, overlap=overlap, rows=rows))
    return pd.concat(parts, ignore_index=True)
