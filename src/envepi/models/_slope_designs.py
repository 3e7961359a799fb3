"""How the slope depends on time and covariates in each kind of ``hierarchical_glm``."""

import numpy as np
import pandas as pd

from envepi.bases import Design
from envepi.bases.functions import evaluate
from envepi.bases.syntax import name_of, walk
from envepi.bases.trend import days_in_step, smooth, usual_df
from envepi.components import Observations
from envepi.components.pooled_slopes import SlopeDesign

KINDS = ("Null", "GLMadj", "JDZ", "Dummy", "Periodic", "GLMint", "GLMint_smooth")
# The seasons begin at the equinoxes and solstices, on these days of the year.
_SEASONS = ("Dec-Mar", "Mar-Jun", "Jun-Sep", "Sep-Dec")
_FIRST_DAYS = (80, 172, 266, 355)


def kind_named(kind: str) -> str:
    """Look a kind up, forgiving case."""
    key = str(kind).strip().lower().replace("-", "_").replace(" ", "_")
    if (found := {name.lower(): name for name in KINDS}.get(key)) is None or kind is None:
        raise ValueError(f"There is no kind {kind!r}: use one of {', '.join(map(repr, KINDS))}.")
    return found


def slope_design(
    data: Observations, kind: str, exposure: str, values: np.ndarray, covariates: Design
) -> SlopeDesign:
    """The paper's ``A``. ``values`` is the exposure on each row; for JDZ, less its trend."""
    ones = np.ones((len(values), 1))
    if kind == "Dummy":
        season = np.searchsorted(_FIRST_DAYS, _day_of_year(data, kind), side="right") % 4
        seen = np.unique(season)
        indicators = 1.0 * (season[:, None] == seen)
        labels = tuple(_SEASONS[k] for k in seen)
        return SlopeDesign(exposure, values, indicators, labels, np.ones(len(seen)), exclusive=True)
    if kind == "Periodic":
        angle = 2 * np.pi * _day_of_year(data, kind)[:, None] / 365
        waves = np.hstack([ones, np.cos(angle), np.sin(angle)])
        return SlopeDesign(exposure, values, waves, ("level", "cos", "sin"), np.ones(3))
    if kind not in ("GLMint", "GLMint_smooth"):
        return SlopeDesign(exposure, values, ones, ("level",), np.ones(1))

    if kind == "GLMint":
        terms = covariates.terms.values()
        columns = {k: v for t in terms for k, v in zip(t.columns, t.matrix.T, strict=True)}
    else:
        columns = {f"smooth({name})": _smoothed(data, name) for name in _measurements(data)}
    if not columns:
        wanted = "covariates" if kind == "GLMint" else "measurements, such as temperature,"
        raise ValueError(
            f"{kind} lets the slope vary with the formula's {wanted} and {data.formula.text!r} "
            "has none. Add one, or use kind='GLMadj'."
        )
    modifiers = np.column_stack(list(columns.values()))
    weights = np.hstack([ones, modifiers - modifiers.mean(axis=0)])
    # Each covariate has its own coefficient too, so for GLMint this changes no slope.
    values = values - values.mean() if kind == "GLMint" else values
    spreads = np.sqrt((weights**2).mean(axis=0))
    return SlopeDesign(exposure, values, weights, ("level", *columns), spreads)


def _day_of_year(data: Observations, kind: str) -> np.ndarray:
    panel = data.panel
    if "doy" in panel.variables:
        days = panel.numeric("doy")[data.rows]
        if (bad := ~((days >= 0) & (days <= 366))).any():
            raise ValueError(
                f"{kind} reads the day of the year, from 1 to 366, in 'doy'. It is missing or out "
                f"of that range at {panel.describe_rows(data.rows[bad])}. Correct it."
            )
        return days
    if kind == "Periodic":
        return panel.step_index[data.rows] * days_in_step(panel)
    raise ValueError(
        f"Dummy needs the seasons, but the times in {panel.time!r} are not dates. Give dates, or "
        "add the day of the year as a column 'doy'."
    )


def _measurements(data: Observations) -> list[str]:
    """The formula's numeric columns, less factors, indicators and the calendar."""
    panel = data.panel
    frame = data.panel.variables
    _, _, read, nodes = data.formula._read(frame.columns)
    numeric = {
        name_of(part)
        for node in nodes.values()
        if not isinstance(evaluate(node, frame), pd.Categorical)
        for part in walk(node)
    }
    calendar = {"dow", "doy", "month", "year", "t", panel.time}
    return [
        name
        for name in read
        if name in numeric - calendar
        and pd.api.types.is_numeric_dtype(frame[name])
        and frame[name].nunique() > 2
    ]


def _smoothed(data: Observations, name: str) -> np.ndarray:
    """As in the paper, on 15 functions of space and 3 of time a year."""
    panel = data.panel
    values = data.panel.numeric(name)
    steps = np.unique(panel.step_index[~np.isnan(values)])
    return smooth(panel, values, 15, usual_df(panel, steps, 3))[data.rows]
