"""A mixture fitted to a small posterior, from which Metropolis proposes independent draws.

It starts as the Laplace approximation at each mode, and is refitted to importance samples by
expectation-maximisation (Cappé et al. 2008). A poor fit slows the chains, and does not bias them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import special

from envepi.numerics.importance_sampling import LogDensity, WeightedSample, adaptive_sample
from envepi.numerics.quasi_newton import maximise_by_differences

# This share of each component is a Student's t with these degrees of freedom, and this much wider.
_HEAVY = 0.15
_DEGREES = 4
_WIDER = 1.3
# The most rounds of refitting, and the number of points in each.
_ROUNDS = 10
_BATCH = 160


@dataclass(frozen=True, eq=False)
class Mixture:
    """Normal components, each with heavy tails."""

    shares: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @cached_property
    def roots(self) -> np.ndarray:
        return np.linalg.cholesky(self.covariances)

    @cached_property
    def _whitening(self) -> np.ndarray:
        return np.linalg.inv(self.roots).mT

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        k = min(int(np.searchsorted(self.shares.cumsum(), rng.random())), len(self.shares) - 1)
        width = _WIDER * np.sqrt(_DEGREES / rng.chisquare(_DEGREES)) if rng.random() < _HEAVY else 1
        return self.means[k] + width * self.roots[k] @ rng.standard_normal(self.means.shape[1])

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return np.array([self.draw(rng) for _ in range(count)])

    def step(self, rng: np.random.Generator) -> np.ndarray:
        """A step for a random walk."""
        size = self.means.shape[1]
        root = self.roots[rng.integers(len(self.shares))]
        return 2 / np.sqrt(size) * root @ rng.standard_normal(size)

    def parts(self, points: np.ndarray) -> np.ndarray:
        """The log of each component's part of the density: components × points."""
        size = self.means.shape[1]
        squares = (((points - self.means[:, None]) @ self._whitening) ** 2).sum(axis=2)
        constants = np.log(self.shares) - np.log(self.roots.diagonal(axis1=1, axis2=2)).sum(axis=1)

        power = (_DEGREES + size) / 2
        heavy = special.gammaln(power) - special.gammaln(_DEGREES / 2) + np.log(_HEAVY)
        heavy -= size * np.log(_WIDER * np.sqrt(_DEGREES / 2))
        heavy -= power * np.log1p(squares / (_DEGREES * _WIDER**2))
        both = np.logaddexp(np.log1p(-_HEAVY) - squares / 2, heavy)
        return both + constants[:, None] - size / 2 * np.log(2 * np.pi)

    def logp(self, points: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self.parts(points), axis=0)

    def plus(self, shares: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> "Mixture":
        """With further components, which take these shares of the whole."""
        return Mixture(
            np.append((1 - shares.sum()) * self.shares, shares),
            np.vstack([self.means, means]),
            np.concatenate([self.covariances, covariances]),
        )

    def refitted(self, points: np.ndarray, weights: np.ndarray) -> "Mixture":
        # A few enormous weights would leave nothing to fit.
        weights = np.minimum(weights, np.sort(weights)[-5 if weights.max() < 0.2 else -20])
        return _refit(self, points, weights / weights.sum()) if weights.any() else self


def at_modes(logp: LogDensity, starts: Sequence[np.ndarray]) -> Mixture | None:
    """A component at each distinct mode that is not negligible; None if no start has a density."""
    found: list[tuple[float, np.ndarray, np.ndarray]] = []
    for start in starts:
        mode, top = maximise_by_differences(logp, start)
        near = any((mode - m) @ np.linalg.solve(c, mode - m) < len(mode) for _, m, c in found)
        if np.isfinite(top) and not near and all(top > other[0] - 12 for other in found):
            found.append((top, mode, _covariance(logp, mode, top)))
    if not found:
        return None

    tops, means, covariances = map(np.array, zip(*found, strict=True))
    masses = special.softmax(tops + 0.5 * np.linalg.slogdet(covariances)[1])
    kept = masses > 1e-5
    return Mixture(special.softmax(np.log(masses[kept] + 0.1)), means[kept], covariances[kept])


def _covariance(logp: LogDensity, mode: np.ndarray, top: float) -> np.ndarray:
    """From differences over half a standard deviation.

    They see beyond the very top, which is all that `quasi_newton.curvature` measures.
    """

    def fall(step: np.ndarray) -> float:
        return min(2 * top - logp(mode + step) - logp(mode - step), 1e6)

    axes = np.eye(len(mode))
    scales = np.array([0.5 * max(fall(0.02 * axis) / 4e-4, 1) ** -0.5 for axis in axes])
    hessian = np.diag([fall(step) for step in axes * scales])
    for i, j in zip(*np.triu_indices(len(mode), 1), strict=True):
        both = fall(scales * (axes[i] + axes[j]))
        hessian[i, j] = hessian[j, i] = (both - hessian[i, i] - hessian[j, j]) / 2
    values, vectors = np.linalg.eigh(hessian / np.outer(scales, scales))
    return vectors / np.abs(values).clip(0.25) @ vectors.T


def refined(
    logp: LogDensity, mixture: Mixture, enough: float, rng: np.random.Generator
) -> tuple[Mixture, float]:
    """The mixture, refitted until its acceptance rate would be ``enough``, and that rate."""

    def good(sample: WeightedSample[Mixture]) -> bool:
        return _acceptance_rate(sample) > enough and sample.effective_size > 0.4 * _BATCH

    at_each = partial(map, logp)
    sample = adaptive_sample(at_each, mixture, good, rng, batch=_BATCH, most_rounds=_ROUNDS)
    return sample.proposals[-1], _acceptance_rate(sample)


def _acceptance_rate(sample: WeightedSample[Mixture]) -> float:
    """That of Metropolis moves from the weighted points to the last proposal's own."""
    log_weights = sample.log_densities - sample.proposals[-1].logp(sample.points)
    log_ratios = np.nan_to_num(log_weights[-_BATCH:, None] - log_weights, nan=0)
    return float(np.exp(log_ratios.clip(None, 0)).mean(axis=0) @ sample.weights)


def _refit(mixture: Mixture, points: np.ndarray, weights: np.ndarray) -> Mixture:
    """Expectation-maximisation, with each covariance shrunk towards what it was."""
    count = 1 / (weights @ weights)
    size = points.shape[1]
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
    root = mixture.roots[k]
    held = special.softmax(mixture.parts(points), axis=0)[k] * weights
    white = np.linalg.solve(root, (points - mixture.means[k]).T)
    skew = white @ (held * (white**2).sum(axis=0))
    step = 0.5 * root @ skew / max(np.linalg.norm(skew), 1e-300)

    order = np.append(np.arange(len(mixture.shares)), k)
    shares = mixture.shares[order]
    shares[[k, -1]] /= 2
    means = mixture.means[order]
    means[[k, -1]] += [step, -step]
    return Mixture(shares, means, mixture.covariances[order])
