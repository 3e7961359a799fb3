"""From a panel's column to an axis of a structured term: its levels, and their order and steps."""

from numbers import Real

import numpy as np
import pandas as pd
import pymc as pm

from envepi.common.messages import first_few
from envepi.core.observations import Observations
from envepi.core.rows import use
from envepi.core.spec import dimension, storable
from envepi.core.terms import Axis, Grouping
from envepi.data.columns import require
from envepi.data.times import place

# Dimensions that mean something else.
_TAKEN = ("area", "time", "chain", "draw", "row", "stratum", "place")
# The length of the calendar's cycles. Day 366 lengthens its cycle where it occurs.
_PERIODS = {"month": 12, "doy": 365, "dow": 7}
# A grid with more points than this for each level is too fine to be the column's own.
_SPARSEST = 1000
# Kinds of category that have an order of their own.
_SORTABLE = ("integer", "floating", "mixed-integer-float", "date", "datetime64", "period")


def levels(data: Observations, column: str) -> Axis:
    """The axis whose levels are a column's values on the model's rows. Its dimension is added."""
    use(data)
    panel = data.panel
    if not isinstance(column, str):
        raise TypeError(f"Expected a column's name, not {column!r}. Add one with panel.assign.")
    require(column, panel.variables.columns)
    if column == panel.area:
        return dimension("area", panel.areas)
    if _is_time(data, column):
        return dimension("time", data.times)

    codes, labels = pd.factorize(_values(data, column), sort=True)
    if (codes < 0).any():
        raise ValueError(
            f"{column!r} is missing at {panel.describe_rows(data.rows[codes < 0])}. Name the term "
            "in the formula, which leaves such rows out, or leave them out with subset=."
        )
    name = storable(column)
    if name in (*_TAKEN, storable(data.formula.outcome), *pm.modelcontext(None).named_vars):
        name = f"{name}.level"
    if labels.dtype.kind == "f" and (labels == labels.round()).all():
        labels = labels.astype("int64")
    return Grouping(dimension(name, labels), codes)


def _values(data: Observations, column: str) -> pd.Series:
    """A column on the model's rows. Numbers and dates go by value, unless given another order."""
    values = data.panel.variables[column].iloc[data.rows]
    if not isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.ordered:
        return values
    sortable = values.dtype.categories.inferred_type in _SORTABLE
    return values.astype(object).infer_objects() if sortable else values


def _is_time(data: Observations, column: str) -> bool:
    return column == data.panel.time or (column == "t" and "t" not in data.panel.frame)


def steps_along(data: Observations, column: str) -> tuple[np.ndarray, float]:
    """The whole steps from the first of a column's levels to each, and the size of one step."""
    if _is_time(data, column):
        return data._timeline.steps - data._timeline.steps[0], 1.0
    values = _values(data, column)
    if isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered:
        # The areas' axis also has those without rows.
        labels = (
            data.panel.areas
            if column == data.panel.area
            else values.drop_duplicates().sort_values()
        )
        codes = values.dtype.categories.get_indexer(pd.Index(list(labels))).astype("int64")
        if codes[0] >= 0 and (np.diff(codes) > 0).all():
            return codes - codes[0], 1.0
    if column != data.panel.area and (dates := _dates(data, column)) is not None:
        return _steps_of_dates(dates, column), 1.0
    if values.dtype.kind not in "iuf" or column == data.panel.area:
        raise ValueError(
            f"A walk or an autoregression needs levels in order, which {column!r} does not give "
            f"({first_few(values.unique())}). Use numbers, dates, an ordered Categorical, or iid()."
        )

    numbers = np.unique(values.to_numpy(float))
    distances = numbers - numbers[0]
    if len(numbers) < 2:
        return np.zeros(1, "int64"), 1.0
    if (numbers == numbers.round()).all():
        _check_not_written_dates(numbers.astype("int64"), column)
        derived = column in _PERIODS and column not in data.panel.frame
        step = 1.0 if derived else float(np.gcd.reduce(distances.astype("int64")))
    else:
        step = np.diff(numbers).min()
    steps = distances / step
    if np.abs(steps - steps.round()).max() > 1e-4 or steps[-1] > _SPARSEST * len(steps):
        raise ValueError(
            f"The {len(numbers):,} values of {column!r} do not lie on a regular grid, which a walk "
            f"or an autoregression needs. Round them to one, or use s({column})."
        )
    return steps.round().astype("int64"), step


def _dates(data: Observations, column: str) -> pd.DatetimeIndex | None:
    """A column's levels in order, if they are dates or periods."""
    if _is_time(data, column):
        labels = pd.Index(data.times)
    else:
        labels = pd.Index(list(_values(data, column).unique()))
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if labels.inferred_type not in ("date", "datetime64"):
        return None
    return pd.DatetimeIndex(labels).sort_values()


def _steps_of_dates(dates: pd.DatetimeIndex, column: str) -> np.ndarray:
    irregular = ValueError(
        f"The {len(dates):,} dates of {column!r} do not lie on a regular grid, which a walk or an "
        "autoregression needs. Round them to one, as with .dt.to_period('W')."
    )
    try:
        steps = place(dates, np.zeros(len(dates), int), None, column)[1]
    except ValueError:
        raise irregular from None
    if (np.diff(steps) < 1).any() or steps[-1] > _SPARSEST * len(steps):
        raise irregular
    return steps


def _check_not_written_dates(numbers: np.ndarray, column: str) -> None:
    """As numbers, 201012 and 201101 are 89 steps apart."""
    first = numbers[0]
    last = numbers[-1]
    in_range = 1800_01 <= first <= last <= 2200_53 or 1800_01_01 <= first <= last <= 2200_12_31
    if in_range and first // 100 < last // 100 and 0 < (numbers % 100).max() <= 53:
        raise ValueError(
            f"{column!r} ({first_few(numbers)}) looks like a year followed by a month, a week or a "
            "day. As numbers these would leave false gaps: convert them to dates, or count steps."
        )


def _check_one_cycle(data: Observations, column: str, covered: float) -> None:
    """Joining the ends of several years gives a trend, where a season was meant."""
    dates = _dates(data, column)
    if dates is not None:
        several = dates[-1] - dates[0] >= pd.Timedelta(days=366)
    else:
        several = covered > _PERIODS.get(column, np.inf) + 1
    if several:
        raise ValueError(
            f"{column!r} runs on over more than one cycle, so cyclic=True would join the last of "
            "its levels to the first, and give no season. Use a column of the place in the cycle, "
            "such as the month from 1 to 12. If the whole is one cycle, give cyclic= its length."
        )


def period_of(data: Observations, column: str, cyclic: bool | float) -> int | None:
    """The steps after which a cyclic walk comes round again, or None if it does not."""
    if isinstance(cyclic, bool | np.bool_) and not cyclic:
        return None
    steps, step = steps_along(data, column)
    span = int(steps[-1]) + 1
    if isinstance(cyclic, bool | np.bool_):
        dtype = data.panel.variables[column].dtype
        if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
            return len(dtype.categories)
        _check_one_cycle(data, column, span * step)
        return max(span, round(_PERIODS.get(column, 0) / step))

    if not isinstance(cyclic, Real):
        raise TypeError(f"cyclic= is True, False or the length of the cycle, not {cyclic!r}.")
    period = float(cyclic) / step
    if not span <= period + 1e-6 < np.inf or abs(period - round(period)) > 1e-6:
        raise ValueError(
            f"cyclic={cyclic:g} is the length of the cycle, so it must be a whole number of the "
            f"steps of {column!r} ({step:g}), and at least the {span * step:g} that it covers."
        )
    return round(period)
