"""Studies confounded through real images and real text; treatment and outcome are simulated.

A design gives the inputs and the confounder u, of variance 1. Unless it says otherwise, the chance
of treatment is sigmoid(u) and the outcome is u + effect + unit noise, so that the unadjusted error
is about 0.85 for an effect of 1. The defaults were chosen on `TUNING`, and never on `HELD_OUT`.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, softmax

from benchmarks.sources import Source, images, standard, texts

ROWS = 2000


class Drawn(NamedTuple):
    """A study, and the true effect of each arm against arm 0 among its rows."""

    inputs: Any
    treatment: np.ndarray
    outcome: np.ndarray
    truth: np.ndarray


@dataclass(frozen=True)
class Design:
    """How treatment and outcome follow from the confounder u of a `source`.

    Attributes:
        uneven: A quarter are treated and the effect is 1 + u, so the overlap's effect is no ATE.
        variation: Otherwise the effect is 1 + variation · u.
        selection, prognosis: The slopes in u of the treatment's logit and of the outcome.
        arms: Further arms have a steeper logit and a larger effect.
        binary: The outcome is yes/no, with the usual outcome's mean, less 0.5, as its logit.
    """

    source: Source
    uneven: bool = False
    variation: float = 0.0
    selection: float = 1.0
    prognosis: float = 1.0
    arms: int = 2
    binary: bool = False
    rows: int = ROWS

    def draw(self, index: int, rows: int | None = None) -> Drawn:
        """Draw number `index`."""
        rng = np.random.default_rng([31, index])
        inputs, u = self.source(rng, rows or self.rows)
        u, step = standard(u)[:, None], np.arange(self.arms)
        chance = softmax((self.selection * u - 1.2 * self.uneven) * step / step[-1], 1)
        arm = (rng.random(u.shape) < 1 - chance.cumsum(1)[:, :-1]).sum(1)
        means = self.prognosis * u + step * (1 + (1 if self.uneven else self.variation) * u)
        means = expit(means - 0.5) if self.binary else means
        own = means[np.arange(len(u)), arm]
        y = 1.0 * (rng.random(len(u)) < own) if self.binary else own + rng.standard_normal(len(u))
        return Drawn(inputs, arm, y, means.mean(0)[1:] - means.mean(0)[0])


_uneven = partial(Design, uneven=True)
TUNING = {
    "digits": Design(images.digits, variation=0.3),
    "loops": Design(images.loops),
    "topic": Design(texts.topic),
    "style": Design(texts.style),
    "digits_uneven": _uneven(images.digits),
    "topic_uneven": _uneven(texts.topic),
    "rare_words": Design(texts.rare_words),
    "turned": Design(images.turned),
    "slant": Design(images.slant, variation=0.3),
    "primes_uneven": _uneven(images.primes),
    "photos": Design(images.photos),
    "cluttered": Design(images.cluttered),
    "loops_three_arms": Design(images.loops, selection=1.5, arms=3),
    "field": Design(texts.field),
    "hedging_binary": Design(texts.hedging, prognosis=1.5, binary=True),
    "many_words": Design(texts.many_words),
    "stacked": Design(images.stacked, variation=0.3),
    "noisy_uneven": _uneven(images.noisy),
    "altitude": Design(images.altitude),
    "adrift": Design(images.adrift),
    "subtopics": Design(texts.subtopics, variation=0.3),
    "empirical_binary": Design(texts.empirical, prognosis=1.5, binary=True),
    "sentences_three_arms": Design(texts.sentences, selection=1.5, arms=3),
    "opening": Design(texts.opening),
    "lexicon": Design(texts.lexicon, variation=0.3),
}
EASY = {
    "spots": Design(images.spots, selection=1.15, prognosis=-1.7, rows=1000),
    "digits_random": Design(images.digits, selection=0),
    "topic_random": Design(texts.topic, selection=0),
}
"""Where a network reads the confounder well, or there is none: intervals should stay short."""
HELD_OUT = {
    "thick": Design(images.thick, variation=0.3),
    "graded_uneven": _uneven(images.graded),
    "pasted": Design(images.pasted),
    "matching": Design(images.matching),
    "themes": Design(texts.themes, variation=0.3),
    "money_three_arms": Design(texts.money, selection=1.5, arms=3),
    "passive_binary": Design(texts.passive, prognosis=1.5, binary=True),
    "titles": Design(texts.titles),
}
DESIGNS = TUNING | EASY | HELD_OUT
