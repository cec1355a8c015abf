"""Coverage when the confounder is in an image.

Each unit has a 12 × 12 scan with a spot somewhere in it. A larger spot makes treatment likelier and
the outcome worse. A small convolutional encoder is trained from scratch in every fold.
"""

import warnings
from argparse import Namespace
from pathlib import Path
from time import process_time

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from benchmarks.records import Records
from rcl_torch import Dragonnet, RCLWarning, estimate_ate

EFFECT = 2.0
ESTIMATORS = ("unadjusted", "dml", "rcl_2_1", "rcl_stratified", "rcl_balanced")


def scans(rows: int, draw: int) -> tuple[Tensor, np.ndarray, np.ndarray]:
    """Images, treatments and outcomes."""
    rng = np.random.default_rng(draw)
    size, pixels = rng.random(rows), np.arange(12.0)
    down, across = rng.uniform(3, 8, (2, rows, 1, 1))
    distance = (pixels[:, None] - down) ** 2 + (pixels - across) ** 2
    spot = np.exp(-distance / (2 * (0.8 + 1.7 * size[:, None, None]) ** 2))
    images = torch.tensor(spot + 0.1 * rng.normal(size=spot.shape)).float().unsqueeze(1)
    treatment = (rng.random(rows) < 1 / (1 + np.exp(-4 * (size - 0.5)))).astype(int)
    return images, treatment, EFFECT * treatment - 6 * (size - 0.5) + rng.normal(size=rows)


def network(n_arms: int) -> Dragonnet:
    """An encoder of 664 weights under Dragonnet's heads."""
    encoder = nn.Sequential(
        nn.Conv2d(1, 8, 3, stride=2, padding=1),
        nn.ReLU(),
        nn.Conv2d(8, 8, 3, stride=2, padding=1),
        nn.ReLU(),
        nn.AdaptiveAvgPool2d(1),
    )
    return Dragonnet(n_arms=n_arms, trunk=encoder, features=8)


def coverage(draws: int, rows: int, folder: Path, device: str = "cpu") -> pd.DataFrame:
    """Each estimator's bias, error and coverage. Draws that `folder` holds are not run again."""
    records, setting = Records(folder / "images.jsonl"), {"rows": rows, "device": device}
    model = {"network": network, "learning_rate": 0.01, "batch_size": 64}
    for draw in range(draws):
        if records.has(key := {"draw": draw, **setting}):
            continue
        start = process_time()
        with warnings.catch_warnings(action="ignore", category=RCLWarning):
            study = estimate_ate(
                *scans(rows, draw),
                model=model,
                estimator="rcl_2_1",
                folds=3,
                seed=draw,
                trainer={"accelerator": device},
            )
        columns = ["estimate", "ci_low", "ci_high"]
        effects = {name: study.comparison[name].loc[0, columns].tolist() for name in ESTIMATORS}
        records.add(key | effects | {"seconds": process_time() - start})
    found, table = records.table(**setting).query(f"draw < {draws}"), {}
    for name in ESTIMATORS:
        estimate, low, high = np.array(found[name].tolist()).T
        table[name] = {
            "bias": estimate.mean() - EFFECT,
            "rmse": np.sqrt(np.square(estimate - EFFECT).mean()),
            "width": (high - low).mean(),
            "coverage": ((low < EFFECT) & (high > EFFECT)).mean(),
        }
    return pd.DataFrame(table).T


def images(args: Namespace) -> pd.DataFrame:
    """The coverage over `args.draws` samples of 1,000 scans."""
    torch.set_num_threads(args.threads)
    return coverage(args.draws, 1000, args.folder, args.device)
