"""What the command line does with its settings, which arrive as plain values."""

import os
import pkgutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from datetime import datetime
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

from rcl_torch.data.dataset import Dataset
from rcl_torch.errors import InputError, RCLError, flag, refuse_unknown, unknown
from rcl_torch.files import recover
from rcl_torch.models import learner
from rcl_torch.models.catalog import TRAINING
from rcl_torch.report import export, terminal
from rcl_torch.report.result import STUDY_FILE, Result
from rcl_torch.study.api import estimate_ate, request_for
from rcl_torch.study.followup import Followup
from rcl_torch.study.plan import Plan
from rcl_torch.study.request import Request
from rcl_torch.tables.columns.limits import Limits
from rcl_torch.tables.columns.lookup import as_labels
from rcl_torch.tables.reading.reader import read_table
from rcl_torch.text import printable

_DEFAULTS = {name: p.default for name, p in signature(estimate_ate).parameters.items()}
"""A key with one of these names goes to `estimate_ate`, from the top level or from under `data`."""

_OWN = (
    *("data", "experiment", "output_dir", "overwrite", "logger", "against_cpu"),
    *("sensitivity", "heterogeneity"),
)
_OF_A_DATASET = ("treatment", "outcome", "covariates", "seed")
_LOGGERS = {"csv": "CSVLogger", "tensorboard": "TensorBoardLogger"}

SettingsText = Callable[[Path, str], str]
"""From a folder and a heading, the text of the file in it that would repeat the run."""


def run(
    settings: dict[str, Any],
    job: tuple[Path, int] | None = None,
    settings_text: SettingsText | None = None,
) -> tuple[Result, Path] | None:
    """Run a study or an experiment. `job` is a sweep's folder and this job's number in it.

    Returns:
        The study and its folder, if this process wrote one.
    """
    settings = settings | {key: flag(key, settings[key]) for key in ("overwrite", "against_cpu")}
    keywords = _keywords(settings)
    plan = Plan.of(**{f.name: keywords[f.name] for f in fields(Plan) if f.name in keywords})
    given = settings["output_dir"]
    folder = None if given is None else Path(str(given)).expanduser()
    if plan.trainer.several and settings["against_cpu"]:
        raise InputError("against_cpu compares one device with the CPU. Set trainer.devices=1.")
    if plan.trainer.several and (job or settings.get("experiment")):
        raise InputError(
            "trainer=ddp splits one fit over processes by starting the whole command again, so it "
            "cannot serve a sweep or an experiment. Spread those with hydra/launcher=joblib."
        )
    if settings.get("experiment"):
        _refuse_unused(settings, keywords, plan)
        _experiment(settings, plan, folder or Path("outputs", settings["experiment"]["name"]))
        return None
    if job:
        folder = (folder or job[0]) / str(job[1])
    return _study(settings, keywords, folder, settings_text)


def _keywords(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings that are arguments of `estimate_ate`, but for those of the data set."""
    for group in ("data", "limits"):
        if not isinstance(settings[group], dict):
            raise InputError(f"{group} is a group of settings. Add --help to see its keys.")
    top = {key: value for key, value in settings.items() if key not in _OWN}
    for key in top:
        if key in ("path", "treatment", "outcome", "covariates", *_roles(settings["data"])):
            raise InputError(f"{key} describes the data. Write data.{key} instead.")
        if key not in _DEFAULTS or key in ("frame", "progress"):
            raise unknown("setting", key, (name for name in settings if name != key))
    refuse_unknown("limits", top["limits"], Limits)
    made = {"model": _model(top["model"]), "limits": Limits(**top["limits"])}
    return top | made | _roles(settings["data"])


def _roles(data: dict[str, Any]) -> dict[str, Any]:
    """The keys under `data` that apply to every source."""
    return {k: v for k, v in data.items() if k in _DEFAULTS and k not in _OF_A_DATASET}


def _model(options: dict[str, Any]) -> dict[str, Any]:
    """The model as `estimate_ate` takes it. This is the only place that imports code by name."""
    if not isinstance(options, dict) or "_target_" not in options:
        return options
    arguments = {key: value for key, value in options.items() if key != "_target_"}
    training = {key: arguments.pop(key, None) for key in ("optimiser", *TRAINING)}
    try:
        network = pkgutil.resolve_name(str(options["_target_"]))
        network = partial(network, **arguments) if arguments else network
        signature(network)
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot use model._target_={options['_target_']} ({error}). Name a class as "
            "my_package.Net, with the package installed or on PYTHONPATH, and give it only "
            "arguments that it takes."
        ) from error
    return {"network": network} | {k: v for k, v in training.items() if v is not None}


def _logger(name: str, folder: Path) -> Any:
    from pytorch_lightning import loggers

    if name not in _LOGGERS:
        raise unknown("logger", name, _LOGGERS)
    try:
        return getattr(loggers, _LOGGERS[name])(folder, name="logs")
    except ModuleNotFoundError as error:
        raise InputError(f"logger={name} needs a package: pip install {name}") from error


def _study(
    settings: dict[str, Any],
    keywords: dict[str, Any],
    folder: Path | None,
    settings_text: SettingsText | None,
) -> tuple[Result, Path] | None:
    followup, model = Followup.of(settings), keywords["model"]
    if folder is not None and not settings["against_cpu"]:
        _check_folder(folder, settings, followup.files)
    request = _request(settings["data"], keywords)
    followup.check(request)
    if settings["against_cpu"]:
        _against_cpu(request, model)
        return None
    if settings.get("logger") and not _is_follower():
        logger = _logger(settings["logger"]["name"], folder := folder or _new_folder())
        trainer = replace(request.plan.trainer, logger=logger)
        request = replace(request, plan=replace(request.plan, trainer=trainer))
    with _progress_bar("Training") as progress:
        from rcl_torch.study.study import run_study  # loads torch

        study = run_study(request, model, progress)
        if not _is_first_process():
            return None
        study = followup.answered(study)
    terminal.show(study)  # first, so that a full disk does not cost the estimate
    folder = folder or _new_folder()
    extra = {STUDY_FILE: study.save, **followup.writers(study)}
    lines = [f"Report: {folder / 'report.html'}"]
    lines += [f"Beside it: {', '.join(followup.files)}"] * bool(followup.files)
    if stale := [name for name in export.earlier_answers(folder) if name not in extra]:
        lines.append(f"Removed with the earlier run: {', '.join(stale)}")
    saved = folder / export.SETTINGS_FILE
    if saved.exists() and not export.is_saved_settings(saved):
        lines.append(f"{saved} is your own file, so this run's settings are only in results.json.")
    elif settings_text:
        text = settings_text(folder, export.SETTINGS_MARK).encode(errors="backslashreplace")
        extra[saved.name] = partial(_write_bytes, text)
    export.write_outputs(study, folder, settings["overwrite"], extra)
    _say("\n" + "\n".join(lines))
    return study, folder


def _request(data: dict[str, Any], keywords: dict[str, Any]) -> Request:
    """The table is let go once it is encoded, since it may be large."""
    dataset = _dataset(data, keywords["limits"].max_memory_gb)
    return request_for(
        dataset.frame,
        dataset.treatment,
        dataset.outcome,
        covariates=dataset.covariates,
        potential=dataset.potential,
        source={"data": data},
        **keywords,
    )


def _write_bytes(content: bytes, path: Path) -> None:
    path.write_bytes(content)


def _say(text: str) -> None:
    """Print paths and tables as they are: unwrapped, never as markup, and in any encoding."""
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    console.print(printable(text, console.encoding))


def _against_cpu(request: Request, model: Any) -> None:
    from rcl_torch.study.agreement import against_cpu

    agreement = against_cpu(request, model)
    if not agreement.holds:
        raise RCLError(f"{agreement} Try trainer.precision=32-true, or use trainer=cpu.")
    _say(str(agreement))


def _experiment(settings: dict[str, Any], plan: Plan, folder: Path) -> None:
    from rcl_torch.experiments.run import run_experiment

    data, options = settings["data"], settings["experiment"]
    table = None if data["name"] == "simulation" else _dataset(data)
    with _progress_bar(options["name"]) as progress:
        text = run_experiment(
            options, folder, seed=plan.seed, runtime=plan.trainer, table=table, progress=progress
        )
    _say(text)


def _refuse_unused(settings: dict[str, Any], keywords: dict[str, Any], plan: Plan) -> None:
    """An experiment has its own models, estimators and splits, and must not seem to take others."""
    from rcl_torch.data.simulation import simulation

    data = settings["data"]
    model = "dragonnet" if plan.model["name"] == "dragonnet" else "auto"  # both have been defaults
    estimator = "rcl_2_1" if plan.estimator["name"] == "rcl_2_1" else "rcl_balanced"
    usual = Plan.of(model, estimator, vars(plan.trainer), seed=plan.seed)
    defaults = {role: _DEFAULTS[role] for role in _roles(data)}
    if data["name"] == "simulation":
        defaults |= {name: p.default for name, p in signature(simulation).parameters.items()}
    changed = [key for key, value in vars(plan).items() if value != getattr(usual, key)]
    others = keywords.keys() - vars(plan).keys() - defaults.keys() - {"limits"}
    changed += [key for key in sorted(others) if keywords[key] != _DEFAULTS[key]]
    changed += [f"data.{key}" for key, value in defaults.items() if data[key] != value]
    changed += ["limits"] * (settings["limits"] != vars(Limits()))
    changed += [key for key in ("overwrite", "logger", "against_cpu") if settings.get(key)]
    changed += sorted({Path(name).stem for name in Followup.of(settings).files})
    if changed:
        raise InputError(
            f"An experiment does not use {', '.join(changed)}. Its own settings start with "
            "'experiment.', as in experiment.models=[tarnet]; add --help to see them. To start "
            "afresh, choose another output_dir."
        )


def _dataset(data: dict[str, Any], max_memory_gb: float | None = None) -> Dataset:
    options = {key: value for key, value in data.items() if key not in _roles(data)}
    name = str(options.pop("name"))
    if name != "table":
        from rcl_torch.data.sources import load_dataset

        return load_dataset(name, **options)
    columns = [options.pop(key) for key in ("treatment", "outcome", "covariates")]
    path = str(options.pop("path"))
    for key in options.keys() - signature(read_table).parameters.keys():
        raise unknown("setting", f"data.{key}", (f"data.{name}" for name in data if name != key))
    inputs = [name for key in ("text", "images") for name in as_labels(data.get(key), key)]
    options = {"max_memory_gb": max_memory_gb, "verbatim": inputs} | options
    return Dataset(Path(path).name, read_table(path, **options), *columns)


def _check_folder(folder: Path, settings: dict[str, Any], more: list[str]) -> None:
    """Refuse now what would otherwise be refused after training."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise InputError(f"{nearest} is not a folder that can be written to. Change output_dir.")
    names = [*export.TABLE_FILES.values(), *export.CHART_FILES.values(), *more]
    names += [STUDY_FILE, *export.FILES]
    recover(folder)
    export.check_free(folder, names, settings["overwrite"], export.input_files(settings))


def _new_folder() -> Path:
    """A folder under outputs/ that no other run has taken."""
    stamp, number = f"{datetime.now():%Y-%m-%d_%H-%M-%S}", 1
    while True:
        folder = Path("outputs", stamp if number == 1 else f"{stamp}_{number}")
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            number += 1
        else:
            return folder


def _is_first_process() -> bool:
    """Under DDP every process gets the estimate, and the first one reports it."""
    from torch import distributed

    if not (distributed.is_available() and distributed.is_initialized()):
        return True
    first = distributed.get_rank() == 0
    distributed.barrier()
    distributed.destroy_process_group()
    return first


def _is_follower() -> bool:
    """Whether Lightning started this process for another one."""
    return os.environ.get("LOCAL_RANK", "0") != "0"


@contextmanager
def _progress_bar(title: str) -> Iterator[learner.Progress]:
    console = Console(stderr=True)
    columns = "{task.description}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, disable=_is_follower(), refresh_per_second=4) as bar:
        task = bar.add_task(title, total=1)
        yield lambda done: bar.update(task, completed=done)
