"""Splines of time in a table whose areas cover different periods.

``ns`` and ``bs`` put their knots at quantiles of the rows, as in R. The times that many areas cover
then take most of the knots, and the others are left with too little control for season.
"""

import numpy as np

from envepi.bases import Basis, Design, Formula, Term, cr, ns
from envepi.common.messages import DataWarning, first_few, warn
from envepi.data import Panel

# How much longer than it should be a stretch between two knots may grow without a warning.
_STRETCH = 1.15
# A variable that rises at this share of an area's steps counts time, if only within a season.
_MOSTLY = 0.85


def knot_stretch(panel: Panel, x: np.ndarray, basis: Basis, tolerance: float = 1) -> float | None:
    """How many times too far apart the areas' unequal periods put some knots; None if they don't.

    ``x`` is the basis's variable on each row. If it does not count time, the result is None.
    """
    if _is_balanced(panel):
        return None
    known = ~np.isnan(x)
    x = x[known]
    steps = panel.step_index[known]
    changes = np.diff(x)[np.diff(panel._series[known]) == 0]
    if changes.size == 0 or np.mean(changes > 0) < _MOSTLY:
        return None
    _, first, places = np.unique(steps, return_index=True, return_inverse=True)

    # One value for each time or, if each area counts from its own start, each distinct value.
    once = np.sort(x[first]) if np.array_equal(x[first][places], x) else np.unique(x)
    placed, even = (_times_between_knots(once, basis.fit(values)) for values in (x, once))
    # Rounding can move a knot past one value, with all the times that have it.
    slack = 2 * len(once) / len(np.unique(once))
    if (placed <= tolerance * even + slack).all():
        return None
    return float((placed / even.clip(1)).max())


def _is_balanced(panel: Panel) -> bool:
    """Whether every time that has rows has equally many."""
    rows = np.bincount(panel.step_index)
    return bool(np.ptp(rows[rows > 0]) == 0)


def _times_between_knots(ordered: np.ndarray, basis: Basis) -> np.ndarray:
    return np.diff([0, *np.searchsorted(ordered, np.array(basis.knots)), len(ordered)])


def even_spline(panel: Panel, x: np.ndarray, df: int) -> Basis:
    """A natural cubic spline of time whose knots will be at equal steps of the calendar.

    ``ns`` has such knots if all areas cover the same times. ``cr`` always has.
    """
    return ns(df=df) if knot_stretch(panel, x, ns(df=df)) is None else cr(df=df)


def warn_of_crowded_knots(panel: Panel, formula: Formula) -> None:
    """Warn once of all a formula's splines of time that the areas' unequal periods distort."""
    if _is_balanced(panel):
        return
    stretches = {}
    for name, (x, basis) in formula._quantile_bases(panel.variables).items():
        if (stretch := knot_stretch(panel, x, basis, _STRETCH)) is not None:
            stretches[name] = stretch
    if stretches:
        warn(
            f"The {panel._wording.place}s cover unequal periods, and the knots of "
            f"{first_few(stretches)} lie at quantiles of the rows. Where few have data, the knots "
            f"are up to {max(stretches.values()):.1f} times too far apart, so season and trend can "
            "pass for an effect of exposure. Write cr(...) with the same df=, which spaces the "
            "knots evenly over the calendar, or give knots=.",
            DataWarning,
        )


def is_identified(basis: Basis, x: np.ndarray) -> bool:
    """Whether outcomes at these values alone can tell a fitted basis's columns apart."""
    columns = basis(np.unique(x))
    labels = tuple(map(str, range(columns.shape[1])))
    try:
        Design(True, {"spline": Term(columns, labels)}).check_rank()
    except ValueError:
        return False
    return True
