"""What a program can depend on, as JSON values.

At a release, `python -m tests.promises.interface > tests/promises/releases/COMMIT.json` records it.
"""

import inspect
import json
import tempfile
import warnings
from importlib import import_module

import pandas as pd
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import rcl_torch
from rcl_torch.cli import CONF

DOCUMENTED = [
    "rcl_torch.data.download:FILES",
    "rcl_torch.data.download:fetch",
    "rcl_torch.data.simulation:design_s",
    "rcl_torch.data.simulation:population",
    "rcl_torch.data.simulation:simulation",
    "rcl_torch.data.sources:load_dataset",
    "rcl_torch.estimators.estimands:Definition",
    "rcl_torch.estimators.estimands:ESTIMANDS",
    "rcl_torch.estimators.estimands:Population",
    "rcl_torch.experiments.figures:draw_figures",
    "rcl_torch.experiments.outputs:title_of",
    "rcl_torch.experiments.tables:Tables",
]


def resolve(path):
    module, _, names = path.partition(":")
    value = import_module(module)
    for name in names.split("."):
        value = getattr(value, name)
    return value


def parameters(value):
    """[name, kind, whether it is required] for each parameter; None for what takes no call."""
    if not callable(value) or (isinstance(value, type) and issubclass(value, BaseException)):
        return None
    found = inspect.signature(value).parameters.values()
    return [[p.name, p.kind.name, p.default is p.empty and "VAR" not in p.kind.name] for p in found]


def members(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("rcl_torch")]
    return sorted({name for base in own for name in vars(base) if not name.startswith("_")})


def keys(*overrides):
    def flat(tree, prefix=""):
        for key, value in tree.items():
            yield from flat(value, f"{prefix}{key}.") if isinstance(value, dict) else [prefix + key]

    with initialize_config_dir(str(CONF), version_base="1.3"):
        return sorted(flat(OmegaConf.to_container(compose("config", list(overrides)))))


def key_paths(tree, prefix=""):
    """Every key of a JSON value, as in "effects.estimate"."""
    if isinstance(tree, list):
        return {path for item in tree for path in key_paths(item, prefix)}
    items = tree.items() if isinstance(tree, dict) else ()
    return {p for key, value in items for p in {prefix + key} | key_paths(value, f"{prefix}{key}.")}


def outputs():
    """The files, keys, columns and attributes that a small study with every extra table gives."""
    frame = rcl_torch.load_dataset("simulation", rows=300, dimension=2, strength=1).frame
    frame = frame.assign(outcome=frame["outcome"] > frame["outcome"].median(), old=frame["z1"] > 0)
    options = {"model": "lasso_lr", "folds": 2, "subgroup": "old", "contrasts": "pairs"}
    with warnings.catch_warnings(action="ignore", category=rcl_torch.RCLWarning):
        study = rcl_torch.estimate_ate(frame, "treatment", "outcome", ["z1", "z2"], **options)
    with tempfile.TemporaryDirectory() as folder:
        files = {path.relative_to(folder).as_posix(): path for path in study.write(folder)}
        found = {name: list(pd.read_csv(path)) for name, path in files.items() if ".csv" in name}
        results = json.loads(files["results.json"].read_text(encoding="utf-8"))
    return found | {
        "files": sorted(files),
        "results.json": sorted(key_paths(results)),
        "study": [name for name in dir(study) if not name.startswith("_")],
        "study.diagnostics": sorted(vars(study.diagnostics)),
        "study.tables": sorted(study.tables),
        "study.sensitivity": list(study.sensitivity()),
        "study.heterogeneity": list(study.heterogeneity("z1")),
    }


def record():
    paths = [f"rcl_torch:{name}" for name in rcl_torch.__all__] + DOCUMENTED
    classes = [path for path in paths if isinstance(resolve(path), type)]
    paths += [f"{path}.{name}" for path in classes for name in members(resolve(path))]
    config = {"": keys()}
    for file in sorted(CONF.glob("*/*.yaml")):
        group = file.parent.name
        choice = f"{group}={file.stem}"
        config[choice] = [key for key in keys(choice) if key.startswith(f"{group}.")]
    calls = {path: parameters(resolve(path)) for path in paths}
    return {"calls": calls, "config": config, "outputs": outputs()}


if __name__ == "__main__":
    parts = (
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for part, entries in record().items()
    )
    print("{" + ",\n".join(parts) + "}")
