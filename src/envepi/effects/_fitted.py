"""The risk that a whole model gives each area or time, against its expected counts."""

from math import prod
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from envepi.core.designs import chunks
from envepi.core.measures import checked, label, measure_for, verdict
from envepi.effects import _rows
from envepi.effects._predict import predictor_of
from envepi.inference import Fit

# Numbers in an array of some rows by all draws; and in the largest result.
_BUDGET = 2**20
_LARGEST = 2**27
# Expected counts add up to about the events. A column that is this many times more, or less, is a
# population, and there is then no rate that means "as expected".
_UNLIKE_COUNTS = 5


def fitted_risk(fit: Fit, by: Any = "area") -> xr.DataArray:
    """Draws of the fitted events over the expected ones: the smoothed SMR of disease mapping.

    Unlike :func:`term_effect` it takes in every term: intercept, covariates and random effects.
    Within a group both counts are added up over the model's rows, with or without an outcome. The
    fitted counts are those of :func:`predict`.

    Parameters
    ----------
    fit
        A fit of a model of counts with ``expected=``.
    by
        A dimension for each of these: ``"area"``, ``"time"``, columns, calendar variables such as
        ``"year"``, or arrays over ``panel.frame``. None for all the rows together.

    Returns
    -------
    Relative risks, with dimensions chain, draw and those of ``by``; NaN for a group without rows.
    If ``expected`` is a population, known by a total more than five times the events' or less than
    a fifth of it, they are named ``rate``: events for each of its units in one step of time.
    """
    data = checked(fit).observations
    if data.link != "log" or data._size_column is None or data.strata is not None:
        raise ValueError(
            "A fitted risk is against expected counts, so it needs a model of counts with "
            "expected= and without strata. For the fitted outcome itself, use effects.predict."
        )
    predictor = predictor_of(fit)
    data = predictor.outcome.data
    panel = data.panel
    used = np.zeros(len(panel), dtype=bool)
    used[data.rows] = True
    cells, axes = _rows.groups(panel, _with_times(fit, by), used)
    cells = cells[data.rows]

    coords: dict[str, Any] = {dim: fit._whole[dim].to_numpy() for dim in ("chain", "draw")} | axes
    shape = [len(labels) for labels in coords.values()]
    if prod(shape) > _LARGEST:
        raise ValueError(
            f"Every draw for {prod(shape[2:]):,} groups would take {8e-9 * prod(shape):.1f} GB. "
            "Give a coarser by=."
        )

    totals = np.zeros((prod(shape[2:]), prod(shape[:2])))
    places = np.arange(len(cells))
    for part in chunks(len(cells), max(1, _BUDGET // totals.shape[1])):
        present, index = np.unique(cells[part], return_inverse=True)
        add = sparse.csc_array((np.ones(len(index)), index, np.arange(len(index) + 1)))
        totals[present] += add @ data._family.mean(predictor.at(places[part]), predictor.phi)
    expected = np.exp(data.offset)
    sizes = np.bincount(cells, expected, len(totals))
    totals /= np.where(sizes > 0, sizes, np.nan)[:, None]

    draws = xr.DataArray(totals.T.reshape(shape), coords, list(coords), "rate")
    overall = data._family.y.sum() / expected[data.observed].sum()
    if 1 / _UNLIKE_COUNTS <= overall <= _UNLIKE_COUNTS:
        return label(draws, measure_for(fit), fit, against=data._size_column)
    return draws.assign_attrs(against=data._size_column, **verdict(fit._converged_or_warn()))


def _with_times(fit: Fit, by: Any) -> Any:
    """The times' dimension is called ``time``, as in the terms' draws."""
    panel = predictor_of(fit).outcome.data.panel

    def renamed(key: Any) -> Any:
        if not isinstance(key, str) or panel.time is None:
            return key
        is_time = key == panel.time or (key == "time" and key not in panel.frame.columns)
        return panel.frame[panel.time].rename("time") if is_time else key

    several = isinstance(by, list | tuple) and len(by) != len(panel)
    return [renamed(key) for key in by] if several else renamed(by)
