"""What the command line does with its settings, which arrive as plain values."""

import os
import pkgutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

from rcl_torch.data.dataset import Dataset
from rcl_torch.errors import InputError, RCLError, refuse_unknown, unknown
from rcl_torch.models import learner
from rcl_torch.models.catalog import TRAINING
from rcl_torch.report import export, terminal
from rcl_torch.report.result import STUDY_FILE
from rcl_torch.study.followup import Followup
from rcl_torch.study.plan import Plan
from rcl_torch.study.request import Request, make_request
from rcl_torch.tables.columns.limits import Limits
from rcl_torch.tables.reading.reader import read_table

_ROLES = (
    "control",
    "weights",
    "cluster",
    "subgroup",
    "categorical",
    "propensity",
    "outcome_pred",
    "exclude",
    "frequencies",
    "missing_outcomes",
)
_ELSEWHERE = ("data", "limits", "experiment", "output_dir", "overwrite", "logger", "against_cpu")
_FOLLOWUP = ("sensitivity", "heterogeneity")
_LOGGERS = {"csv": "CSVLogger", "tensorboard": "TensorBoardLogger"}


def run(settings: dict[str, Any], job: tuple[Path, int] | None = None) -> None:
    """Run a study or an experiment. `job` is a sweep's folder and this job's number in it."""
    options = {key: value for key, value in settings.items() if key not in _ELSEWHERE + _FOLLOWUP}
    refuse_unknown("top-level", options, Plan)
    model = options["model"] = _model(options["model"])
    plan = Plan.of(**options)
    folder = (
        None if settings["output_dir"] is None else Path(str(settings["output_dir"])).expanduser()
    )
    if plan.trainer.several and settings["against_cpu"]:
        raise InputError("against_cpu compares one device with the CPU. Set trainer.devices=1.")
    if plan.trainer.several and (job or settings.get("experiment")):
        raise InputError(
            "trainer=ddp splits one fit over processes by starting the whole command again, so it "
            "cannot serve a sweep or an experiment. Spread those with hydra/launcher=joblib."
        )
    if settings.get("experiment"):
        _experiment(settings, plan, folder or Path("outputs", settings["experiment"]["name"]))
    elif job:
        _study(settings, plan, model, (folder or job[0]) / str(job[1]))
    else:
        _study(settings, plan, model, folder)


def _model(options: dict[str, Any]) -> dict[str, Any]:
    """The model as `estimate_ate` takes it. This is the only place that imports code by name."""
    if "_target_" not in options:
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


def _study(settings: dict[str, Any], plan: Plan, model: Any, folder: Path | None) -> None:
    followup = Followup.of(settings)
    if folder is not None and not settings["against_cpu"]:
        _check_folder(folder, settings["overwrite"], followup.files)
    data = settings["data"]
    refuse_unknown("limits", settings["limits"], Limits)
    limits = Limits(**settings["limits"])
    dataset = _dataset(data, limits.max_memory_gb)
    request = make_request(
        dataset.frame,
        plan,
        treatment=dataset.treatment,
        outcome=dataset.outcome,
        covariates=dataset.covariates,
        potential=dataset.potential,
        limits=limits,
        source={"data": data},
        **{role: data[role] for role in _ROLES},
    )
    followup.check(request)
    del dataset  # a large table need not outlive its encoding
    if settings["against_cpu"]:
        return _against_cpu(request, model)
    if settings.get("logger") and not _is_follower():
        logger = _logger(settings["logger"]["name"], folder := folder or _new_folder())
        request = replace(request, plan=replace(plan, trainer=replace(plan.trainer, logger=logger)))
    with _progress_bar("Training") as progress:
        from rcl_torch.study.study import run_study  # loads torch

        study = run_study(request, model, progress)
        if not _is_first_process():
            return
        folder = folder or _new_folder()
        extra = {STUDY_FILE: study.save, **followup.writers(study)}
        stale = [name for name in export.earlier_answers(folder) if name not in extra]
        export.write_outputs(study, folder, settings["overwrite"], extra)
    console = Console()
    terminal.show(study, console)
    console.print(
        f"\nReport: {folder / 'report.html'}", markup=False, highlight=False, soft_wrap=True
    )
    if followup.files:
        console.print(f"Beside it: {', '.join(followup.files)}", highlight=False)
    if stale:
        console.print(f"Removed with the earlier run: {', '.join(stale)}", highlight=False)


def _against_cpu(request: Request, model: Any) -> None:
    from rcl_torch.study.agreement import against_cpu

    agreement = against_cpu(request, model)
    if not agreement.holds:
        raise RCLError(f"{agreement} Try trainer.precision=32-true, or use trainer=cpu.")
    Console().print(str(agreement), markup=False, highlight=False, soft_wrap=True)


def _experiment(settings: dict[str, Any], plan: Plan, folder: Path) -> None:
    from rcl_torch.experiments.run import run_experiment

    _refuse_unused(settings, plan)
    data, options = settings["data"], settings["experiment"]
    table = None if data["name"] == "simulation" else _dataset(data)
    with _progress_bar(options["name"]) as progress:
        text = run_experiment(
            options, folder, seed=plan.seed, runtime=plan.trainer, table=table, progress=progress
        )
    Console().print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)


def _refuse_unused(settings: dict[str, Any], plan: Plan) -> None:
    """An experiment has its own models, estimators and splits, and must not seem to take others."""
    from rcl_torch.data.simulation import simulation
    from rcl_torch.study.api import estimate_ate

    data = settings["data"]
    model = "dragonnet" if plan.model["name"] == "dragonnet" else "auto"  # both have been defaults
    estimator = "rcl_2_1" if plan.estimator["name"] == "rcl_2_1" else "rcl_balanced"
    usual = Plan.of(model, estimator, vars(plan.trainer), seed=plan.seed)
    defaults = {role: signature(estimate_ate).parameters[role].default for role in _ROLES}
    if data["name"] == "simulation":
        defaults |= {name: p.default for name, p in signature(simulation).parameters.items()}
    changed = [key for key, value in vars(plan).items() if value != getattr(usual, key)]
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
    options = {key: value for key, value in data.items() if key not in _ROLES}
    name = str(options.pop("name"))
    if name != "table":
        from rcl_torch.data.sources import load_dataset

        return load_dataset(name, **options)
    columns = [options.pop(key) for key in ("treatment", "outcome", "covariates")]
    path = str(options.pop("path"))
    refuse_unknown("table", options, read_table)
    options = {"max_memory_gb": max_memory_gb} | options
    return Dataset(Path(path).name, read_table(path, **options), *columns)


def _check_folder(folder: Path, overwrite: bool, more: list[str]) -> None:
    """Refuse now what would otherwise be refused after training."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise InputError(f"{nearest} is not a folder that can be written to. Change output_dir.")
    names = [*export.TABLE_FILES.values(), *more, STUDY_FILE, *export.FILES]
    export.check_free(folder, names, overwrite)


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
