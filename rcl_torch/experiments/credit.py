"""The credit experiment's data: a population generated from a table, and draws from it."""

import hashlib
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from rcl_torch.data.dataset import Dataset
from rcl_torch.errors import InputError
from rcl_torch.experiments.settings import Case, Settings
from rcl_torch.experiments.stand_in import stand_in
from rcl_torch.experiments.store import Arrays, Store
from rcl_torch.experiments.trials import Trial, seed_for
from rcl_torch.models.learner import Progress
from rcl_torch.tables.columns.encoding import Encoder
from rcl_torch.tables.design import Design
from rcl_torch.tables.prepare import prepare
from rcl_torch.tables.sample import Sample

POPULATION = 25
"""The generated population has the rows of this many replications."""

TITLES = {
    "stand_in": "a simulated stand-in for the paper's private loan data",
    "401k": "the 401(k) table",
    "table": "your table",
}


@dataclass(frozen=True)
class Original:
    """The table that is imitated. `name` is a key of `TITLES`."""

    name: str
    design: Design

    @classmethod
    def of(cls, settings: Settings, table: Dataset | None) -> Self:
        name = "stand_in" if table is None else "401k" if table.name == "401k" else "table"
        table = table or stand_in()
        design = prepare(table.frame, table.treatment, table.outcome, table.covariates)
        if not design.encoder.covariates:
            raise InputError("The credit experiment needs a covariate. Set data.covariates.")
        # The WGANs take ranks themselves, and the paper's models see each column once.
        encoder = Encoder([replace(coding, knots=[]) for coding in design.encoder.codings])
        sample = replace(design.sample, x=encoder.transform(table.frame, design.kept))
        design = replace(design, encoder=encoder, sample=sample)
        rarest = np.bincount(design.sample.treatment).min() / len(design.index)
        needed = int(np.ceil(5 / (rarest * settings.protocol.shares[2])))
        if settings.data["rows"] < needed:
            raise InputError(
                f"The smallest arm has {rarest:.1%} of the rows, too few for a test set. "
                f"Set experiment.rows={needed} or more."
            )
        return cls(name, design)

    @property
    def digest(self) -> str:
        """Changes with any value that the WGANs see."""
        sample = self.design.sample
        parts = (sample.x, sample.treatment, sample.outcome)
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()[:16]

    def population(self, settings: Settings, store: Store, progress: Progress | None) -> Trial:
        """Train the WGANs and generate rows, unless the store has them."""
        real = self.design.sample

        def generate() -> Arrays:
            from rcl_torch.experiments.synthetic import imitate  # imports torch

            rows, steps = POPULATION * settings.data["rows"], settings.data["steps"]
            seed = seed_for(settings.seed, 0, "wgan")
            s, expected = imitate(real, self.design.encoder.slices, rows, steps, seed, progress)
            return {"x": s.x, "treatment": s.treatment, "outcome": s.outcome, "truth": expected}

        made = store.arrays(None, "population", generate)
        sample = replace(real, x=made["x"], treatment=made["treatment"], outcome=made["outcome"])
        return Trial(sample, made["truth"], made["truth"].mean(axis=0))

    def compare(self, generated: Sample) -> pd.DataFrame:
        """Each variable's mean and SD by arm, in the source and among the generated rows."""
        design = self.design
        codings = design.encoder.codings
        offsets = [c.offset * (i == 0) for c in codings for i in range(len(c.features))]
        parts = []
        for arm, label in enumerate(design.arms):
            columns = {"variable": [*design.encoder.features, design.outcome], "arm": label}
            for kind, sample in (("source", design.sample), ("generated", generated)):
                values = np.column_stack([sample.x + np.array(offsets), sample.outcome])
                own = pd.DataFrame(values[sample.treatment == arm])
                columns |= {f"{kind}_mean": own.mean(), f"{kind}_sd": own.std()}
            parts.append(pd.DataFrame(columns))
        return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


def draw(population: Trial, settings: Settings, case: Case) -> Trial:
    """One replication's rows, drawn from the population without replacement."""
    rng = np.random.default_rng(seed_for(settings.seed, case.replication, "rows"))
    rows = rng.choice(len(population.potential), settings.data["rows"], replace=False)
    s = population.sample
    sample = replace(s, x=s.x[rows], treatment=s.treatment[rows], outcome=s.outcome[rows])
    return Trial(sample, population.potential[rows], population.arm_means)
