"""The data of each replication, with its truth kept apart from what the models see."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from rcl_torch.data.dataset import Dataset
from rcl_torch.data.simulation import population, simulation
from rcl_torch.data.sources import load_dataset
from rcl_torch.experiments.settings import Case, Settings
from rcl_torch.tables.sample import Sample


@dataclass(frozen=True)
class Trial:
    """A sample and its truth.

    Attributes:
        potential: Each row's potential outcomes, (N, n).
        arm_means: Those of the population that the test rows are drawn from, (n,).
    """

    sample: Sample
    potential: np.ndarray
    arm_means: np.ndarray


def seed_for(seed: int, replication: int, purpose: str) -> int:
    """A seed that does not depend on what else is run, or in which order."""
    entropy = [seed, replication, zlib.crc32(purpose.encode())]
    return int(np.random.SeedSequence(entropy).generate_state(1)[0]) >> 1


def built_in_trial(settings: Settings, case: Case) -> Trial:
    """A replication of the simulation, IHDP or Twins."""
    if not settings.protocol.varied:
        return _trial(load_dataset(settings.name, replication=case.replication), 2)
    options: dict[str, Any] = settings.data_at(case) | {"strength": 1.0}
    # A replication keeps its coefficients from point to point, so that the points compare closely.
    options["coefficient_seed"] = seed_for(settings.seed, case.replication, "coefficients")
    rows, seed = options.pop("rows"), seed_for(settings.seed, case.replication, "rows")
    data = simulation(rows, assignment=options.pop("assignment"), seed=seed, **options)
    return _trial(data, 3, population(**options).arm_means())


def _trial(data: Dataset, n_arms: int, arm_means: np.ndarray | None = None) -> Trial:
    # These tables are numbers throughout, and the paper uses every column as it stands.
    outcome, potential = data.frame[data.outcome].to_numpy(np.float64), np.asarray(data.potential)
    sample = Sample(
        np.ascontiguousarray(data.frame[data.covariates], dtype=np.float32),
        data.frame[data.treatment].to_numpy(np.int64, copy=True),
        outcome.copy(),
        n_arms,
        binary=bool(np.isin(outcome, (0, 1)).all()),
    )
    return Trial(sample, potential, potential.mean(axis=0) if arm_means is None else arm_means)
