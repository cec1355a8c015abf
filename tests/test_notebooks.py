import os
from pathlib import Path

import pytest

from tests.test_docs import ROOT, blocks

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.notebook
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_notebook_runs_and_draws(path, request, monkeypatch):
    import nbclient
    import nbformat

    source = path.read_text(encoding="utf-8")
    if "load_dataset" in source or "RCL_TORCH_DATA" in source:
        folder = request.getfixturevalue("public_data").resolve()
        monkeypatch.setenv("RCL_TORCH_DATA", os.fspath(folder))
        if "abstracts.parquet" in source and not (folder / "inputs/abstracts.parquet").exists():
            pytest.skip("needs inputs/abstracts.parquet in RCL_TORCH_DATA (docs/data.md)")
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(path.parent), timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.notebook
@pytest.mark.filterwarnings("ignore::rcl_torch.RCLWarning")
def test_the_docs_fine_tune_a_pretrained_encoder():
    first, *others = blocks(ROOT / "docs" / "networks.md", "python")
    names = {}
    exec(first.partition("class Net")[0], names)
    names |= {"t": names["t"][:100], "y": names["y"][:100], "messages": ["Thanks!", "Awful."] * 50}
    exec(next(block for block in others if "transformers" in block), names)
    start = names["Encoder"]().model.embeddings.LayerNorm.bias
    for member in names["study"].predictor.fitted.members:
        assert 0 < (member.module.trunk.model.embeddings.LayerNorm.bias - start).abs().max() < 0.01
