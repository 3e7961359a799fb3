"""Skewing a normal's draws as the likelihood does, by a map whose Jacobian is known.

Each area's effect is slightly skewed, and over a thousand areas that leaves a normal no use as an
importance proposal. Let ``s`` be the mean change in the linear predictor of a level's rows, ``T``
minus the likelihood's third derivative by it, and ``κ`` its covariance with the level's effect.
Moving that effect by ``−T κ (s² − E s²) / 6`` takes up most of the cubic term of the log density.

Any such map leaves the weights valid, so a poor one costs efficiency and nothing else.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from envepi.core.latent import levels_of
from envepi.core.terms import GaussianTerm
from envepi.inference._latent_gaussian.conditional import Conditional
from envepi.inference._latent_gaussian.joint import Joint

_PILOT_DRAWS = 256
# With more constraints than this, the Jacobian's determinant costs more than the map saves.
_MOST_CONSTRAINTS = 40


@dataclass(frozen=True, eq=False)
class Layer:
    """The map of one term's levels, as measured at the hyperparameters' mode.

    ``information`` is the likelihood's in each level, and ``bend`` is ``−T κ / 6``.
    """

    term: GaussianTerm
    places: np.ndarray
    information: np.ndarray
    precision: np.ndarray
    bend: np.ndarray
    variance: np.ndarray
    constraints: np.ndarray | None

    def apply(self, normal: Conditional, deviations: np.ndarray) -> np.ndarray:
        """Move draws less their mean (size × draws) in place; return each one's log Jacobian."""
        # Under other hyperparameters, a level's variance follows its precision.
        ratio = self.precision / _precision(normal, self.term, self.information)
        bend = (ratio * self.bend)[:, None]
        s = normal.at.times(deviations)[self.places] / self.information[:, None]

        # Far out the square becomes a line, which keeps each slope between 1/2 and 3/2.
        root = np.sqrt(1 + (4 * bend * s) ** 2)
        shift = bend * (2 * s**2 / (1 + root) - (ratio * self.variance)[:, None])
        slopes = 1 + 2 * bend * s / root
        log_jacobian = np.log(slopes).sum(axis=0)

        if (sums := self.constraints) is not None:
            shift -= sums.T @ (sums @ shift)
            log_jacobian += np.linalg.slogdet((sums / slopes.T[:, None]) @ sums.T)[1]
        deviations[self.places] += shift
        return log_jacobian


def skew_layers(normal: Conditional, rng: np.random.Generator) -> list[Layer]:
    """A layer for each term that gives its levels one intercept, where rows are independent."""
    joint = normal.joint
    at = normal.at
    terms = [term for term in joint.local_priors if term.design is None]
    if not terms or joint.family.joins_rows:
        return []

    second, third = joint.family.curvature(at.eta, at.dispersion)
    deviations = normal.deviations(rng.standard_normal((joint.size, _PILOT_DRAWS)))
    pulls = at.times(deviations)

    layers = []
    for term in terms:
        prior = joint.local_priors[term]
        sums = prior.constraints
        if sums is not None and sums.shape[0] > _MOST_CONSTRAINTS:
            continue
        places = joint.shared + prior.places.ravel()
        level = _levels(joint, term)
        information = np.bincount(level, second, len(places))
        # A level without rows has no pull, and so does not move.
        information[information == 0] = 1.0

        s = pulls[places] / information[:, None]
        covariance = np.mean(s * deviations[places], axis=1)
        bend = -np.bincount(level, third, len(places)) * covariance / 6
        precision = _precision(normal, term, information)
        basis = None if sums is None else _orthonormal(sums[:, prior.places.ravel()])
        layers.append(Layer(term, places, information, precision, bend, s.var(axis=1), basis))
    return layers


def _levels(joint: Joint, term: GaussianTerm) -> np.ndarray:
    levels = np.ravel_multi_index(levels_of(joint.data, term.index), term.levels)
    return np.asarray(levels)[joint.data._order]


def _precision(normal: Conditional, term: GaussianTerm, information: np.ndarray) -> np.ndarray:
    """The diagonal of the normal's precision, for one term."""
    prior = normal.joint.local_priors[term]
    return normal.scale * information + prior.diagonal(normal.weights)[prior.places.ravel()]


def _orthonormal(rows: sparse.csr_array) -> np.ndarray:
    return np.linalg.qr(rows.toarray().T)[0].T
