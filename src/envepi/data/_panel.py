"""The table that every model is built on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from envepi.common.display import from_repr
from envepi.common.messages import ConvergenceWarning, DataWarning, first_few, warn
from envepi.data import zeros
from envepi.data._rows import PanelRows
from envepi.data._suppression import suppressed_counts
from envepi.data.column_labels import labels_of
from envepi.data.exposures import exposure_columns
from envepi.data.times import Step, show


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Panel(PanelRows):
    """A checked, immutable table with at most one row for each area, time and group.

    Parameters
    ----------
    time
        The column of dates, ISO text or whole numbers; None for a single map, which has one row
        for each area and allows no lags or terms in time.
    area
        The column of area ids; None for a single series.
    group
        The column of age groups, sexes or causes, if each has its own rows. Lags and strata keep
        within a group. An ordered Categorical gives the groups' order.
    step
        The time step, such as ``"1 week"``. By default it is inferred.
    geography
        A map in any form that `as_geography` reads, matched to the table by id.
    frame
        The long table, in any row order. It is copied.
    complete
        Count columns in which absent rows stand for zeros; see `Panel.complete`.
    labels
        What plots and reports call some columns, such as ``{"tmean": "Mean temperature (°C)"}``.
        A table from `area_average` brings its own. A column that is replaced loses its label.

    Attributes
    ----------
    time, area, group
        The names of those columns.
    areas
        Every area of the table or the map: sorted, or in an ordered Categorical's order.
    groups
        Every group, in the same kind of order.
    area_index, group_index, step_index
        For each row, its positions in `areas` and `groups`, and its steps since the first time.
    step
        The time step, as given or inferred. A single map's rows are all at step 0 of a step of 1.
    geography
        The map, with its areas in the order of `areas`; None if there is none.
    notes
        What was inferred or converted, in plain sentences.

    Examples
    --------
    >>> import pandas as pd
    >>> from envepi import Panel
    >>> frame = pd.DataFrame(
    ...     {
    ...         "district": ["north"] * 3 + ["south"] * 3,
    ...         "date": ["2022-07-18", "2022-07-19", "2022-07-20"] * 2,
    ...         "tmean": [27.1, 30.4, 22.0, 28.3, 31.2, 23.5],
    ...         "deaths": [4, 9, 6, 3, 7, 5],
    ...     }
    ... )
    >>> panel = Panel(frame, time="date", area="district", geography=[("north", "south")])
    >>> panel.areas.tolist()
    ['north', 'south']
    >>> print(panel.step)
    1 day

    One day's rows make a single map:

    >>> Panel(frame[frame["date"] == "2022-07-19"], time=None, area="district")
    Panel: 2 rows, a single map of 2 areas
      Columns: district, date, tmean, deaths
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        time: str | None,
        area: str | None = None,
        group: str | None = None,
        geography: Any = None,
        step: Step | str | int | None = None,
        complete: str | Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(
            frame, time=time, area=area, group=group, geography=geography, step=step, labels=labels
        )
        if complete is not None:
            vars(self).update(vars(self.complete(complete)))

    @classmethod
    def from_events(
        cls,
        events: pd.DataFrame,
        *,
        time: str | None,
        area: str | None = None,
        group: str | None = None,
        geography: Any = None,
        step: Step | str | int | None = None,
        name: str = "deaths",
        exposure: pd.DataFrame | None = None,
        times: ArrayLike | None = None,
        areas: ArrayLike | None = None,
    ) -> Panel:
        """Count a table with one row per event, zeros included.

        Parameters
        ----------
        events
            A row for each death or admission. Columns other than those named here are dropped.
        time, area, group, geography
            The columns of times, area ids and groups, and the map, as for `Panel`.
        step
            The period in which events are counted; by default a day. Weeks begin on Monday.
        name
            The name of the new column of counts.
        exposure, times, areas
            A table to join, and the study's times and areas, as in `complete`.

        Returns
        -------
        A panel of counts by area and time.

        Examples
        --------
        >>> import pandas as pd
        >>> from envepi import Panel
        >>> deaths = pd.DataFrame({"date": ["2022-07-18", "2022-07-18", "2022-07-20"]})
        >>> Panel.from_events(deaths, time="date").counts("deaths").tolist()
        [2.0, 0.0, 1.0]
        """
        counted, step, notes = zeros.count_events(events, time, area, step, name, group)
        panel = cls(counted, time=time, area=area, group=group, geography=geography, step=step)
        vars(panel)["notes"] += tuple(notes)
        return panel.complete(name, exposure=exposure, times=times, areas=areas)

    def assign(self, **columns: Any) -> Panel:
        """A panel with columns added or replaced, as by ``panel.frame.assign``.

        Parameters
        ----------
        **columns
            The values, by the column's name. They follow the rows of `frame`, which are sorted, not
            those of the original table.

        Returns
        -------
        A new panel. This one is unchanged.
        """
        for name, values in columns.items():
            if name in (self.time, self.area, self.group):
                raise ValueError(f"{name!r} identifies the rows. To change it, make a new Panel.")
            if isinstance(values, pd.Series) and not values.index.equals(self._frame.index):
                raise ValueError(
                    f"The Series for {name!r} is not indexed like panel.frame, so its rows cannot "
                    "be matched. Compute it from panel.frame, or merge it before making the Panel."
                )
        panel = object.__new__(type(self))
        vars(panel).update(vars(self), _frame=self._frame.assign(**columns).copy())
        vars(panel).pop("_variables", None)
        vars(panel)["_doubts"] = {k: v for k, v in self._doubts.items() if k not in columns}
        vars(panel)["_labels"] = {k: v for k, v in self._labels.items() if k not in columns}
        return panel

    def _with_derived(self, **columns: Any) -> Panel:
        """Like `assign`, for columns made from others, whose codes and slips are named instead."""
        panel = self.assign(**columns)
        panel._doubts.update(dict.fromkeys(columns))
        return panel

    def _like(self, frame: pd.DataFrame) -> Panel:
        """A panel of another table, with the same keys, map and step."""
        keys = {"time": self.time, "area": self.area, "group": self.group}
        step = None if self.time is None else self.step
        labels = {name: text for name, text in self._labels.items() if name in frame}
        return type(self)(frame, geography=self.geography, step=step, labels=labels, **keys)

    def _of_areas(self, positions: Sequence[int] | np.ndarray) -> Panel:
        """Some areas that have rows, in rising order, as if the table had no others and no map."""
        parts = map(self._rows_of, positions)
        rows = np.concatenate([np.arange(part.start, part.stop) for part in parts])
        steps = self.step_index[rows]
        panel = object.__new__(type(self))
        vars(panel).update(
            {field.name: getattr(self, field.name) for field in fields(self)},
            areas=self.areas[np.asarray(positions)],
            area_index=np.searchsorted(positions, self.area_index[rows]),
            group_index=self.group_index[rows],
            step_index=steps - steps.min(),
            geography=None,
            _frame=self._frame.take(rows).reset_index(drop=True),
        )
        return panel

    def with_exposure(self, exposure: Any) -> Panel:
        """A panel with a column for each pollutant of ``effects.area_exposure``: the draws' mean.

        A model of it takes that for the truth; `envepi.fit_pooled` carries the uncertainty.

        Parameters
        ----------
        exposure
            Draws by chain, draw, pollutant, time and area, as ``effects.area_exposure`` gives them.

        Returns
        -------
        A new panel, whose added columns are NaN at times that the draws do not cover.
        """
        columns = exposure_columns(self, exposure)
        if not exposure.attrs.get("converged", True):
            warn("The fit that gave these draws did not converge.", ConvergenceWarning)
        return self.assign(**{name: values.mean(axis=0) for name, values in columns.items()})

    def complete(
        self,
        columns: str | Sequence[str],
        *,
        exposure: pd.DataFrame | None = None,
        times: ArrayLike | None = None,
        areas: ArrayLike | None = None,
        blanks: bool | None = None,
    ) -> Panel:
        """A panel in which the area-times left out of the table have counts of zero.

        Columns that are constant within each area, or at each time, carry over to the new rows; so
        do those that the groups share. Others are missing there, with a warning: bring those in
        through `exposure`. Every group gets every area and time.

        Parameters
        ----------
        columns
            The count columns.
        exposure
            A table to join, with the time column and, unless it applies to all areas, the area
            column. Its rows outside the study period get no count, and serve as history.
        times
            Every time of the study period. By default, those from the first count to the last,
            less stretches of 28 days or more without a count anywhere, such as winters.
        areas
            The areas in which events were recorded. By default, those of the table and of
            `exposure`, or of the map if `exposure` names none.
        blanks
            Whether missing counts in existing rows are zeros too. By default they are if the
            table has no zeros and no absent rows, as after a left merge.

        Returns
        -------
        A new panel with the added rows. Its `notes` say what was filled in.
        """
        names = [columns] if isinstance(columns, str) else list(columns)
        frame, notes = zeros.complete(self, names, exposure, times, areas, blanks)
        panel = self._like(frame)
        if exposure is not None:
            panel._labels.update(labels_of(exposure))
        earlier = [note for note in self.notes if not note.startswith("Areas on the map without")]
        vars(panel)["notes"] = tuple(dict.fromkeys([*earlier, *panel.notes, *notes]))
        return panel

    def warn_if_zeros_omitted(self, column: str) -> None:
        """Give a `DataWarning` if the rows in which this count was zero seem to be left out.

        Likewise if all its counts below some threshold seem to be suppressed.

        Parameters
        ----------
        column
            The name of the column of counts.
        """
        if (suppressed := suppressed_counts(self, column)) is None:
            zeros.warn_if_omitted(self, column)
        else:
            warn(suppressed, DataWarning)

    def __repr__(self) -> str:
        where = "one series" if self.area is None else f"{len(self.areas):,} areas"
        if self.group is not None:
            where += f" in {len(self.groups):,} groups"
        if self.time is None:
            head = f"Panel: {len(self):,} rows, a single map of {where}"
        else:
            times = self._frame[self.time]
            first, last = show(pd.Index([times.min(), times.max()]))
            head = f"Panel: {len(self):,} rows, {where}, {first} to {last}"
        return "\n  ".join([head, f"Columns: {first_few(self._frame.columns, 12)}", *self.notes])

    def _repr_html_(self) -> str:
        return from_repr(self)
