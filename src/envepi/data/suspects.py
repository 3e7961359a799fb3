"""Values that look like a code for "missing", or like a slip of the decimal point.

A few of them flatten an exposure-response curve. Real extremes, such as a heat wave or a smog,
build up through values in between, whereas a code or a slip stands alone beyond a gap. Gaps are
measured in *reaches*: the distance from the median to the furthest ordinary value on that side.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from envepi.common.messages import DataWarning, first_few, warn

_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999]
_OTHER_CODES = [777, 888, 7777, 8888, 32767, 32768, 65535, 9999999]
_CODES = np.array([*_NINES, *_OTHER_CODES, *np.negative([*_NINES, *_OTHER_CODES]), -9, -9.9])
# Fill values of binary files, such as 1e20 and netCDF's 9.97e36, are beyond this.
_FILL = 1e19

# The gap, in reaches, that marks a code; a code that repeats; and any other value.
_CODE_GAP = 1.0
_REPEATED_CODE_GAP = 0.5
_SLIP_GAP = 4.0
# The same where the ordinary values are too few, or of too few kinds, to show their own tail.
_WIDE_GAP = 20.0
_ENOUGH_VALUES = 50
_ENOUGH_KINDS = 5
# Far values that are a larger share than this are a second population, unless they are a code.
_LARGEST_SHARE = 0.1
# In a symmetric distribution, a slip lies this many times further out than the 95th percentile.
_SLIP_DISTANCE = 9.0
# A slip changes a value by more than this share of it, however little the others vary.
_LEAST_CHANGE = 0.3
# So many rows on end make a stretch in other units: if beyond a gap, and if only far out.
_STRETCH = 20
_LONG_STRETCH = 60
# A code's frequency is set against those of so many values on each side.
_BESIDE = 10


def warn_of_suspect_values(
    values: np.ndarray,
    name: str,
    describe: Callable[[np.ndarray], str],
    area_index: np.ndarray | None = None,
) -> None:
    """Warn once of all the codes and slips in a series. ``describe`` names entries from a mask."""
    if (doubt := suspect_values(values, name, describe, area_index)) is not None:
        warn(doubt, DataWarning)


def suspect_values(
    values: np.ndarray,
    name: str,
    describe: Callable[[np.ndarray], str],
    area_index: np.ndarray | None = None,
) -> str | None:
    """A sentence that names a column's codes and slips and their rows, or None if it has none.

    With ``area_index``, the values are sorted by area and time, and areas may differ in level as
    much as they like.
    """
    known = np.flatnonzero(~np.isnan(values))
    if known.size == 0:
        return None
    areas = np.zeros(known.size, np.intp) if area_index is None else area_index[known]
    suspect = np.zeros(len(values), dtype=bool)
    suspect[known] = _suspects(values[known], areas, in_time_order=area_index is not None)
    if not suspect.any() or suspect[known].all():
        return None

    distinct, counts = np.unique(values[suspect], return_counts=True)
    commonest = distinct[np.argsort(-counts, kind="stable")]
    others = values[known][~suspect[known]]
    side = "unlike"
    if distinct[0] > others.max():
        side = "far above"
    elif distinct[-1] < others.min():
        side = "far below"
    return (
        f"The column {name!r} is {first_few(f'{x:.7g}' for x in commonest)}, {side} its other "
        f"values, for {describe(suspect)}. Such values can flatten or bend a whole curve. If that "
        "stands for a missing value, make it NaN; if it is a slip, correct it."
    )


def _suspects(x: np.ndarray, areas: np.ndarray, in_time_order: bool) -> np.ndarray:
    """Which values stand apart from all the others, or from those of their own area."""
    edges = np.append(np.flatnonzero(np.diff(areas, prepend=-1)), len(x))
    sizes = np.diff(edges)
    suspect = _apart(x, _SLIP_GAP, _LARGEST_SHARE)
    if _is_time(x, areas):
        return suspect & _is_code(x)
    suspect |= _distant(x)
    if in_time_order:
        # Among all areas few stretches turn up, and each must also be one in its own area.
        for area in np.unique(np.searchsorted(edges, np.flatnonzero(_stretches(x)), "right")):
            rows = slice(edges[area - 1], edges[area])
            suspect[rows] |= _stretches(x[rows])
    if len(sizes) > 1:
        # An area that is far out most of the time is a big city or a mountain top.
        usually_far = np.add.reduceat(suspect, edges[:-1], dtype=np.intp) > sizes / 2
        usually_code = np.add.reduceat(_is_code(x), edges[:-1], dtype=np.intp) > sizes / 2
        suspect &= ~np.repeat(usually_far & ~usually_code, sizes)
        for rows in _areas_with_a_gap(x, edges):
            suspect[rows] |= _apart(x[rows], 2 * _SLIP_GAP, _LARGEST_SHARE)
    return suspect


def _is_time(x: np.ndarray, areas: np.ndarray) -> bool:
    """Whether the values rise within every area, as a count of days does across a winter's gap."""
    changes = np.diff(x)[np.diff(areas) == 0]
    return bool((changes >= 0).all() and np.count_nonzero(changes) > 2)


def _areas_with_a_gap(x: np.ndarray, edges: np.ndarray) -> list[slice]:
    """The rows of the few areas that deserve a look of their own."""
    ordered = np.concatenate([np.sort(own) for own in np.split(x, edges[1:-1])])
    gaps = np.diff(ordered, prepend=ordered[0])
    gaps[edges[:-1]] = 0
    widest = np.maximum.reduceat(gaps, edges[:-1])
    spans = ordered[edges[1:] - 1] - ordered[edges[:-1]]
    resolution = gaps[gaps > 0].min(initial=np.inf)
    wanted = (widest > spans / 5) & (widest > 10 * resolution) & (np.diff(edges) >= _ENOUGH_VALUES)
    return [slice(*ends) for ends, look in zip(pairwise(edges), wanted, strict=True) if look]


def _is_code(x: np.ndarray) -> np.ndarray:
    # Rounding lets single precision's 9999.900390625 pass for 9999.9.
    return np.isin(np.round(x, 2), _CODES) | (np.abs(x) > _FILL)


def _apart(x: np.ndarray, slip_gap: float, largest_share: float) -> np.ndarray:
    """Which values lie beyond a gap, at either end."""
    distinct, counts = np.unique(x, return_counts=True)
    codes = _is_code(distinct)
    limits = slip_gap, largest_share
    high = _first_beyond_a_gap(distinct, counts, codes, *limits)
    low = -_first_beyond_a_gap(-distinct[::-1], counts[::-1], codes[::-1], *limits)
    return (x >= high) | (x <= low) | np.isin(x, _spikes(distinct, counts, codes))


def _spikes(distinct: np.ndarray, counts: np.ndarray, codes: np.ndarray) -> list[float]:
    """The long codes that lie among real values, as 999.9 does in hPa, but are far commoner."""
    found = []
    for k in np.flatnonzero(codes & (np.abs(distinct) >= 999)):
        beside = np.append(counts[max(k - _BESIDE, 0) : k], counts[k + 1 : k + 1 + _BESIDE])
        if len(beside) >= _BESIDE and counts[k] >= 3 * beside.max() + 10:
            found.append(distinct[k])
    return found


def _first_beyond_a_gap(
    distinct: np.ndarray,
    counts: np.ndarray,
    codes: np.ndarray,
    slip_gap: float,
    largest_share: float,
) -> float:
    """The least of some rising values that is too far above those before it, or infinity."""
    # The codes at the other end are no ordinary values, however many they are.
    start = int(np.argmin(codes))
    distinct = distinct[start:]
    counts = counts[start:]
    codes = codes[start:]
    # Entry k of each array is for the gap after the value k.
    below = np.cumsum(counts)[:-1]
    median_places = np.searchsorted(below, below / 2)
    reach = distinct[:-1] - distinct[median_places]
    in_reach = below - below[median_places]
    gaps = np.diff(distinct)
    share_above = 1 - below / counts.sum()

    kinds = np.arange(1, len(distinct))
    shows_its_tail = (in_reach >= _ENOUGH_VALUES / 2) & (kinds >= _ENOUGH_KINDS)
    slip = gaps > np.where(shows_its_tail, slip_gap, _WIDE_GAP) * reach
    slip &= (share_above <= largest_share) & (in_reach >= _ENOUGH_KINDS)
    slip &= gaps > _LEAST_CHANGE * np.abs(distinct[:-1])
    # Among the first few values, a chance gap beside a real 99 is wide in comparison.
    codes_above = np.cumsum((counts * codes)[::-1])[::-1][1:]
    mostly_codes = codes_above > counts.sum() * share_above / 2
    rare_or_alone = (share_above <= _LARGEST_SHARE) | mostly_codes
    code_gap = np.where(counts[1:] >= 3, _REPEATED_CODE_GAP, _CODE_GAP)
    code = codes[1:] & rare_or_alone & (gaps > code_gap * reach)

    # With no reach, as in an indicator or in a season without rain, only a long code stands out.
    long_code = code & (np.abs(distinct[1:]) > 100)
    found = np.flatnonzero(np.where(reach > 0, slip | code, long_code))
    return float(distinct[found[0] + 1]) if found.size else np.inf


def _distant(x: np.ndarray) -> np.ndarray:
    """Values far out in a symmetric distribution, such as temperature's, with or without a gap.

    Several slips of different sizes leave no wide gap. Counts do reach that far in a disaster,
    but then so do their neighbours in time.
    """
    low, middle, high = np.percentile(x, [5, 50, 95])
    shorter, longer = sorted([middle - low, high - middle])
    if len(x) < _ENOUGH_VALUES or shorter == 0 or longer > 1.6 * shorter:
        return np.zeros(len(x), dtype=bool)
    distance = np.abs(x - middle) / longer
    distant = (distance > _SLIP_DISTANCE) & (np.abs(x - middle) > _LEAST_CHANGE * abs(middle))
    # A heavy tail has many more values on the way out than at its end.
    if np.count_nonzero(distance > _SLIP_DISTANCE / 4) > 4 * np.count_nonzero(distant):
        return np.zeros(len(x), dtype=bool)
    if (x % 1 == 0).all():
        raised = np.pad(distance > 2, 1)
        distant &= ~raised[:-2] & ~raised[2:]
    return distant


def _stretches(x: np.ndarray) -> np.ndarray:
    """Weeks on end in other units, such as kelvin or tenths, or filled with an unusual code.

    They can be a large share of the values. Weekends and other short cycles are no stretch.
    """
    beyond = _apart(x, slip_gap=1, largest_share=0.45)
    is_one_value = beyond.any() and np.ptp(x[beyond]) == 0 and abs(x[beyond][0]) > 1000
    if is_one_value and np.count_nonzero(beyond) >= _STRETCH:
        return beyond
    found = in_runs(beyond, _STRETCH)

    # In tenths, a winter overlaps the true values and leaves no gap. Counts have epidemics, and
    # skewed measurements have seasons of smog.
    lowest, lower, middle, upper = np.percentile(x, [5, 25, 50, 75])
    if (x % 1).any() and middle - lowest > (upper - middle) / 2 > 0:
        found |= in_runs(x - middle > 4 * (upper - lower), _LONG_STRETCH)
    return found


def in_runs(marked: np.ndarray, length: int, areas: np.ndarray | None = None) -> np.ndarray:
    """Those of the marked rows that lie in a run of at least this many, within one area."""
    starts = np.diff(marked, prepend=False)
    if areas is not None:
        starts |= np.diff(areas, prepend=-1) > 0
    runs = np.cumsum(starts)
    return marked & (np.bincount(runs)[runs] >= length)
