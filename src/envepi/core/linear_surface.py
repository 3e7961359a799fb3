"""The surface of a model in which risk is linear in the exposure, or in its logarithm."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from envepi.core.observations import Observations
from envepi.core.protocols import LogRisk
from envepi.core.surface import Range, RowRisk, Surface, fitted_exposures


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearSurface(Surface):
    """``slopes`` takes a fit to chain × draw × areas × lags; one area stands for all.

    The panel of ``data`` has the exposure as ``column``. Where that is an estimate, ``errors`` are
    its draws less the estimate, panel rows × the draws that hold every variable. Where the slope
    varies in time, ``slope_at`` takes panel rows to rows × draws, and ``slopes`` are its means.
    """

    column: str
    data: Observations
    lag_range: np.ndarray
    slopes: Callable[[Any], np.ndarray]
    varies: bool
    log: bool = False
    errors: np.ndarray | None = None
    slope_at: Callable[[np.ndarray], np.ndarray] | None = None

    @classmethod
    def on(
        cls, data: Observations, column: str, lags: np.ndarray, **fields: Any
    ) -> "LinearSurface":
        """The surface of a column of the panel, which may lack some values."""
        values = data.panel.numeric(column)
        history = data.panel._windows(lags).take(data.rows[data._recorded])
        seen = history.take(history.whole).covered(len(values)) & ~np.isnan(values)
        if not seen.any():
            raise ValueError(f"No outcome has {column!r} at all of lags {lags[0]} to {lags[-1]}.")
        exposures = fitted_exposures(values, seen)
        return cls(column=column, data=data, lag_range=lags, **exposures, **fields)

    @property
    def name(self) -> str:
        return self.column

    @property
    def exposure(self) -> str:
        return self.column

    @property
    def lags(self) -> np.ndarray:
        return self.lag_range

    @property
    def by_area(self) -> bool:
        return self.varies

    @property
    def can_turn(self) -> bool:
        return False

    @property
    def is_latent(self) -> bool:
        return self.errors is not None

    def observations(self, fit: Any) -> Observations:
        return self.data

    def link(self, fit: Any) -> str:
        return self.data.link

    def _scaled(self, exposures: np.ndarray) -> np.ndarray:
        if self.log and (exposures <= 0).any():
            raise ValueError(
                f"The model is linear in the logarithm of {self.column}, so its exposures and "
                "reference must be positive."
            )
        return np.log(exposures) if self.log else exposures

    def _slopes_in(self, fit: Any, area: int | None) -> np.ndarray:
        slopes = self.slopes(fit)
        if self.varies and area is None:
            return np.asarray(self.shares(fit) @ np.nan_to_num(slopes))
        return slopes[:, :, area if self.varies else 0]

    def log_risk(self, fit: Any, area: int | None) -> LogRisk:
        slopes = self._slopes_in(fit, area)

        def at(exposures: np.ndarray, lags: np.ndarray) -> np.ndarray:
            return np.matvec(self._scaled(exposures), slopes[..., lags - self.lags[0]])

        return at

    def on_own_rows(self, fit: Any, area: int | None, reference: np.ndarray) -> RowRisk:
        slopes = self._slopes_in(fit, area).reshape(-1, len(self.lags)).T
        origin = self._scaled(np.ravel(reference))

        def at(rows: np.ndarray, sources: np.ndarray, x: np.ndarray, limits: Range) -> np.ndarray:
            low, high = (np.ravel(end) for end in limits)
            # Looking forward, one exposure acts at all the lags.
            each: Any = slopes if x.shape[1] > 1 else [slopes.sum(axis=0)]
            if self.slope_at is not None:
                each = [self.slope_at(rows)]

            total = np.zeros((len(rows), slopes.shape[1]))
            for k, slope in enumerate(each):
                values = x[:, [k]] + (0 if self.errors is None else self.errors[sources[:, k]])
                counts = (values >= low) & (values <= high)
                total += slope * (self._scaled(values) - origin) * counts
            return total

        return at
