"""Runs on several processes, and sweeps."""

import os
import re
import sys
from pathlib import Path

import pandas as pd
import pytest
from omegaconf import OmegaConf

from rcl_torch.cli import resolved
from rcl_torch.commands import run
from rcl_torch.data.simulation import design_s
from tests.cli.running import COLUMNS, LOOPBACK, SMALL, TRAIN, config, results, train


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    """The results of seeds 0 and 1, each from a plain run."""
    folder = tmp_path_factory.mktemp("serial")
    for seed in (0, 1):
        run(resolved(config(*SMALL, f"seed={seed}", f"output_dir='{folder}/{seed}'")))
    return [results(folder / seed) for seed in "01"]


def test_two_processes_count_each_row_once_and_agree_with_one(tmp_path, serial):
    done = train(tmp_path, *SMALL, "trainer=ddp", "trainer.accelerator=cpu", **LOOPBACK)
    assert done.returncode == 0, done.stderr
    (folder,) = tmp_path.glob("outputs/*")
    found = results(folder)
    assert done.stdout.count("report.html") == 1 and done.stderr.count("Training") == 1
    assert found["rows_used"] == sum(arm["rows"] for arm in found["means"]) == 600
    for two, one in zip(found["effects"], serial[0]["effects"], strict=True):
        assert two["estimate"] == pytest.approx(one["estimate"], abs=0.25 * one["std_error"])
        assert two["std_error"] == pytest.approx(one["std_error"], rel=0.05)


LAUNCHERS = {
    "joblib": ["hydra.launcher.n_jobs=2"],
    "ray": [
        f"+hydra.launcher.ray.init.{option}"
        for option in ("num_cpus=2", "include_dashboard=false", "_node_ip_address=127.0.0.1")
    ]
    + ["hydra.launcher.ray.init.address=local"],
}


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_a_sweep_through_a_launcher_equals_serial_runs(tmp_path, serial, launcher):
    pytest.importorskip(
        f"hydra_plugins.hydra_{launcher}_launcher", reason=f"needs the {launcher} extra"
    )
    sweep = ["--multirun", "seed=0,1", "output_dir=out", f"hydra/launcher={launcher}"]
    local = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    local["RAY_worker_niceness"] = "0"  # or its workers starve beside the other tests
    # Without this file in its home, Ray asks the clouds' metadata services where it is running.
    (tmp_path / "ray_bootstrap_config.yaml").write_text("provider: {type: local}")
    done = train(tmp_path, *sweep, *SMALL, *LAUNCHERS[launcher], **local, HOME=str(tmp_path))
    assert done.returncode == 0, done.stderr
    assert [results(tmp_path / "out" / job) for job in "01"] == serial
    assert serial[0]["effects"] != serial[1]["effects"]
    table = pd.read_csv(tmp_path / "out" / "sweep.csv")
    assert table["seed"].tolist() == table["job"].tolist() == [0, 0, 1, 1]
    estimates = [effect["estimate"] for job in serial for effect in job["effects"]]
    assert table["estimate"].tolist() == pytest.approx(estimates)


BRIEF = ["data.path=a.csv", *COLUMNS, "folds=2", "model=tarnet", "model.max_steps=20"]


def test_a_job_that_diverges_is_a_row_and_the_others_go_on(command, tmp_path, capsys):
    design_s(200).frame.to_csv("a.csv", index=False)
    sweep = [*BRIEF, "--multirun", "model.learning_rate=1e12,0.01", "output_dir=2024_01"]
    command(*sweep)
    assert {path.name for path in tmp_path.glob("*/*")} == {"1", "multirun.yaml", "sweep.csv"}
    (diverged, done), job = (
        pd.read_csv("2024_01/sweep.csv").itertuples(),
        results(Path("2024_01/1")),
    )
    assert (diverged.status, done.status) == ("diverged", "done") and "diverged" in diverged.error
    assert [done.score, done.estimate] == pytest.approx(
        [job["score"], job["effects"][0]["estimate"]]
    )
    assert done.alarms == len(job["alarms"]) and done.seconds > 0
    assert "model.learning_rate=0.01" in done.overrides
    assert re.search(rf"DIVERGED.*\s{done.score:.4f}.*sweep\.csv", capsys.readouterr().out, re.S)
    with pytest.raises(SystemExit, match=r"sweep\.csv exists already"):
        command(*sweep)


def test_a_sweep_with_a_mistake_ends_with_its_table_and_fails(command):
    with pytest.raises(SystemExit, match=r"2 of the 2 jobs gave no result.*folds must be"):
        command("-m", "folds=0,1", "output_dir=out")
    assert pd.read_csv("out/sweep.csv")["status"].tolist() == ["failed"] * 2


def test_optuna_is_given_each_jobs_score_and_finds_the_lowest(tmp_path):
    plugin = Path(sys.prefix, "optuna")
    if not plugin.is_dir():
        pytest.skip("needs Hydra's Optuna sweeper, which `make test` puts in a folder of its own")
    design_s(200).frame.to_csv(tmp_path / "a.csv", index=False)
    options = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=3", "hydra.sweeper.sampler.seed=1"]
    options += ["model.learning_rate=choice(1e12,0.01,0.0001)", "output_dir=out"]
    paths = os.pathsep.join([str(plugin), str(TRAIN.parent)])
    done = train(tmp_path, "-m", *BRIEF, *options, PYTHONPATH=paths)
    assert done.returncode == 0, done.stderr
    table = pd.read_csv(tmp_path / "out" / "sweep.csv")
    best = OmegaConf.load(tmp_path / "out" / "optimization_results.yaml")
    lowest = table.loc[table["score"].idxmin()]
    assert table["job"].tolist() == [0, 1, 2] and set(table["status"]) == {"done", "diverged"}
    assert best.best_value == pytest.approx(lowest["score"])
    assert best.best_params["model.learning_rate"] == lowest["model.learning_rate"]
