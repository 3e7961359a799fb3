"""Posterior predictive checks for what the model leaves unexplained in time and in space."""

from numbers import Integral

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from envepi.assessment._replicates import Replicates, against_reference, pearson
from envepi.data.lags import lag_index
from envepi.inference import Fit


def autocorrelation(
    fit: Fit,
    lags: int | ArrayLike = 14,
    *,
    summed: bool = False,
    draws: int = 200,
    seed: int | None = None,
    outcome: str | None = None,
) -> pd.DataFrame:
    """The correlation of Pearson residuals with those of the same area some steps earlier.

    Steps go by the calendar, so no pair spans a gap; a lag with no pair is left out. Under strata
    the reference is negative between rows of one stratum, whose total is fixed.

    Parameters
    ----------
    fit
        The fit to check.
    lags
        The longest lag, or a list of lags.
    summed
        Add up the areas first. This finds a trend or an epidemic that they share, which small
        areas' own noise would hide.
    draws, seed, outcome
        As in :func:`p_values`.

    Returns
    -------
    A table with a line for each lag, and the columns of :func:`p_values`.
    """
    wanted = np.arange(1, int(lags) + 1) if isinstance(lags, Integral) else np.atleast_1d(lags)
    if wanted.dtype.kind not in "iu" or wanted.ndim > 1 or not wanted.size or wanted.min() < 1:
        raise ValueError(f"lags must be a whole number from 1 up, or a list of them, not {lags!r}.")
    replicates = Replicates.of(fit, draws, seed, outcome)
    panel = replicates.data.panel
    panel._require_time("Autocorrelation")
    rows = replicates.rows
    if summed:
        steps, series = np.unique(panel.step_index[rows], return_inverse=True)
        earlier = lag_index(np.zeros(len(steps), dtype=np.intp), steps, wanted)
    else:
        series = np.arange(len(rows))
        place = np.full(len(panel) + 1, -1)
        place[rows] = series
        earlier = place[panel.lag_index(wanted)[rows]]
    links = {int(lag): _links(column) for lag, column in zip(wanted, earlier.T, strict=True)}
    links = {lag: matrix for lag, matrix in links.items() if matrix.nnz}
    if not links:
        raise ValueError(f"No two rows of an area are {lags!r} steps of {panel.step} apart.")
    total = _adding(series)

    def statistics(errors: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return _correlations(pearson(total @ errors, total @ variance), list(links.values()))

    pairs = [[statistics(e, variance) for e in both] for *both, variance in replicates.errors()]
    table = against_reference(pairs, pd.Index(list(links), name="lag"))
    return replicates.vouched(table, "autocorrelation", step=str(panel.step))


def moran(
    fit: Fit, *, draws: int = 200, seed: int | None = None, outcome: str | None = None
) -> pd.DataFrame:
    """Moran's I of Pearson residuals between neighbours on the map.

    ``same_time`` pairs neighbours at each time, and finds shocks that they share. ``area_totals``
    first adds up each area over time, and finds a missing area effect; strata fix those totals, so
    there it is left out. A single map has only ``area_totals``.

    Parameters
    ----------
    fit
        A fit whose panel has a map.
    draws, seed, outcome
        As in :func:`p_values`.

    Returns
    -------
    A table with a line for each statistic, and the columns of :func:`p_values`.
    """
    replicates = Replicates.of(fit, draws, seed, outcome)
    panel = replicates.data.panel
    rows = replicates.rows
    if panel.geography is None:
        raise ValueError("Moran's I needs a map: give the Panel a geography=.")
    adjacency = sparse.csr_array(sparse.triu(panel.geography.adjacency, k=1))
    # Groups are added up, into one cell for each area and time.
    span = panel.step_index.max() + 1
    keys = panel.area_index[rows] * span + panel.step_index[rows]
    cells, cell = np.unique(keys, return_inverse=True)
    areas, steps = np.divmod(cells, span)
    # Each cell beside its area's neighbours, and then those neighbours' cells at the same time.
    beside = adjacency[areas].tocoo()
    partner = pd.Index(cells).get_indexer(beside.col.astype(np.int64) * span + steps[beside.row])
    found = partner >= 0
    if not found.any():
        raise ValueError("No two neighbouring areas have an outcome at the same time.")
    same_time = sparse.csr_array(
        (np.ones(found.sum()), (beside.row[found], partner[found])), shape=(len(cells), len(cells))
    )
    kinds = {}
    if panel.time is not None:
        kinds["same_time"] = _adding(cell), same_time
    if replicates.data.strata is None:
        present, which = np.unique(areas[cell], return_inverse=True)
        kinds["area_totals"] = _adding(which), adjacency[present][:, present]

    def statistics(errors: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.vstack(
            [
                _correlations(pearson(total @ errors, total @ variance), [links])
                for total, links in kinds.values()
            ]
        )

    pairs = [[statistics(e, variance) for e in both] for *both, variance in replicates.errors()]
    table = against_reference(pairs, pd.Index(list(kinds), name="statistic"))
    return replicates.vouched(table, "moran")


def _adding(group: np.ndarray) -> sparse.csr_array:
    """The matrix that adds up rows by group."""
    return sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))))


def _links(partner: np.ndarray) -> sparse.csr_array:
    """The matrix that links each row to its partner, where it has one."""
    rows = np.flatnonzero(partner >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, partner[rows])), shape=(len(partner),) * 2)


def _correlations(values: np.ndarray, links: list[sparse.csr_array]) -> np.ndarray:
    """The mean product over linked pairs, relative to the variance: links × draws."""
    centred = values - values.mean(axis=0)
    products = [np.einsum("rd,rd->d", centred, matrix @ centred) / matrix.sum() for matrix in links]
    return np.array(products) / centred.var(axis=0)
