"""The proposal for a field's parameters, with components where the readings say little."""

from collections.abc import Sequence

import numpy as np

from envepi.numerics.importance_sampling import LogDensity
from envepi.numerics.mixture_proposal import Mixture, at_modes
from envepi.numerics.quasi_newton import maximise_by_differences

# A shelf's share of the proposals, its width, and how far down the log density it may lie.
_SHELF = 0.15
_SHELF_WIDTH = 0.6
_SHELF_DEPTH = 8
# How far down a tail each of its components lies, and its width; and the bounds of its share.
_TAIL = (0.45, 0.2), (1.0, 0.35), (2.0, 0.8)
_TAIL_SHARES = 0.02, 0.15


def laplace(logp: LogDensity, starts: Sequence[np.ndarray]) -> Mixture:
    """The Laplace approximation at each mode."""
    mixture = at_modes(logp, starts)
    if mixture is None:
        raise ValueError("The readings' likelihood cannot be computed anywhere near the priors.")
    return mixture


def with_shelf(logp: LogDensity, mixture: Mixture, axis: int) -> Mixture:
    """With a wide component below the others on one axis, if the density levels off there.

    Refitting sees too few points on such a shelf, and a chain that reaches it would stick.
    """
    k = int(mixture.means[:, axis].argmin())
    mean = mixture.means[k].copy()
    top = logp(mean)
    mean[axis] -= _SHELF_WIDTH
    if logp(mean) < top - _SHELF_DEPTH:
        return mixture

    covariance = mixture.covariances[k].copy()
    covariance[axis] = covariance[:, axis] = 0
    covariance[axis, axis] = _SHELF_WIDTH**2
    return mixture.plus(_SHELF, mean, covariance)


def with_tail(logp: LogDensity, mixture: Mixture, axis: int) -> Mixture:
    """With components along the ridge on which the log of a scale runs off towards zero.

    The other parameters level off there, so a component that extends straight on misses it.
    """
    k = int(mixture.means[:, axis].argmin())
    mean = mixture.means[k]
    covariance = mixture.covariances[k]
    own = mixture.shares[k]
    spread = np.sqrt(covariance[axis, axis])
    if 10 * spread < _TAIL[0][0]:
        return mixture

    covariance = covariance - np.outer(covariance[axis], covariance[axis]) / spread**2
    top = logp(mean)
    others = np.delete(mean, axis)
    for drop, width in _TAIL:

        def at(values: np.ndarray, level: float = mean[axis] - drop) -> np.ndarray:
            return np.insert(values, axis, level)

        if others.size:
            others = maximise_by_differences(lambda x: logp(at(x)), others)[0]
        if not (height := logp(at(others)) - top) > -_SHELF_DEPTH:
            break
        covariance[axis, axis] = width**2
        share = np.clip(own * np.exp(min(height, 0)) * width / spread, *_TAIL_SHARES)
        mixture = mixture.plus(share, at(others), covariance)
    return mixture
