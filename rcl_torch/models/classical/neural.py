"""Networks as one half of a pair: one for each arm's outcome, or one for the propensity."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rcl_torch.models.folds import require_every_arm
from rcl_torch.models.learner import Fitted, Progress, stage
from rcl_torch.models.networks.recipe import Recipe
from rcl_torch.models.runtime import Runtime
from rcl_torch.tables.sample import Sample, Split


@dataclass(frozen=True)
class ChosenNetworks:
    """`chosen[i][member]` is the fit whose `output`, 0 for g or 1 for π, gives the i-th columns."""

    chosen: list[list[Fitted]]
    output: int

    @property
    def history(self) -> list[dict[str, float]]:
        """The curves of the first network: the control's outcome, or the propensity."""
        return [r for m, fit in enumerate(self.chosen[0]) for r in fit.curves() if r["member"] == m]

    def predict(self, x: np.ndarray, member: int) -> np.ndarray:
        return np.hstack([fits[member].predict(x, member)[self.output] for fits in self.chosen])


@dataclass(frozen=True)
class NeuralModel:
    """Trains each recipe for `target` alone; a member keeps the best on its validation rows."""

    target: str
    recipes: tuple[Recipe, ...]

    def fit(
        self,
        sample: Sample,
        splits: Sequence[Split],
        seed: int,
        runtime: Runtime,
        progress: Progress | None = None,
    ) -> ChosenNetworks:
        # Imported late, as the other halves need no torch.
        from rcl_torch.models.training.learner import NetworkLearner

        for split in splits:
            require_every_arm(sample, split.train)
        if self.target == "propensity":
            recipes = [recipe.but(outcome_weight=0, head=()) for recipe in self.recipes]
            problems = [(sample, splits)]
        else:
            recipes = [r.but(propensity_weight=0, propensity_layers=()) for r in self.recipes]
            alone = replace(sample, treatment=np.zeros_like(sample.treatment), n_arms=1)
            arms = range(sample.n_arms)
            problems = [(alone, [_within(sample, s, arm) for s in splits]) for arm in arms]
        chosen: list[list[Fitted]] = []
        for index, (data, own) in enumerate(problems):
            share = stage(progress, index, len(problems))
            fits = [
                NetworkLearner(recipe).fit(data, own, seed, runtime, stage(share, i, len(recipes)))
                for i, recipe in enumerate(recipes)
            ]
            losses = (partial(self._loss, data, s.validation, m) for m, s in enumerate(own))
            chosen.append([min(fits, key=loss) if len(fits) > 1 else fits[0] for loss in losses])
        return ChosenNetworks(chosen, output=int(self.target == "propensity"))

    def _loss(self, sample: Sample, rows: np.ndarray, member: int, fit: Fitted) -> float:
        outcome, propensity = fit.predict(sample.x[rows], member)
        if self.target == "outcome":
            errors = outcome - sample.outcome[rows, None]
        else:
            errors = propensity - np.eye(sample.n_arms)[sample.treatment[rows]]
        weights = 1 if sample.weights is None else sample.weights[rows]
        return float((weights * (errors**2).sum(axis=1)).sum())


def _within(sample: Sample, split: Split, arm: int) -> Split:
    """The arm's own rows. An arm too small to have validation rows stops on its training rows."""
    own = sample.treatment == arm
    if sample.weights is not None:
        own &= sample.weights > 0
    train, validation = split.train[own[split.train]], split.validation[own[split.validation]]
    return Split(train, validation if len(validation) else train, split.test)
