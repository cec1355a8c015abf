import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from omegaconf import OmegaConf
from sklearn.linear_model import LogisticRegression

from rcl_torch.data import download
from rcl_torch.data.simulation import design_s
from rcl_torch.errors import InputError, OutputExistsError, TrainingError
from rcl_torch.experiments import figures, run
from rcl_torch.experiments.replication import Replication
from rcl_torch.experiments.run import run_experiment
from rcl_torch.experiments.settings import PROTOCOLS, check_options
from rcl_torch.experiments.store import Store
from rcl_torch.experiments.trials import built_in_trial, seed_for
from rcl_torch.models.classical.pairs import named_pair
from rcl_torch.models.classical.scikit import ScikitModel
from rcl_torch.models.crossfit import cross_fit
from rcl_torch.models.folds import single_split
from rcl_torch.models.runtime import Runtime

CONF = Path(__file__).parents[2] / "conf" / "experiment"
TINY = {
    "consistency": {"rows": [200, 300]},
    "confounding": {"rows": 200, "dimension": 4, "confounding_ratio": [0, 1.0]},
    "dimension": {"rows": 200, "dimension": [3]},
    "ihdp": {"models": ["lasso_mlp", "mlp_rf", "tarnet_paper", "dragonnet_paper", "dragonnet"]},
    "twins": {},
    "credit": {"rows": 200, "steps": 2},
}


def options(name="dimension", **changes):
    full = OmegaConf.to_container(OmegaConf.load(CONF / f"{name}.yaml"))
    small = {"replications": 1, "models": ["rf_lr"], "trees": 2, "max_epochs": 1}
    return full | small | TINY[name] | changes


def results(folder):
    return pd.read_csv(folder / "replications.csv")


@pytest.fixture(autouse=True)
def no_download(monkeypatch):
    monkeypatch.setattr(download, "_download", lambda *args: pytest.skip(f"needs {args[-1]}"))


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(figures, "draw_figures", lambda *args: {})


@pytest.fixture
def fits(monkeypatch, no_figures):
    """The target of each scikit-learn fit."""
    calls, fit = [], ScikitModel.fit
    monkeypatch.setattr(
        ScikitModel, "fit", lambda s, *args: calls.append(s.target) or fit(s, *args)
    )
    return calls


@pytest.mark.parametrize("name", PROTOCOLS)
def test_each_experiment_runs_quietly_at_a_tiny_size(name, tmp_path, request, capfd):
    if name in ("ihdp", "twins"):
        request.getfixturevalue("public_data")
    done, state, threads = [], torch.get_rng_state(), torch.get_num_threads()
    text = run_experiment(options(name), tmp_path, progress=done.append)

    saved = json.loads((tmp_path / "results.json").read_text(), parse_constant=pytest.fail)
    assert (saved["format"], saved["settings"]["name"]) == (1, name)
    assert {row["estimator"] for row in saved["table"]} == set(PROTOCOLS[name].estimators)
    assert all(row["eps_ate"] > 0 for row in saved["table"] if row["estimator"] == "rcl_2_1")
    assert list((tmp_path / "figures").glob("*.png"))
    for output in (text, saved["title"], (tmp_path / "table.md").read_text("utf-8")):
        assert ("stand-in" in output) == (name == "credit")
    assert np.diff(done).min() > -1e-9
    assert done[-1] == pytest.approx(1)
    assert capfd.readouterr() == ("", "")
    assert torch.equal(state, torch.get_rng_state())
    assert threads == torch.get_num_threads()


def test_a_row_is_its_model_choice_scored_as_the_paper_defines(tmp_path, no_figures):
    run_experiment(options(), tmp_path, seed=3)
    settings = check_options(options(), 3)
    trial = built_in_trial(settings, settings.cases[0])
    splits = single_split(trial.sample, (56, 14, 30), seed_for(3, 1, "split"))
    fit = cross_fit(named_pair("rf_lr", trees=2), trial.sample, splits, seed_for(3, 1, "fit"))
    own = np.eye(3)[trial.sample.treatment[fit.rows]]
    residual = trial.sample.outcome[fit.rows, None] - fit.outcome_pred
    dml = (fit.outcome_pred + own * residual / fit.propensity).mean(axis=0)
    truth, pairs = trial.potential[fit.rows].mean(axis=0), [(0, 1), (0, 2), (1, 2)]
    error = sum(abs(dml[i] - dml[j] - truth[i] + truth[j]) for i, j in pairs)
    error /= sum(abs(truth[i] - truth[j]) for i, j in pairs)
    assert len(fit.rows) == 60
    assert results(tmp_path).set_index("estimator")["error"]["dml"] == pytest.approx(error)


@pytest.mark.parametrize(("changes", "separable"), [({}, True), ({"assignment": "sample"}, False)])
def test_the_covariates_decide_the_arm_unless_it_is_sampled(changes, separable):
    settings = check_options(options(**changes))
    sample = built_in_trial(settings, settings.cases[0]).sample
    data = sample.x, sample.treatment
    assert (LogisticRegression(C=1e4, max_iter=1000).fit(*data).score(*data) > 0.98) == separable


def test_the_papers_networks_take_ihdp_raw_however_large_its_outcome(
    tmp_path, public_data, no_figures
):
    settings = check_options(options("ihdp", models=["tarnet_paper", "dragonnet"]))
    trial = built_in_trial(settings, case := settings.cases[0])
    trial = replace(trial, sample=replace(trial.sample, outcome=trial.sample.outcome + 1000))
    replication, levels = Replication(settings, case, trial, Store(tmp_path), Runtime()), {}
    for model in settings.models:
        records = {record["estimator"]: record for record in replication.scores(model)}
        assert not any("failure" in record for record in records.values())
        assert np.isnan(records["rcl_2_2_published"]["covered"])
        levels[model] = replication.store.arrays(case, model, pytest.fail)["outcome"].mean()
    assert levels["tarnet_paper"] < 100  # one epoch does not get it there
    assert 1000 < levels["dragonnet"] < 1010


def test_the_truth_does_not_reach_an_estimate(tmp_path, monkeypatch, no_figures):
    def other_truth(*args):
        trial = built_in_trial(*args)
        return replace(trial, potential=-trial.potential, arm_means=-trial.arm_means)

    run_experiment(options(), tmp_path / "a")
    monkeypatch.setattr(run, "built_in_trial", other_truth)
    run_experiment(options(), tmp_path / "b")
    a, b = results(tmp_path / "a"), results(tmp_path / "b")
    assert a["effect_1"].equals(b["effect_1"])
    assert not a["error"].equals(b["error"])


def test_each_nuisance_is_fitted_once_even_for_a_row_added_later(tmp_path, fits):
    run_experiment(options(models=["lasso_lr", "rf_rf", "rf_lr"]), tmp_path)
    with pytest.raises(OutputExistsError, match="would leave some out"):
        run_experiment(options(models=["lasso_lr", "lasso_rf"]), tmp_path)
    run_experiment(options(models=["lasso_lr", "rf_rf", "rf_lr", "lasso_rf"]), tmp_path)
    assert sorted(fits) == ["outcome"] * 2 + ["propensity"] * 2


def test_shards_and_a_killed_run_give_a_serial_runs_numbers(tmp_path, fits):
    def kill(done):
        if done > 0.3:
            raise KeyboardInterrupt

    chosen = options(replications=3)
    run_experiment(chosen, tmp_path / "serial")
    with pytest.raises(KeyboardInterrupt):
        run_experiment(chosen, tmp_path / "killed", progress=kill)
    run_experiment(chosen, tmp_path / "killed")
    text = run_experiment(chosen | {"shard": 1, "shards": 2}, tmp_path / "split")
    assert "Shard 1 of 2 is done" in text
    assert not (tmp_path / "split" / "results.json").exists()
    run_experiment(chosen | {"shard": 0, "shards": 2}, tmp_path / "split")

    assert len(fits) == 3 * 6
    assert results(tmp_path / "serial")["true_effect_1"].nunique() == 3
    for name in ("replications.csv", "results.json"):
        assert len({path.read_bytes() for path in tmp_path.glob(f"*/{name}")}) == 1


def test_other_settings_and_other_results_are_not_mixed_in(tmp_path, no_figures):
    run_experiment(options(), tmp_path)
    with pytest.raises(OutputExistsError, match=r"trees=2.*trees=3"):
        run_experiment(options(trees=3), tmp_path)
    with pytest.raises(OutputExistsError, match="seed=0"):
        run_experiment(options(), tmp_path, seed=1)
    (tmp_path / "settings.json").unlink()
    with pytest.raises(OutputExistsError, match=r"another run's results\.json"):
        run_experiment(options(), tmp_path)


def test_a_failed_replication_is_counted_shown_and_tried_again(tmp_path, monkeypatch):
    fit = ScikitModel.fit

    def fail_first(self, sample, splits, seed, runtime):
        if seed == seed_for(0, 1, "fit"):
            raise TrainingError("It diverged.")
        return fit(self, sample, splits, seed, runtime)

    with monkeypatch.context() as patch:
        patch.setattr(ScikitModel, "fit", fail_first)
        text = run_experiment(options(replications=2), tmp_path)
    assert "[1 failed]" in text
    assert "It diverged." in text
    assert (results(tmp_path).groupby("replication")["failure"].count() == [9, 0]).all()
    monkeypatch.setattr(figures, "draw_figures", lambda *args: {})
    assert "failed" not in run_experiment(options(replications=2), tmp_path).split("Every")[0]


def test_credit_takes_a_users_table_and_refuses_to_resume_on_another(tmp_path, no_figures):
    data = design_s(300)
    frame = data.frame.assign(**{"=town": np.resize(["a", "b", "c"], 300)})
    frame.loc[0, "outcome"] = np.nan
    table = replace(data, frame=frame, covariates=None, potential=None)
    text = run_experiment(options("credit"), tmp_path, table=table)
    assert "your table" in text
    assert "1 of 300 rows lack the outcome" in text
    assert "published values" not in (tmp_path / "table.md").read_text("utf-8")
    generated = pd.read_csv(tmp_path / "generated.csv")
    assert "'=town = a" in set(generated["variable"])
    means = generated[generated["variable"] == "outcome"]["source_mean"]
    np.testing.assert_allclose(means, frame.groupby("treatment")["outcome"].mean())
    with pytest.raises(OutputExistsError, match="table="):
        run_experiment(options("credit"), tmp_path, table=replace(table, frame=frame[2:]))


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("dimension", {"name": "dimensions"}, "Did you mean 'dimension'"),
        ("dimension", {"replication": 2}, "Did you mean 'replications'"),
        ("dimension", {"models": ["lasso"]}, "Unknown model"),
        ("dimension", {"dimension": [3, 3]}, "each once"),
        ("dimension", {"dimension": [[3]]}, "whole number"),
        ("dimension", {"shard": 2, "shards": 2}, "from 0 to 1"),
        ("dimension", {"trees": 0}, "trees must be"),
        ("ihdp", {"replications": 1001}, "from 1 to 1000"),
        ("credit", {"rows": 100, "steps": 0}, "steps must be"),
        ("twins", {}, "has its own data"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(tmp_path, name, changes, message):
    with pytest.raises(InputError, match=message):
        run_experiment(options(name) | changes, tmp_path, table=design_s(100))
    assert not list(tmp_path.iterdir())


def test_options_are_checked_without_torch():
    code = (
        "import sys, rcl_torch.experiments.run as run;"
        f"run.check_options({options()!r}); sys.exit('torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
