"""Confounding that the models left in the covariates, or in the clusters. See docs/method.md."""

from collections.abc import Iterable, Iterator
from math import comb
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from rcl_torch.checks.evidence import Evidence
from rcl_torch.checks.findings import Finding, declare
from rcl_torch.checks.overlap import identified
from rcl_torch.checks.residuals import Rebalanced, Residuals, standardised
from rcl_torch.estimators.estimate import Estimate
from rcl_torch.estimators.predictions import Predictions
from rcl_torch.tables.columns.groups import groups_of, some_rows
from rcl_torch.tables.design import Design
from rcl_torch.tables.reading.cells import setting

LEVEL = 0.001
"""Each test's chance of an alarm under a true g, over all that it tries."""

SIZE = 0.5
"""The least shift that counts, in standard errors. A shift is often only a part of the bias."""

NOISELESS = 0.01
"""Where the model leaves less than this share of the outcome's variance, the residuals are mostly
its own error, which every test detects. A shift then counts only above this share of an SD."""

MOST_COLUMNS = 1000
"""Wider tables are tested one covariate at a time only: the other tests' cost is quadratic."""

PAIRS = 5
OTHERWISE = (
    "If it acts at a threshold, add a yes/no column for that. Check its values, and use "
    "model=auto if you have not."
)

Trial = tuple[Rebalanced, str, str]
"""Extra weights, what they balance, and the remedy."""

_LEFTOVER_CONFOUNDING = declare(
    "leftover_confounding",
    "alarm",
    meaning="Further balancing of one covariate, the clusters, a product of two covariates or all"
    " their means would move an effect.",
    remedy="List a column of codes in `categorical`, or add a column for the threshold or the "
    "product. Use the default model and estimator.",
)


def leftover_confounding(evidence: Evidence) -> Iterator[Finding]:
    """An alarm if balancing one covariate, a pair's product or all means would move an effect."""
    if evidence.spec in ("ipw", "ipw_normalised") or not identified(evidence):  # no outcome model
        return
    design = evidence.design
    search = _Tests(design, evidence.rows, evidence.predictions, evidence.parts[0])
    alarm = search.one_covariate()
    if len(design.encoder.codings) > 1 and search.narrow:
        alarm, joint = alarm or search.one_pair(), search.all_means()
        # Many weak confounders can set off the other tests too, which then blame a bystander.
        if joint and (not alarm or alarm.shift / joint.shift < 0.5):
            alarm = joint
    if alarm:
        yield _LEFTOVER_CONFOUNDING(alarm.text)


class _Alarm(NamedTuple):
    shift: float
    text: str


class _Tests:
    """Each test gives its alarm, or None."""

    def __init__(
        self, design: Design, rows: np.ndarray, predictions: Predictions, chosen: Estimate
    ) -> None:
        assert chosen.weights is not None
        picked, self.encoder, self.arms = some_rows(len(rows)), design.encoder, design.arms
        some = predictions.subset(picked)
        self.residuals = Residuals(some, chosen.weights.numpy()[picked], some.populations[0])
        self.x = design.sample.x[rows[picked]]
        self.errors = np.array([float(chosen.std_error(i, 0)) for i in range(1, len(self.arms))])
        if len(some.populations) > 1:  # this one is the first treated arm's alone
            self.errors[1:] = np.inf
        y, left = some.outcome.numpy()[some.seen_in.numpy() >= 0], self.residuals.value
        noiseless = left @ left < NOISELESS * np.square(y - y.mean()).sum()
        self.floor = NOISELESS * float(y.std()) if noiseless else 0.0
        self.narrow = self.x.shape[1] <= MOST_COLUMNS
        if self.narrow:
            self.z = standardised(self.x)
            self.linear = self.residuals.for_means(self.z)

    def one_covariate(self) -> _Alarm | None:
        codings = self.encoder.codings

        def tried() -> Iterator[Trial]:
            for coding, place in zip(codings, self.encoder.slices, strict=True):
                group = groups_of(coding, self.x[:, place], most_levels=len(self.x) // 4)
                labels = f"If its numbers are labels, set {setting('categorical', [coding.name])}. "
                yield (
                    self.residuals.for_groups(group),
                    f"Covariate {coding.name!r} is not fully adjusted for: comparing only rows "
                    "that are alike in it",
                    labels * (coding.kind == "number") + OTHERWISE,
                )
            if self.residuals.clusters is not None:
                yield (
                    self.residuals.for_groups(self.residuals.clusters),
                    "The clusters are not adjusted for: comparing only rows of one cluster",
                    "Add covariates that describe the clusters. Where the arms vary within "
                    "clusters, leave within_clusters on, which makes this comparison.",
                )

        return self._surest(tried(), len(codings) + 1)

    def one_pair(self) -> _Alarm | None:
        widths = [len(coding.features) for coding in self.encoder.codings]
        owner, z, names = np.repeat(np.arange(len(widths)), widths), self.z, self.encoder.features
        tried = (
            (
                self.residuals.for_means(standardised(z[:, [i]] * z[:, [j]])),
                f"The interaction of {names[i]!r} and {names[j]!r} is not fully adjusted for: "
                "balancing their product",
                "Add the product of the two, each less its mean, as a covariate.",
            )
            for i, j in self.residuals.interactions(z, owner, PAIRS)
        )
        return self._surest(tried, comb(len(owner), 2))

    def all_means(self) -> _Alarm | None:
        trial = (
            self.linear,
            "The covariates together are not fully adjusted for: balancing all their means at once",
            "The model may have passed over many weak confounders. Use estimator=rcl_balanced, "
            "which balances them all, with model=auto.",
        )
        return self._surest([trial], 1)

    def _surest(self, tried: Iterable[Trial], tests: int) -> _Alarm | None:
        """The alarm of the trial with the largest |z|, if that is significant among `tests`."""
        found = []
        for balance, *words in tried:
            # Under a poor g a chance imbalance moves an effect too; the interval allows for that.
            explained = max(balance.explained, self.linear.explained) if self.narrow else 1
            least = np.maximum(max(SIZE, 2 * explained**0.5) * self.errors, self.floor)
            found += [(shift, words) for shift in self.residuals.shifts(balance.extra, least)]
        if not found:
            return None
        shift, (cause, remedy) = max(found, key=lambda item: item[0].z)
        if shift.z <= -ndtri(LEVEL / (2 * tests * len(self.errors))):
            return None
        return _Alarm(
            shift.size,
            f"{cause} moves the effect of {self.arms[shift.arm]!r} against {self.arms[0]!r} by "
            f"about {shift.size:+,.3g}, and the interval does not allow for such a bias. {remedy}",
        )
