"""A fit's surface as it applies to one area, or to all together."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from envepi.common.messages import ExtrapolationWarning, first_few, warn
from envepi.core.pooled_knots import mean_distribution
from envepi.core.protocols import LogRisk
from envepi.core.surface import Surface
from envepi.data.labels import match, quoted, tidy
from envepi.inference import Fit


@dataclass(frozen=True, eq=False)
class Curve:
    """A surface in one area, at ``position`` among them; or, where that is None, in all together.

    Percentiles are those of ``exposures``, and ``limits`` are the range that was fitted.
    """

    fit: Fit
    surface: Surface
    position: int | None
    exposures: np.ndarray
    limits: tuple[float, float]

    @property
    def area(self) -> Any:
        """The area's label, or None."""
        return None if self.position is None else self.surface.areas(self.fit)[self.position]

    def log_risk(self) -> LogRisk:
        """It may hold work arrays as large as the draws, so take one curve's at a time."""
        return self.surface.log_risk(self.fit, self.position)

    def outside(self, x: np.ndarray | float) -> np.ndarray:
        """Those of these exposures that lie beyond the fitted range."""
        x = np.ravel(x)
        return x[(x < self.limits[0]) | (x > self.limits[1])]

    def percentile(self, ranks: np.ndarray | float) -> np.ndarray:
        if self.surface.levels is not None:
            return np.percentile(self.exposures, ranks, method="lower")
        return np.percentile(self.exposures, ranks)


def held_at(log_risk: LogRisk, exposures: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """The log risk of each exposure when it holds at all of these lags: chain × draw × exposures.

    The exposures are a vector, or have one for each chain and draw.
    """
    return log_risk(np.broadcast_to(exposures[..., None], (*exposures.shape, len(lags))), lags)


def curves_of(
    fit: Fit, surface: Surface, areas: Any = None, pooled: bool | None = None
) -> list[Curve]:
    """The one curve of all areas together, or one for each area asked for."""
    if pooled not in (None, True, False):
        raise TypeError(f"pooled must be True or False, not {pooled!r}.")
    if pooled and areas is not None:
        raise ValueError("The pooled curve is that of all areas: give areas= or pooled=True.")
    by_area = surface.area_exposures(fit)
    if pooled or (pooled is None and areas is None and surface.pooled_by_default):
        return [_pooled_curve(fit, surface, by_area)]

    curves = []
    for k in _positions(surface.areas(fit), areas):
        exposures, fitted = by_area[k]
        if not exposures.size:
            exposures = _pooled_curve(fit, surface, by_area).exposures
        informed = fitted or surface.own_knots
        limits = (exposures.min(), exposures.max()) if informed else surface.limits
        curves.append(Curve(fit, surface, int(k), exposures, limits))
    return curves


def _pooled_curve(fit: Fit, surface: Surface, by_area: list[tuple[np.ndarray, bool]]) -> Curve:
    """The curve of all areas together."""
    if not surface.own_knots:
        exposures = np.concatenate([values for values, fitted in by_area if fitted])
        return Curve(fit, surface, None, exposures, surface.limits)

    exposures = mean_exposures(fit, surface, [values for values, _ in by_area])
    return Curve(fit, surface, None, exposures, (exposures[0], exposures[-1]))


def mean_exposures(fit: Fit, surface: Surface, by_area: list[np.ndarray]) -> np.ndarray:
    """Exposures whose percentiles are the means of the areas' own, weighted as they are pooled."""
    shares = surface.shares(fit)
    counted = np.flatnonzero(shares)
    return mean_distribution([by_area[k] for k in counted], shares[counted])


def _positions(known: pd.Index, areas: Any) -> np.ndarray:
    if areas is None:
        return np.arange(len(known))
    labels = tidy(list(areas) if np.iterable(areas) and not isinstance(areas, str) else [areas])
    if labels.empty or labels.has_duplicates:
        raise ValueError(f"areas must name one area or more, each once, not {areas!r}.")
    places = match(labels, known)
    if (places < 0).any():
        raise ValueError(
            f"The fit has no areas {quoted(labels[places < 0])}. Its labels are {quoted(known)}."
        )
    return places


def area_labels(curves: list[Curve]) -> pd.Index | None:
    """The curves' areas, or None for the curve of all together."""
    return None if curves[0].area is None else pd.Index([c.area for c in curves], name="area")


def sample_coords(fit: Fit) -> dict[str, Any]:
    return {dim: fit.idata["posterior"][dim].to_numpy() for dim in ("chain", "draw")}


def warn_if_outside(
    surface: Surface, curves: list[Curve], at: list[np.ndarray], references: list[np.ndarray]
) -> None:
    """One warning for all exposures and references that lie outside their curve's range."""
    found = []
    for curve, x, reference in zip(curves, at, references, strict=True):
        beyond = np.unique(curve.outside(x))
        # The furthest on each side stand for a long series.
        texts = [f"{x:g}" for x in (beyond if len(beyond) <= 5 else beyond[[0, -1]])]
        texts = texts if len(beyond) <= 5 else [f"{len(beyond):,} values, {' to '.join(texts)}"]
        texts = [f"the reference {x:g}" for x in curve.outside(reference)[:1]] + texts
        if texts:
            found.append((curve, ", ".join(texts)))
    if not found:
        return
    first, values = found[0]
    low, high = first.limits
    message = (
        f"The model was fitted on {surface.exposure} from {low:g} to {high:g}"
        f"{'' if first.area is None else f' in area {first.area}'}. Outside that range ({values}) "
        "the result is extrapolated: it follows the shape of the basis, not the data."
    )
    if len(found) > 1:
        message += f" So it is in {first_few(curve.area for curve, _ in found[1:])}."
    warn(message + surface.beyond_limits, ExtrapolationWarning)
