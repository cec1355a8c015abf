"""Error, coverage, alarms and time where the confounder is in images or text.

    python -m benchmarks.images --designs held_out --draws 20 --methods default doubleml

The method `network` uses only what every release has. To measure an earlier one, run this file as a
script with that release first on PYTHONPATH, and give its results a `--label`.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

import rcl_torch
from rcl_torch import Dragonnet, estimate_ate

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks import input_designs
from benchmarks.input_designs import Drawn
from benchmarks.records import Records, machine

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
FOLDER = Path("outputs/benchmarks")
GROUPS = {name: list(vars(input_designs)[name.upper()]) for name in ("tuning", "easy", "held_out")}


def convolutions(channels: int, side: int) -> tuple[nn.Module, int]:
    """Two strided convolutions, and the width of their output."""
    layers = nn.Conv2d(channels, 8, 3, 2, 1), nn.ReLU(), nn.Conv2d(8, 16, 3, 2, 1), nn.ReLU()
    return nn.Sequential(*layers, nn.Flatten()), 16 * (-(-side // 4)) ** 2


@cache
def _embeddings(texts: tuple[str, ...]) -> np.ndarray:
    """Of the abstracts, which every draw shares. They are kept on disk."""
    path = FOLDER / f"embeddings_{len(texts)}.npy"
    if not path.exists():
        from rcl_torch.inputs.encoders import encode
        from rcl_torch.inputs.texts import Texts

        np.save(path, encode(Texts(list(texts)), ENCODER))
    return np.load(path)


def as_numbers(inputs: Any) -> np.ndarray:
    """Pixels, or a frozen encoder's embeddings."""
    return _embeddings(tuple(inputs)) if isinstance(inputs, list) else inputs


def default(drawn: Drawn) -> Any:
    """The call with no network and no encoder."""
    return estimate_ate(*drawn[:3], trainer={"accelerator": "cpu"})


def network(drawn: Drawn) -> Any:
    """Dragonnet in three folds, on two convolutions or on a frozen encoder's embeddings."""
    x = torch.from_numpy(as_numbers(drawn.inputs))

    def build(n_arms: int, binary: bool) -> Dragonnet:
        trunk, width = convolutions(*x.shape[1:3]) if x.ndim > 2 else (nn.Identity(), x.shape[1])
        return Dragonnet(n_arms=n_arms, binary=binary, trunk=trunk, features=width)

    return estimate_ate(x, *drawn[1:3], model=build, folds=3, trainer={"accelerator": "cpu"})


def doubleml(drawn: Drawn) -> Any:
    """DoubleML with ridge and logistic regression, on the pixels or the same embeddings."""
    import doubleml as dml
    from sklearn.linear_model import LogisticRegressionCV, RidgeCV

    x = as_numbers(drawn.inputs).reshape(len(drawn.outcome), -1)
    x = (x - x.mean(0)) / np.sqrt(x.var(0).sum())
    np.random.seed(0)  # noqa: NPY002 (DoubleML draws its folds from the global state)
    data = dml.DoubleMLData.from_arrays(x, drawn.outcome, drawn.treatment)
    models = RidgeCV(np.logspace(-1, 3, 9)), LogisticRegressionCV(Cs=[0.03, 0.3, 3], cv=3, tol=1e-3)
    if len(drawn.truth) == 1:
        fit = dml.DoubleMLIRM(data, *models, n_folds=3).fit().framework
    else:
        arms = list(range(len(drawn.truth) + 1))
        fit = dml.DoubleMLAPOS(data, *models, arms, n_folds=3).fit().causal_contrast(0)
    low, high = fit.confint().to_numpy().T
    return {"estimate": fit.thetas.tolist(), "ci_low": list(low), "ci_high": list(high)}


METHODS: dict[str, Callable[[Drawn], Any]] = {f.__name__: f for f in (default, network, doubleml)}


def measure(method: str, drawn: Drawn) -> dict[str, Any]:
    """One run's record."""
    with warnings.catch_warnings(action="ignore"):
        start = process_time()
        found = METHODS[method](drawn)
        seconds = process_time() - start
    if not isinstance(found, dict):
        codes = [finding.code for finding in found.findings if finding.severity == "alarm"]
        effects = found.effects[["estimate", "ci_low", "ci_high"]].to_dict("list")
        own = found.comparison["dr"]["estimate"].tolist()  # the model's mean(g¹ − g⁰)
        found = effects | {"codes": codes, "own": own}
    return {"codes": [], **found, "truth": drawn.truth.tolist(), "seconds": seconds}


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each method and design. A silent miss is one with no alarm."""
    numbers = ["estimate", "ci_low", "ci_high", "truth"]
    table = table.explode(numbers).astype(dict.fromkeys(numbers, float))
    covered = (table["ci_low"] <= table["truth"]) & (table["truth"] <= table["ci_high"])
    alarm, error = table["codes"].str.len() > 0, table["estimate"] - table["truth"]
    table = table.assign(bias=error, rmse=error**2, coverage=covered, alarms=alarm)
    table = table.assign(silent=~covered & ~alarm, width=table["ci_high"] - table["ci_low"])
    groups = table.groupby(["method", "design"], sort=False)
    rows = groups[["bias", "rmse", "coverage", "silent", "alarms", "width", "seconds"]].mean()
    return rows.assign(rmse=np.sqrt(rows["rmse"]), draws=groups["draw"].nunique()).sort_index()


def main(arguments: list[str] | None = None) -> None:
    """Run what the records lack, a draw of every design at a time, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", default=list(GROUPS), help="names or groups")
    parser.add_argument("--methods", nargs="+", default=["default"], choices=METHODS)
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--rows", type=int, default=0, help="0 is each design's own")
    parser.add_argument("--label", default=rcl_torch.__version__, help="names the records' file")
    parser.add_argument("--folder", type=Path, default=FOLDER)
    args = parser.parse_args(arguments)
    torch.set_num_threads(1)
    FOLDER.mkdir(parents=True, exist_ok=True)
    records = Records(args.folder / f"inputs_{args.label}.jsonl")
    designs = [name for given in args.designs for name in GROUPS.get(given, [given])]
    keys = [
        {"draw": draw, "design": design, "method": method, "rows": args.rows}
        for draw in range(args.draws)
        for design in designs
        for method in args.methods
    ]
    for key in keys:
        if not records.has(key):
            drawn = input_designs.DESIGNS[key["design"]].draw(key["draw"], args.rows)
            records.add(key | measure(key["method"], drawn))
    print(f"{machine()}; one thread")
    print(summarise(pd.DataFrame(keys).merge(records.table())).round(3).to_string())


if __name__ == "__main__":
    main()
