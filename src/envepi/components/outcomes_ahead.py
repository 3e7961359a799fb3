"""Forecasts of outcomes: the panel's coming rows, and counts drawn on them."""

import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from envepi.common.messages import DataWarning, first_few
from envepi.components.lagged_terms import LaggedColumns, with_columns
from envepi.core.family_names import family_named
from envepi.core.linear_predictor import Predictor
from envepi.core.observations import Observations
from envepi.data import Panel, zeros
from envepi.data.labels import match, quoted, tidy


def rows_ahead(
    data: Observations, lagged: LaggedColumns, times: pd.Index, covariates: Any
) -> pd.DataFrame:
    """All that an outcome's predictor reads at some times: a row for each area, time by time.

    A value comes from ``covariates``, or else from the panel. A column that never changes within
    areas keeps its value, and so does the last known population.
    """
    panel = data.panel
    variables = data.formula.variables(panel.variables.columns)
    sizes = [] if data._size_column is None else [data._size_column]
    read = [lagged[name].source if name in lagged else name for name in variables]
    read = [k for k in dict.fromkeys([*read, *sizes]) if k in panel.frame and k != panel.time]

    steps = zeros._steps_of(panel, times, "the forecast")
    reach = max((column.lags[-1] for column in lagged.values()), default=0)
    grid = pd.MultiIndex.from_product(
        [range(len(panel.areas)), range(steps[0] - reach, steps[-1] + 1), [0]]
    )
    known = panel.frame[read].set_axis(zeros.row_keys(panel))
    by_area = known.groupby(level=0)
    lasting = [name for name in read if name in sizes or by_area[name].nunique().max() <= 1]
    frame = known.reindex(grid).astype(object)
    if covariates is not None:
        frame = _given(panel, covariates, read, grid).combine_first(frame)
    frame = frame.combine_first(by_area[lasting].last().reindex(grid, level=0).astype(object))
    frame = frame[read].infer_objects()

    # The user has heard whatever the keys give cause for.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        table = with_columns(panel._like(zeros.with_keys(panel, frame)), lagged).variables
    if "t" not in panel.frame:
        table = table.assign(t=grid.get_level_values(1))
    order = grid.get_indexer([(k, step, 0) for step in steps for k in range(len(panel.areas))])
    table = table.iloc[order][[*dict.fromkeys([*variables, *sizes])]].reset_index(drop=True)
    if lacking := [lagged[k].source if k in lagged else k for k in table if table[k].isna().any()]:
        raise ValueError(
            f"The forecast of {data.formula.outcome!r} needs {first_few(map(repr, lacking))}, with "
            f"any lags. Give covariates=, a table with {panel.time!r}, those columns and, if they "
            f"differ between areas, {panel.area!r}."
        )
    return table


def _given(panel: Panel, table: Any, read: list[str], grid: pd.MultiIndex) -> pd.DataFrame:
    """The user's values of some columns, on a grid of areas and steps."""
    if not isinstance(table, pd.DataFrame) or panel.time not in table:
        raise ValueError(f"covariates must be a table with the column {panel.time!r}.")
    keys = {1: zeros._steps_of(panel, pd.Index(table[panel.time]), "covariates")}
    if not np.isin(keys[1], grid.levels[1]).any():
        raise ValueError("covariates has no row at the times of the forecast.")
    if panel.area in table:
        labels = tidy(table[panel.area])
        keys = {0: match(labels.unique(), panel.areas)[pd.factorize(labels)[0]]} | keys
        if (keys[0] < 0).any():
            raise ValueError(f"The panel has no areas {quoted(labels[keys[0] < 0].unique())}.")
    index = pd.MultiIndex.from_arrays(list(keys.values()))
    if index.has_duplicates:
        raise ValueError(f"covariates has several rows for one time. Name areas in {panel.area!r}.")
    wanted = pd.MultiIndex.from_arrays([grid.get_level_values(level) for level in keys])
    values = table[[name for name in read if name in table]].set_axis(index)
    return values.reindex(wanted).set_axis(grid).astype(object)


def require_known_columns(covariates: Any, known: Collection[str]) -> None:
    """Refuse a table with a column that the model cannot use, as a slip would go unseen."""
    columns = getattr(covariates, "columns", ())
    if strange := [name for name in columns if name not in known]:
        raise ValueError(f"covariates has {first_few(map(repr, strange))}, which the model lacks.")


def outcomes_at(
    predictor: Predictor, table: pd.DataFrame, eta: np.ndarray, rng: np.random.Generator | None
) -> np.ndarray:
    """Rows of `rows_ahead` × draws, given the predictor before the offset. Without a generator
    they are the means.
    """
    data = predictor.outcome.data
    column = data._size_column
    sizes = np.ones(len(table)) if column is None else table[column].to_numpy(float)
    family = family_named(data.family)(0 * sizes, sizes if data.link == "logit" else None)
    if data.link == "log":
        eta = eta + np.log(sizes)[:, None]
    phi = predictor.phi
    return family.moments(eta, phi)[0] if rng is None else family.draw(eta, phi, rng)
