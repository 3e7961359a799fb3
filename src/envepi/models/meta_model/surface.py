"""The curves of a meta-regression: each area's, and the pooled one."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from envepi.bases import CrossBasis
from envepi.core.area_curves import AreaCurve, contrasted
from envepi.core.basis_surface import BasisLogRisk
from envepi.core.observations import Observations, select_rows
from envepi.core.pooled_knots import mean_basis, mean_distribution
from envepi.core.protocols import LogRisk
from envepi.core.surface import Modifier, Surface
from envepi.data import Geography
from envepi.models.meta_model.hierarchy import Hierarchy


@dataclass(frozen=True, eq=False, kw_only=True)
class PooledSurface(Surface):
    """The pooled curve is read on the plain means of the areas' knots and percentiles, as in R."""

    hierarchy: Hierarchy
    curves: tuple[AreaCurve, ...]
    group: str | None

    @classmethod
    def of(cls, hierarchy: Hierarchy, curves: tuple[AreaCurve, ...], group: str | None) -> Self:
        estimates = hierarchy.estimates
        modifiers = {}
        for name in [*hierarchy.predictors.variables, *filter(None, [group])]:
            column = estimates.covariates[name]
            is_number = column.dtype.kind in "iuf" and name != group
            levels = np.asarray(pd.factorize(column, sort=True)[1]).tolist()
            values = tuple(column[estimates.known].tolist())
            shapes = np.eye(hierarchy.size)
            modifiers[name] = Modifier("beta", shapes, None if is_number else tuple(levels), values)

        exposures = np.array([curve.exposures for curve in curves])[estimates.known]
        return cls(
            hierarchy=hierarchy,
            curves=curves,
            group=group,
            modifiers=modifiers,
            seen=np.empty(0, bool),
            limits=(float(exposures.min()), float(exposures.max())),
            reference=float(np.median(exposures, axis=1).mean()),
        )

    @property
    def name(self) -> str:
        return self.curves[0].exposure

    @property
    def exposure(self) -> str:
        return self.curves[0].exposure

    @property
    def lags(self) -> np.ndarray:
        first, last = self.curves[0].lags
        return np.arange(first, last + 1)

    @property
    def by_area(self) -> bool:
        return True

    @property
    def own_knots(self) -> bool:
        return True

    @property
    def by_lag(self) -> bool:
        return bool(self.contrast)

    @property
    def contrast(self) -> Mapping[str, float]:
        return self.curves[0].contrast

    @property
    def can_turn(self) -> bool:
        return self.hierarchy.size > 1 and not self.contrast

    def observations(self, fit: Any) -> Observations:
        if (daily := self.hierarchy.estimates._daily) is None:
            raise ValueError(
                "These estimates came without daily data, so there are no events to attribute. "
                "Give a Panel of exposures as on=, and name its column of events with events=."
            )
        formula = f"`{daily.outcome}` ~ 1"
        options: dict[str, Any] = {"subset": daily.subset, "as_recorded": False}
        return select_rows(daily.panel, formula, family="poisson", **options)

    @property
    def has_rows(self) -> bool:
        return self.hierarchy.estimates._daily is not None

    def areas(self, fit: Any) -> pd.Index:
        return self.hierarchy.estimates.areas

    def geography(self, fit: Any) -> Geography | None:
        return self.hierarchy.estimates.geography

    def shares(self, fit: Any) -> np.ndarray:
        known = self.hierarchy.estimates.known
        return np.asarray(known / known.sum())

    def area_exposures(self, fit: Any) -> list[tuple[np.ndarray, bool]]:
        return [(curve.distribution, True) for curve in self.curves]

    @cached_property
    def _changes(self) -> dict[str, np.ndarray]:
        predictors = self.hierarchy.predictors
        values = {name: x for name, x in self.chosen.items() if name in predictors.variables}
        return predictors.changes(values) if values else {}

    def _coefficients(self, fit: Any, area: int | None) -> np.ndarray:
        posterior = {k: v.to_numpy() for k, v in fit.idata["posterior"].data_vars.items()}
        total = posterior["intercept"] if area is None else posterior["area_coef"][:, :, area]
        for name, change in self._changes.items():
            total = (
                total
                + (self.shares(fit) @ change if area is None else change[area]) @ posterior[name]
            )

        groups = self.hierarchy.groups
        if groups is not None and self.group is not None and self.group in self.chosen:
            effects = groups.deviations(posterior) @ self.hierarchy.root.T
            levels = self.modifiers[self.group].levels or ()
            total = total + effects[:, :, levels.index(self.chosen[self.group])]
            if area is not None:
                total = total - effects[:, :, groups.index[area]]
        return np.asarray(total)

    def log_risk(self, fit: Any, area: int | None) -> LogRisk:
        coefficients = self._coefficients(fit, area)
        known = np.flatnonzero(self.hierarchy.estimates.known) if area is None else [area]
        curves = [self.curves[k] for k in known]
        weights = np.ones(len(curves))
        basis = mean_basis([curve.basis for curve in curves], weights)
        if self.contrast:
            exposures = mean_distribution([curve.distribution for curve in curves], weights)
            by_lag = coefficients @ basis(self.lags).T
            return _lag_curve(by_lag, self.lags[0], contrasted(self.contrast, exposures))

        # The overall effect is a surface with one lag.
        one_lag = CrossBasis(self.exposure, 0, exposure_basis=basis).fit([0, 1])
        overall = BasisLogRisk(basis, one_lag, coefficients[..., None])
        return lambda exposures, _: overall(exposures[..., :1], one_lag.lags)


def _lag_curve(by_lag: np.ndarray, first: int, ends: np.ndarray) -> LogRisk:
    """A log risk that exists only at an exposure and its reference, the two ``ends``."""

    def log_risk(exposures: np.ndarray, lags: np.ndarray) -> np.ndarray:
        exposed, unexposed = (np.isclose(exposures, end, rtol=1e-9) for end in ends)
        if not (exposed | unexposed).all():
            raise ValueError(
                f"This fit has only the lag curve of {ends[0]:g} against {ends[1]:g}. Leave the "
                "exposure and the reference out, or pool the overall curves instead."
            )
        return np.asarray((exposed * by_lag[:, :, None, lags - first]).sum(axis=-1))

    return log_risk
