"""Ratios of times, each taken within one run."""

import logging
import subprocess
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.problems import PROBLEMS
from rcl_torch import Dragonnet, RCLHead
from rcl_torch.models.catalog import make_learner
from rcl_torch.models.folds import make_folds
from rcl_torch.models.runtime import Runtime
from rcl_torch.tables.sample import Sample, Split


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The median time of `work`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def stacking(args: Namespace) -> pd.DataFrame:
    """The stack against plain Lightning fits in turn: the same network, batch size and steps.

    The stack validates every 20 steps; the plain fits never do.
    """
    torch.set_num_threads(args.threads)
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    problem, steps = PROBLEMS["ihdp"](1), 300
    sample = Sample(problem.x, problem.treatment, problem.outcome, 2)
    learner = make_learner("dragonnet", batch_size=128, max_steps=steps, patience=steps)

    def in_turn(splits: list[Split]) -> None:
        for split in splits:
            parts = (sample.x, sample.treatment, sample.outcome.astype(np.float32))
            rows = TensorDataset(*(torch.tensor(part[split.train]) for part in parts))
            trainer = pl.Trainer(
                accelerator=args.device,
                devices=1,
                max_steps=steps,
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
            )
            trainer.fit(Dragonnet(sample.x.shape[1]), DataLoader(rows, 128, True, drop_last=True))

    table = {}
    for members in (5, 25):
        splits = make_folds(sample, 5, members // 5)
        stacked = seconds(partial(learner.fit, sample, splits, 0, Runtime(args.device)), 3)
        plain = seconds(partial(in_turn, splits))
        table[members] = {"stacked": stacked, "in_turn": plain, "ratio": plain / stacked}
    return pd.DataFrame(table).T.rename_axis("members")


def algorithm_1(
    g: np.ndarray, pi: np.ndarray, t: np.ndarray, y: np.ndarray, resamples: int
) -> np.ndarray:
    """RCL(2,1) as the paper lists it, in NumPy: a loop over arms and resamples. No errors."""
    rng, means = np.random.default_rng(0), []
    for arm in range(g.shape[1]):
        inside = t == arm
        a = (inside - pi[:, arm]) ** 2
        a /= a.mean()
        residuals, outside = (y - g[:, arm])[inside], a[~inside]
        drawn = [np.sum(rng.choice(residuals, len(outside)) * outside) for _ in range(resamples)]
        means.append(g[:, arm].mean() + (np.sum(residuals * a[inside]) + np.mean(drawn)) / len(y))
    return np.array(means)


def head(args: Namespace) -> pd.DataFrame:
    """`RCLHead` with standard errors and value checks, three arms, against Algorithm 1.

    The compiled figure leaves out the compilation, which needs a C++ compiler.
    """
    torch.set_num_threads(args.threads)
    table = {}
    for rows in (48_000, 10**6, 10**7):
        rng = np.random.default_rng(0)
        g, pi = rng.normal(size=(rows, 3)), rng.dirichlet([3, 3, 3], rows)
        arrays = g, pi, rng.integers(0, 3, rows), rng.normal(size=rows)
        tensors = [torch.as_tensor(array, device=args.device) for array in arrays]

        def once(layer: Any, tensors: list[torch.Tensor] = tensors) -> float:
            return float(layer(*tensors).std_error(1, 0))

        ours = seconds(partial(once, RCLHead()), 3 if rows > 48_000 else 101)
        table[rows] = {"head": ours, "ns_per_row": ours / rows * 1e9}
        if rows == 48_000:
            expected = algorithm_1(*arrays, 1000)
            layer = torch.compile(RCLHead(), fullgraph=True)
            for either in (RCLHead(), layer):
                np.testing.assert_allclose(either(*tensors).means.cpu(), expected, atol=2e-3)
            compiled = seconds(partial(once, layer), 101)
            loop = seconds(partial(algorithm_1, *arrays, 1000), 5)
            table[rows] |= {"loop": loop, "ratio": loop / ours}
            table[rows] |= {"compiled": compiled, "compiled_ratio": loop / compiled}
    return pd.DataFrame(table).T.rename_axis("rows")


def commands(args: Namespace) -> pd.DataFrame:
    """Whole commands, imports included: the default run alone, two at once, and quick answers."""
    train = [sys.executable, str(Path(__file__).parents[1] / "train.py")]

    def together(count: int, *arguments: str, code: int = 0) -> None:
        with TemporaryDirectory() as folder:
            quiet: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            runs = [
                subprocess.Popen([*train, *arguments], cwd=folder, **quiet) for _ in range(count)
            ]
            if [run.wait() for run in runs] != [code] * count:
                raise RuntimeError(f"train.py {' '.join(arguments)} did not exit with {code}.")

    table = {}
    for name, more in {"default run": [], "200,000 rows": ["data.rows=200000"]}.items():
        settings = [f"trainer.accelerator={args.device}", *more]
        alone, both = (seconds(partial(together, count, *settings), 3) for count in (1, 2))
        table[name] = {"alone": alone, "two_at_once": both, "ratio": both / alone}
    table["--help"] = {"alone": seconds(partial(together, 1, "--help"), 3)}
    table["unknown column"] = {"alone": seconds(partial(together, 1, "data.cluster=z", code=1), 3)}
    return pd.DataFrame(table).T
