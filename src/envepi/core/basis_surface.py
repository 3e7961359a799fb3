"""The surface of a cross-basis: linear in its coefficients, and all of it can be saved."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from envepi.bases import Basis, CrossBasis
from envepi.common.messages import ExtrapolationWarning
from envepi.core.observations import Observations, area_shares
from envepi.core.pooled_knots import basis_without_outcomes, mean_basis
from envepi.core.surface import Modifier, Surface


@dataclass(frozen=True, eq=False, kw_only=True)
class BasisSurface(Surface):
    """``crossbasis`` has knots frozen on all areas together. ``variable`` names its coefficients in
    the posterior, whose last two dimensions are the exposure and lag columns.

    Where the surface varies, ``area_variable`` names each area's whole coefficients and
    ``variable`` their weighted mean. ``area_bases`` are the areas' exposure bases, if they have
    their own knots; the mean is then read on the mean of those, and not with ``crossbasis``.
    """

    crossbasis: CrossBasis
    variable: str
    area_variable: str | None = None
    area_bases: tuple[Basis, ...] | None = None

    @property
    def name(self) -> str:
        return self.crossbasis.name

    @property
    def exposure(self) -> str:
        return self.crossbasis.exposure

    @property
    def lags(self) -> np.ndarray:
        return self.crossbasis.lags

    @property
    def by_area(self) -> bool:
        return self.area_variable is not None

    @property
    def levels(self) -> tuple[float, ...] | None:
        basis = self.crossbasis.exposure_basis
        return tuple(basis.knots or ()) if basis.kind == "integer" else None

    @property
    def own_knots(self) -> bool:
        return self.area_bases is not None

    @property
    def can_turn(self) -> bool:
        return self.crossbasis.exposure_basis.size > 1

    @property
    def beyond_limits(self) -> str:
        if self.crossbasis.exposure_basis.kind != "ps":
            return ""
        return " A P-spline fades beyond its boundary: widen ps(boundary=...) or use cr."

    def log_risk(self, fit: Any, area: int | None) -> "BasisLogRisk":
        self._require_level()
        posterior = fit.idata["posterior"].variables
        if area is None or self.area_variable is None:
            coefficients = posterior[self.variable].to_numpy()
        else:
            coefficients = posterior[self.area_variable].to_numpy()[:, :, area]
        for name, level in self.chosen.items():
            modifier = self.modifiers[name]
            codes = modifier.codes([level])[0] - self._present(fit, modifier, area)
            change = codes @ posterior[modifier.variable].to_numpy() @ modifier.shapes.T
            coefficients = coefficients + change.reshape(coefficients.shape)
        return BasisLogRisk(self._basis(fit.observations, area), self.crossbasis, coefficients)

    def _present(self, fit: Any, modifier: Modifier, area: int | None) -> np.ndarray | float:
        """How much of a modifier's columns an area's coefficients, or the pooled, hold already."""
        if modifier.by_row:
            return 0.0
        known = np.array([value is not None for value in modifier.values])
        codes = modifier.codes([value for value in modifier.values if value is not None])
        if area is None:
            return np.average(codes, axis=0, weights=self.shares(fit)[known])
        return codes[known[:area].sum()] if known[area] else codes.mean(axis=0)

    def _basis(self, data: Observations, area: int | None) -> Basis:
        """The exposure basis of one area, or of all together."""
        if self.area_bases is None:
            return self.crossbasis.exposure_basis
        if area is None:
            shares = area_shares(data)
            counted = np.flatnonzero(shares)
            return mean_basis([self.area_bases[k] for k in counted], shares[counted])

        panel = data.panel
        rows = panel._rows_of(area)
        if self.seen[rows].any():
            return self.area_bases[area]
        placed = [self.area_bases[k] for k in np.unique(panel.area_index[self.seen])]
        values = panel.numeric(self.exposure)[rows]
        return basis_without_outcomes(placed, self._basis(data, None), values[~np.isnan(values)])


class BasisLogRisk:
    """A `LogRisk` whose ``coefficients`` are chain × draw × exposure columns × lag columns."""

    def __init__(self, basis: Basis, crossbasis: CrossBasis, coefficients: np.ndarray) -> None:
        self.basis = basis
        self.crossbasis = crossbasis
        self.coefficients = np.ascontiguousarray(coefficients)
        # Callers ask for many rows at the same lags, or for many lags at the same exposures.
        self._slopes: dict[tuple[bool, bytes], np.ndarray] = {}
        self._latest = np.empty(0), np.empty((0, 0))

    def __call__(self, exposures: np.ndarray, lags: np.ndarray) -> np.ndarray:
        # One exposure that is broadcast over the lags needs the basis only once.
        held = exposures.strides[-1] == 0 or len(lags) == 1
        columns = self._columns(exposures[..., 0] if held else exposures)
        columns = columns.reshape(*exposures.shape[:-1], -1)

        batch = self.coefficients.shape[:2]
        if exposures.ndim > 2:
            return np.matvec(columns, self._slopes_at(lags, held).reshape(*batch, -1))
        if held:
            slopes = self._slopes_at(lags, held)
        else:
            # The rows of the cross-basis itself, which has fewer columns than there are lags.
            weights = self.crossbasis.lag_matrix[lags - self.crossbasis.lags[0]]
            slopes = self.coefficients.reshape(math.prod(batch), -1)
            columns = columns.reshape(-1, len(lags), self.coefficients.shape[2]).mT @ weights
            columns = columns.reshape(-1, slopes.shape[1])
        return np.moveaxis((columns @ slopes.T).reshape(-1, *batch), 0, -1)

    def _columns(self, x: np.ndarray) -> np.ndarray:
        """The basis at each exposure. The caller warns of extrapolation, once."""
        if not np.array_equal(x, self._latest[0]):
            with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
                self._latest = x.copy(), self.basis(x.ravel())
        return self._latest[1]

    def _slopes_at(self, lags: np.ndarray, summed: bool) -> np.ndarray:
        """Draws × the exposure columns at each of the lags in turn, or summed over them."""
        key = summed, lags.tobytes()
        if key not in self._slopes:
            weights = self.crossbasis.lag_matrix[lags - self.crossbasis.lags[0]]
            if summed:
                weights = weights.sum(axis=0, keepdims=True)
            chains, draws, columns, lag_columns = self.coefficients.shape
            by_lag = self.coefficients.reshape(-1, lag_columns) @ weights.T
            by_lag = by_lag.reshape(chains * draws, columns, len(weights))
            self._slopes[key] = by_lag.mT.reshape(chains * draws, -1)
        return self._slopes[key]
