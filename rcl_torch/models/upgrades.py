"""Models of earlier saved studies, in today's form. The numbers are those that they ran with."""

from typing import Any

import numpy as np
import torch

from rcl_torch.models.networks.network import Network
from rcl_torch.models.parts import OUTCOME, PROPENSITY, TARGETS

State = dict[str, Any]


def upgraded_blend(old: State) -> State:
    """Format 2 had six fixed parts, under keys of their own. A later state is returned as it is."""
    if "parts" in old:
        return old
    columns, process, n = _columns(old["inputs"]), old["process"], len(old["intercepts"])
    unit = {"centre": old["centre"], "scale": old["scale"]}
    arm_trees = {"models": old["arm_trees"], "n_arms": n}
    outcome_trees = {"models": old["residual_trees"], "n_arms": n, "scale": old["scale"]}
    kernel = process | {"features": [_features(one) for one in process["features"]]}
    parts = [
        ("network", TARGETS, None, {"networks": old["networks"], "least_propensity": 1e-4}),
        ("linear", (PROPENSITY,), None, {"columns": columns, "slopes": old["slopes"]}),
        ("trees", (PROPENSITY,), None, arm_trees),
        ("kernel", (OUTCOME,), None, kernel),
        ("trees", (OUTCOME,), "kernel", outcome_trees),
        ("index", (OUTCOME,), None, {"columns": columns, "indices": old["indices"], **unit}),
    ]
    return {
        "parts": [dict(zip(("name", "predicts", "base", "state"), p, strict=True)) for p in parts],
        "steering": old["steering"],
        "shares": dict(zip(TARGETS, old["shares"], strict=True)),
        "intercepts": old["intercepts"],
        "r2": dict(zip(TARGETS, old["fits"], strict=True)),
    }


def upgraded_member(state: State, number: int, module: Network) -> State:
    """One member's `state`, from an older study that holds all members' weights as (2, M, P)."""
    named = [module.unflatten(torch.tensor(flat[number])) for flat in state["weights"]]
    for_g, for_pi = ({k: (v.numpy(), list(v.shape)) for k, v in own.items()} for own in named)
    slopes = state.get("slopes")
    return {"seed": 0, "batch_size": 1, "work": 0, "frozen": 0} | {
        "scaler": {name: values[number : number + 1] for name, values in state["scaler"].items()},
        "slopes": None if slopes is None else slopes[number][:, 0],
        "weights": for_g,
        "propensity_weights": for_pi,
    }


def _columns(old: State) -> State:
    return old | {"limit": 5.0, "wild": 30.0}


def _features(old: State) -> State:
    own, factors = dict(old["own"]), old["products"]  # each product had its own three factors
    places = np.arange(factors["column"].size).reshape(factors["column"].shape)
    products = {name: values.ravel() for name, values in factors.items()} | {"factors": places}
    return own | {"columns": _columns(old["inputs"]), "products": products, "kernel": old["kernel"]}
