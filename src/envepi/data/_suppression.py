"""Counts that an agency has hidden, to protect privacy, because they were below a threshold."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from envepi.data._panel import Panel

# With this many counts expected just below the least one, it is no chance that there is none.
_TELLING = 8


def suppressed_counts(panel: Panel, column: str) -> str | None:
    """A sentence that says that a column's small counts look suppressed, or None.

    The sign is a distribution that stops dead at its least positive count, where it should tail
    off, beside enough holes or zeros to stand for the counts that it lacks.
    """
    values = panel.numeric(column)
    known = ~np.isnan(values)
    counts = values[known]
    if counts.size == 0 or (counts % 1).any() or counts.min() < 0:
        return None
    areas = panel.area_index[known]
    # Blank cells and absent rows both leave a hole between two known counts of an area.
    holes = (np.diff(panel.step_index[known]) > 1) & (np.diff(areas) == 0)

    threshold = _threshold(counts, areas, areas[1:][holes]) or _remnant(counts, int(holes.sum()))
    if threshold is not None:
        return (
            f"{column!r} has gaps, counts of {threshold}, and none from 1 to {threshold - 1}: "
            "small counts look suppressed. Leaving out the times with fewest events raises the "
            "baseline and biases relative risks towards 1. Add up areas or times until few counts "
            "are hidden, or obtain the true ones. Do not replace them with zeros."
        )
    threshold = _threshold(counts, areas, areas[counts == 0])
    if threshold is not None:
        return (
            f"{column!r} has zeros, many counts of {threshold}, and none from 1 to "
            f"{threshold - 1}: small counts look suppressed and written as zero. That lowers the "
            "baseline and biases relative risks away from 1. Add up areas or times until few "
            "counts are hidden, or obtain the true ones."
        )
    return None


def _remnant(counts: np.ndarray, holes: int) -> int | None:
    """The threshold of rare events, of which only the zeros and a few high counts are left."""
    positive = counts[counts > 0]
    few = 0 < positive.size < _TELLING
    if not few or min(holes, counts.size) < _TELLING * positive.size:
        return None
    least = int(positive.min())
    return least if least >= 3 else None


def _threshold(counts: np.ndarray, areas: np.ndarray, blanks: np.ndarray) -> int | None:
    """The count at which the areas with blanks are cut off. ``blanks`` holds each one's area."""
    positive = counts[np.isin(areas, blanks) & (counts > 0)].astype(np.int64)
    if positive.size == 0:
        return None
    # Counts may also be rounded, as to the nearest five.
    unit = int(np.gcd.reduce(positive))
    least = int(positive.min())
    if least == unit:
        return None

    # Two windows, each about a third of a Poisson standard deviation wide.
    width = unit * max(1, round(np.sqrt(least) / 3 / unit))
    first, second = np.histogram(positive, least - 0.5 + width * np.arange(3))[0].tolist()
    expected_below = first * min(1, first / max(second, 1))
    if expected_below < _TELLING or len(blanks) < min(expected_below / 4, _TELLING):
        return None
    return least
