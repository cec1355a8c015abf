"""Which tuned constants matter: the default model with one of them changed, on the same sets.

A change is written `Class.field=value`, for any settings class in the blend. Most of `CHANGES`
switch a mechanism off. The parts that a change leaves alone are fitted only once for each set.
"""

import ast
from argparse import Namespace
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import lru_cache, partial
from typing import Any

import pandas as pd

from benchmarks.methods import METHODS, Answer, Setup, ours
from benchmarks.problems import Problem
from benchmarks.suite import suite
from rcl_torch.models.auto import named_blend
from rcl_torch.models.blend import Blend, Named
from rcl_torch.models.parts import FittedPart, Part, Task

CHANGES = (
    "SearchSettings.rounds=(0,0)",
    "SearchSettings.depth=2",
    "SearchSettings.choice_cost=0",
    "SearchSettings.pairs=0",
    "GaussianProcess.kernel=None",
    "Splines.most_knots=4",
    "Shrinkage.widening=(0,0)",
    "Shrinkage.family_sd=0.2",
    "Shrinkage.own_start=0",
    "Shrinkage.relaxation=1",
    "Blend.strong_selection=1e9",
    "Trees.column_share=1",
    "Trees.penalty=0",
)


def changed(blend: Blend, change: str) -> Blend:
    """The blend with a constant changed wherever its class occurs."""
    name, _, text = change.partition("=")
    (kind, _, key), places = name.partition("."), []

    def walk(value: Any) -> Any:
        if isinstance(value, Named):
            return value._replace(part=walk(value.part))
        if isinstance(value, tuple):
            return tuple(map(walk, value))
        if not is_dataclass(value):
            return value
        own = {field.name: walk(getattr(value, field.name)) for field in fields(value)}
        if key in own and kind in (base.__name__ for base in type(value).__mro__):
            own[key] = ast.literal_eval(text)
            places.append(value)
        return replace(value, **own)

    blend = walk(blend)
    if not places:
        raise SystemExit(f"The blend has no constant {name}. Write one as in {CHANGES[0]}.")
    return blend


@lru_cache(1)
def _fits(outcomes: bytes) -> dict[Any, FittedPart]:
    """Those of the latest set."""
    return {}


@dataclass(frozen=True)
class _Remembered(Part):
    part: Part

    def fit(self, task: Task) -> FittedPart:
        fits = _fits(task.sample.outcome.tobytes())
        key = self.part, *(hash(v.tobytes()) for v in (task.subset.x, task.offset) if v is not None)
        if key not in fits:
            fits[key] = self.part.fit(task)
        return fits[key]


def _with(blend: Blend, problem: Problem, setup: Setup) -> Answer:
    parts = tuple(one._replace(part=_Remembered(one.part)) for one in blend.parts)
    return ours(problem, setup, model=replace(blend, parts=parts))


def constants(args: Namespace) -> pd.DataFrame:
    """The RMSE over the default's, as the suites' geometric mean and at its largest."""
    default = named_blend("auto")
    blends = {"default": default} | {one: changed(default, one) for one in args.changes or CHANGES}
    METHODS.update({name: partial(_with, blend) for name, blend in blends.items()})
    table = suite(Namespace(**vars(args) | {"methods": list(blends), "records": "constants"}))
    ratios = table["ratio"].unstack().drop("all")
    return table.loc["all", ["ratio", "coverage"]].assign(largest=ratios.max(), on=ratios.idxmax())
