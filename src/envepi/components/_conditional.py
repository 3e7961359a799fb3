"""Count likelihoods given each stratum's total, which removes the strata's intercepts."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse, special

from envepi.components._families import Family, Form, NegativeBinomial


@dataclass(frozen=True, eq=False)
class ConditionalPoisson(Family):
    """Multinomial within each stratum. ``stratum`` numbers the rows' strata, in rising order."""

    stratum: np.ndarray = field(kw_only=True)

    name = "poisson"

    @cached_property
    def totals(self) -> np.ndarray:
        return np.bincount(self.stratum, self.y)

    @cached_property
    def edges(self) -> np.ndarray:
        """Where each stratum starts, and where the last ends."""
        return np.searchsorted(self.stratum, np.arange(len(self.totals) + 1))

    @cached_property
    def slots(self) -> np.ndarray:
        """The rows as strata × places, with −1 past the end of a short stratum."""
        slots = self.edges[:-1, None] + np.arange(np.diff(self.edges).max())
        return np.where(slots < self.edges[1:, None], slots, -1)

    def _exponentials(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The predictor, shifted by stratum if it could overflow; its exp; and their sums."""
        if not -300 < eta.min() <= eta.max() < 300:
            eta = eta - np.maximum.reduceat(eta, self.edges[:-1])[self.stratum]
        rates = np.exp(eta)
        return eta, rates, np.bincount(self.stratum, rates)

    def shares(self, eta: np.ndarray) -> np.ndarray:
        """Each row's share of its stratum's expected count."""
        _, rates, sums = self._exponentials(eta)
        return rates / sums.take(self.stratum)

    def centred(self, matrix: np.ndarray, eta: np.ndarray) -> np.ndarray:
        averages = sparse.csr_array((self.shares(eta), np.arange(len(eta)), self.edges)) @ matrix
        return matrix - averages[self.stratum]

    def value_and_score(self, eta: np.ndarray, phi: float) -> tuple[float, np.ndarray]:
        eta, rates, sums = self._exponentials(eta)
        rates *= (self.totals / sums).take(self.stratum)
        return self.y @ eta - self.totals @ np.log(sums), np.subtract(self.y, rates, out=rates)

    def curvature(self, eta: np.ndarray, phi: float) -> tuple[np.ndarray, np.ndarray]:
        mu = self.totals[self.stratum] * self.shares(eta)
        return mu, mu

    def observe(self, name: str, eta: Any, phi: Any, **kwargs: Any) -> Any:
        real = self.slots >= 0
        # Far enough below any predictor to have no share, yet finite, so that zero times it is 0.
        padded = pt.where(real, eta[pt.constant(self.slots.clip(0))], -1e4)
        return pm.CustomDist(
            name,
            pt.special.log_softmax(padded, axis=-1),
            pt.as_tensor(phi, dtype="float64"),
            dist=lambda *inputs: pm.Multinomial.dist(
                self.totals.astype(int), self._chances(*inputs[:2])
            ),
            logp=lambda y, log_shares, phi: (
                pt.gammaln(y.sum(axis=-1) + 1.0)
                - pt.gammaln(y + 1.0).sum(axis=-1)
                + self._log_sequence(y, log_shares, phi)
            ),
            signature="(k),()->(k)",
            class_name="Conditional",
            observed=np.where(real, self.y[self.slots], 0).astype(int),
            **kwargs,
        )

    def _chances(self, log_shares: Any, phi: Any) -> Any:
        return pt.exp(log_shares)

    def _log_sequence(self, y: Any, log_shares: Any, phi: Any) -> Any:
        """The log probability of one ordering of each stratum's events."""
        return (y * log_shares).sum(axis=-1)


class _Rising:
    """Sums over ``k = 0, ..., count − 1`` of functions of ``a + k``.

    The first few terms are added up, which for small counts is faster than the gamma functions
    and keeps its accuracy as ``a`` grows.
    """

    _FEW = 8

    def __init__(self, counts: np.ndarray) -> None:
        self._owner, self._k = np.nonzero(counts[:, None] > np.arange(self._FEW))
        self._many = np.flatnonzero(counts > self._FEW)
        self._rest = counts[self._many] - self._FEW

    def log(self, a: np.ndarray) -> float:
        """``Σ log(a + k)`` over all counts, up to a constant."""
        tail = special.betaln(a[self._many] + self._FEW, self._rest).sum()
        return float(np.log(a.take(self._owner) + self._k).sum() - tail)

    def powers(self, a: np.ndarray, power: int) -> np.ndarray:
        """``Σ (a / (a + k))^power`` for each count."""
        own, large = a.take(self._owner), a[self._many]
        sums = np.bincount(self._owner, (own / (own + self._k)) ** power, len(a))
        ends = [special.polygamma(power - 1, large + self._FEW + n) for n in (0, self._rest)]
        sums[self._many] += (-large) ** power * (ends[0] - ends[1]) / special.gamma(power)
        return sums


class ConditionalNegativeBinomial(ConditionalPoisson):
    """Dirichlet-multinomial: gamma noise on each rate, whose shape averages ``phi`` in a stratum.

    The negative binomial itself does not lose its intercept on conditioning. This does, and is
    the same model where a stratum's rates are equal.
    """

    name = NegativeBinomial.name
    dispersion = NegativeBinomial.dispersion

    @cached_property
    def _lengths(self) -> np.ndarray:
        return np.diff(self.edges).astype(float)

    @cached_property
    def _rising(self) -> tuple[_Rising, _Rising]:
        return _Rising(self.y), _Rising(self.totals)

    def _shapes(self, eta: np.ndarray, phi: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's gamma shape; the gradient by its log; and the row's share of their sum."""
        shares = self.shares(eta)
        shapes = shares * (phi * self._lengths).take(self.stratum)
        pulls = self._rising[0].powers(shapes, 1)
        return shapes, pulls, shares * np.bincount(self.stratum, pulls).take(self.stratum)

    def value_and_score(self, eta: np.ndarray, phi: float) -> tuple[float, np.ndarray]:
        (rows, strata), (shapes, pulls, expected) = self._rising, self._shapes(eta, phi)
        return rows.log(shapes) - strata.log(phi * self._lengths), pulls - expected

    def curvature(self, eta: np.ndarray, phi: float) -> tuple[np.ndarray, np.ndarray]:
        shapes, pulls, expected = self._shapes(eta, phi)
        squares, cubes = (self._rising[0].powers(shapes, power) for power in (2, 3))
        return expected - pulls + squares, expected - pulls + 3 * squares - 2 * cubes

    def skew(
        self, eta: np.ndarray, phi: float, design: np.ndarray, variances: np.ndarray, form: Form
    ) -> np.ndarray:
        # A row's curvature also moves with the other rows of its stratum, and so does the centring.
        (shapes, pulls, _), shares = self._shapes(eta, phi), self.shares(eta)
        excess = pulls - self._rising[0].powers(shapes, 2)
        leaning = sparse.csr_array((excess, np.arange(len(eta)), self.edges)) @ design
        average = np.bincount(self.stratum, shares * variances)[self.stratum]
        others = excess * average + 2 * shares * form(leaning[self.stratum])
        return super().skew(eta, phi, design, variances, form) + others

    def dispersion_slope(self, eta: np.ndarray, phi: float) -> float:
        return (
            self._shapes(eta, phi)[1].sum() - self._rising[1].powers(phi * self._lengths, 1).sum()
        )

    def _padded_shapes(self, log_shares: Any, phi: Any) -> Any:
        return pt.where(self.slots >= 0, phi * self._lengths[:, None] * pt.exp(log_shares), 1.0)

    def _chances(self, log_shares: Any, phi: Any) -> Any:
        rates = (self.slots >= 0) * (
            pm.Gamma.dist(self._padded_shapes(log_shares, phi), 1) + 1e-300
        )
        return rates / rates.sum(axis=-1, keepdims=True)

    def _log_sequence(self, y: Any, log_shares: Any, phi: Any) -> Any:
        shapes, total = self._padded_shapes(log_shares, phi), phi * self._lengths
        rows = (pt.gammaln(y + shapes) - pt.gammaln(shapes)).sum(axis=-1)
        return rows + pt.gammaln(total) - pt.gammaln(y.sum(axis=-1) + total)


CONDITIONAL = {family.name: family for family in (ConditionalPoisson, ConditionalNegativeBinomial)}
