"""The file format of a saved study. docs/studies.md describes it."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from rcl_torch.data.design import Design
from rcl_torch.data.encoding import Encoder
from rcl_torch.data.sample import Sample, Split
from rcl_torch.errors import InputError
from rcl_torch.files import atomic
from rcl_torch.models.fitted import FittedNetworks
from rcl_torch.models.network import Network
from rcl_torch.models.recipe import Recipe
from rcl_torch.models.scaling import Scaler
from rcl_torch.predictor import Predictor
from rcl_torch.report.diagnostics import Diagnostics
from rcl_torch.storage.codec import pack, unpack

FORMAT = 1
_MARK = "rcl-torch study"


def write_study(fields: dict[str, Any], path: Path, overwrite: bool) -> None:
    """Write a study's fields, atomically."""
    design, predictor = fields["design"], fields["predictor"]
    plain = fields | {
        "design": vars(design)
        | {"sample": vars(design.sample), "encoder": design.encoder.to_json()},
        "diagnostics": vars(fields["diagnostics"]),
        "predictor": {
            "splits": [vars(split) for split in predictor.splits],
            "networks": _network_state(predictor.fitted),
        },
    }
    arrays: dict[str, np.ndarray] = {}
    text = json.dumps(pack(plain, arrays))
    arrays["json"] = np.frombuffer(text.encode(), np.uint8)
    with atomic(path, overwrite) as scratch:
        scratch.touch()
        mode = scratch.stat().st_mode  # safetensors ignores the umask
        save_file(arrays, scratch, {"kind": _MARK, "format": str(FORMAT)})
        scratch.chmod(mode)


def read_study(path: Path, model: Any) -> dict[str, Any]:
    """A study's fields. `model` is the user's own, for a study that was run with one."""
    arrays = _read_arrays(path)
    try:
        fields = unpack(json.loads(arrays["json"].tobytes()), arrays)
        design, predictor = fields["design"], fields["predictor"]
        sample = Sample(**design["sample"])
        splits = [Split(**split) for split in predictor["splits"]]
        fitted = predictor["networks"] and _networks(predictor["networks"], sample, len(splits))
        return fields | {
            "design": Design(
                **design | {"sample": sample, "encoder": Encoder.from_json(design["encoder"])}
            ),
            "diagnostics": Diagnostics(**fields["diagnostics"]),
            "predictor": Predictor(splits, fitted, model),
        }
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error}). Restore it from a copy.") from error


def _read_arrays(path: Path) -> dict[str, np.ndarray]:
    if not path.is_file():
        raise InputError(
            f"There is no file {path}. Give the path of a saved study, such as study.rcl."
        )
    wrong = f"{path} is not a saved study, or is cut short. Give a file that study.save wrote."
    try:
        with safe_open(path, "numpy") as file:
            header = file.metadata() or {}
            if header.get("kind") != _MARK:
                raise InputError(wrong)
            if header.get("format") != str(FORMAT):
                raise InputError(
                    f"{path} has format {header.get('format')}, and this version reads format "
                    f"{FORMAT}. Upgrade rcl-torch."
                )
            return {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 (no dict)
    except SafetensorError as error:
        raise InputError(wrong) from error


def _network_state(fitted: object) -> dict[str, Any] | None:
    if not isinstance(fitted, FittedNetworks):
        return None
    return {
        "recipe": vars(fitted.network.recipe),
        "weights": fitted.weights.numpy(),
        "scaler": {name: value.numpy() for name, value in fitted.scaler.state_dict().items()},
    }


def _networks(state: dict[str, Any], sample: Sample, members: int) -> FittedNetworks:
    network = Network(sample.x.shape[1], sample.n_arms, Recipe(**state["recipe"]))
    scaler = Scaler(members, sample.x.shape[1])
    scaler.load_state_dict({name: torch.tensor(value) for name, value in state["scaler"].items()})
    return FittedNetworks(network, scaler, torch.tensor(state["weights"]), sample.binary, [])
