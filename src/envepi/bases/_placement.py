"""Where each kind of basis puts its knots.

Each function takes the basis and the sorted, non-missing values, and returns the fields to freeze.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from envepi.bases._arguments import Floats, listed
from envepi.bases._options import BasisOptions
from envepi.common.messages import ExtrapolationWarning, first_few, warn

type Fields = dict[str, Any]

# dlnm widens the range of a P-spline by this share at each end.
_PS_MARGIN = 0.001


def _ends(basis: BasisOptions, x: Floats) -> tuple[float, float]:
    low, high = basis.boundary or (x[0], x[-1])
    if high <= x[0] or low >= x[-1]:
        raise ValueError(
            f"the boundary, {low:g} to {high:g}, misses the values, {x[0]:g} to {x[-1]:g}. "
            "Check its units."
        )
    return low, high


def _spare_df(basis: BasisOptions, least: int) -> int:
    """How far df exceeds that of the smallest basis of this kind."""
    if basis.df is None:
        return 0
    if basis.df < least:
        counting = ", counting the intercept" if basis.intercept else ""
        raise ValueError(f"df must be at least {least}{counting}.")
    return basis.df - least


def _percentiles(x: Floats, percentiles: Any) -> Floats:
    knots = np.percentile(x, percentiles)
    tied = knots[1:][np.diff(knots) == 0]
    if tied.size:
        raise ValueError(
            f"the knots are tied at {listed(np.unique(tied))}, because many values are equal. "
            "Use fewer knots, or place them with knots=."
        )
    return knots


def _chosen(basis: BasisOptions, x: Floats) -> Floats | None:
    """The knots that the user asked for, by value or by percentile."""
    if basis.percentiles is not None:
        return _percentiles(x, basis.percentiles)
    return None if basis.knots is None else np.array(basis.knots)


def _quantiles(x: Floats, count: int) -> Floats:
    return _percentiles(x, 100 * np.arange(1, count + 1) / (count + 1))


def _require_inside(knots: Floats, low: float, high: float, where: str) -> None:
    outside = knots[(knots < low) | (knots > high)]
    if outside.size:
        raise ValueError(
            f"the knots at {listed(outside)} lie outside {where}, {low:g} to {high:g}. "
            "Move them inside, and check their units."
        )
    tied = knots[(knots == low) | (knots == high)]
    if tied.size:
        raise ValueError(
            f"the knots at {listed(tied)} are tied with an end of {where}, {low:g} to {high:g}. "
            "Use fewer knots, or place them strictly inside with knots=."
        )


def _regression_spline(basis: BasisOptions, x: Floats) -> Fields:
    low, high = _ends(basis, x)
    knots = _chosen(basis, x)
    if knots is None:
        inside = x[(x >= low) & (x <= high)]
        if inside.size == 0:
            raise ValueError(f"no value lies within the boundary, {low:g} to {high:g}.")
        knots = _quantiles(inside, _spare_df(basis, (basis.degree or 1) + bool(basis.intercept)))
    _require_inside(knots, low, high, "the boundary")
    if basis.kind == "bs" and (x[0] < low or x[-1] > high):
        warn(
            f"The values, {x[0]:g} to {x[-1]:g}, pass the boundary of bs, {low:g} to {high:g}. "
            "It continues there as a polynomial, which is unstable: widen boundary= or use ns.",
            ExtrapolationWarning,
        )
    return {"knots": knots, "boundary": (low, high)}


def _p_spline(basis: BasisOptions, x: Floats) -> Fields:
    assert basis.degree is not None
    assert basis.order is not None
    low, high = _ends(basis, x)
    if x[0] < low or x[-1] > high:
        raise ValueError(
            f"the values, {x[0]:g} to {x[-1]:g}, pass the boundary, {low:g} to {high:g}, outside "
            "which a P-spline fades to zero. Widen boundary= or leave it out."
        )
    _spare_df(basis, basis.order + bool(basis.intercept))
    intervals = 1 + _spare_df(basis, basis.degree + bool(basis.intercept))
    margin = _PS_MARGIN * (high - low)
    step = (high - low + 2 * margin) / intervals
    knots = low - margin + step * np.arange(-basis.degree, intervals + basis.degree + 1)
    return {"knots": knots, "boundary": (low, high)}


def _cardinal_spline(basis: BasisOptions, x: Floats) -> Fields:
    low, high = _ends(basis, x)
    cyclic = basis.kind == "cc"
    least = 3 + cyclic
    knots = _chosen(basis, x)
    if knots is None:
        count = least + _spare_df(basis, 2 + bool(basis.intercept))
        distinct = np.union1d(x[(x >= low) & (x <= high)], (low, high))
        knots = _percentiles(distinct, np.linspace(0, 100, count))
    elif basis.boundary is not None:
        _require_inside(np.setdiff1d(knots, (low, high)), low, high, "the boundary")
        knots = np.union1d(knots, (low, high))
    if knots.size < least:
        raise ValueError(f"it needs at least {least} knots, counting the two ends.")
    if knots[-1] <= x[0] or knots[0] >= x[-1]:
        raise ValueError(f"the knots miss the values, {x[0]:g} to {x[-1]:g}. Check their units.")
    if cyclic and basis.boundary is None and (x[0] < knots[0] or x[-1] > knots[-1]):
        raise ValueError(
            f"the end knots make a cycle from {knots[0]:g} to {knots[-1]:g}, but the values run "
            f"from {x[0]:g} to {x[-1]:g}. Give the ends of the cycle with boundary=."
        )
    return {"knots": knots, "boundary": (knots[0], knots[-1])}


def _strata(basis: BasisOptions, x: Floats) -> Fields:
    breaks = _chosen(basis, x)
    if breaks is None:
        breaks = _quantiles(x, (basis.df or 1) - bool(basis.intercept))
    if breaks.size == 0 and not basis.intercept:
        raise ValueError("it needs a break or an intercept.")
    counts = np.diff([0, *np.searchsorted(x, breaks), x.size])
    if not counts.all():
        edges = [-np.inf, *breaks, np.inf]
        empty = first_few(f"[{edges[i]:g}, {edges[i + 1]:g})" for i in np.flatnonzero(counts == 0))
        raise ValueError(
            f"the strata {empty} are empty; the values run from {x[0]:g} to {x[-1]:g}. "
            "Each break is the lowest value of a stratum: move or remove it."
        )
    return {"knots": breaks}


def _threshold(basis: BasisOptions, x: Floats) -> Fields:
    knots = _chosen(basis, x)
    if knots is None or knots.size == 0:
        raise ValueError("it needs a threshold, by knots= or percentiles=.")
    side = basis.side or ("above" if knots.size == 1 else "both")
    if side == "both" and knots.size > 2:
        raise ValueError("side='both' takes one or two thresholds.")
    span = f"the values run from {x[0]:g} to {x[-1]:g}. Move it, and check its units."
    if side != "below" and knots[-1] >= x[-1]:
        raise ValueError(f"no value is above the threshold {knots[-1]:g}; {span}")
    if side != "above" and knots[0] <= x[0]:
        raise ValueError(f"no value is below the threshold {knots[0]:g}; {span}")
    return {"knots": knots, "side": side}


def _integer(basis: BasisOptions, x: Floats) -> Fields:
    values = np.unique(x)
    fractional = values[values != np.round(values)]
    if fractional.size:
        raise ValueError(f"it needs whole numbers, not {listed(fractional)}. Use strata instead.")
    return {"knots": values}


PLACEMENTS: dict[str, Callable[[BasisOptions, Floats], Fields]] = {
    "ns": _regression_spline,
    "bs": _regression_spline,
    "ps": _p_spline,
    "cr": _cardinal_spline,
    "cc": _cardinal_spline,
    "poly": lambda basis, x: {},
    "lin": lambda basis, x: {},
    "strata": _strata,
    "threshold": _threshold,
    "integer": _integer,
    "welty": _integer,
}
