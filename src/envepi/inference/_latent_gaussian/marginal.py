"""The hyperparameters' marginal posterior (Rutten et al., equation 4), on a working model.

The exact Laplace marginal needs a pass over the rows at every evaluation. The working model holds
the likelihood's expansion fixed and so needs none. It carries a linear correction for how the
Hessian moves with the mode, which makes its value and gradient exact at the point it was built
for: a search that ends where it began has found the exact marginal's mode.
"""

from dataclasses import dataclass, replace

import numpy as np

from envepi.inference._latent_gaussian.conditional import Conditional
from envepi.inference._latent_gaussian.expansion import Expansion, Rows
from envepi.inference._latent_gaussian.joint import Joint

_DELTA = 1e-4


@dataclass(frozen=True, eq=False)
class Marginal:
    """``tilt`` corrects for the mode's movement, and ``dispersion_tilt`` for the likelihood's."""

    joint: Joint
    at: Expansion
    tilt: np.ndarray
    dispersion_tilt: float = 0.0

    def corrected(self, rows: Rows, conditional: Conditional) -> "Marginal":
        """With the corrections that make the gradient exact at the conditional's weights."""
        tilt, variances = rows.skew(self.at, *conditional.covariance_blocks())
        if not self.joint.dispersion_is_free:
            return replace(self, tilt=tilt)
        # What scaling the whole expansion misses of the dispersion's effect on each row.
        family = self.joint.family
        eta = self.at.eta
        shift = rows.times(conditional.solve(tilt))

        def missed(dispersion: float) -> float:
            score = family.value_and_score(eta, dispersion)[1]
            second = family.curvature(eta, dispersion)[0]
            return shift @ score - 0.5 * variances @ second

        phi = self.at.dispersion
        exact = (missed(phi * np.exp(_DELTA)) - missed(phi * np.exp(-_DELTA))) / (2 * _DELTA)
        return replace(
            self, tilt=tilt, dispersion_tilt=exact - self._scale_slope(phi) * missed(phi)
        )

    def _scale(self, dispersion: float) -> float:
        """How the rows' total information changes with the dispersion."""
        if dispersion == self.at.dispersion:
            return 1.0
        curvature = self.joint.family.curvature
        eta = self.at.eta
        return curvature(eta, dispersion)[0].sum() / curvature(eta, self.at.dispersion)[0].sum()

    def _scale_slope(self, dispersion: float) -> float:
        up, down = (self._scale(dispersion * np.exp(step)) for step in (_DELTA, -_DELTA))
        return (up - down) / (2 * _DELTA)

    def conditional(self, u: np.ndarray) -> Conditional:
        weights = self.joint.hypers.at(u).weights
        return Conditional(self.joint, self.at, weights, self._scale(weights[-1]))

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
        at = self.at
        point = joint.hypers.at(u)
        weights = point.weights
        phi = point.weights[-1]
        scale = self._scale(phi)
        normal = Conditional(joint, at, weights, scale)
        step = normal.step
        deviation = normal.mean - joint.prior_mean
        pull = at.times(step)
        rise = (at.gradient - 0.5 * pull) @ step
        squares = joint.prior_forms(deviation, deviation)
        determinant, by_log_weight = joint.prior_log_determinant(weights, slope)
        value = at.value if phi == at.dispersion else joint.family.value_and_score(at.eta, phi)[0]
        value += scale * rise + 0.5 * (determinant - weights @ squares - normal.log_determinant)
        value += self.tilt @ step + self.dispersion_tilt * np.log(phi / at.dispersion)
        if not slope:
            return value + point.log_prior, u

        traces = normal.traces()
        shift = normal.solve(self.tilt)
        forms = squares + traces + 2 * joint.prior_forms(shift, deviation)
        by_log_weight = 0.5 * (by_log_weight - weights * forms)
        if joint.dispersion_is_free:
            constraints = 0 if joint.constraints is None else joint.constraints.shape[0]
            effective = joint.size - constraints - weights @ traces
            by_scale = rise - 0.5 * effective / scale + shift @ (at.gradient - pull)
            by_log_weight[-1] = (
                joint.family.dispersion_slope(at.eta, phi)
                + by_scale * self._scale_slope(phi)
                + self.dispersion_tilt
            )
        return value + point.log_prior, point.prior_slope + by_log_weight @ point.jacobian
