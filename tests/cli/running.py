"""Running the command line, and reading what it wrote."""

import json
import os
import subprocess
import sys
from pathlib import Path

from hydra import compose, initialize_config_dir

from rcl_torch.cli import CONF
from rcl_torch.cli.arguments import for_hydra

TRAIN = Path(__file__).parents[2] / "train.py"
SMALL = ["data.rows=600", "folds=2"]
COLUMNS = ["data.treatment=treatment", "data.outcome=outcome"]
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def config(*overrides):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return compose("config", for_hydra(list(overrides)))


def train(folder, *arguments, flags=(), **environment):
    command = [sys.executable, *flags, TRAIN, *arguments]
    return subprocess.run(
        command,
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=280,
    )


def results(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads((folder / "results.json").read_text(), parse_constant=refuse)
