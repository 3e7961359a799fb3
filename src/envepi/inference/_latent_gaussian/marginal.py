"""The hyperparameters' marginal posterior (Rutten et al., equation 4), on a working model.

The exact Laplace marginal needs a pass over the rows at every evaluation. The working model holds
the likelihood's expansion fixed and so needs none. It carries a linear correction for how the
Hessian moves with the mode, which makes its value and gradient exact at the point it was built
for: a search that ends where it began has found the exact marginal's mode.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from envepi.core.families import Phi
from envepi.inference._latent_gaussian.conditional import Conditional
from envepi.inference._latent_gaussian.expansion import Expansion
from envepi.inference._latent_gaussian.joint import Joint
from envepi.inference._latent_gaussian.passes import Rows

_DELTA = 1e-4


@dataclass(frozen=True, eq=False)
class Marginal:
    """``tilt`` corrects for the mode's movement, and ``dispersion_tilt`` for the likelihood's.

    The odds of a structural zero move the mode too far for that, since more such zeros mean higher
    rates elsewhere. With ``rows``, the gradient follows the family's parameters exactly.
    """

    joint: Joint
    at: Expansion
    tilt: np.ndarray
    dispersion_tilt: Phi = 0.0
    rows: Rows | None = None

    def corrected(self, rows: Rows, conditional: Conditional) -> "Marginal":
        """With the corrections that make the gradient exact at the conditional's weights."""
        tilt, variances = rows.skew(self.at, conditional.covariance_blocks())
        if not self.joint.free_phi:
            return replace(self, tilt=tilt)
        # What scaling the whole expansion misses of the dispersion's effect on each row.
        family = self.joint.family
        eta = self.at.eta
        shift = None if family.inflated else rows.times(conditional.solve(tilt))

        def missed(dispersion: Phi) -> float:
            by_curvature = -0.5 * variances @ family.curvature(eta, dispersion)[0]
            if shift is None:
                return by_curvature
            return by_curvature + shift @ family.value_and_score(eta, dispersion)[1]

        phi = self.at.dispersion
        slope = self._slope(missed, phi) - self._slope(self._scale, phi) * missed(phi)
        return replace(
            self, tilt=tilt, dispersion_tilt=slope, rows=rows if family.inflated else None
        )

    def _slope(self, function: Callable[[Phi], float], phi: Phi) -> Phi:
        """The derivative by the log of each of the family's free parameters."""
        slopes = np.zeros(np.shape(phi))
        for k in self.joint.free_phi:
            step = np.zeros(np.shape(phi))
            step.flat[k] = _DELTA
            rise = function(phi * np.exp(step)) - function(phi * np.exp(-step))
            slopes.flat[k] = rise / (2 * _DELTA)
        return slopes

    @cached_property
    def _information(self) -> float:
        return self.joint.family.curvature(self.at.eta, self.at.dispersion)[0].sum()

    def _scale(self, dispersion: Phi) -> float:
        """How the rows' total information changes with the dispersion."""
        if np.array_equal(dispersion, self.at.dispersion):
            return 1.0
        return self.joint.family.curvature(self.at.eta, dispersion)[0].sum() / self._information

    def _expansion(self, phi: Phi, scale: float) -> Expansion:
        """The expansion that, once scaled, stands for the likelihood at ``phi``."""
        if self.rows is None or np.array_equal(phi, self.at.dispersion):
            return self.at
        score = self.joint.family.value_and_score(self.at.eta, phi)[1]
        return replace(self.at, gradient=self.rows.transposed(score) / scale)

    def conditional(self, u: np.ndarray, tilted: bool = False) -> Conditional:
        """The latent vector's normal at ``u``: about its mode or, if ``tilted``, about its mean."""
        weights = self.joint.hypers.at(u).weights
        phi = weights[self.joint.phi_place]
        scale = self._scale(phi)
        at = self._expansion(phi, scale)
        if tilted:
            at = replace(at, gradient=at.gradient + self.tilt / scale)
        return Conditional(self.joint, at, weights, scale)

    def value(self, u: np.ndarray) -> float:
        """The log density of ``u``, up to a constant."""
        return self.evaluate(u, slope=False)[0]

    def evaluate(self, u: np.ndarray, slope: bool = True) -> tuple[float, np.ndarray]:
        """The log density and its gradient; minus infinity where the algebra overflows."""
        try:
            with np.errstate(all="ignore"):
                value, gradient = self._evaluate(u, slope)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros_like(u)
        finite = np.isfinite(value) and np.isfinite(gradient).all()
        return (value, gradient) if finite else (-np.inf, np.zeros_like(u))

    def _evaluate(self, u: np.ndarray, slope: bool) -> tuple[float, np.ndarray]:
        joint = self.joint
        point = joint.hypers.at(u)
        weights = point.weights
        phi = weights[joint.phi_place]
        scale = self._scale(phi)
        at = self._expansion(phi, scale)
        normal = Conditional(joint, at, weights, scale)
        step = normal.step
        deviation = normal.mean - joint.prior_mean
        pull = at.times(step)
        rise = (at.gradient - 0.5 * pull) @ step
        squares = joint.prior_forms(deviation, deviation)
        determinant, by_log_weight = joint.prior_log_determinant(weights, slope)
        value = at.value
        if not np.array_equal(phi, at.dispersion):
            value = joint.family.value_and_score(at.eta, phi)[0]
        value += scale * rise + 0.5 * (determinant - weights @ squares - normal.log_determinant)
        value += self.tilt @ step + np.sum(self.dispersion_tilt * np.log(phi / at.dispersion))
        if not slope:
            return value + point.log_prior, u

        traces = normal.traces()
        shift = normal.solve(self.tilt)
        forms = squares + traces + 2 * joint.prior_forms(shift, deviation)
        by_log_weight = 0.5 * (by_log_weight - weights * forms)
        if joint.free_phi:
            constraints = 0 if joint.constraints is None else joint.constraints.shape[0]
            effective = joint.size - constraints - weights @ traces
            by_scale = rise - 0.5 * effective / scale + shift @ (at.gradient - pull)
            by_phi = joint.family.dispersion_slope(at.eta, phi) + self.dispersion_tilt
            if self.rows is not None:
                # The scale multiplies a gradient that was divided by it, so only the score counts.
                moved = self.rows.times(step + shift)
                score = joint.family.value_and_score
                by_phi += self._slope(lambda phi: moved @ score(at.eta, phi)[1], phi)
                by_scale -= (step + shift) @ at.gradient
            by_log_weight[joint.phi_place] = by_phi + by_scale * self._slope(self._scale, phi)
        return value + point.log_prior, point.prior_slope + by_log_weight @ point.jacobian
