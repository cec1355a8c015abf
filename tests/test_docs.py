"""The examples in the README and the docs run, and their links lead somewhere."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
import torch

import rcl_torch
from docs.tools import generate
from rcl_torch import RCLWarning, estimate_ate
from rcl_torch.checks import catalog, findings
from rcl_torch.cli import resolved
from rcl_torch.commands import run
from rcl_torch.data.simulation import design_s
from rcl_torch.estimators import estimands
from rcl_torch.experiments.tables import Tables
from tests.cli.running import config, results

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


def commands(page):
    lines = [
        line for block in blocks(page, "sh") for line in block.replace("\\\n", " ").splitlines()
    ]
    found = [re.match(r"(?:rcl-torch|python train\.py)(.*)", line) for line in lines]
    return [shlex.split(match[1], comments=True) for match in found if match]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A working folder with the study.csv that the examples speak of; its true effect is 1."""
    frame = design_s(600).frame.rename(columns={"treatment": "drug", "outcome": "bp"})
    frame.to_csv(tmp_path / "study.csv", index=False)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run_python(page):
    names = {}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for block in blocks(page, "python"):
            if "transformers" not in block:  # test_notebooks.py runs that one
                exec(block, names)
    return names


def test_the_readmes_python_recovers_the_effects(folder):
    names = run_python(PAGES[0])
    low, high = names["est"].interval(1, 0)
    assert 1.7 < low < 2 < high < 2.3
    assert names["treated"].estimand.name == "att"
    assert (names["treated"].outcome_pred == names["study"].outcome_pred).all()


def test_the_readmes_commands_recover_the_effect_from_a_table_and_from_its_notes(folder):
    frame = pd.read_csv("study.csv")
    grades = [pd.qcut(frame.pop(name), 8, False) for name in frame.columns.drop(["drug", "bp"])]
    frame["note"] = [
        f"pain {'abcdefgh'[a]}x, sleep {'stuvwxyz'[b]}q" for a, b in zip(*grades, strict=True)
    ]
    frame.to_csv("visits.csv", index=False)
    for arguments in commands(PAGES[0])[:2]:
        run(resolved(config(*arguments)))
    for found in results(folder / "out"), results(folder / "notes"):
        (effect,), (plain,) = found["effects"], found["comparison"]["unadjusted"]
        assert effect["ci_low"] < 1 < effect["ci_high"] < 1.5 < plain["estimate"]


@pytest.mark.filterwarnings("ignore:::pytorch_lightning")
@pytest.mark.parametrize("name", ["api", "designs", "head", "networks", "studies", "tables"])
def test_a_pages_python_runs(name, folder):
    assert {"est", "study"} & run_python(ROOT / "docs" / f"{name}.md").keys()


def test_the_guide_raises_its_alarms_resolves_them_and_shows_its_numbers(public_data, folder):
    page = ROOT / "docs" / "guide.md"
    with pytest.warns(RCLWarning):
        names = run_python(page)
    study, shown = names["study"], "".join(blocks(page, "text"))
    codes = [finding.code for finding in names["careless"].findings if finding.severity == "alarm"]
    assert codes == re.findall(r"^\[(\w+)\]", shown, re.M) and not study.alarms
    assert not names["fewer"].diagnostics.identified
    estimate = float(re.search(r"^1 vs 0 +(\S+)", shown, re.M)[1])
    assert study.effects["estimate"][0] == pytest.approx(estimate, abs=0.15)
    assert (folder / "quitting" / "report.html").exists()


@pytest.mark.filterwarnings("ignore::rcl_torch.RCLWarning")
def test_the_architecture_pages_learner_estimand_and_part_work(folder, monkeypatch):
    monkeypatch.setattr(estimands, "ESTIMANDS", dict(estimands.ESTIMANDS))
    monkeypatch.setattr(findings, "REGISTER", {code.name: code for code in catalog.codes()})
    names = run_python(ROOT / "docs" / "architecture.md")
    estimands.ESTIMANDS["treated"] = names["definition"]
    plain = estimate_ate("study.csv", "drug", "bp", model=names["ArmMeans"]()).comparison
    assert plain["dr"]["estimate"][0] == pytest.approx(plain["unadjusted"]["estimate"][0], abs=0.1)
    study = estimate_ate("study.csv", "drug", "bp", model="lasso_lr", estimand="treated")
    att = study.with_estimator("rcl_balanced", estimand="att")
    assert study.effects["estimate"][0] == pytest.approx(att.effects["estimate"][0], abs=0.05)
    assert "anyone treated" in study.methods
    blended = estimate_ate("study.csv", "drug", "bp", model=names["blend"], folds=2)
    r2 = blended.parts.query("predicts == 'outcome'").set_index("part")["r2"]
    assert r2["plane"] > r2["kernel"] / 2 > 0
    blended.save("plane.rcl")
    rows = pd.read_csv("study.csv")
    loaded = rcl_torch.load_study("plane.rcl", model=names["blend"])
    pd.testing.assert_frame_equal(loaded.predict(rows), blended.predict(rows))


def test_every_single_run_in_the_docs_composes():
    single = [c for page in PAGES for c in commands(page) if not any(a.startswith("-") for a in c)]
    assert len(single) > 5
    for arguments in single:
        assert resolved(config(*arguments))["model"].keys() & {"name", "_target_"}


@pytest.mark.parametrize("name", ["ihdp", "twins", "credit", "credit_401k"])
def test_the_papers_page_shows_the_stored_results(name):
    def cells(text):
        return re.sub(r" +|:?-{2,}", "", text)

    stored = pd.read_csv(ROOT / "docs" / "results" / name / "replications.csv.gz")
    tables = Tables(name.split("_")[0], stored, beside=name != "credit_401k")
    page = cells((ROOT / "docs" / "paper.md").read_text("utf-8"))
    assert cells(tables.errors()) in page and cells(tables.ratios()) in page


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("name", generate.PAGES)
def test_a_generated_page_is_current(name):
    written = (ROOT / "docs" / name).read_text("utf-8")
    assert written == generate.PAGES[name](), "Run `python -m docs.tools.generate`."


def test_every_public_name_has_an_entry_and_an_example():
    entries = re.findall(r"^::: rcl_torch\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert sorted(entries) == sorted(rcl_torch.__all__)
    code = "".join(block for page in PAGES for block in blocks(page, "python"))
    assert set(entries) <= set(re.findall(r"\w+", code))


def test_the_citation_has_this_version():
    assert f"\nversion: {rcl_torch.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
