"""The file format of a saved study. docs/studies.md describes it."""

import hashlib
import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from rcl_torch.checks.diagnostics import Diagnostics
from rcl_torch.checks.findings import Finding
from rcl_torch.errors import InputError
from rcl_torch.files import atomic, refuse_inputs
from rcl_torch.report.export import input_files
from rcl_torch.study.codec import pack, unpack
from rcl_torch.study.predictor import Predictor
from rcl_torch.tables.columns.encoding import Encoder
from rcl_torch.tables.design import Design
from rcl_torch.tables.sample import Sample, Split

FORMAT = 3
_MARK = "rcl-torch study"
_FIRST_WITH_CHECKSUM = 3


def write_study(fields: dict[str, Any], path: Path, overwrite: bool) -> None:
    """Write a study's fields, atomically."""
    design, predictor = fields["design"], fields["predictor"]
    plain = fields | {
        "design": vars(design)
        | {"sample": vars(design.sample), "encoder": design.encoder.to_json()},
        "diagnostics": vars(fields["diagnostics"]),
        "findings": [vars(finding) for finding in fields["findings"]],
        "predictor": {
            "splits": [vars(split) for split in predictor.splits],
            "state": predictor.fitted.state() if predictor.fitted else predictor.state,
        },
    }
    arrays: dict[str, np.ndarray] = {}
    text = json.dumps(pack(plain, arrays))
    arrays["json"] = np.frombuffer(text.encode(), np.uint8)
    refuse_inputs([path], input_files(fields["settings"]))
    header = {"kind": _MARK, "format": str(FORMAT), "sha256": checksum(arrays)}
    with atomic(path, overwrite) as scratch:
        scratch.touch()
        mode = scratch.stat().st_mode  # safetensors ignores the umask
        try:
            save_file(arrays, scratch, header)
        except SafetensorError as error:  # it gives the system's errors only as text
            if code := re.search(r"os error (\d+)|code: (\d+)", str(error)):
                number = int(code[1] or code[2])
                raise OSError(number, os.strerror(number), str(path)) from error
            raise
        scratch.chmod(mode)


def checksum(arrays: dict[str, np.ndarray]) -> str:
    """The SHA-256 of every array's name, type, shape and bytes, in the order of the names."""
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(json.dumps([name, array.dtype.str, array.shape]).encode())
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def read_study(path: Path, model: Any) -> dict[str, Any]:
    """A study's fields. `model` is the user's own, for a study that was run with one."""
    version, arrays = _read_arrays(path)
    try:
        fields = unpack(json.loads(arrays["json"].tobytes()), arrays)
        if version == 1:
            fields = _from_format_1(fields)
        design, predictor = fields["design"], fields["predictor"]
        sample = Sample(**design["sample"])
        splits = [Split(**split) for split in predictor["splits"]]
        return fields | {
            "design": Design(
                **design | {"sample": sample, "encoder": Encoder.from_json(design["encoder"])}
            ),
            "diagnostics": Diagnostics(**fields["diagnostics"]),
            "predictor": Predictor(splits, None, model, predictor["state"]),
            "findings": [Finding(**finding) for finding in fields["findings"]],
        }
    except (KeyError, TypeError, ValueError) as error:
        raise _damaged(path, error) from error


def _damaged(path: Path, sign: object) -> InputError:
    return InputError(f"{path} is damaged ({sign}). Restore it from a copy.")


def _from_format_1(fields: dict[str, Any]) -> dict[str, Any]:
    """Format 1 stored networks alone, and warnings without codes."""
    predictor, alarms = fields["predictor"], fields["alarms"]
    return fields | {
        "predictor": {"splits": predictor["splits"], "state": predictor["networks"]},
        "findings": [
            {
                "code": "uncoded",
                "severity": "alarm" if text in alarms else "warning",
                "message": text,
            }
            for text in fields["warnings"]
        ],
    }


def _read_arrays(path: Path) -> tuple[int, dict[str, np.ndarray]]:
    if not path.is_file():
        raise InputError(
            f"There is no file {path}. Give the path of a saved study, such as study.rcl."
        )
    wrong = (
        f"{path} is not a saved study, or is damaged or cut short. Give a file that study.save "
        "wrote."
    )
    try:
        with safe_open(path, "numpy") as file:
            header = file.metadata() or {}
            if header.get("kind") != _MARK:
                raise InputError(wrong)
            if header.get("format") not in [str(known + 1) for known in range(FORMAT)]:
                raise InputError(
                    f"{path} has format {header.get('format')}, and this version reads formats "
                    f"up to {FORMAT}. Upgrade rcl-torch."
                )
            names = file.keys()
            arrays = {name: file.get_tensor(name) for name in names}
    except SafetensorError as error:
        raise InputError(wrong) from error
    version = int(header["format"])
    checked = version >= _FIRST_WITH_CHECKSUM or "sha256" in header
    if checked and header.get("sha256") != checksum(arrays):
        raise _damaged(path, "its contents do not match its checksum")
    return version, arrays
