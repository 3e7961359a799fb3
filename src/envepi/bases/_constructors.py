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

    With no knots it is a straight line.

    Parameters
    ----------
    df
        The number of columns. It places the inner knots at evenly spaced quantiles.
    knots
        The inner knots, in the units of the variable.
    percentiles
        The same knots as percentiles of the variable, from 0 to 100. Give only one of `df`, `knots`
        and `percentiles`.
    intercept
        Whether the columns span the constant. By default they do only on the lag axis of a
        cross-basis.
    boundary
        The lower and the upper boundary knot.

    Returns
    -------
    A `Basis` that is not yet fitted.

    Examples
    --------
    Knots at three percentiles of temperature, and the columns at two temperatures:

    >>> import numpy as np
    >>> from envepi import bases
    >>> temperature = np.linspace(0, 30, 301)
    >>> spline = bases.ns(percentiles=[10, 75, 90]).fit(temperature)
    >>> np.round(spline.knots, 1).tolist()
    [3.0, 22.5, 27.0]
    >>> spline([18, 28]).shape
    (2, 4)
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

    Parameters
    ----------
    df
        The number of columns. It places the inner knots at evenly spaced quantiles.
    knots
        The inner knots, in the units of the variable.
    percentiles
        The same knots as percentiles of the variable, from 0 to 100. Give only one of `df`, `knots`
        and `percentiles`.
    degree
        The degree of the pieces: 2 for quadratic, 3 for cubic.
    intercept
        Whether the columns span the constant. By default they do only on the lag axis of a
        cross-basis.
    boundary
        The lower and the upper boundary knot.

    Returns
    -------
    A `Basis` that is not yet fitted.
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

    Parameters
    ----------
    df
        The number of columns. The penalty, not this, decides how smooth the curve is.
    degree
        The degree of the pieces: 2 for quadratic, 3 for cubic.
    order
        The order of the differences between neighbouring coefficients that are penalised.
    intercept
        Whether the columns span the constant. By default they do only on the lag axis of a
        cross-basis.
    boundary
        The lower and the upper end, by default the range. The functions fade to zero outside it,
        and evaluating them there warns. To predict beyond the data, give a wider boundary: the
        penalty then carries the curve on.

    Returns
    -------
    A `Basis` that is not yet fitted.

    Examples
    --------
    >>> import numpy as np
    >>> from envepi import bases
    >>> temperature = np.linspace(0, 30, 301)
    >>> spline = bases.ps(df=8, boundary=(-5, 40)).fit(temperature)
    >>> spline([18, 35]).shape
    (2, 8)
    >>> spline.penalty.shape
    (8, 8)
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

    Parameters
    ----------
    df
        The number of columns, 10 by default. It places the knots at evenly spaced quantiles of the
        distinct values.
    knots
        The knots, in the units of the variable. They include both ends, unless `boundary` supplies
        those.
    percentiles
        The same knots as percentiles of the variable, from 0 to 100. Give only one of `df`, `knots`
        and `percentiles`.
    intercept
        Whether the columns span the constant. By default they do only on the lag axis of a
        cross-basis.
    boundary
        The first and the last knot.

    Returns
    -------
    A `Basis` that is not yet fitted.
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

    Parameters
    ----------
    df, knots, percentiles
        The number of columns, 10 by default, or the places of the knots, as for `cr`.
    intercept
        Whether the columns span the constant. By default they do only on the lag axis of a
        cross-basis.
    boundary
        The cycle, such as (0, 12) for months. By default it is the range.

    Returns
    -------
    A `Basis` that is not yet fitted.
    """
    df = _df_or(10, df, knots, percentiles)
    return _basis(
        "cc", df=df, knots=knots, percentiles=percentiles, intercept=intercept, boundary=boundary
    )


def poly(degree: int = 1, *, intercept: bool | None = None) -> Basis:
    """Powers of x over its greatest absolute value, as dlnm's ``poly``.

    Parameters
    ----------
    degree
        The highest power.
    intercept
        Whether the columns span the constant. By default they do only on the lag axis of a
        cross-basis.

    Returns
    -------
    A `Basis` that is not yet fitted.
    """
    return _basis("poly", degree=degree, intercept=intercept)


def lin(*, intercept: bool | None = None) -> Basis:
    """The variable itself.

    Parameters
    ----------
    intercept
        Whether the columns span the constant. By default they do only on the lag axis of a
        cross-basis.

    Returns
    -------
    A `Basis` that is not yet fitted.
    """
    return _basis("lin", intercept=intercept)


def strata(
    df: int | None = None,
    *,
    knots: ArrayLike | None = None,
    percentiles: ArrayLike | None = None,
    intercept: bool | None = None,
) -> Basis:
    """Indicators of intervals against the lowest, as dlnm's ``strata`` with ``breaks=knots``.

    On the lag axis ``strata()`` gives every lag the same effect.

    Parameters
    ----------
    df
        The number of columns, 1 by default. It places the knots at evenly spaced quantiles.
    knots
        The breaks, in the units of the variable. Each is the lowest value of its interval.
    percentiles
        The same knots as percentiles of the variable, from 0 to 100. Give only one of `df`, `knots`
        and `percentiles`.
    intercept
        Whether the columns span the constant. By default they do only on the lag axis of a
        cross-basis.

    Returns
    -------
    A `Basis` that is not yet fitted.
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

    Parameters
    ----------
    knots
        The threshold, or several, in the units of the variable.
    percentiles
        The thresholds as percentiles of the variable, from 0 to 100, in place of `knots`.
    side
        "above" (the default for one threshold), "below", or "both" (the default for two), which
        measures below the lower and above the higher.
    intercept
        Whether the columns span the constant. By default they do only on the lag axis of a
        cross-basis.

    Returns
    -------
    A `Basis` that is not yet fitted.
    """
    if knots is None and percentiles is None:
        percentiles = 50
    return _basis("threshold", knots=knots, percentiles=percentiles, side=side, intercept=intercept)


def integer(*, intercept: bool | None = None) -> Basis:
    """An indicator for each whole value: on the lag axis, an unconstrained distributed lag.

    Parameters
    ----------
    intercept
        Whether the columns span the constant. By default they do only on the lag axis of a
        cross-basis.

    Returns
    -------
    A `Basis` that is not yet fitted.
    """
    return _basis("integer", intercept=intercept)


def welty(*, decay: ArrayLike = (0.05, 0.35), smoothing: ArrayLike = (0, 0.37)) -> Basis:
    """A coefficient for each lag, under the prior of Welty, Peng, Zeger and Dominici (2009).

    The first lags are almost free. Later ones are drawn more and more towards zero, and towards
    each other. The prior is the basis's penalty, so its scale is a model's ``sigma_lag``.

    Parameters
    ----------
    decay
        The prior variance at ``l`` lags after the first is ``exp(−decay × l)`` of the first's.
    smoothing
        The rate at which later lags become correlated; 0 keeps them independent. Each rate is a
        number, or a range over which the covariance is averaged.

    Returns
    -------
    A `Basis` for the lag axis, not yet fitted.

    Examples
    --------
    >>> from envepi import bases
    >>> bases.CrossBasis("pm10", lag=14, lag_basis=bases.welty()).fit([0, 50]).shape
    (1, 15)
    """
    return _basis("welty", intercept=True, decay=decay, smoothing=smoothing)
