"""The command line: in this process where that shows the same, and in a new one otherwise."""

import json
import os
import re
import signal
import subprocess
import sys
from inspect import signature
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from rcl_torch import __version__, estimate_ate, load_study
from rcl_torch.cli import CONF, main, resolved
from rcl_torch.cli.arguments import for_hydra
from rcl_torch.cli.study_file import read_settings, settings_text
from rcl_torch.cli.values import parsed
from rcl_torch.commands import run
from rcl_torch.data.simulation import design_s, simulation
from rcl_torch.errors import RCLError
from rcl_torch.models.catalog import describe_model
from rcl_torch.models.learner import Runtime
from rcl_torch.models.networks.recipe import PRESETS
from rcl_torch.report import page
from rcl_torch.study.plan import Plan, describe_estimator
from tests.promises.interface import keys

TRAIN = Path(__file__).parents[1] / "train.py"
SMALL = ["data.rows=600", "folds=2"]
COLUMNS = ["data.treatment=treatment", "data.outcome=outcome"]
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def config(*overrides):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return compose("config", for_hydra(list(overrides)))


@pytest.fixture(scope="module", autouse=True)
def quick_page():
    """Drawing the page takes longer than these studies. Runs in a new process still draw it."""
    with mock.patch.object(page, "render_page", page.render_summary):
        yield


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs the whole command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["rcl-torch", *arguments])
        with mock.patch.dict(os.environ):
            main()

    return command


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


def choices(group):
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def test_every_config_composes_and_agrees_with_the_python_defaults():
    def plain(group, name):
        return OmegaConf.to_container(config(f"{group}={name}")[group])

    for name in choices("model"):
        described = describe_model(plain("model", name))
        assert described["name"] == name
        assert name not in (*PRESETS, "auto") or described == describe_model(name)
    for name in choices("estimator"):
        assert describe_estimator(plain("estimator", name)) == describe_estimator(name)
    for group in ("data", "experiment"):
        assert [plain(group, name)["name"] for name in choices(group)] == choices(group)
    assert len({Runtime.of(plain("trainer", name)) for name in choices("trainer")}) == 4
    settings = resolved(config())
    shared = {key: value for key, value in settings.items() if key in Plan.__dataclass_fields__}
    defaults = {name: p.default for name, p in signature(estimate_ate).parameters.items()}
    given = {"covariates": None} | settings["data"] | settings
    assert defaults.keys() - given.keys() == {"frame", "treatment", "outcome", "progress"}
    differing = {key for key in given if defaults.get(key, given[key]) != given[key]}
    assert differing == {"model", "estimator", "trainer", "limits"}
    assert Plan.of(**shared) == Plan.of("auto", "rcl_balanced")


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
    ("argument", "value"),
    [
        *((f"output_dir={name}", name) for name in ("2024_01", "1.10", "007", "1e3", "true")),
        ("output_dir=null", None),
        ("data.path=~/Größe (2), final.csv", "~/Größe (2), final.csv"),
        ("data.outcome=child's weight (kg)", "child's weight (kg)"),
        ("data.outcome='a,b'", "a,b"),
        (
            "data.covariates=[2020,1.50, âge ,'a,b',gain (kg)]",
            [2020, "1.50", "âge", "a,b", "gain (kg)"],
        ),
        ("data.control=0.50", 0.5),
        ("data.control=témoin", "témoin"),
        ("data.missing=[-9.0,refusé]", [-9.0, "refusé"]),
        ("level=0.90", 0.9),
    ],
)
def test_names_and_paths_arrive_as_typed(argument, value):
    found = parsed(for_hydra([argument])[-1].partition("=")[2]).value()
    assert found == value and type(found) is not bool


def test_every_yes_no_setting_is_read_in_one_way(monkeypatch):
    def stop(request, *_):
        raise StopIteration(request.plan)

    def plan(*overrides):
        with pytest.raises(StopIteration) as caught:
            run(resolved(config("data.rows=300", *overrides)))
        return caught.value.value

    monkeypatch.setattr("rcl_torch.study.followup.Followup.check", lambda _, request: stop(request))
    defaults = config()
    flags = [key for key in keys() if isinstance(OmegaConf.select(defaults, key), bool)]
    flags += ["ratios", "trainer.resident"]
    assert {"overwrite", "small_sample", "estimator.balance"} < set(flags)
    assert plan(*(f"{key}=no" for key in flags)) == plan(*(f"{key}=false" for key in flags))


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


def test_a_study_in_a_file_and_its_saved_settings_give_what_python_gives(command, tmp_path):
    (tmp_path / "project").mkdir()
    frame = design_s(300).frame.set_axis(["${x}", "1.10", "on", "y"], axis=1)
    frame["on"] = frame["on"].map({0: "yes", 1: "no"})
    frame.to_csv("project/2024_01", index=False)
    text = """
    data:
      path: 2024_01
      treatment: on
      outcome: y
      covariates: ['${x}', 1.10]
      control: no
    model: lasso_lr
    estimator: rcl_3_1
    folds: 4
    level: 9e-1
    small_sample: no
    output_dir: 1.10
    """
    Path("project/study.yaml").write_text(text)
    command("project/study.yaml", "folds=2")
    options = {"folds": 2, "level": 0.9, "small_sample": False}
    study = estimate_ate(frame, "on", "y", ["${x}", "1.10"], "no", "lasso_lr", "rcl_3_1", **options)
    first = results(tmp_path / "project/1.10")
    assert first["effects"][0] == pytest.approx(study.effects.to_dict("records")[0])

    Path("project").rename("moved")
    Path("again").mkdir()
    Path("again/settings.yaml").write_text("mine")
    command("moved/1.10/settings.yaml", "output_dir=again", "overwrite=true")
    assert results(tmp_path / "again")["comparison"] == first["comparison"]
    assert Path("again/settings.yaml").read_text() == "mine"
    study.write("moved/1.10", overwrite=True)
    assert not Path("moved/1.10/settings.yaml").exists()


@pytest.mark.parametrize(
    "overrides",
    [
        [],
        ["data=ihdp", "model=mlp_rf", "estimator=dml", "trainer=cpu", "logger=csv"],
        ["model._target_=my.Net", "+model.width=[3,4]", "estimator=rcl_2_2_published"],
        ["data.control='1e3'", "data.exclude=['no','null','a: b',1.10]", r"data.weights='\${x}'"],
    ],
)
def test_saved_settings_compose_to_the_same_settings(tmp_path, overrides):
    settings = resolved(config(*overrides))
    (tmp_path / "a.yaml").write_text(settings_text(settings, tmp_path, "#"), encoding="utf-8")
    assert resolved(config(f"{tmp_path}/a.yaml")) == settings


def test_an_encoder_beside_the_file_is_a_path_and_any_other_is_a_name(tmp_path):
    (tmp_path / "tuned").mkdir()
    (tmp_path / "a.yaml").write_text("encoder: {note: tuned, scan: timm/resnet18.a1_in1k}")
    found = read_settings(tmp_path / "a.yaml")["encoder"]
    assert found == {"note": str(tmp_path / "tuned"), "scan": "timm/resnet18.a1_in1k"}


def test_labels_may_name_any_column_or_value():
    labels = "data.labels={sex=0:men, and boys,Größe:'height: cm'}", "data.labels.é=${x} (1.10)"
    found = resolved(config(*labels, "data.units=kg/m²", "title=Smoking, and weight"))
    assert found["data"]["labels"] == {
        "sex=0": "men, and boys",
        "Größe": "height: cm",
        "é": "${x} (1.10)",
    }
    assert (found["data"]["units"], found["title"]) == ("kg/m²", "Smoking, and weight")


def test_the_command_may_choose_another_model_than_the_file(tmp_path):
    copied = "```yaml\nmodel:\n\xa0 name: tarnet\n  patience:\xa03\ndata.rows: 9\n"
    copied += "trainer: {accelerator: gpu, threads: 3}\n```"
    (tmp_path / "a.yaml").write_text(copied, encoding="utf-16")
    assert config(f"{tmp_path}/a.yaml").model.patience == 3
    changed = config(f"{tmp_path}/a.yaml", "model=lasso_lr", "data=simulation", "trainer=cpu")
    assert (changed.trainer.accelerator, changed.trainer.threads) == ("cpu", 3)
    assert changed.model == {"name": "lasso_lr"} and changed.data.rows == 9


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("folds: 3\nfolds: 4", "Line 2 of a.yaml sets 'folds' a second time"),
        ("data:\n\tpath: a", "Line 2 of a.yaml is not YAML"),
        ("folds=3", "one 'key: value' to a line"),
        ("fold: 3", "Did you mean 'folds'"),
        ("cluster: site", "Write data.cluster"),
        ("model: dragonet", "Did you mean 'dragonnet'"),
        ("a: &a [*a]", "nested too deeply"),
    ],
)
def test_a_mistake_in_a_file_of_settings_is_named(command, text, message):
    Path("a.yaml").write_text(text)
    with pytest.raises(SystemExit, match=message):
        command("a.yaml")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["data=table"], r"Add data\.outcome=\.\.\. data\.path"),
        (["data.control='${x}'"], "backslash"),
        (["+fold=3"], "Did you mean 'folds'"),
        (["+data.row=3"], "Did you mean 'rows'"),
        (["model.learning_rate=fast"], "learning_rate must be"),
        (["trainer.precision=8"], "Unknown trainer precision"),
        (["limits.max_arms=2"], "max_arms"),
        ([f"output_dir='{TRAIN}/out'"], "not a folder"),
        (["experiment=ihdp", "model=mlp", "data.rows=9"], "does not use model, data.rows"),
        (["trainer=ddp", "experiment=ihdp"], "hydra/launcher=joblib"),
        (["trainer.devices=[1]", "experiment=ihdp", "logger=csv"], "does not use logger"),
        (["model._target_=no_package.Net"], "on PYTHONPATH"),
        (["model._target_=torch.nn.Linear", "+model.width=3"], "only arguments that it takes"),
    ],
)
def test_wrong_settings_are_named(overrides, message):
    with pytest.raises(RCLError, match=message):
        run(resolved(config(*overrides)))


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
