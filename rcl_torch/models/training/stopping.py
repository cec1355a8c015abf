"""Each member's own record on its validation rows: when to slow down, and when to stop."""

import numpy as np

from rcl_torch.models.networks.losses import check_converging
from rcl_torch.models.networks.recipe import Recipe


class Stopping:
    """Follows the validation losses of g and π, column 0 and 1 of each array (M, 2).

    A check is progress when a part that is being learnt beats its mark by `tolerance` of it.
    Where the last weights are kept, the two parts are judged by their weighted sum plus the penalty
    on the weights, which is the loss that training minimises.
    """

    def __init__(self, members: int, recipe: Recipe, tolerance: float, unit: float = 1.0) -> None:
        """`unit` is the loss of predicting 0, where the outcome is not standardised."""
        self.recipe, self.tolerance, self.unit = recipe, tolerance, unit
        self.best = np.full((members, 2), np.inf)
        self.mark = self.best.copy()
        self.idle = np.zeros(members, dtype=int)
        self.rate = np.ones(members)
        self.history: list[dict[str, float]] = []

    def update(
        self,
        members: np.ndarray,
        step: int,
        losses: np.ndarray,
        train_loss: np.ndarray,
        penalty: np.ndarray | float = 0.0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Record a check. Returns which parts to keep now, (M, 2), and who goes on, (M,)."""
        recipe = self.recipe
        relative = np.where(np.isfinite(losses).all(1), train_loss / self.unit, np.nan)
        check_converging(relative, step, recipe)
        names = ("member", "step", "train_loss", "outcome_loss", "propensity_loss")
        for member, train, own in zip(members, train_loss, losses.tolist(), strict=True):
            values = (int(member), step, float(train), *own)
            self.history.append(dict(zip(names, values, strict=True)))

        keep = (losses < self.best[members]) | (recipe.keep == "last")
        self.best[members] = np.minimum(losses, self.best[members])
        weights = np.array([recipe.outcome_weight, recipe.propensity_weight])
        judged = (losses @ weights + penalty)[:, None] if recipe.keep == "last" else losses
        progress = (judged < self.mark[members] * (1 - self.tolerance)) & (weights > 0)
        self.mark[members] = np.where(progress, judged, self.mark[members])
        idle = self.idle[members] = np.where(progress.any(1), 0, self.idle[members] + 1)
        if recipe.plateau:
            self.rate[members] /= np.where((idle > 0) & (idle % recipe.plateau == 0), 2, 1)
        return keep, idle < recipe.patience
