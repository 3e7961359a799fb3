"""The proposal for a field's parameters, with components where the readings say little."""

from collections.abc import Sequence

import numpy as np
from scipy import optimize

from envepi.components.convolution.dynamics import Parameters
from envepi.components.convolution.support import Support
from envepi.numerics.importance_sampling import LogDensity
from envepi.numerics.mixture_proposal import Mixture, at_modes
from envepi.numerics.quasi_newton import maximise_by_differences

# A shelf's share of the proposals, its width, and how far down the log density it may lie.
_SHELF = 0.2
_SHELF_WIDTH = 0.6
_SHELF_DEPTH = 8
# How far down a tail each of its components lies, and its width; and the bounds of its share.
_TAIL = (0.45, 0.2), (1.0, 0.35), (2.0, 0.8)
_TAIL_SHARES = 0.02, 0.15
# From one log scale to the next, in the search for modes.
_SCALE_STEP = 0.7
# The log of each stretch that is tried, and in how many directions.
_RINGS = (1.0, 8), (2.0, 16)
# How far below the mode a start may lie, and how much more a round one could gain by a stretch.
_FROM_STRETCHING = 40
_WORTH_SEARCHING = 40


def laplace(logp: LogDensity, starts: Sequence[np.ndarray]) -> Mixture:
    """The Laplace approximation at each mode."""
    mixture = at_modes(logp, starts)
    if mixture is None:
        raise ValueError("The readings' likelihood cannot be computed anywhere near the priors.")
    return mixture


def along_scales(
    logp: LogDensity, mixture: Mixture, axes: Parameters, support: Support
) -> list[np.ndarray]:
    """Starts from which to look for further modes. ``axes`` marks each parameter's coordinate.

    A kernel reaches more pairs of sites as it widens, and each such set can have a mode of its
    own. So kernels of all widths are tried, each with its best persistence: a round one, and
    the best of some that are stretched.
    """
    mode = mixture.means[mixture.shares.argmax()]
    floor = logp(mode) - _WORTH_SEARCHING
    starts = []
    distances = support.own.to_sites
    narrowest = max(0.3 * distances[distances > 0].min(), 0.01 * support.spacing)
    for scale in np.arange(np.log(narrowest), np.log(support.extent), _SCALE_STEP):
        start = np.where(axes.stretch_east | axes.stretch_northeast, 0.0, mode)
        start[axes.scale] = scale

        def at(persistence: float, start: np.ndarray = start) -> np.ndarray:
            return np.where(axes.persistence, persistence, start)

        best = optimize.minimize_scalar(
            lambda x: min(-logp(at(x)), 1e12), bounds=(-4, 4), options={"xatol": 0.15}
        )
        if -best.fun < floor - _FROM_STRETCHING:
            continue
        points = [at(best.x)]
        for stretch, count in _RINGS:
            turns = 2 * np.pi / count * np.arange(count)[:, None]
            steps = np.cos(turns) * axes.stretch_east + np.sin(turns) * axes.stretch_northeast
            points.append(max(points[0] + stretch * steps, key=logp))
        starts += [point for point in points if logp(point) > floor]
    return starts


def with_shelf(logp: LogDensity, mixture: Mixture, axes: Parameters) -> Mixture:
    """With wide components for narrow kernels, if the density levels off there.

    Refitting sees too few points on such a shelf, and a chain that reaches it would stick. The
    kernel's shape is loose there too.
    """
    k = int(mixture.means[:, axes.scale].argmin())
    mean = mixture.means[k]
    stretches = axes.stretch_east | axes.stretch_northeast
    means = np.where(stretches, 0.0, [mean, mean - _SHELF_WIDTH * axes.scale])
    if max(logp(means[1]), logp(mean - _SHELF_WIDTH * axes.scale)) < logp(mean) - _SHELF_DEPTH:
        return mixture

    kernel = axes.scale | stretches
    covariance = mixture.covariances[k] * np.outer(~kernel, ~kernel)
    covariance[kernel, kernel] = _SHELF_WIDTH**2
    return mixture.plus(np.full(2, _SHELF / 2), means, np.array([covariance] * 2))


def with_tail(logp: LogDensity, mixture: Mixture, axis: int) -> Mixture:
    """With components along the ridge on which the log of a scale runs off towards zero.

    The other parameters level off there, so a component that extends straight on misses it.
    """
    k = int(mixture.means[:, axis].argmin())
    mean = mixture.means[k]
    spread = np.sqrt(mixture.covariances[k, axis, axis])
    if 10 * spread < _TAIL[0][0]:
        return mixture

    # Every component runs off alike.
    body = mixture
    slopes = body.covariances[:, axis] / np.sqrt(body.covariances[:, axis, axis, None])
    covariances = body.covariances - slopes[:, :, None] * slopes[:, None]
    top = logp(mean)
    others = np.delete(mean, axis)
    for drop, width in _TAIL:

        def at(values: np.ndarray, level: float = mean[axis] - drop) -> np.ndarray:
            return np.insert(values, axis, level)

        if others.size:
            others = maximise_by_differences(lambda x: logp(at(x)), others)[0]
        if not (height := logp(at(others)) - top) > -_SHELF_DEPTH:
            break
        means = body.means + (at(others) - mean)
        means[:, axis] = mean[axis] - drop
        covariances[:, axis, axis] = width**2
        share = np.clip(body.shares[k] * np.exp(min(height, 0)) * width / spread, *_TAIL_SHARES)
        mixture = mixture.plus(share * body.shares, means, covariances)
    return mixture
