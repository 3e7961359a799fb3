"""Which rows can stand in for those on which no burden can be counted.

R's ``attrdl`` gives the events of all such rows the overall attributable fraction. That is fair if
they are like the rows that were used, as the first days of a long series are. It is not if they lie
in another season, or mostly in some areas.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from envepi.common.messages import DataWarning, first_few, warn
from envepi.data import Panel
from envepi.data.suspects import in_runs
from envepi.effects._days import Days

# The share of an area's rows that may be in the wrong season, or be lost beyond the usual share.
_UNEVEN = 0.1
# The share of a month's rows that may lack exposure, beyond the area's usual share.
_BLIND = 0.3
_CHANCE = 1e-4
_SEASONS = 12
# Where times are not dates, so many steps without exposure may be another season.
_LONG_GAP = 8


@dataclass(frozen=True, eq=False)
class Pools:
    """Sets of rows that share one attributable fraction. Pool 0 stands for the overall one.

    ``index`` is each row's pool. ``unlike`` marks the lost rows that are far from like the rest,
    and ``unmatched`` those of them whose area and month have no events in use.
    """

    index: np.ndarray
    unlike: np.ndarray
    unmatched: np.ndarray

    @property
    def count(self) -> int:
        return int(self.index.max()) + 1


def pools_of(panel: Panel, days: Days) -> Pools:
    """A pool for each month of each area whose lost rows are unlike the rest."""
    areas = panel._series
    cells = areas * _SEASONS + _seasons(panel, days)
    size = len(panel.areas) * len(panel.groups) * _SEASONS
    spare = days.spare > 0
    used, lost, unexposed = (
        np.bincount(cells[rows], minlength=size).reshape(-1, _SEASONS)
        for rows in (days.usable, spare, spare & np.isnan(days.observed))
    )
    far = _is_far_from_even(used, lost, unexposed)
    apart = (far | _is_patterned(unexposed, used + lost))[areas]
    empty = np.bincount(cells, days.events, size)[cells] == 0

    index = np.zeros(len(panel), dtype=np.intp)
    index[apart & ~empty] = 1 + pd.factorize(cells[apart & ~empty])[0]
    unlike = far[areas] & spare
    return Pools(index, unlike, unlike & empty)


def _is_far_from_even(used: np.ndarray, lost: np.ndarray, unexposed: np.ndarray) -> np.ndarray:
    """For each area, from its numbers of rows by season."""
    whole = used + lost
    rows = whole.sum(axis=1).clip(1)
    # The total variation distance between the seasons of the rows in use and of all rows.
    misplaced = np.abs(_shares(used) - _shares(whole)).sum(axis=1) / 2
    excess_loss = lost.sum(axis=1) / rows - lost.sum() / whole.sum()
    # One month is under a tenth of the year, yet it may never have an exposure.
    worst_month = (unexposed / whole.clip(_LONG_GAP)).max(axis=1) - unexposed.sum(axis=1) / rows
    return (misplaced > _UNEVEN) | (excess_loss > _UNEVEN) | (worst_month > _BLIND)


def _is_patterned(unexposed: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Whether each area, or any month of it, lacks more exposures than chance would give it."""
    share = unexposed.sum() / whole.sum()

    def beyond_chance(missing: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return special.bdtrc(missing - 1, rows, share) < _CHANCE

    in_a_month = beyond_chance(unexposed, whole).any(axis=1)
    return in_a_month | beyond_chance(unexposed.sum(axis=1), whole.sum(axis=1))


def _shares(counts: np.ndarray) -> np.ndarray:
    return counts / counts.sum(axis=1, keepdims=True).clip(1)


def _seasons(panel: Panel, days: Days) -> np.ndarray:
    """Each row's month or, without dates, whether it lies in a long gap in the exposure."""
    times = None if panel.time is None else pd.Index(panel.frame[panel.time])
    if isinstance(times, pd.DatetimeIndex):
        return times.month.to_numpy() - 1
    return in_runs(np.isnan(days.observed), _LONG_GAP, panel._series).astype(np.intp)


def warn_of_unlike_rows(panel: Panel, days: Days, pools: Pools, exposure: str, kind: str) -> None:
    """Say so if a number leaves events out, or if a fraction is not that of all the events."""
    if kind != "fraction":
        rows = pools.unmatched
        consequence = "No row of their area and season can be used, so the number leaves them out"
    else:
        rows = pools.unlike & np.isnan(days.observed)
        consequence = "They are in other seasons or areas than the rest, and not in this fraction"
    if not rows.any():
        return
    events = days.spare[rows].sum()
    share = events / (days.events.sum() + days.spare.sum())
    where = ""
    if panel.area is not None:
        where = f", in {first_few(panel.areas[np.unique(panel.area_index[rows])])}"
    warn(
        f"{events:,.0f} events ({share:.0%}) are on rows that lack {exposure} or its lags{where}, "
        f"such as {panel.describe_rows(np.flatnonzero(rows)[:1])}. {consequence}. Supply the "
        "exposure, or pass scale_up=False to ask only about the rows that can be used.",
        DataWarning,
    )
