"""The columns and the penalty of each kind of fitted basis, at values that are not missing.

``cr`` and ``cc`` are SciPy's splines and not patsy's, which give the same columns more slowly on
long series and have no public form of the second derivatives that the penalty needs.
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import BSpline, CubicSpline

from envepi.bases._arguments import Floats, listed
from envepi.bases._options import BasisOptions
from envepi.bases._welty import lag_covariance
from envepi.common.messages import ExtrapolationWarning, warn


def _kept(basis: BasisOptions, count: int) -> Floats:
    """Of ``count`` functions that sum to one, select all, or without intercept drop the first."""
    return np.eye(count)[:, 0 if basis.intercept else 1 :]


def _with_intercept(basis: BasisOptions, columns: Floats) -> Floats:
    return np.column_stack([np.ones(len(columns)), columns]) if basis.intercept else columns


def _clamped(basis: BasisOptions, degree: int) -> BSpline:
    assert basis.boundary is not None
    assert basis.knots is not None
    low, high = basis.boundary
    knots = [*[low] * (degree + 1), *basis.knots, *[high] * (degree + 1)]
    return BSpline(knots, _kept(basis, len(knots) - degree - 1), degree)


def _linear_outside(spline: BSpline | CubicSpline, basis: BasisOptions, x: Floats) -> Floats:
    assert basis.boundary is not None
    nearest = np.clip(x, basis.boundary[0], basis.boundary[1])
    columns = spline(nearest)
    outside = np.flatnonzero(x != nearest)
    columns[outside] += (x[outside] - nearest[outside])[:, None] * spline(nearest[outside], nu=1)
    return columns


def _ns(basis: BasisOptions, x: Floats) -> Floats:
    cubic = _clamped(basis, 3)
    # The combinations of B-splines with no curvature at either end. Any basis of that space
    # would serve; the one from a Householder QR gives the same columns as R.
    rotation, _ = np.linalg.qr(cubic(basis.boundary, nu=2).T, mode="complete")
    return _linear_outside(BSpline(cubic.t, cubic.c @ rotation[:, 2:], 3), basis, x)


def _bs(basis: BasisOptions, x: Floats) -> Floats:
    assert basis.degree is not None
    return _clamped(basis, basis.degree)(x)


def _ps(basis: BasisOptions, x: Floats) -> Floats:
    assert basis.degree is not None
    knots = np.array(basis.knots)
    degree = basis.degree
    low = knots[degree]
    high = knots[-degree - 1]
    if ((x < low) | (x > high)).any():
        warn(
            f"A P-spline was evaluated outside its range, {low:g} to {high:g}. There its "
            "functions fade to zero, so the curve bends away from any trend and is not an "
            "estimate. To extrapolate, fit with ps(boundary=...) wide enough, or use cr or ns.",
            ExtrapolationWarning,
        )
    # Further knots with zero coefficients let SciPy evaluate the tails of the outer functions.
    reach = (knots[1] - knots[0]) * np.arange(1, degree + 1)
    padded = np.concatenate([knots[0] - reach[::-1], knots, knots[-1] + reach])
    coefficients = np.pad(_kept(basis, knots.size - degree - 1), ((degree, degree), (0, 0)))
    return BSpline(padded, coefficients, degree)(np.clip(x, knots[0], knots[-1]))


def _cardinal(basis: BasisOptions) -> CubicSpline:
    """The cubic splines that are one at a knot and zero at the others."""
    knots = np.array(basis.knots)
    if basis.kind == "cr":
        return CubicSpline(knots, _kept(basis, knots.size), bc_type="natural")
    heights = _kept(basis, knots.size - 1)
    return CubicSpline(knots, np.vstack([heights, heights[0]]), bc_type="periodic")


def _poly(basis: BasisOptions, x: Floats) -> Floats:
    assert basis.degree is not None
    powers = np.vander(x / np.abs(np.array(basis.range)).max(), basis.degree + 1, increasing=True)
    return powers if basis.intercept else powers[:, 1:].copy()


def _strata(basis: BasisOptions, x: Floats) -> Floats:
    breaks = np.array(basis.knots)
    indicators = _with_intercept(basis, np.eye(breaks.size + 1)[:, 1:])
    return indicators[np.searchsorted(breaks, x, side="right")]


def _threshold(basis: BasisOptions, x: Floats) -> Floats:
    knots = np.array(basis.knots)
    if basis.side == "both":
        excess = np.column_stack([knots[0] - x, x - knots[-1]])
    else:
        excess = x[:, None] - knots if basis.side == "above" else knots - x[:, None]
    return _with_intercept(basis, np.maximum(excess, 0))


def _integer(basis: BasisOptions, x: Floats) -> Floats:
    values = np.array(basis.knots)
    position = np.searchsorted(values, x).clip(max=values.size - 1)
    unseen = x[values[position] != x]
    if unseen.size:
        raise ValueError(
            f"An integer basis exists only at the values that it was fitted on ({listed(values)}), "
            f"not at {listed(np.unique(unseen))}."
        )
    return _kept(basis, values.size)[position]


COLUMNS: dict[str, Callable[[BasisOptions, Floats], Floats]] = {
    "ns": _ns,
    "bs": _bs,
    "ps": _ps,
    "cr": lambda basis, x: _linear_outside(_cardinal(basis), basis, x),
    "cc": lambda basis, x: _cardinal(basis)(x),
    "poly": _poly,
    "lin": lambda basis, x: _with_intercept(basis, x[:, None].copy()),
    "strata": _strata,
    "threshold": _threshold,
    "integer": _integer,
    "welty": _integer,
}


def penalty(basis: BasisOptions) -> Floats:
    """The penalty of a ``ps``, ``cr``, ``cc`` or ``welty`` basis."""
    knots = np.array(basis.knots)
    if basis.decay is not None and basis.smoothing is not None:
        precision = np.linalg.inv(lag_covariance(knots, basis.decay, basis.smoothing))
        return (precision + precision.T) / 2
    if basis.kind == "ps":
        assert basis.degree is not None
        assert basis.order is not None
        root = np.diff(_kept(basis, knots.size - basis.degree - 1), basis.order, axis=0)
        return root.T @ root
    # Second derivatives are linear between knots, so two Gauss points integrate their products.
    widths = np.diff(knots)
    points = knots[:-1, None] + widths[:, None] * (1 + np.array([-1, 1]) / np.sqrt(3)) / 2
    weights = np.repeat(widths / 2, 2) * widths.mean() ** 3
    root = np.sqrt(weights)[:, None] * _cardinal(basis)(points.ravel(), nu=2)
    return root.T @ root
