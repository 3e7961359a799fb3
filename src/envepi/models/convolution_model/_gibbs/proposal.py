"""A likeness of a small posterior, from which Metropolis proposes independent draws.

It starts as the Laplace approximation at each mode, and is refitted to importance samples
(Cornuet et al. 2012). A poor likeness slows the chains, and does not bias them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

type LogDensity = Callable[[np.ndarray], float]

# This share of each component is a Student's t with these degrees of freedom, and this much wider.
_HEAVY, _DEGREES, _WIDER = 0.15, 4, 1.3
# The most rounds of refitting, and the number of points in each.
_ROUNDS, _BATCH = 10, 160
# A shelf's share of the proposals, its width, and how far down the log density it may lie.
_SHELF, _SHELF_WIDTH, _SHELF_DEPTH = 0.15, 0.6, 8
# How far down a tail each of its components lies, and its width; and the bounds of its share.
_TAIL, _TAIL_SHARES = ((0.45, 0.2), (1.0, 0.35), (2.0, 0.8)), (0.02, 0.15)


@dataclass(frozen=True, eq=False)
class Mixture:
    """Normal components, each with heavy tails."""

    shares: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @cached_property
    def _roots(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        roots = np.linalg.cholesky(self.covariances)
        sizes = np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return roots, np.linalg.inv(roots).transpose(0, 2, 1), np.log(self.shares) - sizes

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        k = min(int(np.searchsorted(self.shares.cumsum(), rng.random())), len(self.shares) - 1)
        width = _WIDER * np.sqrt(_DEGREES / rng.chisquare(_DEGREES)) if rng.random() < _HEAVY else 1
        return self.means[k] + width * self._roots[0][k] @ rng.standard_normal(self.means.shape[1])

    def step(self, rng: np.random.Generator) -> np.ndarray:
        """A step for a random walk."""
        size, root = self.means.shape[1], self._roots[0][rng.integers(len(self.shares))]
        return 2 / np.sqrt(size) * root @ rng.standard_normal(size)

    def parts(self, points: np.ndarray) -> np.ndarray:
        """The log of each component's part of the density: components × points."""
        size, (_, inverses, constants) = self.means.shape[1], self._roots
        squares = (((points - self.means[:, None]) @ inverses) ** 2).sum(axis=2)
        power = (_DEGREES + size) / 2
        heavy = special.gammaln(power) - special.gammaln(_DEGREES / 2) + np.log(_HEAVY)
        heavy -= size * np.log(_WIDER * np.sqrt(_DEGREES / 2))
        heavy -= power * np.log1p(squares / (_DEGREES * _WIDER**2))
        both = np.logaddexp(np.log1p(-_HEAVY) - squares / 2, heavy)
        return both + constants[:, None] - size / 2 * np.log(2 * np.pi)

    def logp(self, points: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self.parts(points), axis=0)

    def plus(self, share: float, mean: np.ndarray, covariance: np.ndarray) -> "Mixture":
        return Mixture(
            np.append((1 - share) * self.shares, share),
            np.vstack([self.means, mean]),
            np.concatenate([self.covariances, covariance[None]]),
        )


def laplace(logp: LogDensity, starts: Sequence[np.ndarray]) -> Mixture:
    """A component at each distinct mode that is not negligible."""
    found: list[tuple[float, np.ndarray, np.ndarray]] = []
    for start in starts:
        mode, top = _maximise(logp, start)
        near = any((mode - m) @ np.linalg.solve(c, mode - m) < len(mode) for _, m, c in found)
        if np.isfinite(top) and not near and all(top > other[0] - 12 for other in found):
            found.append((top, mode, _covariance(logp, mode, top)))
    if not found:
        raise ValueError("The readings' likelihood cannot be computed anywhere near the priors.")
    tops, means, covariances = map(np.array, zip(*found, strict=True))
    masses = special.softmax(tops + 0.5 * np.linalg.slogdet(covariances)[1])
    kept = masses > 1e-5
    return Mixture(special.softmax(np.log(masses[kept] + 0.1)), means[kept], covariances[kept])


def _maximise(logp: LogDensity, start: np.ndarray) -> tuple[np.ndarray, float]:
    """Scaled by the curvature along each axis, the search takes far fewer steps."""
    if not np.isfinite(base := logp(start)):
        return start, base
    steps = 0.2 * np.eye(len(start))
    bends = np.array([2 * base - logp(start + h) - logp(start - h) for h in steps]) / 0.04
    scales = np.abs(bends).clip(1, 1e8) ** -0.5
    result = optimize.minimize(
        lambda x: min(base - logp(start + scales * x), 1e12),
        np.zeros(len(start)),
        method="L-BFGS-B",
        bounds=[(-12 / scale, 12 / scale) for scale in scales],
        options={"eps": 1e-3, "gtol": 0.03, "ftol": 1e-7, "maxiter": 60, "maxcor": 20},
    )
    return start + scales * result.x, base - result.fun


def _covariance(logp: LogDensity, mode: np.ndarray, top: float) -> np.ndarray:
    """From differences over a good part of a standard deviation, which see beyond the very top."""

    def bend(step: np.ndarray) -> float:
        return min(2 * top - logp(mode + step) - logp(mode - step), 1e6)

    axes = np.eye(len(mode))
    scales = np.array([0.5 * max(bend(0.02 * axis) / 4e-4, 1) ** -0.5 for axis in axes])
    hessian = np.diag([bend(step) for step in axes * scales])
    for i, j in zip(*np.triu_indices(len(mode), 1), strict=True):
        both = bend(scales * (axes[i] + axes[j]))
        hessian[i, j] = hessian[j, i] = (both - hessian[i, i] - hessian[j, j]) / 2
    values, vectors = np.linalg.eigh(hessian / np.outer(scales, scales))
    return vectors / np.abs(values).clip(0.25) @ vectors.T


def refined(
    logp: LogDensity, mixture: Mixture, enough: float, rng: np.random.Generator
) -> tuple[Mixture, float]:
    """The mixture, refitted until its acceptance rate would be ``enough``, and that rate."""
    tried, points, values = [], np.empty((0, mixture.means.shape[1])), np.empty(0)
    for _ in range(_ROUNDS):
        new = np.array([mixture.draw(rng) for _ in range(_BATCH)])
        tried.append(mixture)
        points, values = np.vstack([points, new]), np.append(values, [logp(u) for u in new])
        ratios = values - np.logaddexp.reduce([each.logp(points) for each in tried], axis=0)
        weights = special.softmax(ratios)
        gains = (values[-_BATCH:] - mixture.logp(new))[:, None] - (values - mixture.logp(points))
        rate = float(np.exp(np.nan_to_num(gains, nan=0).clip(None, 0)).mean(axis=0) @ weights)
        if rate > enough and weights @ weights < 1 / (0.4 * _BATCH):
            break
        # A few enormous weights would leave nothing to fit.
        weights = np.minimum(weights, np.sort(weights)[-5 if weights.max() < 0.2 else -20])
        if weights.any():
            mixture = _refit(mixture, points, weights / weights.sum())
    return mixture, rate


def with_shelf(logp: LogDensity, mixture: Mixture, axis: int) -> Mixture:
    """With a wide component below the others on one axis, if the density levels off there.

    Refitting sees too few points on such a shelf, and a chain that reaches it would stick.
    """
    k = int(mixture.means[:, axis].argmin())
    mean, covariance = mixture.means[k].copy(), mixture.covariances[k].copy()
    top = logp(mean)
    mean[axis] -= _SHELF_WIDTH
    if logp(mean) < top - _SHELF_DEPTH:
        return mixture
    covariance[axis] = covariance[:, axis] = 0
    covariance[axis, axis] = _SHELF_WIDTH**2
    return mixture.plus(_SHELF, mean, covariance)


def with_tail(logp: LogDensity, mixture: Mixture, axis: int) -> Mixture:
    """With components along the ridge on which the log of a scale runs off towards zero.

    The other parameters level off there, so a component that extends straight on misses it.
    """
    k = int(mixture.means[:, axis].argmin())
    mean, covariance, own = mixture.means[k], mixture.covariances[k], mixture.shares[k]
    spread = np.sqrt(covariance[axis, axis])
    if 10 * spread < _TAIL[0][0]:
        return mixture
    covariance = covariance - np.outer(covariance[axis], covariance[axis]) / spread**2
    top, others = logp(mean), np.delete(mean, axis)
    for drop, width in _TAIL:

        def at(values: np.ndarray, level: float = mean[axis] - drop) -> np.ndarray:
            return np.insert(values, axis, level)

        if others.size:
            others = _maximise(lambda values: logp(at(values)), others)[0]
        if not (height := logp(at(others)) - top) > -_SHELF_DEPTH:
            break
        covariance[axis, axis] = width**2
        share = np.clip(own * np.exp(min(height, 0)) * width / spread, *_TAIL_SHARES)
        mixture = mixture.plus(share, at(others), covariance)
    return mixture


def _refit(mixture: Mixture, points: np.ndarray, weights: np.ndarray) -> Mixture:
    """Expectation-maximisation, with each covariance shrunk towards what it was."""
    count, size = 1 / (weights @ weights), points.shape[1]
    if len(mixture.shares) < min(4, count // 60):
        mixture = _split(mixture, points, weights)
    before = mixture.covariances
    for _ in range(15):
        held = special.softmax(mixture.parts(points), axis=0) * (count * weights)
        totals = held.sum(axis=1)
        means = (held @ points + mixture.means) / (totals + 1)[:, None]
        apart = points - means[:, None]
        squares = (held[..., None] * apart).transpose(0, 2, 1) @ apart
        covariances = (1.1 * squares + 2 * size * before) / (totals + 2 * size)[:, None, None]
        shares = totals / count + 0.02
        mixture = Mixture(shares / shares.sum(), means, covariances)
    return mixture


def _split(mixture: Mixture, points: np.ndarray, weights: np.ndarray) -> Mixture:
    """Halve the largest component along the direction in which its points are least normal."""
    k = int(mixture.shares.argmax())
    root, held = mixture._roots[0][k], special.softmax(mixture.parts(points), axis=0)[k] * weights
    white = np.linalg.solve(root, (points - mixture.means[k]).T)
    skew = white @ (held * (white**2).sum(axis=0))
    step = 0.5 * root @ skew / max(np.linalg.norm(skew), 1e-300)
    order = np.append(np.arange(len(mixture.shares)), k)
    shares, means = mixture.shares[order], mixture.means[order]
    shares[[k, -1]] /= 2
    means[[k, -1]] += [step, -step]
    return Mixture(shares, means, mixture.covariances[order])
