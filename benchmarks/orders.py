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
from rcl_torch.checks.order import STEADY_ORDERS, UNSTABLE, likely_error
from rcl_torch.data.dataset import Dataset
from rcl_torch.data.simulation import design_s, population, simulation

Orders = list[tuple[int, int]]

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


def errors(data: dict[str, torch.Tensor], truth: float, orders: Orders) -> Iterator[pd.DataFrame]:
    """Each draw's error and standard error, for every order and quality of the models."""
    noise = torch.randn(data["logit"].shape, generator=torch.Generator().manual_seed(0))
    for (outcome, kept), (propensity, (slope, sd)) in product(OUTCOME.items(), PROPENSITY.items()):
        g = torch.lerp(data["level"], data["g"], kept)
        given = g, (slope * data["logit"] + sd * noise).softmax(-1), data["t"], data["y"]
        shared = {"outcome model": outcome, "propensity model": propensity, "draw": range(len(g))}
        shared["stratified"] = RCLHead(strata="auto", validate=False)(*given).ate(1, 0) - truth
        for r, k in orders:
            estimate = RCLHead(r, k, validate=False)(*given)
            scores = {"error": estimate.ate(1, 0) - truth, "std_error": estimate.std_error(1, 0)}
            yield pd.DataFrame(shared | {"r": r, "k": k} | scores)


def sweep(
    folder: Path, draws: int, sizes: tuple[int, ...] = ROWS, orders: Orders = ORDERS
) -> pd.DataFrame:
    """A row for each cell, order and draw."""
    parts = []
    for design, (overlap, s), rows in product(DESIGNS, OVERLAP.items(), sizes):
        data = cached(folder, design, rows, s, draws)
        scores = pd.concat(errors(data, DESIGNS[design][1], orders))
        parts.append(scores.assign(design=design, overlap=overlap, rows=rows))
    return pd.concat(parts, ignore_index=True)


def log_ratios(error: pd.DataFrame, reference: pd.Series) -> pd.DataFrame:
    """In each cell, the logarithm of each column's RMSE over the reference's."""
    mean_squares = (error**2).groupby(CELL).mean()
    return np.log(mean_squares.div((reference**2).groupby(CELL).mean(), axis=0)) / 2


def summary(scores: pd.DataFrame) -> pd.DataFrame:
    """For each order, its RMSE over RCL(2,1)'s, as a geometric mean over cells.

    "alarms" is how often the rule of `unstable_order` fires, on the head's own standard errors,
    and "advised" is the RMSE of a user who then takes the order that it names.
    """
    wide = scores.set_index([*CELL, "draw", "r", "k"]).unstack(["r", "k"])
    error = wide["error"]
    ratios = log_ratios(error, error[2, 1])
    columns = {"all": ratios.mean()}
    for factor in FACTORS:
        for level in scores[factor].unique():
            columns[f"{factor}: {level}"] = ratios.xs(level, level=factor).mean()
    table = np.exp(pd.DataFrame(columns))

    terms = (torch.tensor(wide[name].to_numpy()) for name in ("error", "std_error", "stratified"))
    likely = pd.DataFrame(likely_error(*terms).numpy(), error.index, error.columns)
    first, second = STEADY_ORDERS
    named = error[first].where(likely[first] <= likely[second], error[second])
    alarms = likely.gt(UNSTABLE * likely[[first, second]].min(axis=1), axis=0)
    alarms[2] = False
    advised = log_ratios(error.mask(alarms, named, axis=0), error[2, 1])
    return table.assign(alarms=alarms.mean(), advised=np.exp(advised.mean()))


def draw(table: pd.DataFrame) -> Figure:
    """The summary's ratios as a heat map: blue is better than RCL(2,1), and red is worse."""
    figure = Figure(figsize=(9, 6.4), layout="constrained")
    panels = figure.subplots(1, len(FACTORS), sharey=True)
    for axes, factor in zip(panels, FACTORS, strict=True):
        part = table.filter(like=f"{factor}: ")
        axes.imshow(np.log2(part), cmap="RdBu_r", vmin=-3, vmax=3, aspect="auto")
        for (row, column), ratio in np.ndenumerate(part.to_numpy()):
            text, colour = f"{ratio:.{int(ratio < 9.95)}f}", "white" if ratio > 4 else "black"
            axes.text(column, row, text, ha="center", va="center", size=9, color=colour)
        axes.set_xticks(range(part.shape[1]), [name.partition(": ")[2] for name in part])
        axes.set_yticks(range(len(part)), [f"({r}, {k})" for r, k in part.index])
        axes.set_title(factor, size=11)
        axes.tick_params(length=0, labeltop=True, labelbottom=False)
        axes.spines[:].set_visible(False)
    panels[0].set_ylabel("order (r, k)")
    figure.suptitle("Root mean squared error, as a multiple of RCL(2,1)'s")
    return figure


def main() -> None:
    """Print the summary, and write the figure beside the cached predictions."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.orders", description=__doc__)
    parser.add_argument("--draws", type=int, default=50)
    parser.add_argument("--folder", type=Path, default=Path("outputs/benchmarks/orders"))
    args = parser.parse_args()
    table = summary(sweep(args.folder, args.draws))
    draw(table).savefig(args.folder / "orders.png", dpi=100)
    print(table.to_string(float_format="{:.2f}".format))


if __name__ == "__main__":
    main()
