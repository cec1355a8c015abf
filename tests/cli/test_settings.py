"""Settings, as arguments and as files."""

from inspect import signature
from pathlib import Path

import pytest
from omegaconf import OmegaConf

from rcl_torch import estimate_ate
from rcl_torch.cli import CONF, resolved
from rcl_torch.cli.arguments import for_hydra
from rcl_torch.cli.study_file import read_settings, settings_text
from rcl_torch.cli.values import parsed
from rcl_torch.commands import run
from rcl_torch.data.simulation import design_s
from rcl_torch.errors import RCLError
from rcl_torch.models.catalog import describe_model
from rcl_torch.models.networks.recipe import PRESETS
from rcl_torch.models.runtime import Runtime
from rcl_torch.study.plan import Plan, describe_estimator
from tests.cli.running import TRAIN, config, results
from tests.promises.interface import keys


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
