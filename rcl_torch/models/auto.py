"""`model=auto`: the list of parts that the default blends."""

from typing import Any

from rcl_torch.models.blend import Blend, Named
from rcl_torch.models.classical.logistic import Logistic
from rcl_torch.models.classical.trees import OutcomeTrees, PropensityTrees
from rcl_torch.models.networks.recipe import IN_BLEND, Recipe
from rcl_torch.models.parts import OUTCOME, PROPENSITY, TARGETS
from rcl_torch.models.process.fit import GaussianProcess
from rcl_torch.models.process.index import SingleIndex
from rcl_torch.models.training.part import NetworkPart


def default_parts(recipe: Recipe = IN_BLEND) -> tuple[Named, ...]:
    """The parts of `model=auto`. Saved studies name them, so a part's name stays."""
    return (
        # The network needs more evidence: its errors are more often of the kind that biases.
        Named("network", NetworkPart(recipe), TARGETS, prior_sd=0.07),
        Named("linear", Logistic(), (PROPENSITY,)),
        Named("trees", PropensityTrees(), (PROPENSITY,)),
        Named("kernel", GaussianProcess(), (OUTCOME,)),
        # In a shorter table, what the kernel's features miss is small beside an effect's noise.
        Named("trees", OutcomeTrees(), (OUTCOME,), base="kernel", least_rows=10_000),
        Named("index", SingleIndex(), (OUTCOME,)),
    )


def named_blend(name: str, **options: Any) -> Blend:
    """The default blend. The `options` are those of its Dragonnet."""
    return Blend(default_parts(IN_BLEND.but(**options)))
