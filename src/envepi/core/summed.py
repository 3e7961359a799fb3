"""Counts by week or month, as sums of daily rates (Basagaña and Ballester 2024)."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from envepi.core.designs import chunks
from envepi.core.families import Family, Phi


def log_sums(eta: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """``log Σ exp(eta)`` over each run of rows, given where the runs start."""
    top = np.maximum.reduceat(eta, starts)
    lengths = np.diff(starts, append=len(eta))
    return top + np.log(np.add.reduceat(np.exp(eta - np.repeat(top, lengths, axis=0)), starts))


@dataclass(frozen=True, eq=False)
class Summed(Family):
    """The family ``totals`` of the periods, as a function of the days' linear predictor.

    ``period`` numbers each day's, in rising order. ``y`` spreads the totals over their days, and
    serves only for rough figures. The curvature leaves out how the days' shares move, as Fisher
    scoring does: that part has a mean of zero.
    """

    totals: Family = field(kw_only=True)
    period: np.ndarray = field(kw_only=True)

    joins_rows = True

    def __post_init__(self) -> None:
        for name in ("name", "quasi", "dispersion"):
            vars(self)[name] = getattr(self.totals, name)

    @cached_property
    def edges(self) -> np.ndarray:
        return np.searchsorted(self.period, np.arange(len(self.totals.y) + 1))

    def blocks(self, rows: int) -> list[slice]:
        periods = len(self.totals.y)
        parts = chunks(periods, max(1, rows * periods // len(self.y)))
        return [slice(self.edges[part.start], self.edges[part.stop]) for part in parts]

    def take(self, rows: np.ndarray | slice) -> Self:
        kept, renumbered = np.unique(self.period[rows], return_inverse=True)
        return replace(self, y=self.y[rows], totals=self.totals.take(kept), period=renumbered)

    def of_outcomes(self, eta: np.ndarray) -> tuple[Family, np.ndarray]:
        return self.totals, log_sums(eta, self.edges[:-1])

    def _split(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The periods' linear predictor, and each day's share of its period's expected count."""
        whole = log_sums(eta, self.edges[:-1])
        return whole, np.exp(eta - whole[self.period])

    def mean(self, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        return self.totals.mean(eta, phi)

    def centred(self, matrix: np.ndarray, eta: np.ndarray) -> np.ndarray:
        shares = sparse.csr_array((self._split(eta)[1], np.arange(len(eta)), self.edges))
        return (shares @ matrix)[self.period]

    def value_and_score(self, eta: np.ndarray, phi: Phi) -> tuple[float, np.ndarray]:
        whole, shares = self._split(eta)
        value, score = self.totals.value_and_score(whole, phi)
        return value, score[self.period] * shares

    def curvature(self, eta: np.ndarray, phi: Phi) -> tuple[np.ndarray, np.ndarray]:
        whole, shares = self._split(eta)
        second, third = self.totals.curvature(whole, phi)
        return second[self.period] * shares, third[self.period] * shares

    def dispersion_slope(self, eta: np.ndarray, phi: Phi) -> Phi:
        return self.totals.dispersion_slope(log_sums(eta, self.edges[:-1]), phi)

    def pointwise(self, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        return self.totals.pointwise(log_sums(eta, self.edges[:-1]), phi)
