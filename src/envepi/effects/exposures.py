"""Choosing a fit's surface, and the exposures and lags at which to read it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from envepi.common.arguments import one_name
from envepi.common.messages import first_few
from envepi.components.monitor_arguments import one_column
from envepi.core.measures import checked
from envepi.core.spec import spec_of
from envepi.core.surface import Surface
from envepi.effects._linear import slope_surface
from envepi.effects.covariates import covariate, covariate_names
from envepi.effects.curves import Curve
from envepi.effects.percent import slope_of
from envepi.inference import Fit

type Lags = int | str | ArrayLike | None
type Given = Mapping[str, Any] | None


def surface_of(
    fit: Fit, term: str | Surface | None, given: Given = None, outcome: str | None = None
) -> Surface:
    """The surface of the exposure or covariate with this name, or of the only exposure."""
    if given is not None:
        return surface_of(fit, term, None, outcome).given(given)
    if isinstance(term, Surface):
        return term
    one_name(term, "term=")
    surfaces = checked(fit)._surfaces
    spec = spec_of(fit.model)
    if spec.process is not None and spec.process.surface is not None and not surfaces:
        found: Surface = spec.process.surface(fit, term, outcome)
        return found
    if outcome is not None and spec.data is not None:
        one_column(outcome, [spec.data.formula.outcome], "effect on an outcome", "outcome")
    if term not in surfaces and (
        term in spec.slopes or (term is None and spec.slopes and not surfaces)
    ):
        return slope_surface(fit, slope_of(fit, term))
    if term in surfaces or (term is None and len(surfaces) == 1):
        return next(iter(surfaces.values())) if term is None else surfaces[term]
    columns = covariate_names(spec_of(fit.model))
    if term is not None and term in columns:
        return covariate(fit, term)

    names = ", ".join(map(repr, surfaces))
    others = (
        f" For a covariate that is a number, give term= one of {', '.join(map(repr, columns))}."
    )
    others = others if columns else ""
    if term is None and surfaces:
        raise ValueError(f"The model has several cross-bases. Choose one with term=: {names}.")
    if surfaces:
        raise ValueError(f"The model has no cross-basis {term!r}. It has {names}.{others}")
    if term is not None and columns:
        raise ValueError(f"The model has no cross-basis or covariate {term!r}.{others}")
    if spec_of(fit.model).data is None and spec_of(fit.model).link is not None:
        raise ValueError(
            "These estimates have no basis, so their coefficients make no curve. Give "
            "envepi.Estimates basis= and exposures=, or read fit.idata.posterior['area_coef']."
        )
    raise ValueError(
        f"This model has no cross-basis, so it has no exposure-response surface.{others}"
    )


def numbers(values: Any, name: str) -> np.ndarray:
    """One finite number or several, as a vector."""
    try:
        vector = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be numeric, not {values!r}.") from None
    if vector.ndim > 1 or vector.size == 0 or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be a finite number or a list of them, not {values!r}.")
    return vector


def ranks(percentiles: Any, name: str = "percentiles") -> np.ndarray:
    """Percentiles from 0 to 100, which must not look like proportions."""
    given = numbers(percentiles, name)
    if given.min() < 0 or given.max() > 100 or (given.max() <= 1 and ((given % 1) > 0).any()):
        raise ValueError(
            f"{name} must be from 0 to 100 (99 for the 99th, not 0.99), but got "
            f"{first_few(f'{rank:g}' for rank in given)}. Give any other position as an exposure."
        )
    return given


def grid(surface: Surface, limits: tuple[float, float]) -> np.ndarray:
    """The limits, and 50 to 125 round values between them."""
    low, high = limits
    if surface.levels is not None:
        return np.array([level for level in surface.levels if low <= level <= high])
    power = int(np.floor(np.log10((high - low) / 50)))
    step = max(k * 10.0**power for k in (1, 2, 5) if k == 1 or k * 10.0**power <= (high - low) / 50)
    inner = np.round(np.arange(np.ceil(low / step), high / step) * step, -power) + 0.0
    return np.unique([low, *inner[(inner > low) & (inner < high)], high])


def exposures(
    surface: Surface, curves: list[Curve], at: ArrayLike | None, percentiles: ArrayLike | None
) -> list[np.ndarray]:
    """Where to read each curve. By default, over the range that all of them were fitted on."""
    if percentiles is not None:
        if at is not None:
            raise ValueError("Give at= or percentiles=, not both.")
        return [curve.percentile(ranks(percentiles)) for curve in curves]
    if at is not None:
        return [numbers(at, "at")] * len(curves)
    low = max(c.limits[0] for c in curves)
    high = min(c.limits[1] for c in curves)
    limits = (low, high) if low < high else surface.limits
    return [grid(surface, limits)] * len(curves)


def lags_of(surface: Surface, lag: Lags) -> np.ndarray:
    """The lags asked for, which must be among the surface's."""
    lags = surface.lags
    if not surface.by_lag:
        raise ValueError(
            f"This fit has only the overall effect of {surface.exposure}. For a lag curve, give "
            "envepi.first_stage the exposure and the reference to read it at."
        )
    if lag is None or (isinstance(lag, str) and lag == "all"):
        return lags
    if isinstance(lag, tuple):
        raise TypeError(
            f"lag={lag!r} could mean those lags or the range between them. Give a list or a range."
        )
    wanted = np.atleast_1d(lag)
    numeric = wanted.dtype.kind in "iuf" and wanted.ndim == 1 and wanted.size
    if not numeric or not np.isin(wanted, lags).all():
        raise ValueError(
            f"lag must be 'all', or whole numbers from {lags[0]} to {lags[-1]}, not {lag!r}."
        )
    return wanted.astype(int)
