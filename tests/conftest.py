import os
from pathlib import Path

import pytest
from hypothesis import settings

# The suite runs in two processes, and small tensors gain nothing from threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets; skips the test where there is none."""
    folder = os.environ.get("RCL_TORCH_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the public data sets: set RCL_TORCH_DATA to their folder (docs/data.md)")
    return Path(folder)
