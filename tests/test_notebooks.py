import os
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.notebook
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_notebook_runs_and_draws(path, request, monkeypatch):
    import nbclient
    import nbformat

    if "load_dataset" in path.read_text(encoding="utf-8"):
        monkeypatch.setenv(
            "RCL_TORCH_DATA", os.fspath(request.getfixturevalue("public_data").resolve())
        )
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(path.parent), timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
