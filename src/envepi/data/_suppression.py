"""Counts that an agency has hidden, to protect privacy, because they were below a threshold."""

import numpy as np

from envepi.data._rows import PanelRows

# With this many counts expected just below a threshold for each one there, a cliff is no chance.
_TELLING = 10
_BESIDE = 2


def suppressed_counts(panel: PanelRows, column: str) -> str | None:
    """A sentence that says that a column's small counts look suppressed, or None.

    The sign is a distribution that stops dead at its least positive count, where it should tail
    off, beside enough holes or zeros to stand for the counts that it lacks.
    """
    values = panel.numeric(column)
    known = ~np.isnan(values)
    counts = values[known]
    if counts.size == 0 or (counts % 1).any() or counts.min() < 0:
        return None
    if panel.time is None:
        areas = np.zeros(counts.size, np.intp)
        threshold = _threshold(counts, len(panel.areas) * len(panel.groups) - counts.size)
    else:
        areas = panel._series[known]
        threshold = _threshold_of_series(counts, areas, panel.step_index[known])
    if threshold is not None:
        return (
            f"{column!r} has gaps, and its counts stop short below {threshold}: "
            "small counts look suppressed. Leaving out the rows with fewest events raises the "
            "baseline and biases relative risks towards 1. Add up areas or times until few counts "
            "are hidden, or obtain the true ones. Do not replace them with zeros."
        )
    zeros = counts == 0
    threshold = _threshold(counts[np.isin(areas, areas[zeros])], int(zeros.sum()))
    if threshold is not None:
        return (
            f"{column!r} has zeros, and its other counts stop short below "
            f"{threshold}: small counts look suppressed and written as zero. That lowers the "
            "baseline and biases relative risks away from 1. Add up areas or times until few "
            "counts are hidden, or obtain the true ones."
        )
    return None


def _threshold_of_series(counts: np.ndarray, areas: np.ndarray, steps: np.ndarray) -> int | None:
    """The count below which the areas' series have holes."""
    # Blank cells and absent rows both leave a hole between two known counts of an area.
    holes = (np.diff(steps) > 1) & (np.diff(areas) == 0)

    # Where only some years or areas are suppressed, the rows beside the holes are theirs.
    window = np.ones(2 * _BESIDE + 1)
    beside = np.convolve(np.append(holes, False), window)[_BESIDE:-_BESIDE] > 0
    return (
        _threshold(counts[np.isin(areas, areas[1:][holes])], int(holes.sum()))
        or _threshold(counts[beside], int(holes.sum()))
        or _remnant(counts, int(holes.sum()))
    )


def _remnant(counts: np.ndarray, holes: int) -> int | None:
    """The threshold of rare events, of which only the zeros and a few high counts are left."""
    positive = counts[counts > 0]
    few = 0 < positive.size < _TELLING
    if not few or min(holes, counts.size) < _TELLING * positive.size:
        return None
    least = int(positive.min())
    return least if least >= 3 else None


def _threshold(counts: np.ndarray, blanks: int) -> int | None:
    """The count below which these are cut off, but for a few strays."""
    positive = np.sort(counts[counts > 0].astype(np.int64))
    if positive.size == 0 or blanks < _TELLING:
        return None
    # Counts may also be rounded, as to the nearest five.
    unit = int(np.gcd.reduce(positive))
    lowest = np.unique(positive[: 1 + len(positive) // 20])
    for least in lowest[lowest > unit].tolist():
        # Two windows, each about a third of a Poisson standard deviation wide.
        width = unit * max(1, round(np.sqrt(least) / 3 / unit))
        edges = np.searchsorted(positive, least + width * np.arange(3))
        first, second = np.diff(edges).tolist()
        expected_below = first * min(1, first / max(second, 1))
        if expected_below >= _TELLING * (1 + edges[0]):
            return least
    return None
