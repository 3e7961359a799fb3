"""The kinds of basis.

``df`` is the number of columns. ``knots`` are in the units of the variable and ``percentiles``
run from 0 to 100. ``intercept=None`` means no intercept, except on the lag axis of a cross-basis.
"""

from typing import Any

from numpy.typing import ArrayLike

from envepi.bases._basis import Basis

type Boundary = tuple[float, float] | None


def _basis(kind: str, **options: Any) -> Basis:
    """`Basis` converts arrays and single numbers to the tuples that it declares."""
    return Basis(kind, **options)


def _df_or(default: int, df: int | None, *alternatives: ArrayLike | None) -> int | None:
    return default if all(option is None for option in (df, *alternatives)) else df


def ns(
    df: int | None = None,
    *,
    knots: ArrayLike | None = None,
    percentiles: ArrayLike | None = None,
    intercept: bool | None = None,
    boundary: Boundary = None,
) -> Basis:
    """Natural cubic spline, as R's ``ns``: linear beyond ``boundary``, by default the range.

    ``df`` places the inner knots at evenly spaced quantiles. With no knots it is a straight line.
    """
    return _basis(
        "ns", df=df, knots=knots, percentiles=percentiles, intercept=intercept, boundary=boundary
    )


def bs(
    df: int | None = None,
    *,
    knots: ArrayLike | None = None,
    percentiles: ArrayLike | None = None,
    degree: int = 3,
    intercept: bool | None = None,
    boundary: Boundary = None,
) -> Basis:
    """B-spline, as R's ``bs``: a polynomial beyond ``boundary``, by default the range.

    ``df`` places the inner knots at evenly spaced quantiles.
    """
    return _basis(
        "bs",
        df=df,
        knots=knots,
        percentiles=percentiles,
        degree=degree,
        intercept=intercept,
        boundary=boundary,
    )


def ps(
    df: int = 10,
    *,
    degree: int = 3,
    order: int = 2,
    intercept: bool | None = None,
    boundary: Boundary = None,
) -> Basis:
    """P-spline, as dlnm's ``ps``: evenly spaced B-splines, penalised by differences of ``order``.

    The functions fade to zero outside ``boundary`` (by default the range), and evaluating them
    there warns. To predict beyond the data, give a wider boundary: the penalty then carries the
    curve on.
    """
    return _basis("ps", df=df, degree=degree, order=order, intercept=intercept, boundary=boundary)


def cr(
    df: int | None = None,
    *,
    knots: ArrayLike | None = None,
    percentiles: ArrayLike | None = None,
    intercept: bool | None = None,
    boundary: Boundary = None,
) -> Basis:
    """Cubic regression spline, as dlnm's ``cr``: penalised by curvature, linear beyond its ends.

    The knots include both ends, unless ``boundary`` supplies those. ``df``, 10 by default, places
    them at evenly spaced quantiles of the distinct values.
    """
    df = _df_or(10, df, knots, percentiles)
    return _basis(
        "cr", df=df, knots=knots, percentiles=percentiles, intercept=intercept, boundary=boundary
    )


def cc(
    df: int | None = None,
    *,
    knots: ArrayLike | None = None,
    percentiles: ArrayLike | None = None,
    intercept: bool | None = None,
    boundary: Boundary = None,
) -> Basis:
    """Cyclic cubic spline, as mgcv's ``cc``: like `cr`, but its two ends are the same point.

    Give the cycle as ``boundary``, such as (0, 12) for months; by default it is the range.
    """
    df = _df_or(10, df, knots, percentiles)
    return _basis(
        "cc", df=df, knots=knots, percentiles=percentiles, intercept=intercept, boundary=boundary
    )


def poly(degree: int = 1, *, intercept: bool | None = None) -> Basis:
    """Powers of x over its greatest absolute value, as dlnm's ``poly``."""
    return _basis("poly", degree=degree, intercept=intercept)


def lin(*, intercept: bool | None = None) -> Basis:
    """The variable itself."""
    return _basis("lin", intercept=intercept)


def strata(
    df: int | None = None,
    *,
    knots: ArrayLike | None = None,
    percentiles: ArrayLike | None = None,
    intercept: bool | None = None,
) -> Basis:
    """Indicators of intervals against the lowest, as dlnm's ``strata`` with ``breaks=knots``.

    Each knot is the lowest value of its interval. ``df``, 1 by default, places them at evenly
    spaced quantiles. On the lag axis ``strata()`` gives every lag the same effect.
    """
    df = _df_or(1, df, knots, percentiles)
    return _basis("strata", df=df, knots=knots, percentiles=percentiles, intercept=intercept)


def threshold(
    knots: ArrayLike | None = None,
    *,
    percentiles: ArrayLike | None = None,
    side: str | None = None,
    intercept: bool | None = None,
) -> Basis:
    """The distance beyond a threshold, as dlnm's ``thr``. The default threshold is the median.

    ``side`` is "above" (the default for one threshold), "below", or "both" (the default for
    two), which measures below the lower and above the higher.
    """
    if knots is None and percentiles is None:
        percentiles = 50
    return _basis("threshold", knots=knots, percentiles=percentiles, side=side, intercept=intercept)


def integer(*, intercept: bool | None = None) -> Basis:
    """An indicator for each whole value: on the lag axis, an unconstrained distributed lag."""
    return _basis("integer", intercept=intercept)
