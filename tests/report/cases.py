"""Results made by hand from known nuisances, so that the report's tests train nothing."""

import numpy as np
import pandas as pd
from scipy.special import softmax

from rcl_torch.report.result import Result
from rcl_torch.tables.prepare import prepare
from tests.checks.cases import diagnose

HOSTILE = ["<b>x</b>", "[red]", "$x^$", "${x}", "=1+1", "_治療 β", "a very long label " * 5 + "end"]


def effects_frame(arms, estimates, error):
    estimates = np.asarray(estimates, dtype=float)
    return pd.DataFrame(
        {
            "treatment": arms[1:],
            "control": arms[0],
            "estimate": estimates,
            "std_error": error,
            "ci_low": estimates - 1.96 * error,
            "ci_high": estimates + 1.96 * error,
            "p_value": 0.25 if np.isfinite(error) else np.nan,
        }
    )


def make_result(
    arms=("placebo", "drug"),
    *,
    rows=600,
    scale=1.0,
    slope=0.5,
    names=("dose", "pressure", "age", "income"),
    index=None,
):
    """A study whose effects are `scale` × 1.2345, 2.469, … with standard errors of 0.2 × `scale`.

    The first three rows lack the outcome, a column is constant, and normalised ipw is undefined.
    """
    rng, n = np.random.default_rng(0), len(arms)
    treatment, outcome, *covariates = names
    x = rng.standard_normal((rows, max(len(covariates), 1)))
    pi = softmax(slope * x[:, :1] * np.linspace(0, 1, n), axis=1)
    arm = (rng.random((rows, 1)) > pi.cumsum(axis=1)[:, :-1]).sum(axis=1)
    g = scale * (x[:, :1] + 1.2345 * np.arange(n))
    y = g[np.arange(rows), arm] + scale * rng.standard_normal(rows)
    y[:3] = np.nan
    columns = {treatment: [arms[i] for i in arm], outcome: y, "site": 1}
    frame = pd.DataFrame(columns | dict(zip(covariates, x.T, strict=False)), index=index)
    design = prepare(frame, treatment, outcome, control=arms[0])

    order = [list(arms).index(label) for label in design.arms]
    g, pi, used = g[3:, order], pi[3:, order], np.arange(rows - 3)
    weights = np.eye(n)[design.sample.treatment] / pi
    diagnostics = diagnose(design, used, g, pi, weights)
    estimates, error = scale * 1.2345 * np.arange(1, n), abs(scale) * 0.2
    comparison = {
        "unadjusted": effects_frame(design.arms, estimates + scale, error),
        "dr": effects_frame(design.arms, estimates * 0.9, np.nan),
        "ipw_normalised": effects_frame(design.arms, estimates * np.nan, np.nan),
        "aipw": effects_frame(design.arms, estimates * 1.1, 2 * error),
        "rcl_2_1": effects_frame(design.arms, estimates, error),
        "rcl_2_2_published": effects_frame(design.arms, estimates * 0.91, np.nan),
    }
    means = effects_frame([None, *design.arms], [0, *estimates], error)
    means = means.rename(columns={"treatment": "arm", "control": "rows"}).drop(columns="p_value")
    losses = dict.fromkeys(["train_loss", "outcome_loss", "propensity_loss"], (1.0, 0.6) * 2)
    return Result(
        design=design,
        rows=used,
        fold=used % 5,
        outcome_pred=g,
        propensity=pi,
        residual_weights=weights,
        estimator="rcl_2_1",
        level=0.95,
        means=means.assign(rows=np.bincount(design.sample.treatment)),
        effects=comparison["rcl_2_1"],
        comparison=comparison,
        undefined={"ipw_normalised": "A row has π = 0 for its own arm."},
        extras={},
        diagnostics=diagnostics,
        alarms=diagnostics.alarms,
        warnings=[*diagnostics.alarms, *diagnostics.warnings, *design.warnings],
        history=pd.DataFrame({"member": [0, 0, 1, 1], "step": [10, 20] * 2, **losses}),
        settings={"model": {"name": "dragonnet", "widths": [64, 64]}, "seed": 0},
        versions={"rcl-torch": "0.1.0"},
    )


def trial(rows=400, arms=("placebo", "drug"), binary=False):
    """A table in which age drives both the arm and the outcome, and each arm adds 1 to that."""
    rng = np.random.default_rng(1)
    age, n = rng.normal(50, 10, rows), len(arms)
    pi = softmax((age[:, None] - 50) / 20 * np.arange(n), axis=1)
    arm = (rng.random((rows, 1)) > pi.cumsum(axis=1)[:, :-1]).sum(axis=1)
    g = age[:, None] / 10 + np.arange(n)
    g = g / 20 if binary else g
    own = g[np.arange(rows), arm]
    y = (rng.random(rows) < own) * 1 if binary else own + rng.uniform(-1.5, 1.5, rows)
    columns = {"dose": np.array(arms, dtype=object)[arm], "y": y, "age": age}
    for i in range(n):
        columns |= {f"g{i}": g[:, i], f"p{i}": pi[:, i]}
    return pd.DataFrame(columns)


def run(frame, arms=("placebo", "drug"), covariates=("age",), estimator="aipw", **options):
    """A real study of a `trial`, from its true nuisances unless `options` say otherwise."""
    from rcl_torch import estimate_ate

    known = {
        "outcome_pred": {arm: f"g{i}" for i, arm in enumerate(arms)},
        "propensity": {arm: f"p{i}" for i, arm in enumerate(arms)},
        "model": "lasso_lr",
    }
    return estimate_ate(
        frame, "dose", "y", covariates, arms[0], estimator=estimator, **known | options
    )
