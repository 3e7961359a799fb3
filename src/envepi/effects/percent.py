"""The percent change in risk for an increment of exposure, from a model with a slope."""

from collections.abc import Sequence
from math import prod
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from envepi.components.monitor_arguments import one_column
from envepi.core.measures import PERCENT, checked, label
from envepi.core.slope import Piece, Slope
from envepi.core.spec import spec_of
from envepi.inference import Fit

_DIMS = ("time", "area")
# The most numbers in a result in double precision, and in one whose size the user did not choose.
_LARGEST_DOUBLE = 2**24
_LARGEST_DEFAULT = 2**27
# Thinning stops here: a 95% interval from fewer draws is too rough.
_FEWEST_DRAWS = 400
# The numbers that are worked on at once.
_BLOCK = 2**19


def percent_change(
    fit: Fit,
    *,
    per: float = 10,
    by: str | Sequence[str] | None = ("time", "area"),
    draws: int | None = None,
    deviation: bool = False,
    term: str | None = None,
) -> xr.DataArray:
    """Draws of ``100 (exp(per × slope) − 1)``, for models such as ``hierarchical_glm``.

    It is a change in the rate or, for a binomial outcome, in the odds. Where the slope depends on a
    covariate that is missing, it is NaN.

    A result of more than 17 million numbers is in single precision. Beyond 134 million (half a
    gigabyte) the draws are evenly thinned, but to no fewer than 400; ``attrs["thinned_from"]``
    then holds how many there were.

    Parameters
    ----------
    fit
        A fit of a model with a slope.
    per
        The increment, in the exposure's units.
    by
        ``"time"``, ``"area"``, both, or None for one overall figure. The slope is averaged over
        the rest before it is exponentiated, with equal weight for each area, and for each time at
        which some area has data.
    draws
        How many of the fit's draws to use at most, evenly spaced within each chain.
    deviation
        Take the overall slope away first. With ``by="area"`` that is each area's risk against an
        average area's, for the same increment.
    term
        The exposure, if the model has several.

    Returns
    -------
    Percent changes, with dimensions chain, draw and those in ``by``. One series has no ``area``.

    Examples
    --------
    The change in deaths for 10 µg/m³ of PM2.5, in each of six simulated districts:

    >>> import envepi
    >>> from envepi import effects, models, simulation
    >>> panel = simulation.districts(seed=1, areas=6, days=120).panel
    >>> model = models.hierarchical_glm(panel, "deaths ~ 1", exposure="pm25", expected="expected")
    >>> fit = envepi.fit(model, seed=1, progressbar=False)
    >>> dict(effects.percent_change(fit, per=10, by="area").sizes)
    {'chain': 1, 'draw': 2000, 'area': 6}
    """
    slope = slope_of(fit, term)
    kept = kept_dims(by)
    check_increment(per)
    data = fit.observations
    posterior = fit.idata["posterior"].to_dataset()
    if data.link == "identity":
        raise ValueError(
            f"A {data.family} model has the identity link, so its slope is a difference and gives "
            "no percent change. It is in fit.idata.posterior, under the names that begin 'slope.'."
        )
    if data.panel.area is None:
        kept = tuple(dim for dim in kept if dim != "area")
    labels = {"time": slope.times.rename("time"), "area": slope.areas.rename("area")}
    shape = [len(labels[dim]) if dim in kept else 1 for dim in _DIMS]
    chains = posterior.sizes["chain"]
    length = posterior.sizes["draw"]
    chosen = _chosen(chains, length, shape[0] * shape[1], draws)

    values = mean_slopes(fit, slope, kept, chosen)
    if deviation:
        values -= mean_slopes(fit, slope, (), chosen)
    as_percent(values, per)

    coords = {"chain": posterior["chain"].to_numpy(), "draw": posterior["draw"].to_numpy()[chosen]}
    result = xr.DataArray(values, coords, ("chain", "draw", *_DIMS))
    result = result.isel({dim: 0 for dim in _DIMS if dim not in kept})
    attrs: dict[str, Any] = {"exposure": slope.exposure, "per": per}
    attrs["of"] = "odds" if data.link == "logit" else "risk"
    if deviation:
        attrs["of"] += " against the mean"
    if len(chosen) < length:
        attrs["thinned_from"] = chains * length
    return label(result.assign_coords({dim: labels[dim] for dim in kept}), PERCENT, fit, **attrs)


def mean_slopes(
    fit: Fit, slope: Slope, kept: tuple[str, ...], chosen: np.ndarray | None = None
) -> np.ndarray:
    """Chain × chosen draws × times × areas, averaged to a length of 1 along those not ``kept``."""
    posterior = fit.idata["posterior"].to_dataset()
    chosen = np.arange(posterior.sizes["draw"]) if chosen is None else chosen
    weights = _weights(fit, slope, kept)
    pieces = [_Summand(piece, posterior, weights, kept) for piece in slope.pieces]
    shape = posterior.sizes["chain"], len(chosen), *pieces[0].shape
    values = np.zeros(shape, "f8" if prod(shape) <= _LARGEST_DOUBLE else "f4")
    step = max(1, _BLOCK // weights.size)
    for chain, own in enumerate(values):
        for start in range(0, len(chosen), step):
            for piece in pieces:
                own[start : start + step] += piece.at(chain, chosen[start : start + step])
    return values


def slope_of(fit: Fit, term: str | None = None) -> Slope:
    """A fit's slope, or an error that says what to use in its place."""
    if not (slopes := spec_of(checked(fit).model).slopes):
        advice = " For its cross-basis, use effects.relative_risk." if fit._surfaces else ""
        raise ValueError(
            "The model has no slope, so it gives no percent change: that needs a builder that "
            f"takes exposure=, such as models.hierarchical_glm.{advice}"
        )
    return slopes[one_column(term, list(slopes), "exposure", "term")]


def kept_dims(by: str | Sequence[str] | None) -> tuple[str, ...]:
    """The dimensions that ``by=`` names, time first."""
    names = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not all(isinstance(name, str) and name in _DIMS for name in names):
        raise ValueError(f"by must be 'time', 'area', both in a list, or None; not {by!r}.")
    return tuple(dim for dim in _DIMS if dim in names)


def as_percent(slopes: np.ndarray, per: float) -> np.ndarray:
    """Turn slopes into percent changes, in place."""
    check_increment(per)
    slopes *= per
    np.expm1(slopes, out=slopes)
    slopes *= 100
    return slopes


def times_with_data(fit: Fit) -> np.ndarray:
    """Which of the slope's times have a row in the likelihood."""
    data = fit.observations
    times = pd.Index(data.panel.frame[data.panel.time].iloc[data.rows[data.observed]].unique())
    return next(iter(spec_of(fit.model).slopes.values())).times.isin(times)


def check_increment(per: float) -> None:
    if isinstance(per, bool) or not isinstance(per, Real) or not np.isfinite(per) or per == 0:
        raise ValueError(f"per must be an increment of the exposure, such as 10, not {per!r}.")


def _chosen(chains: int, length: int, cells: int, draws: int | None) -> np.ndarray:
    """The positions of the draws to use in each chain."""
    if draws is None:
        each = max(_LARGEST_DEFAULT // cells // chains, -(-_FEWEST_DRAWS // chains))
    elif isinstance(draws, Integral) and draws >= chains:
        each = draws // chains
    else:
        raise ValueError(
            f"draws must be a whole number, at least one for each chain ({chains}), not {draws!r}."
        )
    each = min(each, length)
    return np.arange(each) * length // each


def _weights(fit: Fit, slope: Slope, kept: tuple[str, ...]) -> np.ndarray:
    """Each cell's share in its average, times × areas; NaN where there is nothing to average."""
    known = np.ones((len(slope.times), len(slope.areas)), dtype=bool)
    for piece in slope.pieces:
        if piece.design is not None:
            known &= ~np.isnan(piece.design).any(axis=2)
    if "time" not in kept:
        known &= times_with_data(fit)[:, None]
    counts = known.sum(axis=_averaged(kept), keepdims=True)
    return known / np.where(counts, counts, np.nan)


def _averaged(kept: tuple[str, ...]) -> tuple[int, ...]:
    return tuple(axis for axis, dim in enumerate(_DIMS) if dim not in kept)


class _Summand:
    """A piece's part of the averaged slope: its draws, and the fixed weights that they meet."""

    def __init__(
        self, piece: Piece, posterior: xr.Dataset, weights: np.ndarray, kept: tuple[str, ...]
    ) -> None:
        variable = posterior[piece.variable]
        own = [dim for dim in _DIMS if dim in variable.dims]
        values = variable.transpose("chain", "draw", *own, ...).to_numpy()
        self.values = values[..., None] if piece.design is None else values
        self.shape = [n if dim in kept else 1 for dim, n in zip(_DIMS, weights.shape, strict=True)]

        design = np.ones((1, 1, 1)) if piece.design is None else np.nan_to_num(piece.design)
        # Whatever does not involve the draws is averaged once, here.
        early = _averaged((*kept, *own))
        self.weights = (weights[:, :, None] * design).sum(axis=early)
        left = "".join(dim[0] for dim in _DIMS if dim in kept or dim in own)
        drawn = "".join(dim[0] for dim in own)
        result = "".join(dim[0] for dim in kept)
        self.formula = f"d{drawn}k,{left}k->d{result}"

    def at(self, chain: int, draws: np.ndarray) -> np.ndarray:
        """Draws × times × areas, with length 1 for a dimension that is averaged over."""
        found = np.einsum(self.formula, self.values[chain, draws], self.weights)
        return found.reshape(len(draws), *self.shape)
