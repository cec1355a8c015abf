"""Whether choosing among models by `study.score` lowers the effect's error and keeps coverage."""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.methods import Setup, _learners, _study
from benchmarks.problems import Problem
from benchmarks.records import Records
from benchmarks.suite import GROUPS, sets_of

MODELS = ("lasso_lr", "lightgbm", "tarnet", "auto")


def choice(args: Namespace) -> pd.DataFrame:
    """Fit each model to each set, and compare the models with rules that choose among them."""
    records, keys = Records(args.folder / "choice.jsonl"), []
    setup = Setup(0, args.threads, args.device, folder=args.folder)
    for suite in (row for name in args.suites for row in GROUPS.get(name, [name])):
        for name, read in sets_of(suite, args.draws).items():
            for model in MODELS:
                keys.append(key := {"suite": suite, "set": name, "model": model})
                if not records.has(key):
                    records.add(key | _fitted(read(), setup, key))
    return summarise(pd.DataFrame(keys).merge(records.table()))


def _fitted(problem: Problem, setup: Setup, key: dict[str, str]) -> dict[str, Any]:
    """One fit's record, in the outcome's SDs. Its predictions are kept beside the records."""
    model = _learners("lightgbm", setup) if key["model"] == "lightgbm" else key["model"]
    with warnings.catch_warnings(action="ignore"):
        study = _study(problem, setup, model=model)
    (folder := setup.folder / "choice").mkdir(parents=True, exist_ok=True)
    name = "-".join(key.values()).replace("/", "_")
    np.savez(folder / name, outcome_pred=study.outcome_pred, propensity=study.propensity)
    effect, truth, sd = study.effects.iloc[0], problem.truth[0], problem.outcome.std(ddof=1)
    return {
        "score": study.score,
        "estimate": effect.estimate / sd,
        "error": (effect.estimate - truth) / sd,
        "covered": float(effect.ci_low <= truth <= effect.ci_high),
        "width": (effect.ci_high - effect.ci_low) / sd,
    }


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each model and rule. `ratio` is the suites' geometric mean RMSE over auto's."""

    def lowest(values: pd.Series) -> pd.DataFrame:
        return table.loc[values.groupby([table["suite"], table["set"]]).idxmin()]

    rules = {model: table[table["model"] == model] for model in MODELS} | {
        "any model, at random": table,
        "lowest score": lowest(table["score"]),
        "lowest score, without auto": lowest(table["score"].mask(table["model"] == "auto")),
        "highest score": lowest(-table["score"]),
        "largest estimate": lowest(-table["estimate"].abs()),
    }

    def rmse(rows: pd.DataFrame) -> pd.Series:
        return (rows["error"] ** 2).groupby(rows["suite"]).mean() ** 0.5

    return pd.DataFrame.from_dict(
        {
            rule: {
                "sets": len(rows.groupby(["suite", "set"])),
                "rmse": (rows["error"] ** 2).mean() ** 0.5,
                "ratio": np.exp(np.log(rmse(rows) / rmse(rules["auto"])).mean()),
                "coverage": rows["covered"].mean(),
                "width": rows["width"].mean(),
                "auto": (rows["model"] == "auto").mean(),
            }
            for rule, rows in rules.items()
        },
        orient="index",
    )
