"""A table's rows in order of area and time, and the ways to read their columns."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from envepi.common.arguments import one_name
from envepi.common.messages import (
    DataWarning,
    first_few,
    repeats_are_dropped,
    warn,
)
from envepi.data._areas import read_areas
from envepi.data._geography import Geography
from envepi.data.column_labels import labels_of
from envepi.data.columns import as_numbers, as_table, key_columns, require
from envepi.data.dates import read_times
from envepi.data.labels import no_groups
from envepi.data.lags import Windows, lag_index
from envepi.data.suspects import suspect_values
from envepi.data.times import Step, as_step, calendar_variables, place, show


class Wording(NamedTuple):
    """What errors call a table's places, and what they advise about repeated rows."""

    place: str
    repeats: str


@dataclass(frozen=True, init=False, eq=False, repr=False)
class PanelRows:
    """All that is read from a panel. `envepi.Panel` explains it, and adds ways to make new ones."""

    time: str | None
    area: str | None
    areas: pd.Index
    area_index: np.ndarray
    step_index: np.ndarray
    step: Step
    geography: Geography | None
    notes: tuple[str, ...]
    _frame: pd.DataFrame
    group: str | None
    groups: pd.Index
    group_index: np.ndarray
    _labels: dict[str, str]
    _wording: ClassVar[Wording] = Wording(
        "area", "Drop or add up the repeats; for one row per death, use Panel.from_events."
    )

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        time: str | None,
        area: str | None = None,
        group: str | None = None,
        geography: Any = None,
        step: Step | str | int | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> None:
        given = frame
        frame = as_table(frame, key_columns(time, area, step, group))
        vars(self)["_labels"] = labels_of(given, labels)
        step = None if step is None else as_step(step)
        if time is not None:
            times, notes = read_times(frame[time], step is not None and step.unit is None)
        if area is not None:
            areas, rows, column, geography, area_notes = read_areas(
                frame[area], geography, self._wording.place
            )
            frame[area] = column
        elif geography is not None:
            raise ValueError("A geography needs area=, the table's column of area ids.")
        else:
            areas = pd.Index(["all"])
            rows = np.zeros(len(frame), np.intp)
            area_notes = []
        groups, codes = no_groups(len(frame))
        if group is not None:
            groups, codes, frame[group], _, group_notes = read_areas(frame[group], None, "group")
            area_notes += [f"The groups in {group!r} are {first_few(groups, 12)}.", *group_notes]
        series = rows * len(groups) + codes
        if time is None:
            steps = np.zeros(len(frame), np.int64)
            step = Step(1)
            notes = []
        else:
            frame[time], steps, step, time_notes = place(times, series, step, time)
            notes = [f"The time step is {step}.", *notes, *time_notes]
        order = np.lexsort((steps, series))
        rows = rows[order]
        steps = steps[order]
        codes = codes if group is None else codes[order]
        rows.flags.writeable = steps.flags.writeable = codes.flags.writeable = False
        vars(self).update(
            time=time,
            area=area,
            areas=areas,
            area_index=rows,
            group=group,
            groups=groups,
            group_index=codes,
            step_index=steps,
            step=step,
            geography=geography,
            notes=(*notes, *area_notes),
            _frame=frame.take(order).reset_index(drop=True).copy(),
        )
        repeats = np.append(False, (np.diff(self._series) == 0) & (np.diff(steps) == 0))
        if repeats.any():
            raise ValueError(self._of_repeats(repeats))

    def _of_repeats(self, repeats: np.ndarray) -> str:
        """What to say of rows that have the keys of the row before them."""
        first = repeats & ~np.roll(repeats, 1)
        hint = ""
        if apart := self._columns_that_tell_apart(repeats):
            hint = f"They differ in {' and in '.join(map(repr, apart[:3]))}. "
        if self.time is None:
            hint += "With time=None each area has one row. If the rows are times, name their "
            hint += "column with time=. "
        elif self.area is None:
            hint += "If it holds several areas, name their column with area=. "
        if self.group is None and self._wording.place == "area":
            hint += "If it holds age groups or sexes, name their column with group=. "
        return (
            f"The table has more than one row for {self.describe_rows(first)}. {hint}"
            f"{self._wording.repeats}"
        )

    def _columns_that_tell_apart(self, repeats: np.ndarray) -> list[str]:
        """Few columns that, with the keys, make the repeated rows distinct."""
        rows = np.flatnonzero(repeats | np.roll(repeats, -1))[:100_000]
        cells = np.cumsum(~repeats)[rows]
        codes = {}
        for name, column in self._frame.iloc[rows].items():
            if column.dtype.kind != "f" or not (column % 1).any():
                with suppress(TypeError):
                    codes[str(name)] = pd.factorize(column, use_na_sentinel=False)[0]

        def split(name: str) -> np.ndarray:
            return pd.factorize(cells * (codes[name].max() + 1) + codes[name])[0]

        def merit(name: str) -> tuple[bool, int]:
            """A key splits the rows as often as it has values; a measurement has many more."""
            finer = split(name)
            parts = np.bincount(cells[np.unique(finer, return_index=True)[1]]).max()
            is_key = bool(parts > 1 and codes[name].max() < 2 * parts)
            return is_key, (finer.max() if is_key else 0) - codes[name].max()

        chosen = []
        while codes and merit(best := max(codes, key=merit))[0]:
            chosen.append(best)
            cells = split(best)
        return chosen

    @property
    def frame(self) -> pd.DataFrame:
        """The table, sorted by area, group and time. Changing it does not change the panel."""
        return self._frame.copy(deep=False)

    @property
    def labels(self) -> dict[str, str]:
        """What plots and reports call some of the columns, such as a name with units."""
        return dict(self._labels)

    @property
    def variables(self) -> pd.DataFrame:
        """`frame`, with ``dow``, ``doy``, ``month``, ``year`` and ``t`` unless it has them.

        A single map has no times, and so gains none.
        """
        return self._variables.copy(deep=False)

    @cached_property
    def _variables(self) -> pd.DataFrame:
        if self.time is None:
            return self._frame
        derived = calendar_variables(pd.Index(self._frame[self.time])) | {"t": self.step_index}
        return self._frame.assign(**{k: v for k, v in derived.items() if k not in self._frame})

    @cached_property
    def _doubts(self) -> dict[str, str | None]:
        """For each column read so far, the warning about its codes and slips, or None."""
        return {}

    @cached_property
    def _series(self) -> np.ndarray:
        """Numbers each row's area and group. A series's rows are together, in order of time."""
        if self.group is None:
            return self.area_index
        return self.area_index * len(self.groups) + self.group_index

    def _rows_of(self, area: int | None) -> slice:
        """The rows of the area at a position, or of all."""
        if area is None:
            return slice(0, len(self))
        return slice(*np.searchsorted(self.area_index, [area, area + 1]).tolist())

    def _cells(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Where groups share their values: a row that stands for each area and time, in that
        order, and each row's place among those.
        """
        if self.group is None:
            return None
        keys = self.area_index * (int(self.step_index.max()) + 1) + self.step_index
        known_first = np.argsort(np.isnan(values), kind="stable")
        distinct, firsts = np.unique(keys[known_first], return_index=True)
        rows = known_first[firsts]
        places = np.searchsorted(distinct, keys)
        shared = (values == values[rows][places]) | np.isnan(values)
        return (rows, places) if shared.all() else None

    def _require_no_groups(self, purpose: str) -> None:
        if self.group is not None:
            raise ValueError(
                f"{purpose} needs one row for each area and time, but the panel has groups "
                f"({self.group!r}). Add them up, or make a panel of each."
            )

    def _require_time(self, purpose: str) -> str:
        """The name of the time column; for a single map, an error that says what needs one."""
        if self.time is None:
            raise ValueError(
                f"{purpose} needs times, but the panel is a single map (time=None). If the table "
                "has a column of times, name it with Panel(..., time=...)."
            )
        return self.time

    def lag_index(self, lags: ArrayLike) -> np.ndarray:
        """Find the row of the same area and group that lies each lag earlier by the calendar.

        Parameters
        ----------
        lags
            Whole numbers of steps. Negative lags look forward.

        Returns
        -------
        Positions in `frame`, of shape (rows, lags), with -1 where there is no such row.
        """
        index = lag_index(self._series, self.step_index, lags)
        if np.any(lags):
            self._require_time("A lag other than 0")
        return index

    def _windows(self, lags: np.ndarray) -> Windows:
        """Each row's history over consecutive lags."""
        if np.any(lags):
            self._require_time("A lag other than 0")
        return Windows.of(self._series, self.step_index, lags)

    def history(self, values: str | ArrayLike, lags: ArrayLike) -> np.ndarray:
        """Each row's earlier values in the same area, by the calendar.

        Parameters
        ----------
        values
            The name of a column, or one value for each row of `frame`.
        lags
            Whole numbers of steps. Negative lags look forward.

        Returns
        -------
        An array with a column for each lag, and NaN where the earlier value is absent.

        Examples
        --------
        No lag reaches across the missing day:

        >>> import pandas as pd
        >>> from envepi import Panel
        >>> dates = ["2022-07-18", "2022-07-19", "2022-07-21"]
        >>> panel = Panel(pd.DataFrame({"date": dates, "tmean": [27, 30, 22]}), time="date")
        >>> panel.history("tmean", lags=[0, 1])
        array([[27., nan],
               [30., 27.],
               [22., nan]])
        """
        if isinstance(values, list) and any(isinstance(value, str) for value in values):
            one_name(values, "A history's column")
        numbers = self.numeric(values) if isinstance(values, str) else np.asarray(values, float)
        if numbers.shape != (len(self),):
            raise ValueError(
                f"A history needs one value for each of the panel's {len(self):,} rows, not an "
                f"array of shape {numbers.shape}."
            )
        return np.append(numbers, np.nan)[self.lag_index(lags)]

    def numeric(self, column: str) -> np.ndarray:
        """A column as floats, with NaN where it is missing. Text and infinities are errors.

        Values that look like codes or slips give a warning the first time that a column is read,
        and again for each model or report that uses it.

        Parameters
        ----------
        column
            The name of a column of `variables`.

        Returns
        -------
        A float for each row of `frame`.
        """
        one_name(column, "A column's name")
        table = self._frame if column in self._frame else self._variables
        require(column, table.columns)
        values = as_numbers(table[column], self.describe_rows)
        self._warn_of_suspects(column, values)
        return values

    def _warn_of_suspects(self, column: str, values: np.ndarray | None = None) -> None:
        """Name the codes and slips in a column of numbers. Calendar variables have none."""
        if column not in self._frame:
            return
        first_time = column not in self._doubts
        if first_time:
            if values is None:
                values = self._frame[column].to_numpy(float, na_value=np.nan)
            finite = np.where(np.isinf(values), np.nan, values)
            doubt = suspect_values(finite, column, self.describe_rows, self._series)
            self._doubts[column] = doubt
        if (doubt := self._doubts[column]) and (first_time or repeats_are_dropped()):
            warn(doubt, DataWarning)

    def counts(self, column: str) -> np.ndarray:
        """Like `numeric`, and negative or fractional values are errors too.

        Parameters
        ----------
        column
            The name of the column of counts.

        Returns
        -------
        A whole number for each row of `frame`, as floats, with NaN where it is missing.
        """
        values = self.numeric(column)
        whole = np.round(values)
        if (bad := (whole < 0) | (np.abs(values - whole) > 1e-9)).any():
            raise ValueError(
                f"The column {column!r} must hold counts, whole numbers from 0 up, but has "
                f"{first_few(f'{x:.12g}' for x in pd.unique(values[bad]))}: see "
                f"{self.describe_rows(bad)}. Correct them, or make them NaN if they are unknown."
            )
        return whole

    def expected(self, column: str, outcome: str) -> np.ndarray:
        """Population or expected counts: never negative, and zero only where `outcome` is.

        Parameters
        ----------
        column
            The name of the column of population or expected counts, not of their logarithm.
        outcome
            The name of the column of observed counts.

        Returns
        -------
        A float for each row of `frame`, with NaN where it is missing.
        """
        values = self.numeric(column)
        if (bad := (values < 0) | ((values == 0) & (self.numeric(outcome) > 0))).any():
            raise ValueError(
                f"The column {column!r} is negative, or zero beside a positive {outcome!r}, for "
                f"{self.describe_rows(bad)}. It must hold the population or expected count "
                "itself, not its logarithm."
            )
        return values

    def describe_rows(self, rows: ArrayLike) -> str:
        """Name some rows by their area and time, for a message.

        Parameters
        ----------
        rows
            A mask or positions in `frame`.

        Returns
        -------
        Text that names the first five, and counts the rest.
        """
        rows = np.asarray(rows)
        rows = np.flatnonzero(rows) if rows.dtype == bool else np.atleast_1d(rows).astype(np.intp)
        parts = []
        if self.area is not None:
            parts.append([*map(str, self.areas[self.area_index[rows[:5]]])])
        if self.time is not None:
            parts.append([*show(pd.Index(self._frame[self.time].iloc[rows[:5]]))])
        names = [" at ".join(name) for name in zip(*parts, strict=True)]
        if self.group is not None:
            groups = self.groups[self.group_index[rows[:5]]]
            names = [f"{name} ({group})" for name, group in zip(names, groups, strict=True)]
        return ", ".join(names) + (f" and {len(rows) - 5:,} more" if len(rows) > 5 else "")

    def __len__(self) -> int:
        return len(self._frame)
