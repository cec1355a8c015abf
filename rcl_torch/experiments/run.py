"""Running one of the paper's experiments. Torch is imported only once there is work for it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from rcl_torch import __version__
from rcl_torch.data.dataset import Dataset
from rcl_torch.errors import InputError
from rcl_torch.experiments import credit
from rcl_torch.experiments.outputs import write_outputs
from rcl_torch.experiments.settings import Case, Settings, check_options
from rcl_torch.experiments.store import Store
from rcl_torch.experiments.trials import Trial, built_in_trial
from rcl_torch.models.learner import Progress, stage
from rcl_torch.models.runtime import Runtime

WGAN_SHARE = 0.2
"""Of the credit experiment's progress bar."""


def run_experiment(
    options: Mapping[str, Any],
    output_dir: Path,
    *,
    seed: int = 0,
    runtime: Runtime | None = None,
    table: Dataset | None = None,
    progress: Progress | None = None,
) -> str:
    """Run what `output_dir` does not hold yet, write the results there, and return their text.

    Args:
        options: The contents of a file in conf/experiment, as plain values.
        table: For the credit experiment, the data to imitate; None is the stand-in.
    """
    settings, store = check_options(options, seed), Store(Path(output_dir))
    runtime = replace(runtime or Runtime(), threads=1)
    binding = {"experiment": settings.name, "seed": seed, **settings.data, **settings.fitting}
    binding |= {"accelerator": runtime.accelerator, "precision": runtime.precision}
    binding["version"] = __version__

    source, generated = None, None
    if settings.name == "credit":
        source = credit.Original.of(settings, table)
        store.claim(binding | {"source": source.name, "table": source.digest})
        with _one_thread():
            population = source.population(settings, store, _span(progress, 0, WGAN_SHARE))
        generated = source.compare(population.sample)
        trial = partial(credit.draw, population, settings)
        progress = _span(progress, WGAN_SHARE, 1)
    elif table is not None:
        raise InputError(
            f"The {settings.name} experiment has its own data. Leave out data=, or use "
            "experiment=credit to compare the estimators on data like yours."
        )
    else:
        trial = partial(built_in_trial, settings)
        trial(settings.cases[0])  # data that cannot be had should leave no folder behind
        store.claim(binding)

    store.refuse_less(settings.replications, settings.models)
    _replicate(settings, trial, store, runtime, progress)
    results = _collect(settings, store)
    if results is None:
        return (
            f"Shard {settings.shard} of {settings.shards} is done. "
            f"The last one to finish writes the results to {store.folder}."
        )
    return write_outputs(store, settings, results, source, generated)


def _span(progress: Progress | None, start: float, end: float) -> Progress | None:
    return None if progress is None else lambda done: progress(start + done * (end - start))


@contextmanager
def _one_thread() -> Iterator[None]:
    """Sums are rounded differently on more threads, so shards would not add up to a serial run."""
    from rcl_torch.tensors import cpu_threads

    with cpu_threads(1), threadpool_limits(1):
        yield


def _replicate(
    settings: Settings,
    trial: Callable[[Case], Trial],
    store: Store,
    runtime: Runtime,
    progress: Progress | None,
) -> None:
    own = settings.cases[settings.shard :: settings.shards]
    own.sort(key=lambda case: case.replication)  # whole replications first, for an even pace
    for index, case in enumerate(own):
        report = stage(progress, index, len(own)) or (lambda done: None)
        if models := [model for model in settings.models if not _done(store, case, model)]:
            from rcl_torch.experiments.replication import Replication

            with _one_thread():
                replication = Replication(settings, case, trial(case), store, runtime)
                for count, model in enumerate(models):
                    report(count / len(models))
                    store.save_scores(case, model, replication.scores(model))
        report(1)


def _done(store: Store, case: Case, model: str) -> bool:
    """A model that gave no estimate at all is tried again: the cause may have been mended."""
    return any("error" in record for record in store.scores(case, model) or ())


def _collect(settings: Settings, store: Store) -> pd.DataFrame | None:
    """A row for each case, model and estimator; None while another shard is at work."""
    rows = []
    for case in settings.cases:
        place = {} if case.point is None else {"point": case.point}
        for model in settings.models:
            if (records := store.scores(case, model)) is None:
                return None
            first = place | {"replication": case.replication, "model": model, "estimator": None}
            first |= {"error": float("nan"), "covered": float("nan"), "failure": ""}
            rows += [first | record for record in records]
    return pd.DataFrame(rows)
