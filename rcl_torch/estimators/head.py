"""Robust Causal Learning as a layer."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from rcl_torch.errors import InputError, RCLWarning
from rcl_torch.estimators import polynomial
from rcl_torch.estimators.balancing import Balance
from rcl_torch.estimators.base import Estimator, from_scores
from rcl_torch.estimators.dual import inverse, negligible
from rcl_torch.estimators.estimands import Population
from rcl_torch.estimators.estimate import Estimate
from rcl_torch.estimators.kernel import Views, named_views
from rcl_torch.estimators.objective import STRENGTH, EffectLoss, as_views
from rcl_torch.estimators.resampling import resampled_weights
from rcl_torch.estimators.rows import Rows, can_read, make_rows
from rcl_torch.estimators.spec import RCLSpec
from rcl_torch.estimators.strata import Pooled, make_strata

WEAK_MOMENT = 0.25
"""An odd m_r below this share of mean(|ν|^r) inflates the weights enough to warn about."""


class RCLHead(Estimator):
    """Turns predictions into arm means and their covariance, without dividing by a propensity.

    For each arm, with I marking its N_i rows, ν = I − π, ξ = Y − g and m_q = mean(ν^q):

        A = ν^r / m_r + Σ_{q=1}^{k−1} b_q (ν^q − m_q)
        W = I · (A + Σ_{I=0} A / N_i)
        θ = mean(g + W ξ)

    The layer has no parameters, and is differentiable in all its real inputs. An interval is
    valid only for predictions of rows that the model was not trained on.

    Args:
        r: The power of ν, at least 2. An odd r is unstable where propensities centre on ½.
        k: The order of orthogonality, from 1 to r.
        resamples: None takes the counterfactual term at its exact expectation; R takes it from
            R draws for each row, as the paper does.
        strata: Take the moments inside this many propensity strata; "auto" is about N^⅓.
            One stratum, the paper's estimator, needs a good outcome model. More strata remove
            the bias of a poor one, at some cost in variance.
        variant: "published" is the authors' code, which for k > 1 is not the theorem's estimator.
        seed: Fixes the draws of `resamples`. None draws from torch's global generator.
        validate: Check values as well as shapes. That costs a device synchronisation.
            Inside `torch.compile`, bad values give NaN in place of an error.
        balance: Change W just enough to nearly balance the propensity's trend and any
            `covariates` of the call, and let the covariance allow for the imbalance that remains.
            Those count as constants in a gradient; `features` do not.
        estimand: "ate", "att", "atc" or "overlap": whom the effect is averaged over.
        trim: Keep only the rows whose propensities all reach this.

    >>> g = torch.tensor([[0.0, 1.0]] * 4)
    >>> pi, t = torch.tensor([0.2, 0.8, 0.2, 0.8]), torch.tensor([0, 1, 0, 1])
    >>> RCLHead()(g, pi, t, torch.tensor([0.0, 2.0, 1.0, 4.0])).ate(1, 0)
    tensor(2.5000, dtype=torch.float64)
    """

    def __init__(
        self,
        r: int = 2,
        k: int = 1,
        resamples: int | None = None,
        strata: int | str = 1,
        variant: str = "theorem",
        *,
        seed: int | None = None,
        validate: bool = True,
        balance: bool = False,
        estimand: str = "ate",
        trim: float | None = None,
    ) -> None:
        super().__init__(validate, estimand, trim)
        self.spec = RCLSpec(r, k, resamples, strata, variant, balance)
        self.seed = seed

    @property
    def choice(self) -> RCLSpec:
        return self.spec

    def extra_repr(self) -> str:
        return ", ".join(f"{key}={value!r}" for key, value in vars(self.spec).items())

    @torch.no_grad()
    def objective(
        self,
        treatment: Tensor,
        outcome: Tensor,
        features: Views | Sequence[str],
        *,
        outcome_pred: Tensor | None = None,
        propensity: Tensor | None = None,
        weights: Tensor | None = None,
        clusters: Tensor | None = None,
        strength: float = STRENGTH,
    ) -> EffectLoss:
        """A loss that pulls a network's own effect to the balanced estimate from its training rows.

        Make it once, before training, and add `objective(g)` to each batch's loss.

        Args:
            treatment, outcome: Of all the training rows, (N,), the outcome in the network's units.
            features: What the network reads: a table (N, p), best standardised; images (N,
                channels, height, width); a list of strings; or views, as `forward` takes them.
            outcome_pred, propensity: Out-of-fold predictions of those rows, if there are any.
                The overlap estimand and trimming need the propensity.
            weights, clusters: As `forward` takes them.
            strength: The loss's factor.

        Returns:
            A module that maps a batch's predictions, (B, n), to a loss.

        >>> x = torch.linspace(-1, 1, 40)[:, None]
        >>> t = torch.arange(40) % 2
        >>> objective = RCLHead().objective(t, x[:, 0] + 2 * t, x)
        >>> [round(float(objective(torch.tensor([[0.0, own]] * 8))), 1) for own in (2, 1)]
        [0.0, 4.0]
        """
        if not all(isinstance(v, Tensor) and v.ndim == 1 and len(v) for v in (treatment, outcome)):
            raise InputError("treatment and outcome must be tensors with one value for each row.")
        if propensity is None and (self.estimand.trim or self.estimand.name == "overlap"):
            raise InputError(
                f"The {self.estimand.effect} depends on the propensity. Pass propensity=."
            )
        member = torch.nn.functional.one_hot(treatment.long().clamp(min=0)).float()
        views = named_views(as_views(features))
        found = self(
            torch.zeros_like(member) if outcome_pred is None else outcome_pred,
            member.mean(0).expand_as(member) if propensity is None else propensity,
            treatment,
            outcome,
            weights=weights,
            clusters=clusters,
            features={
                k: v.to(outcome.device) if torch.is_tensor(v) else v for k, v in views.items()
            },
        )
        return EffectLoss(replace(found, path=None), self.estimand, strength)

    def penalty(
        self,
        outcome_pred: Tensor,
        propensity: Tensor,
        treatment: Tensor,
        outcome: Tensor,
        *,
        weights: Tensor | None = None,
        covariates: Tensor | None = None,
        features: Views | None = None,
    ) -> Tensor:
        """Σ_arms mean(W ξ)², the squared RCL correction of a batch, as a loss of shape (...).

        W is the one that `forward` uses, with the head's balancing, estimand and trimming. A
        squared error already asks for nearly the same; `objective` asks for more.

        π is detached, so that a network cannot lower the loss by bending the propensity. An arm
        without rows adds 0. The counterfactual term is the exact one. The loss is in the
        outcome's squared units, like a mean squared error, and in float32 at least.
        """
        if isinstance(propensity, Tensor):
            propensity = propensity.detach()
        rows = make_rows(outcome_pred, propensity, treatment, outcome, weights, self.validate)
        balance = self._balance(rows, None, covariates, features, None)
        populations = self.estimand.populations(rows.propensity, rows.member, False)
        each = [
            rows.mean(self._weights(rows, among, balance), rows.residual).square().sum((-2, -1))
            for among in populations
        ]
        return torch.stack(each).mean(0).to(torch.promote_types(outcome_pred.dtype, torch.float32))

    def _weights(self, rows: Rows, among: Population, balance: Balance | None) -> Tensor:
        """W in the arms' own rows, (..., n, N), with the exact counterfactual term."""
        tilt = (
            None if among.tilt is None else among.tilt * inverse(rows.mean(among.tilt))[..., :1, :]
        )
        tilted = rows if tilt is None else replace(rows, weight=rows.weighted(tilt))
        strata, nu = make_strata(tilted, self.spec.strata), rows.member - rows.propensity
        terms = product([None, rows.member], polynomial.powers(nu, self.spec.r))
        a, spill = self._weight_parts([strata.mean(*term) for term in terms], strata, nu)
        weights = a + spill if tilt is None else (a + spill) * tilt
        if among.own is not None and among.h is not None:
            plain = torch.arange(nu.shape[-2], device=nu.device).unsqueeze(-1) == among.own
            weights = torch.where(plain, among.h * inverse(rows.mean(among.h))[..., :1, :], weights)
        if balance is None:
            return weights
        means = rows.mean(rows.member, among.kept).squeeze(-1)
        means = means.masked_fill(means == 0, torch.nan)  # without an arm, W stays as it is
        start = Estimate(means, means.diag_embed(), (weights * rows.member).mT)
        found = balance.applied(start, rows, among, None).weights
        assert found is not None
        return found.mT

    def _estimate(self, rows: Rows, clusters: Tensor | None) -> Estimate:
        spec, strata = self.spec, make_strata(rows, self.spec.strata)
        nu, residual = rows.member - rows.propensity, rows.residual
        terms = polynomial.features(rows.prediction, rows.member, residual, nu, spec.r)
        means = [strata.mean(*term) for term in terms]
        del terms
        if spec.r % 2 and self.validate and can_read(nu):
            _check_odd_moment(means[spec.r], strata.mean(nu.abs() ** spec.r), spec.r)

        # The delta method: a row's score is θ + ∇θ · (its features − their means).
        theta, gradient = polynomial.arm_mean(means, spec)
        offset = theta - (gradient * torch.stack(means)).sum(0)
        plain, own, on_residual = polynomial.by_carrier(gradient.unbind(), spec.r)

        def change(slopes: Sequence[Tensor]) -> Tensor:
            return polynomial.evaluate(map(strata.spread, reversed(slopes)), nu)

        scores = change([plain[0] + offset, *plain[1:]]).add_(rows.prediction)
        scores.addcmul_(change(own), rows.member)
        weights = change(on_residual).mul_(rows.member)  # θ's slope in a residual is its weight
        scores.addcmul_(weights, residual)
        if spec.resamples is None:
            del residual
            return from_scores(rows, scores, weights, clusters)
        a, _ = self._weight_parts(means, strata, nu)
        weights, through_a, variance = resampled_weights(rows, strata, a, spec.resamples, self.seed)
        exact = from_scores(rows, scores, weights, clusters)
        return replace(
            exact,
            means=rows.mean(rows.prediction + weights * residual).squeeze(-1) + through_a,
            covariance=exact.covariance + variance.diag_embed(),
        )

    def _tilted(self, rows: Rows, h: Tensor, tilt: Tensor) -> tuple[Tensor, Tensor]:
        """RCL on rows weighted by the tilt, with h in the tilt's place in the mean of g."""
        tilt = tilt / rows.mean(tilt)[..., :1, :]
        found = self._estimate(replace(rows, weight=rows.weighted(tilt)), None)
        assert found.weights is not None and found.influence is not None
        share = rows.weighted(torch.ones_like(tilt)) / rows.total
        scores = found.influence.mT * inverse(share) + tilt * found.means.unsqueeze(-1)
        correction = found.means.unsqueeze(-1) - rows.mean(tilt, rows.prediction)
        return found.weights.mT * tilt, scores + (h - tilt) * (rows.prediction + correction)

    def _weight_parts(
        self, means: Sequence[Tensor], strata: Pooled, nu: Tensor
    ) -> tuple[Tensor, Tensor]:
        """For each row, A and Σ_{I=0} A / N_i."""
        m, own = polynomial.by_carrier(means, self.spec.r)[:2]
        a, spill = polynomial.weight_polynomial(m, own, self.spec)
        zero = torch.zeros_like(spill)
        descending = (strata.spread(a.get(q, zero)) for q in range(self.spec.r, -1, -1))
        return polynomial.evaluate(descending, nu), strata.spread(spill)


def _check_odd_moment(moment: Tensor, magnitude: Tensor, r: int) -> None:
    shares = (moment.abs() * inverse(magnitude)).masked_fill(negligible(magnitude), 1).detach()
    share, worst = shares.flatten().min(0)
    if share >= WEAK_MOMENT:
        return
    arm = int(worst) // shares.shape[-1] % shares.shape[-2]
    message = (
        f"RCL with r={r} divides by m_{r} = {moment.detach().flatten()[worst]:.2g} for arm {arm}, "
        f"which is {share:.1%} of mean(|ν|^{r}): an odd moment cancels where propensities centre "
        "on ½. The weights are inflated and the interval is unreliable. Use an even r, such as 2."
    )
    if share < 1e-6:
        raise InputError(message)
    warnings.warn(message, RCLWarning, stacklevel=2)
