"""A study's text and images as its models and its estimator see them, and new rows likewise."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any, NamedTuple

import numpy as np

from rcl_torch.errors import InputError
from rcl_torch.inputs.column import as_series
from rcl_torch.inputs.encoders import encode
from rcl_torch.inputs.images import PixelScale
from rcl_torch.inputs.pretrained import Pretrained, load
from rcl_torch.inputs.trainable import Trainable
from rcl_torch.inputs.views import Views, components_of, principal_axes_of, varying, views_of
from rcl_torch.models.catalog import describe_model
from rcl_torch.models.devices import job_device, seeded
from rcl_torch.models.learner import Learner, Progress, stage
from rcl_torch.models.networks.recipe import PRESETS
from rcl_torch.models.runtime import Runtime
from rcl_torch.study.inputs import Source, read_column, table_beside
from rcl_torch.study.request import Request
from rcl_torch.tables.columns.content import some_cells
from rcl_torch.tables.design import Design
from rcl_torch.tables.inputs import Inputs
from rcl_torch.tables.reading.reader import read_table


class Viewed(NamedTuple):
    """A request whose sample has its views, the model to fit, and the progress of that fit."""

    request: Request
    model: Any
    progress: Progress | None


class NewRows(NamedTuple):
    """What the members predict from, and the learner that restores a trunk's members."""

    x: np.ndarray
    inputs: Inputs | None = None
    learner: Learner | None = None


def with_views(request: Request, model: Any, progress: Progress | None) -> Viewed:
    """Make the views of a request's inputs, and decide how its model reads them.

    The user's own network gets bare inputs as they were given. Any other model gets the views'
    components beside the table. A built-in network gets a trunk too, unless an encoder is frozen.
    """
    design, plan, sample = request.design, request.plan, request.design.sample
    if not sample.columns:
        return Viewed(request, model, progress)
    names, tuned = request.source.get("encoder", {}), request.source.get("fine_tune", False)
    with_trunk = tuned or (plan.model["name"] in PRESETS and not names)
    views: Views = {}
    encoders: list[Pretrained | None] = []
    recipes, components = [], []
    for column in sample.columns:
        encoder = load(names[column.name], column.kind) if column.name in names else None
        step = stage(progress, sum(map(bool, encoders)), len(names) + 1)
        with seeded(plan.seed):  # a Dataset may draw random numbers as it is read
            own, recipe = views_of(column)
        own = varying(own | _encoded(column, encoder, plan.trainer, step))
        views |= {f"{column.name}: {name}": view for name, view in own.items()}
        if encoder:
            recipe |= {"encoder": names[column.name], "fingerprint": encoder.fingerprint}
        if sample.inputs is None:
            recipe |= {"axes": principal_axes_of(own), "trunk": with_trunk}
            components.append(components_of(own, recipe["axes"], len(column)))
        recipes.append(recipe)
        encoders.append(encoder)
    sample = replace(sample, views=views, recipes=[] if sample.inputs else recipes)
    if components:
        sample = replace(sample, components=np.hstack(components))
    if with_trunk and sample.inputs is None:
        inputs = Trainable(sample.columns, encoders)
        plan = replace(plan, model=_trunk_settings(plan.model, inputs))
        sample, model = replace(sample, inputs=Inputs.of(inputs)), _learner(plan.model, inputs)
    request = replace(request, design=replace(design, sample=sample), plan=plan)
    return Viewed(request, model, stage(progress, len(names), len(names) + 1))


def new_rows(
    design: Design, settings: Mapping[str, Any], runtime: Runtime, data: Any, covariates: Any
) -> NewRows:
    """Rows to predict, which come as the study's did: one table, or inputs and their covariates."""
    recipes, bare = design.sample.recipes, "inputs" in settings
    named = [(name, kind) for kind in ("text", "images") for name in settings.get(kind, ())]
    if covariates is not None and (named or not bare):
        raise InputError(
            "This study has no inputs beside its table. Give the new rows as one table."
        )
    if bare and not recipes:
        inputs = Inputs.of(data)
        return NewRows(
            design.encoder.transform(table_beside(len(inputs.positions), covariates)), inputs
        )
    if named and isinstance(data, str | os.PathLike):
        data = read_table(data, verbatim=[name for name, _ in named])
    source = Source.of(data, named, False, covariates) if bare else Source(data)
    if [kind for _, kind, _ in source.parts] != [recipe["kind"] for recipe in recipes]:
        raise InputError(f"Give the new rows as the study's were given: as {settings['inputs']}.")
    x = design.encoder.transform(source.table)
    if not recipes or not len(x):
        return NewRows(x)
    columns, encoders = [], []
    for (_, kind, rows), recipe in zip(source.parts, recipes, strict=True):
        scale = PixelScale(**recipe["scale"]) if kind == "images" else None
        folder = source.folder or _folder(rows, recipe)
        columns.append(read_column(recipe["name"], kind, rows, np.arange(len(x)), folder, scale))
        encoders.append(_same_encoder(recipe))
    for column, encoder, recipe in zip(columns, encoders, recipes, strict=True):
        views = views_of(column, recipe)[0] | _encoded(column, encoder, runtime, None)
        x = np.hstack([x, components_of(views, recipe["axes"], len(x))])
    if not recipes[0]["trunk"]:
        return NewRows(x)
    trainable = Trainable(columns, encoders)
    return NewRows(x, Inputs.of(trainable), _learner(settings["model"], trainable))


def _encoded(
    column: Any, encoder: Pretrained | None, runtime: Runtime, progress: Progress | None
) -> Views:
    if encoder is None:
        return {}
    return {"encoder": encode(column, encoder, job_device(runtime, inf), progress)}


def _same_encoder(recipe: dict[str, Any]) -> Pretrained | None:
    if "encoder" not in recipe:
        return None
    encoder = load(recipe["encoder"], recipe["kind"])
    if encoder.fingerprint != recipe["fingerprint"]:
        raise InputError(
            f"The encoder {recipe['encoder']!r} no longer has the weights that the study was run "
            "with. Put that version back, or run the study again."
        )
    return encoder


def _folder(rows: Any, recipe: dict[str, Any]) -> str | None:
    """Paths that lead nowhere from the working directory start where the study's did."""
    cells = some_cells(as_series(rows, recipe["name"]))
    paths = [str(cell).replace("\\", "/") for cell in cells if isinstance(cell, str | os.PathLike)]
    return None if any(map(os.path.isfile, paths)) else recipe.get("folder")


def _trunk_settings(model: dict[str, Any], inputs: Trainable) -> dict[str, Any]:
    """The network's name, and only those of its settings that differ from a trunk's defaults."""
    name = "dragonnet" if model["name"] == "auto" else model["name"]
    usual = describe_model(model["name"].removesuffix("_paper"))
    changed = {k: v for k, v in model.items() if v != usual[k] and k not in ("name", "trunk")}
    training = {key: value for key, value in inputs.options.items() if key != "optimiser"}
    return {"name": name} | training | changed


def _learner(model: Mapping[str, Any], inputs: Trainable) -> Learner:
    from rcl_torch.models.networks.modules import MLP, Dragonnet, TARNet  # loads Lightning
    from rcl_torch.models.training.learner import ModuleLearner

    kind = next(k for k in (Dragonnet, TARNet, MLP) if model["name"].startswith(k.preset))
    options = {key: value for key, value in model.items() if key != "name"}
    network = partial(_network, partial(kind, features=inputs.width, **options), inputs.trunk)
    return ModuleLearner(network, {}, inputs.options.get("optimiser"))


def _network(
    heads: Callable[..., Any],
    trunk: Callable[[], Any],
    n_covariates: int,
    n_arms: int,
    binary: bool,
) -> Any:
    return heads(n_covariates, n_arms, binary, trunk=trunk())
