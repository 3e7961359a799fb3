"""Weighted means of a grid's cells, over those that have data at each time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from envepi.common.messages import DataWarning, first_few, warn
from envepi.data import _cf
from envepi.data.labels import quoted
from envepi.data.suspects import warn_of_suspect_values

if TYPE_CHECKING:
    import xarray as xr

# How many values are held in memory at once, and how many of those are searched for codes.
_BLOCK = 5_000_000
_SAMPLE = 10_000


class Cells(NamedTuple):
    """A field, its axes, the row and column of each cell in use, and the user's missing codes."""

    field: xr.DataArray
    y: str
    x: str
    places: np.ndarray
    codes: np.ndarray


class Sums(NamedTuple):
    """By area and time, the weighted total and the share with data; and what was seen on the way.

    ``invalid`` holds some distinct values outside the valid range. ``sample`` holds some of the
    values used, indexed by the positions of their times.
    """

    totals: np.ndarray
    cover: np.ndarray
    n_invalid: int
    invalid: np.ndarray
    sample: pd.Series


def means_of(
    parts: list[Sums], name: str, areas: pd.Index, keys: pd.DataFrame, order: np.ndarray
) -> np.ndarray:
    """The means by area and key. ``order`` has each key's place among all the parts' sums."""
    totals = np.hstack([part.totals for part in parts])[:, order]
    cover = np.hstack([part.cover for part in parts])[:, order]
    times = None if keys.empty else pd.Index(keys.iloc[:, 0])
    starts = np.cumsum([0, *(part.totals.shape[1] for part in parts)])
    sample = np.concatenate([part.sample for part in parts])
    places = np.concatenate([x.sample.index + k for x, k in zip(parts, starts, strict=False)])

    def describe(suspect: np.ndarray) -> str:
        when = "" if times is None else f" at {_some(times[np.isin(order, places[suspect])])}"
        return f"cells of the grid{when} (missing= leaves a code out of the averages)"

    warn_of_suspect_values(sample, name, describe)
    _warn_of_cover(areas, times, cover)
    return totals / np.where(cover > 0, cover, np.nan)


def _blocks(cells: Cells) -> Iterator[np.ndarray]:
    """The values of the cells in use, as cells by a stretch of time."""
    field, y, x, places, _ = cells
    others = [dim for dim in field.dims if dim not in (x, y)]
    first = places.min(axis=0)
    last = places.max(axis=0)
    window = field.isel({y: slice(first[0], last[0] + 1), x: slice(first[1], last[1] + 1)})
    blocks = [window]
    if others:
        length = max(1, _BLOCK * field.sizes[others[0]] // window.size)
        starts = range(0, field.sizes[others[0]], length)
        blocks = [window.isel({others[0]: slice(i, i + length)}) for i in starts]
    for block in blocks:
        values = block.compute().transpose(y, x, *others).to_numpy()
        yield values[*(places - first).T].reshape(len(places), -1).astype(float)


def _sum(cells: Cells, weights: sparse.csr_array, low: float, high: float) -> Sums:
    totals = []
    covers = []
    samples = []
    n_times = n_invalid = 0
    invalid = np.empty(0)
    for values in _blocks(cells):
        known = np.isfinite(values) & ~_cf.is_fill(values, cells.field, cells.codes)
        outside = known & ((values < low) | (values > high))
        n_invalid += int(outside.sum())
        invalid = np.union1d(invalid, values[outside])[:100]

        known &= ~outside
        totals.append(weights @ np.where(known, values, 0))
        covers.append(weights @ known)

        rows, times = _sample(values, known)
        samples.append(pd.Series(values[rows, times], n_times + times))
        n_times += values.shape[1]
    return Sums(np.hstack(totals), np.hstack(covers), n_invalid, invalid, pd.concat(samples))


def _sample(values: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, ...]:
    """The places of each time's extremes, where a code would be, and of some ordinary values."""
    chosen = np.zeros(values.shape, bool)
    chosen.flat[np.linspace(0, values.size - 1, _SAMPLE).round().astype(np.intp)] = True
    times = np.arange(values.shape[1])
    chosen[np.where(known, values, -np.inf).argmax(axis=0), times] = True
    chosen[np.where(known, values, np.inf).argmin(axis=0), times] = True
    return np.nonzero(chosen & known)


def weighted_sums(cells: Cells, weights: sparse.csr_array) -> tuple[Sums, list[str]]:
    """The sums over valid values. A range may be stale: xarray keeps it when units are changed."""
    low, high = _cf.valid_range(cells.field)
    sums = _sum(cells, weights, low, high)
    if not sums.n_invalid:
        return sums, []

    limits = f"the grid's valid range, {low:.5g} to {high:.5g}"
    # Codes for missing values are few, and measurements are many.
    measured = len(sums.invalid) > 3
    if measured and not sums.cover.any():
        note = f"Every value lies outside {limits}, which is therefore ignored."
        sums = _sum(cells, weights, -np.inf, np.inf)
    else:
        examples = ", ".join(f"{value:g}" for value in sums.invalid[:3])
        note = f"{sums.n_invalid:,} values outside {limits}, such as {examples}, are missing."
    if measured:
        warn(
            f"{note} If the values are in other units than the range, delete valid_range, "
            "valid_min and valid_max from the variable's attributes.",
            DataWarning,
        )
    return sums, [note]


def _some(times: pd.Index) -> str:
    return first_few(times.unique().sort_values().astype(str), 3)


def _warn_of_cover(areas: pd.Index, times: pd.Index | None, cover: np.ndarray) -> None:
    def named(short: np.ndarray) -> str:
        affected = short.any(axis=1)
        if times is None or short[affected].all():
            return quoted(areas[affected])
        when = _some(times[short.any(axis=0)])
        return f"{quoted(areas[affected])} at {when} ({short.sum():,} of {short.size:,} averages)"

    if (empty := cover == 0).any():
        warn(
            f"No grid cell with data overlaps {named(empty)}, so their averages are NaN.",
            DataWarning,
        )
    if (thin := (cover > 0) & (cover < 0.5 - 1e-9)).any():
        warn(
            f"Grid cells with data cover less than half of {named(thin)}. Their averages are over "
            "that part alone.",
            DataWarning,
        )
