"""Arguments that have a value for each row of the panel: groupings and new exposures."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from envepi.data import Panel
from envepi.data.columns import as_numbers, require, require_order
from envepi.data.suspects import warn_of_suspect_values
from envepi.effects.exposures import numbers


def column(panel: Panel, values: Any, name: str) -> pd.Series:
    """A column or calendar variable by name, or one value for each row of ``panel.frame``."""
    if isinstance(values, str):
        require(values, panel.variables.columns)
        return panel.variables[values]
    if np.shape(values) != (len(panel),):
        raise ValueError(
            f"{name} must name a column, or have one value for each of panel.frame's "
            f"{len(panel):,} rows, not the shape {np.shape(values)}."
        )
    require_order(values, name)
    return pd.Series(values)


def new_exposure(panel: Panel, observed: np.ndarray, exposure: Any) -> tuple[np.ndarray, str]:
    """The exposure of a scenario in each row, and a few words for it."""
    if isinstance(exposure, Real) and not isinstance(exposure, bool):
        shift = numbers(exposure, "exposure")[0]
        return observed + shift, f"shifted by {shift:+g}"
    values = as_numbers(column(panel, exposure, "exposure"), panel.describe_rows)
    text = exposure if isinstance(exposure, str) else "given values"
    warn_of_suspect_values(values, text, panel.describe_rows, panel._series)
    return values, text


def groups(panel: Panel, by: Any, rows: np.ndarray) -> tuple[np.ndarray, dict[str, pd.Index]]:
    """Each row's cell in the table of all combinations of ``by``, and that table's axes.

    Only the rows marked in ``rows`` count. The areas' axis is always called ``area``.
    """
    several = isinstance(by, list | tuple) and len(by) != len(panel)
    cells = np.zeros(len(panel), np.intp)
    axes = dict[str, pd.Index]()
    for key in [] if by is None else by if several else [by]:
        alias = "area" not in panel.frame.columns
        if isinstance(key, str) and (key == panel.area or (key == "area" and alias)):
            name = "area"
            codes, present = pd.factorize(panel.area_index[rows], sort=True)
            levels = panel.areas[present]
        else:
            values = column(panel, key, "by")
            name = "group" if values.name is None else str(values.name)
            if (blank := values.isna().to_numpy() & rows).any():
                raise ValueError(
                    f"by={name!r} is missing for {panel.describe_rows(blank)}. Give those rows a "
                    "group of their own."
                )
            codes, levels = pd.factorize(values[rows], sort=True)
        if name in (*axes, "chain", "draw"):
            raise ValueError(f"by would give two dimensions called {name!r}. Use named Series.")
        axes[name] = pd.Index(np.asarray(levels), name=name)
        cells[rows] = cells[rows] * len(levels) + codes
    return cells, axes
