"""Adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert 2012).

Each round refits the proposal to the weighted points so far, and all points are weighted against
the mixture of all the proposals.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from scipy import special, stats

type LogDensity = Callable[[np.ndarray], float]


class Proposal(Protocol):
    """A distribution that can be drawn from and refitted. Points are rows."""

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray: ...

    def logp(self, points: np.ndarray) -> np.ndarray: ...

    def refitted(self, points: np.ndarray, weights: np.ndarray) -> Self: ...


@dataclass(frozen=True, eq=False)
class WeightedSample[P: Proposal]:
    """Points with the target's log density and weights that add up to 1; each round's proposal."""

    points: np.ndarray
    log_densities: np.ndarray
    weights: np.ndarray
    proposals: tuple[P, ...]

    @property
    def effective_size(self) -> float:
        return float(1 / (self.weights**2).sum())


def resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """``count`` indices in random order, in proportion to weights that add up to 1.

    Systematic resampling: an index whose weight is under ``1 / count`` is never repeated.
    """
    positions = (np.arange(count) + rng.random()) / count
    return rng.permutation(
        np.searchsorted(np.cumsum(weights), positions).clip(max=len(weights) - 1)
    )


def adaptive_sample[P: Proposal](
    logp: Callable[[np.ndarray], Iterable[float]],
    proposal: P,
    enough: Callable[[WeightedSample[P]], bool],
    rng: np.random.Generator,
    *,
    batch: int,
    most_rounds: int,
) -> WeightedSample[P]:
    """Draw weighted points from a density.

    Parameters
    ----------
    logp
        The target's log density at each of a round's points, up to a constant. It may be minus
        infinity.
    proposal
        The first round's proposal.
    enough
        Says after each round whether to stop.
    rng
        The source of the proposals' draws.
    batch, most_rounds
        The number of points in a round, and of rounds after which to stop in any case.

    Returns
    -------
    WeightedSample
        The points of all the rounds, in order.
    """
    proposals = [proposal]
    batches = []
    values: list[float] = []
    while True:
        batches.append(proposals[-1].sample(batch, rng))
        values.extend(logp(batches[-1]))

        points = np.vstack(batches)
        mixture = special.logsumexp([each.logp(points) for each in proposals], axis=0)
        weights = special.softmax(values - mixture)
        sample = WeightedSample(points, np.array(values), weights, tuple(proposals))
        if enough(sample) or len(proposals) == most_rounds:
            return sample

        proposals.append(proposals[-1].refitted(points, weights))


@dataclass(frozen=True, eq=False)
class StudentT:
    """A multivariate Student's t, drawn from a Sobol sequence that has one dimension more."""

    centre: np.ndarray
    shape: np.ndarray
    degrees: float
    sequence: stats.qmc.Sobol

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        uniform = self.sequence.random(count).clip(1e-9, 1 - 1e-9)
        stretch = np.sqrt(self.degrees / stats.chi2.ppf(uniform[:, :1], self.degrees))
        standard = stretch * special.ndtri(uniform[:, 1:])
        return self.centre + standard @ np.linalg.cholesky(self.shape).T

    def logp(self, points: np.ndarray) -> np.ndarray:
        return stats.multivariate_t(self.centre, self.shape, df=self.degrees).logpdf(points)

    def refitted(self, points: np.ndarray, weights: np.ndarray) -> Self:
        """Moved towards the points' moments; with few effective points, not far."""
        mean = weights @ points
        covariance = (points - mean).T @ ((points - mean) * weights[:, None])

        effective = 1 / (weights**2).sum()
        trust = effective / (effective + 2 * len(mean))
        centre = self.centre + trust * (mean - self.centre)
        shape = self.shape + trust * (covariance - self.shape)
        return replace(self, centre=centre, shape=shape)
