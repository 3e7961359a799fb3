"""Count likelihoods given each stratum's total, which removes the strata's intercepts."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse, special

from envepi.core.designs import chunks
from envepi.core.families import Family, Form, NegativeBinomial, log_multisets
from envepi.priors.distribution import Distribution


@dataclass(frozen=True, eq=False)
class ConditionalPoisson(Family):
    """Multinomial within each stratum. ``stratum`` numbers the rows' strata, in rising order."""

    stratum: np.ndarray = field(kw_only=True)

    name = "poisson"
    joins_rows = True

    @cached_property
    def totals(self) -> np.ndarray:
        return np.bincount(self.stratum, self.y)

    @cached_property
    def edges(self) -> np.ndarray:
        """Where each stratum starts, and where the last ends."""
        return np.searchsorted(self.stratum, np.arange(len(self.totals) + 1))

    def blocks(self, rows: int) -> list[slice]:
        strata = len(self.totals)
        parts = chunks(strata, max(1, rows * strata // len(self.y)))
        return [slice(self.edges[part.start], self.edges[part.stop]) for part in parts]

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
        def draw(log_shares: Any, phi: Any, size: Any) -> Any:
            return pm.Multinomial.dist(self.totals.astype(int), self._chances(log_shares, phi))

        def logp(y: Any, log_shares: Any, phi: Any) -> Any:
            orderings = pt.gammaln(y.sum(axis=-1) + 1.0) - pt.gammaln(y + 1.0).sum(axis=-1)
            return orderings + self._log_sequence(y, log_shares, phi)

        real = self.slots >= 0
        counts = np.where(real, self.y[self.slots], 0).astype(int)
        # Far enough below any predictor to have no share, yet finite, so that zero times it is 0.
        padded = pt.where(real, eta[pt.constant(self.slots.clip(0))], -1e4)
        log_shares = pt.special.log_softmax(padded, axis=-1)
        phi = pt.as_tensor(phi, dtype="float64")

        distribution = Distribution(type(self).__name__, "(k),()->(k)", draw, logp)
        return distribution.create(name, log_shares, phi, observed=counts, **kwargs)

    def _chances(self, log_shares: Any, phi: Any) -> Any:
        return pt.exp(log_shares)

    def _log_sequence(self, y: Any, log_shares: Any, phi: Any) -> Any:
        """The log probability of one ordering of each stratum's events."""
        return (y * log_shares).sum(axis=-1)

    def take(self, rows: np.ndarray | slice) -> Self:
        renumbered = np.unique(self.stratum[rows], return_inverse=True)[1]
        return replace(self, y=self.y[rows], stratum=renumbered)

    def _summed(self, values: np.ndarray) -> np.ndarray:
        """Each stratum's sum, for each draw."""
        rows = len(self.y)
        return sparse.csr_array((np.ones(rows), np.arange(rows), self.edges)) @ values

    def _log_shares(self, eta: np.ndarray) -> np.ndarray:
        eta = eta - eta[self.slots.clip(self.edges[:-1, None])].max(axis=1)[self.stratum]
        return eta - np.log(self._summed(np.exp(eta)))[self.stratum]

    @property
    def _events(self) -> np.ndarray:
        """The total of each row's stratum, as a column."""
        return self.totals[self.stratum, None]

    def pointwise(self, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        ways = special.gammaln(self.totals + 1) - self._summed(special.gammaln(self.y + 1))
        return ways[:, None] + self._summed(self.y[:, None] * self._log_shares(eta))

    def moments(self, eta: np.ndarray, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shares = np.exp(self._log_shares(eta))
        return self._events * shares, self._events * shares * (1 - shares)

    def cdf(self, y: np.ndarray, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        return special.bdtr(y, self._events.astype(int), np.exp(self._log_shares(eta)))

    def draw(self, eta: np.ndarray, phi: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._deal(np.exp(self._log_shares(eta)), rng)

    def _deal(self, rates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Deal each stratum's events among its rows, in proportion to their rates."""
        real = self.slots >= 0
        shares = rates / self._summed(rates)[self.stratum]
        chances = (shares[self.slots] * real[..., None]).swapaxes(1, 2)
        return rng.multinomial(self.totals.astype(int)[:, None], chances).swapaxes(1, 2)[real]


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
        own = a.take(self._owner)
        large = a[self._many]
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
        (rows, strata) = self._rising
        (shapes, pulls, expected) = self._shapes(eta, phi)
        return rows.log(shapes) - strata.log(phi * self._lengths), pulls - expected

    def curvature(self, eta: np.ndarray, phi: float) -> tuple[np.ndarray, np.ndarray]:
        shapes, pulls, expected = self._shapes(eta, phi)
        squares, cubes = (self._rising[0].powers(shapes, power) for power in (2, 3))
        return expected - pulls + squares, expected - pulls + 3 * squares - 2 * cubes

    def skew(self, eta: np.ndarray, phi: float, variances: np.ndarray, form: Form) -> np.ndarray:
        # A row's curvature also moves with the other rows of its stratum, and so does the centring.
        (shapes, pulls, _) = self._shapes(eta, phi)
        shares = self.shares(eta)
        excess = pulls - self._rising[0].powers(shapes, 2)
        leaning = sparse.csr_array((excess, np.arange(len(eta)), self.edges))
        average = np.bincount(self.stratum, shares * variances)[self.stratum]
        leaned = form(lambda design: (leaning @ design)[self.stratum])
        others = excess * average + 2 * shares * leaned
        return super().skew(eta, phi, variances, form) + others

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
        shapes = self._padded_shapes(log_shares, phi)
        total = phi * self._lengths
        rows = (pt.gammaln(y + shapes) - pt.gammaln(shapes)).sum(axis=-1)
        return rows + pt.gammaln(total) - pt.gammaln(y.sum(axis=-1) + total)

    def _dirichlet(self, eta: np.ndarray, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's gamma shape, and their sum over its stratum."""
        whole = self._lengths[self.stratum, None] * phi
        return whole * np.exp(self._log_shares(eta)), whole

    def pointwise(self, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        rows = self._summed(log_multisets(self.y, self._dirichlet(eta, phi)[0]))
        return rows - log_multisets(self.totals, self._lengths[:, None] * phi)

    def moments(self, eta: np.ndarray, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (mean, variance) = super().moments(eta, phi)
        whole = self._lengths[self.stratum, None] * phi
        return mean, variance * (self._events + whole) / (1 + whole)

    def cdf(self, y: np.ndarray, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        own, whole = self._dirichlet(eta, phi)
        return _beta_binomial_cdf(*np.broadcast_arrays(y, self._events, own, whole - own))

    def draw(self, eta: np.ndarray, phi: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._deal(rng.gamma(self._dirichlet(eta, phi)[0]) + 1e-300, rng)


def _beta_binomial_cdf(y: np.ndarray, n: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Adds up the masses of all elements at once, where SciPy's takes one element at a time."""
    total = (y >= n).astype(float).ravel()
    live = np.flatnonzero(y < n)
    state = np.array([values.ravel()[live] for values in (y, n, a, b)])
    log_mass = special.betaln(state[2] + state[3], state[1]) - special.betaln(state[3], state[1])
    for k in range(int(y.max()) + 1):
        total[live] += np.exp(log_mass)
        more = state[0] > k
        live = live[more]
        state = state[:, more]
        _, n, a, b = state
        log_mass = log_mass[more] + np.log((n - k) * (a + k) / ((k + 1) * (b + n - k - 1)))
    return total.reshape(y.shape).clip(max=1.0)
