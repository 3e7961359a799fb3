"""The structured terms of a model: random levels, walks, splines, maps and interactions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from envepi.common.arguments import one_name, one_of
from envepi.core.measures import LINK_SCALE, checked, label, measure_for
from envepi.core.spec import spec_of, storable
from envepi.data.labels import match, quoted
from envepi.effects.covariates import spline_through
from envepi.inference import Fit

# The points at which a penalised spline is given.
_POINTS = 101


def term_effect(
    fit: Fit, name: str, *, select: Mapping[str, Any] | None = None, scale: str = "natural"
) -> xr.DataArray:
    """Draws of a structured term at each of its levels: a walk, a spline, a map or the like.

    Each is against a level at which the term is zero, with all other terms held as they are.

    Parameters
    ----------
    fit
        A fit of a model with structured terms.
    name
        The term's name, such as ``"spatial"`` or ``"rw1.month"``. Its draws are ``<name>.effect``.
    select
        By dimension, a label or a list of labels to keep, as in ``{"time": [2007, 2011]}``. The
        result takes 8 bytes for each draw and cell. For ``s(x)``, any values of ``x``.
    scale
        ``"natural"`` for relative risks, odds ratios or differences, as the link gives; or
        ``"link"`` for what the term adds to the linear predictor, which copies nothing.

    Returns
    -------
    Draws with dimensions chain, draw and the term's own: ``area``, ``time``, or those named after
    its columns. A spline is given at 101 points over its range. :func:`summarize` makes a table of
    them, and :func:`exceedance` the probabilities of a raised risk.

    Examples
    --------
    >>> import envepi
    >>> from envepi import bases, effects, models, simulation
    >>> city = simulation.city(seed=1, areas=4, summers=2, deaths_per_day=40)
    >>> heat = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ns(df=3))
    >>> model = models.dlnm(city.panel, "deaths ~ C(dow)", heat, expected="population")
    >>> fit = envepi.fit(model, seed=1, progressbar=False)
    >>> envepi.summarize(effects.term_effect(fit, "spatial")).shape
    (4, 4)
    """
    one_of(scale, "scale", ("natural", "link"))
    draws = term_draws(fit, name, select)
    measure = measure_for(fit) if scale == "natural" else LINK_SCALE
    return label(draws.copy(False, measure.natural(draws.to_numpy())), measure, fit, term=name)


def term_names(fit: Fit) -> list[str]:
    """The terms that add to the linear predictor as they are, and not as part of a slope."""
    slopes = spec_of(checked(fit).model).slopes.values()
    pieces = [piece.variable for slope in slopes for piece in slope.pieces]
    return [
        str(variable).removesuffix(".effect")
        for variable, draws in fit._whole.items()
        if str(variable).endswith(".effect") and draws.ndim > 2 and variable not in pieces
    ]


def term_draws(fit: Fit, name: str, select: Mapping[str, Any] | None = None) -> xr.DataArray:
    """What a term adds to the linear predictor. Unless some are selected, the fit's own array."""
    one_name(name, "name")
    names = term_names(fit)
    variable = f"{storable(str(name))}.effect"
    if storable(str(name)) not in names:
        advice = f"It has {', '.join(map(repr, names))}." if names else "It has none."
        if variable in fit._whole:
            advice = "That is a part of its slope: see effects.percent_change."
        raise ValueError(f"The model has no structured term {name!r}. {advice}")
    if not isinstance(select, Mapping | None):
        raise TypeError(f"select must give labels by dimension, as a dict, not {select!r}.")

    posterior = fit.idata["posterior"]
    draws = (posterior if variable in posterior else fit._whole)[variable]
    assert isinstance(draws, xr.DataArray)
    select = dict(select or {})
    column = spec_of(fit.model).smooths.get(storable(name))
    if column is None:
        return selected(fit, draws, select)
    points = select.pop(column, None)
    return _along_spline(selected(fit, draws, select), column, points)


def selected(fit: Fit, draws: xr.DataArray, select: Mapping[str, Any]) -> xr.DataArray:
    """Some labels of some dimensions, which may go by the names of the panel's own columns."""
    panel = fit.observations.panel
    aliases = {panel.area: "area", panel.time: "time"}
    own = [str(dim) for dim in draws.dims[2:]]
    for key, wanted in select.items():
        dim = key if key in own else aliases.get(key)
        if dim not in own:
            raise ValueError(f"select names {key!r}, but the dimensions are {quoted(own)}.")
        several = pd.api.types.is_list_like(wanted)
        places = _places(draws.get_index(dim), list(wanted) if several else [wanted], key)
        draws = draws.isel({dim: places if several else places[0]})
    return draws


def _places(known: pd.Index, wanted: list[Any], key: str) -> np.ndarray:
    labels = pd.Index(wanted)
    if labels.empty or labels.has_duplicates:
        raise ValueError(f"select must give one label or more for {key!r}, each once.")
    if isinstance(known, pd.DatetimeIndex) and labels.dtype.kind not in "iuf":
        labels = pd.DatetimeIndex(labels)
        places = known.get_indexer(labels if labels.tz else labels.tz_localize(known.tz))
    else:
        places = match(labels, known)
    if (places < 0).any():
        raise ValueError(
            f"There is no {key} {quoted(labels[places < 0])}. The labels are {quoted(known)}."
        )
    return places


def _along_spline(heights: xr.DataArray, column: str, points: Any) -> xr.DataArray:
    knot = heights.dims[2]
    low, high = heights[knot].to_numpy()[[0, -1]]
    x = np.linspace(low, high, _POINTS) if points is None else np.asarray(points, dtype=float)
    if not x.size or x.ndim > 1 or not ((x >= low) & (x <= high)).all():
        raise ValueError(
            f"select must give values of {column} from {low:g} to {high:g}, not {points!r}. To "
            "extrapolate, use effects.relative_risk."
        )

    columns = spline_through(heights)(x.ravel())
    weights = xr.DataArray(columns, {column: x.ravel()}, (column, knot))
    curve = xr.dot(heights, weights, dim=[knot], optimize=True)
    curve = curve.transpose("chain", "draw", column, ...)
    return curve if x.ndim else curve.isel({column: 0})
