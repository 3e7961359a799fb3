"""Choosing a fit's surface, and the exposures and lags at which to read it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from envepi._messages import ExtrapolationWarning, first_few, warn
from envepi.components._surface import Surface
from envepi.effects._draws import checked
from envepi.inference import Fit

type Lags = int | str | ArrayLike | None


def surface_of(fit: Fit, term: str | None) -> Surface:
    """The surface of the cross-basis with this name, or of the only one."""
    surfaces = checked(fit)._surfaces
    if not surfaces:
        raise ValueError("This model has no cross-basis, so it has no exposure-response surface.")
    names = ", ".join(repr(name) for name in surfaces)
    if term is None and len(surfaces) > 1:
        raise ValueError(f"The model has several cross-bases. Choose one with term=: {names}.")
    if term is not None and term not in surfaces:
        raise ValueError(f"The model has no cross-basis {term!r}. It has {names}.")
    return next(iter(surfaces.values())) if term is None else surfaces[term]


def seen(fit: Fit, surface: Surface) -> np.ndarray:
    """The exposures that the likelihood saw at any lag, each row of the panel once."""
    return fit.observations.panel.numeric(surface.crossbasis.exposure)[surface.seen]


def numbers(values: Any, name: str) -> np.ndarray:
    """One finite number or several, as a vector."""
    try:
        vector = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be numeric, not {values!r}.") from None
    if vector.ndim > 1 or vector.size == 0 or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be a finite number or a list of them, not {values!r}.")
    return vector


def grid(surface: Surface) -> np.ndarray:
    """The fitted limits, and 50 to 125 round values between them."""
    (low, high), basis = surface.limits, surface.crossbasis.exposure_basis
    if basis.kind == "integer":
        return np.array([level for level in basis.knots or () if low <= level <= high])
    power = int(np.floor(np.log10((high - low) / 50)))
    step = max(k * 10.0**power for k in (1, 2, 5) if k == 1 or k * 10.0**power <= (high - low) / 50)
    inner = np.round(np.arange(np.ceil(low / step), high / step) * step, -power) + 0.0
    return np.unique([low, *inner[(inner > low) & (inner < high)], high])


def exposures(
    fit: Fit, surface: Surface, at: ArrayLike | None, percentiles: ArrayLike | None
) -> dict[str, Any]:
    """The coordinates of the exposure dimension."""
    if percentiles is None:
        return {"exposure": grid(surface) if at is None else numbers(at, "at")}
    if at is not None:
        raise ValueError("Give at= or percentiles=, not both.")
    ranks = numbers(percentiles, "percentiles")
    if ranks.min() < 0 or ranks.max() > 100 or (ranks.max() <= 1 and ((ranks % 1) > 0).any()):
        raise ValueError(
            "percentiles run from 0 to 100 (99 for the 99th, not 0.99), but got "
            f"{first_few(f'{rank:g}' for rank in ranks)}. For any other position use at=."
        )
    return {"exposure": np.percentile(seen(fit, surface), ranks), "percentile": ("exposure", ranks)}


def reference_for(surface: Surface, reference: float | None) -> tuple[float, str]:
    """The reference exposure, and where it came from."""
    if reference is None:
        value, basis = surface.reference, surface.crossbasis.exposure_basis
        if basis.kind == "integer":
            # The median may fall between two levels, where this basis has no value.
            value = float(max(level for level in basis.knots or () if level <= value))
        return value, "median"
    values = numbers(reference, "reference")
    if values.size > 1:
        raise ValueError(f"reference must be one exposure, not {reference!r}.")
    return float(values[0]), "given"


def warn_if_outside(surface: Surface, at: np.ndarray, reference: float) -> bool:
    """Whether any exposures lie outside the fitted limits, with one warning for them all."""
    low, high = surface.limits
    outside = [f"{x:g}" for x in at if not low <= x <= high]
    if not low <= reference <= high:
        outside.insert(0, f"the reference {reference:g}")
    if outside:
        fades = surface.crossbasis.exposure_basis.kind == "ps"
        warn(
            f"The model was fitted on {surface.crossbasis.exposure} from {low:g} to {high:g}. "
            f"Outside that range ({first_few(outside)}) the result is extrapolated: it follows "
            "the shape of the basis, not the data."
            + fades
            * " A P-spline fades beyond its boundary: widen ps(boundary=...) or use cr.",
            ExtrapolationWarning,
        )
    return bool(outside)


def lags_of(surface: Surface, lag: Lags) -> np.ndarray:
    """The lags asked for, which must be among the surface's."""
    lags = surface.crossbasis.lags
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
