"""Two processes that share each batch learn what one process learns."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from tests.cli.running import LOOPBACK

SCRIPT = """
import os, sys
import numpy as np
from rcl_torch.models.catalog import make_learner
from rcl_torch.models.runtime import Runtime
from tests.models.test_crossfit import fit, linear

learner = make_learner("dragonnet", max_steps=20)
one = fit(linear(), learner)
two = fit(linear(), learner, runtime=Runtime("cpu", 2, strategy="ddp"))
plain = Runtime("cpu", 2, strategy="ddp", options={"gradient_clip_val": 1e9})
found = [own.outcome_pred for own in (one, two, fit(linear(), learner, runtime=plain))]
np.save(f"{sys.argv[1]}/{os.environ.get('LOCAL_RANK', 0)}", found)
"""


def test_gradients_are_averaged_across_processes(tmp_path):
    (script := tmp_path / "fit.py").write_text(SCRIPT)
    environment = os.environ | LOOPBACK | {"PYTHONPATH": str(Path(__file__).parents[2])}
    subprocess.run([sys.executable, script, tmp_path], env=environment, check=True, timeout=200)
    one, *two = np.load(tmp_path / "0.npy")
    np.testing.assert_allclose(two, [one, one], atol=2e-3)
