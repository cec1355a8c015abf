"""One run of the command: what it writes, and how it fails."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from rcl_torch import __version__, estimate_ate, load_study
from rcl_torch.cli import resolved
from rcl_torch.commands import run
from rcl_torch.data.simulation import design_s, simulation
from rcl_torch.errors import RCLError
from tests.cli.running import COLUMNS, SMALL, TRAIN, config, results, train


def test_the_default_run_is_quiet_right_and_leaves_one_folder(tmp_path):
    done = train(tmp_path, "model=dragonnet", "estimator=rcl_2_1", LC_ALL="C", PYTHONUTF8="0")
    assert done.returncode == 0, done.stderr
    assert len(done.stderr.splitlines()) == 1 and "100%" in done.stderr
    assert len(done.stdout.splitlines()) < 50 and "report.html" in done.stdout
    (folder,) = tmp_path.glob("outputs/*")
    written = {path.name for path in tmp_path.rglob("*") if path.is_file()}
    written -= {path.name for path in folder.glob("tables/*")}
    files = {"report.html", "effects.csv", "predictions.csv", "study.rcl", "results.json"}
    assert written == {*files, "settings.yaml"}
    found = results(folder)
    assert found["format"] == 1 and "torch" in found["versions"] and not found["alarms"]
    for ours, plain in zip(found["effects"], found["comparison"]["unadjusted"], strict=True):
        assert ours["ci_low"] < ours["true_effect"] < ours["ci_high"]
        assert not plain["ci_low"] < plain["true_effect"] < plain["ci_high"]
    assert load_study(folder / "study.rcl").effects.to_dict("records") == found["effects"]


def test_a_table_with_awkward_names_gives_what_python_gives_and_is_not_overwritten(tmp_path):
    frame = design_s(400).frame.set_axis(["${x}", "2020", "drug", "gain (kg), é"], axis=1)
    frame["drug"] = frame["drug"].map({0: "[red]", 1: "${oc.env:HOME}"})
    frame.to_csv(tmp_path / "a.csv", index=False)
    overrides = [
        *("data=table", f"data.path='{tmp_path}/a.csv'", f"output_dir='{tmp_path}/out'"),
        *("data.treatment=drug", "data.outcome='gain (kg), é'", "data.control='[red]'"),
        *(r"data.covariates=['\${x}',2020]", "estimator.r=4", "estimator.k=2"),
        *("model.patience=1", "folds=2"),
    ]
    run(resolved(config(*overrides)))
    expected = estimate_ate(
        *(tmp_path / "a.csv", "drug", "gain (kg), é", None, "[red]"),
        *({"name": "auto", "patience": 1}, "rcl_4_2_balanced", 2),
    )
    found = results(tmp_path / "out")
    assert found["effects"] == expected.effects.to_dict("records")
    assert "rcl_4_2" in found["comparison"] and expected.plot_training().axes
    assert found["effects"][0]["treatment"] == "${oc.env:HOME}"
    with pytest.raises(FileExistsError, match="overwrite=true"):
        run(resolved(config(*overrides, "seed=1")))
    assert results(tmp_path / "out") == found
    run(resolved(config(*overrides, "seed=1", "overwrite=true")))
    assert results(tmp_path / "out")["settings"]["seed"] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--help"], "estimator: aipw"),
        (["estimator.k=3"], "k=3"),
        (
            ["data=table", "data.path=a.csv", "data.treatment=treatment", "data.outcome=outcom"],
            "'outcome'?",
        ),
    ],
)
def test_help_and_mistakes_are_answered_without_torch_or_a_traceback(tmp_path, arguments, message):
    design_s(50).frame.to_csv(tmp_path / "a.csv", index=False)
    done = train(tmp_path, *arguments, flags=["-X", "importtime"])
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "hydra" in imported and "torch" not in imported
    assert message in done.stdout + done.stderr and "Traceback" not in done.stderr
    assert (done.returncode == 0) == (arguments == ["--help"])
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["data.outcome=y"], "Name it with data.path"),
        (["data=table", "data.outcom=y"], "Did you mean 'data.outcome'"),
        (["exclude=[age]"], "Write data.exclude"),
        (["a.csv"], "Each is key=value"),
        (["model.trunk.x=3"], "give it whole"),
        (["data.exclude=âge,sex"], r"write .data.exclude=\['âge',sex\]"),
        (["split.a=3"], "split has no named parts"),
        (["data=a.csv"], "write data.path=a.csv"),
        (["model=dragonet"], r"dragonnet(?s:.*)tarnet_paper$"),
        (["overwrite=never"], "overwrite must be true or false"),
        (["absent.yaml"], "Cannot read the settings in absent.yaml"),
    ],
)
def test_a_mistyped_command_is_explained(command, arguments, message):
    with pytest.raises(SystemExit, match=message):
        command(*arguments)


@pytest.mark.parametrize("error", [TypeError("mine"), ValueError("invalid literal for int()")])
def test_an_error_inside_a_job_keeps_its_traceback(command, monkeypatch, error):
    def broken(*_):
        raise error

    monkeypatch.setattr("rcl_torch.commands._dataset", broken)
    with pytest.raises(type(error)) as caught:
        command()
    assert caught.value is error


def test_the_package_runs_as_a_module_and_gives_its_own_version():
    command = [sys.executable, "-m", "rcl_torch", "--version"]
    done = subprocess.run(command, cwd=TRAIN.parent, capture_output=True, text=True, check=True)
    assert done.stdout == f"rcl-torch {__version__}\n"


@pytest.mark.parametrize(
    ("setting", "message"), [("overwrite=no", "exists already"), ("overwrite=true", "is an input")]
)
def test_neither_an_earlier_run_nor_the_table_is_replaced_by_mistake(command, setting, message):
    Path("1.10").mkdir()
    table = "1.10/predictions.csv" if "true" in setting else "a.csv"
    for name in (table, "1.10/effects.csv"):
        design_s(50).frame.to_csv(name, index=False)
    with pytest.raises(SystemExit, match=message):
        command(f"data.path={table}", *COLUMNS, "output_dir=1.10", setting)


@pytest.mark.parametrize(("logger", "file"), [("csv", "metrics.csv"), ("tensorboard", "events.*")])
def test_your_own_network_is_logged_and_its_saved_study_imports_nothing(
    tmp_path, monkeypatch, logger, file
):
    (tmp_path / "my_package.py").write_text("from tests.models.test_crossfit import Small as Net")
    monkeypatch.syspath_prepend(tmp_path)
    own = ["model._target_=my_package.Net", "model.max_steps=3", "model.optimiser=SGD"]
    run(resolved(config(*SMALL, *own, f"logger={logger}", f"output_dir='{tmp_path}/out'")))
    recorded = {"name": "custom", "factory": "Small", "optimiser": "SGD", "max_steps": 3}
    assert results(tmp_path / "out")["settings"]["model"] == recorded
    logs = b"".join(path.read_bytes() for path in tmp_path.glob(f"out/logs/version_0/{file}"))
    assert b"fold_0/val_loss" in logs and b"fold_1/val_loss" in logs
    del sys.modules["my_package"]
    with pytest.raises(RCLError, match="holds no code"):
        load_study(tmp_path / "out" / "study.rcl").predict(simulation(rows=99).frame)
    assert "my_package" not in sys.modules


def test_a_device_is_compared_with_the_cpu(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    brief = [*SMALL, "model=dragonnet", "model.max_steps=5", "trainer=cpu", "against_cpu=true"]
    run(resolved(config(*brief)))
    assert re.search(r"Speed-up: \d.*agree.* 0\.000 standard", capsys.readouterr().out, re.S)
    assert not list(tmp_path.iterdir())
    monkeypatch.setattr("rcl_torch.study.agreement.TOLERANCE", 0)
    with pytest.raises(RCLError, match="DISAGREE"):
        run(resolved(config(*brief, "trainer.precision=bf16-mixed")))


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_during_training_leaves_nothing(tmp_path):
    command = [sys.executable, TRAIN, "model.patience=100000", "model.max_steps=null"]
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        env=os.environ | {"FORCE_COLOR": "1", "TERM": "xterm"},
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        seen = b""
        while not re.search(rb"[1-9]\d?%", seen) and process.poll() is None:
            seen += process.stderr.read1()
        process.send_signal(signal.SIGINT)
        rest = process.stderr.read()
    assert process.returncode == 130 and b"Interrupted" in rest and b"Traceback" not in rest
    assert not list(tmp_path.iterdir())
