"""The columns of a pollutant's terms at places and times other than those of its readings."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from envepi.common.messages import DataWarning, first_few, warn
from envepi.components.convolution.pollutant import PollutionField
from envepi.core.time_axis import row_steps, times_at
from envepi.data import Monitors, Panel
from envepi.data.labels import match, tidy
from envepi.data.times import calendar_variables


@dataclass(frozen=True, eq=False)
class Source:
    """A table of covariates, and each row's step and place, if it has those.

    A row that is of none of the places wanted has the place -1.
    """

    frame: pd.DataFrame
    keys: pd.DataFrame
    # Whether a column that never varies over one key may be taken not to.
    inferred: bool = False

    @classmethod
    def of_monitors(cls, monitors: Monitors, sites: np.ndarray | None) -> "Source":
        """For some of their own sites, by position; or for other places."""
        table = monitors._readings
        keys = {"step": table.step_index, "place": -1 - table.area_index}
        if sites is not None:
            places = pd.Index(sites).get_indexer(table.area_index)
            keys["place"] = np.where(places < 0, keys["place"], places)
        return cls(table.frame, pd.DataFrame(keys), True)

    @classmethod
    def of_panel(cls, panel: Panel, field: PollutionField) -> "Source":
        keys = {"step": row_steps(field.monitors, panel), "place": panel.area_index}
        return cls(panel.frame, pd.DataFrame(keys), True)

    @classmethod
    def of_sites(cls, sites: pd.DataFrame, monitors: Monitors) -> "Source":
        """A row for each place. A dated row speaks for other times only in the columns that
        never change at a monitor.
        """
        if monitors.time in sites:
            table = monitors._readings
            shared = table.frame[[name for name in table.frame if name in sites]]
            sites = sites[shared.columns[shared.groupby(table.area_index).nunique().max() <= 1]]
        return cls(sites, pd.DataFrame({"place": range(len(sites))}))

    @classmethod
    def given(cls, table: Any, monitors: Monitors, column: Any, labels: pd.Index) -> list["Source"]:
        """The user's ``covariates=``, whose places are in ``column``."""
        if table is None:
            return []
        if not isinstance(table, pd.DataFrame) or not {monitors.time, column} & set(table.columns):
            raise ValueError(
                f"covariates must be a DataFrame with the column {monitors.time!r}, the column "
                f"{column!r} or both, and the variables of the pollutants' terms."
            )
        keys = pd.DataFrame(index=range(len(table)))
        if monitors.time in table:
            keys["step"] = monitors.steps(table[monitors.time].to_numpy())
        if column in table:
            codes, distinct = pd.factorize(table[column], use_na_sentinel=False)
            places = match(tidy(distinct), labels)[codes]
            keys["place"] = np.where(places < 0, -1 - codes, places)
        if (twice := keys.duplicated().to_numpy()).any():
            raise ValueError(
                f"covariates repeats a time and place: see rows {first_few(table.index[twice])}."
            )
        return [cls(table, keys)]

    def lookup(self, name: str, wanted: pd.DataFrame) -> pd.Series:
        """A column's value at each wanted step and place, or NaN."""
        column = self.frame[name].reset_index(drop=True)
        keys = self.keys[column.notna()]
        column = column.dropna()
        used = list(keys)
        for key, other in (("step", "place"), ("place", "step")) if self.inferred else ():
            groups = column.groupby(keys[key])
            if (groups.nunique() == 1).all() and groups.size().max() > 1 and other in used:
                used = [key]
                break
        table = keys[used].assign(value=column).drop_duplicates(used)
        return wanted.merge(table, on=used, how="left")["value"]


def columns_at(
    field: PollutionField, steps: np.ndarray, places: int, sources: list[Source]
) -> np.ndarray:
    """Steps × places × columns. The first source that has a value gives it."""
    new = pd.DataFrame(index=range(len(steps) * places))
    for name in field.mean.variables:
        if (lagged := field.mean.terms.lagged.get(name)) is None:
            new[name] = _column(field, name, steps, places, sources)
            continue
        earlier = (_column(field, lagged.source, steps - k, places, sources) for k in lagged.lags)
        new[name] = np.mean([np.asarray(values, float) for values in earlier], axis=0)
    # The first times of a run have no lags, which is routine.
    reach = max((column.lags[-1] for column in field.mean.terms.lagged.values()), default=0)
    early = np.isin(steps - reach, field.timeline.steps[~field.timeline.lead], invert=True)
    routine = (early & (steps <= field.timeline.steps[-1])).repeat(places) & bool(reach)
    if (lacking := new[~routine].isna().any()).any():
        warn(
            f"{new.isna().any(axis=1).sum():,} of {len(new):,} values of {field.pollutant!r} are "
            f"NaN, for lack of {first_few(new.columns[lacking])}. Give that in covariates=.",
            DataWarning,
        )
    return field.mean.at(new).reshape(len(steps), places, -1)


def _column(
    field: PollutionField, name: str, steps: np.ndarray, places: int, sources: list[Source]
) -> Any:
    monitors = field.monitors
    wanted = pd.DataFrame(
        {"step": steps.repeat(places), "place": np.tile(range(places), len(steps))}
    )
    if name == monitors.time or name not in monitors.frame:
        times = times_at(monitors, steps).repeat(places)
        return (calendar_variables(times) | {"t": wanted["step"], monitors.time: times})[name]

    found = [source.lookup(name, wanted) for source in sources if name in source.frame]
    if not (found := [values for values in found if values.notna().any()]):
        raise ValueError(
            f"The terms of {field.pollutant!r} need {name!r}, which is not known at these "
            "places and times. Give it in covariates=, a table by time, by place or by both."
        )
    values = found[0]
    for more in found[1:]:
        values = values.astype(object).where(values.notna(), more).infer_objects()
    return values
