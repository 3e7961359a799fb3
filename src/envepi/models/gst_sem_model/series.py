"""The measurements of one side of a factor model, as series by time steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from envepi.bases import Formula
from envepi.common.messages import DataWarning, first_few, warn
from envepi.core.observations import (
    Observations,
    check_covariates,
    select_rows,
    without_unknown_levels,
)
from envepi.core.time_axis import Timeline
from envepi.data import Monitors, Panel
from envepi.models.gst_sem_model._confounders import Terms, terms_of, with_running_means

# Losing this share of the readings to missing covariates is worth a warning.
_ALARMING_LOSS = 0.1


@dataclass(frozen=True, eq=False)
class Series:
    """A series is one of the variables ``names`` at one of the ``places``; they run by variable.

    ``values`` (NaN where unknown) and ``offset`` are series × steps. ``design`` is places × steps
    × columns, with only one place if all have the same. ``units`` is each variable's spread.
    """

    names: tuple[str, ...]
    places: pd.Index
    variable: np.ndarray
    place: np.ndarray
    values: np.ndarray
    offset: np.ndarray
    design: np.ndarray
    terms: Terms
    units: np.ndarray

    @cached_property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @cached_property
    def spans(self) -> list[slice]:
        """Each variable's series."""
        edges = np.searchsorted(self.variable, np.arange(len(self.names) + 1))
        return [slice(int(start), int(stop)) for start, stop in pairwise(edges)]

    def design_of(self, series: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The design's rows for some cells."""
        return self.design[self.place[series] if len(self.design) > 1 else 0, steps]


def _gridded(
    matrix: np.ndarray, place: np.ndarray, step: np.ndarray, places: int, steps: int
) -> np.ndarray:
    common = np.zeros((1, steps, matrix.shape[1]))
    common[0, step] = matrix
    if np.allclose(common[0, step], matrix, rtol=0, atol=1e-12 * np.abs(matrix).max(axis=0)):
        return common
    design = np.zeros((places, steps, matrix.shape[1]))
    design[place, step] = matrix
    return design


def _formula(outcome: str, terms: str) -> str:
    return f"`{outcome}` ~ {terms}"


def _rows_on(
    timeline: Timeline, table: Panel, formula: Formula, measured: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The monitors' rows to model, and those before a season that bring a factor a new level.

    Such a level's coefficient would only absorb its few readings, and might become the baseline.
    ``measured`` marks the sites × steps that have a reading.
    """
    rows = np.flatnonzero(np.isin(table.step_index, timeline.steps))
    step = np.searchsorted(timeline.steps, table.step_index[rows])
    wanted = np.isin(step, timeline.given) | measured[table.area_index[rows], step]
    rows = rows[wanted]
    lead = timeline.lead[step[wanted]]
    frame = table.variables.iloc[rows]
    odd = np.zeros(len(rows), dtype=bool)
    known = np.flatnonzero(frame[formula.variables(frame.columns)].notna().all(axis=1))
    if lead[known].any():
        odd[known] = formula._new_levels(frame, known, ~lead[known])
    return rows[~odd], rows[odd]


def readings(
    monitors: Monitors,
    panel: Panel | None,
    timeline: Timeline,
    names: Sequence[str],
    logged: Sequence[bool],
    text: str,
) -> tuple[Series, list[str]]:
    """The pollutants at the sites that measure them, and notes on the readings left out.

    Every step of the timeline takes its readings, whether or not the panel has that time.
    """
    table, text, running = with_running_means(monitors._readings, text, "pollutant_terms", names)
    # This refuses a panel that shares no time with the monitors.
    monitors.matrix(names[0], panel)
    values = np.empty((len(names), len(monitors.sites), len(timeline.steps)))
    for k, (name, log) in enumerate(zip(names, logged, strict=True)):
        values[k] = monitors.matrix(name, timeline.labels, log=log).T
        covariates = Formula(_formula(name, text)).variables(table.variables.columns)
    formula = Formula(_formula(names[0], text))
    measured = ~np.isnan(values)
    check_covariates(table, formula)
    total = sum(np.count_nonzero(~np.isnan(table.numeric(name))) for name in names)
    outside = total - np.count_nonzero(measured)
    notes = [f"{outside:,} readings are at times that the panel lacks, and unused."] * bool(outside)

    inside, odd = _rows_on(timeline, table, formula, measured.any(axis=0))
    values[:, table.area_index[odd], np.searchsorted(timeline.steps, table.step_index[odd])] = (
        np.nan
    )
    within = np.count_nonzero(~np.isnan(values))
    if early := total - outside - within:
        notes.append(
            f"{early:,} readings just before the panel's times have a level of a factor in "
            "pollutant_terms that no other has, and are unused."
        )
    frame = table.variables.iloc[inside]
    rows = np.flatnonzero(frame[covariates].notna().all(axis=1))
    place = table.area_index[inside[rows]]
    step = np.searchsorted(timeline.steps, table.step_index[inside[rows]])
    usable = np.zeros(values.shape[1:], dtype=bool)
    usable[place, step] = True

    values[:, ~usable] = np.nan
    lost = within - np.count_nonzero(~np.isnan(values))
    if lost:
        gaps = [name for name in covariates if frame[name].isna().any()]
        notes.append(f"{lost:,} of {within:,} readings have {first_few(gaps)} missing, and unused.")
        if lost > _ALARMING_LOSS * within:
            warn(notes[-1], DataWarning)
    for name, own in zip(names, values[:, :, ~timeline.lead], strict=True):
        known = own[~np.isnan(own)]
        if known.size == 0 or known.min() == known.max():
            what = "the same in every reading" if known.size else "without a usable reading"
            raise ValueError(f"{name!r} is {what} at the times modelled: leave it out.")
    blind = np.isnan(values[:, :, timeline.given]).all(axis=(0, 1))
    if blind.mean() > _ALARMING_LOSS:
        warn(
            f"No monitor has a reading at {blind.sum():,} of the {len(blind):,} times, so the "
            "factors there are only guessed from their dynamics.",
            DataWarning,
        )

    seen = ~np.isnan(values[:, place, step]).all(axis=0)
    known = ~formula._new_levels(frame, rows, seen)
    rows, place, step, seen = (x[known] for x in (rows, place, step, seen))
    terms, matrix = terms_of(formula, frame, rows, place, seen, running)
    variable, site = np.nonzero(~np.isnan(values).all(axis=2))
    series = Series(
        tuple(names),
        monitors.sites,
        variable,
        site,
        values[variable, site],
        np.zeros((len(site), len(timeline.steps))),
        _gridded(matrix, place, step, *usable.shape),
        terms,
        np.nanstd(values, axis=(1, 2)),
    )
    return series, notes


def counts(
    panel: Panel,
    timeline: Timeline,
    names: Sequence[str],
    text: str,
    expected: Sequence[str | None],
    family: str,
    subset: np.ndarray | None,
) -> tuple[Series, list[Observations]]:
    """The outcomes in every area, and the rows of each."""
    panel, text, running = with_running_means(panel, text, "outcome_terms", names)
    data = [
        select_rows(panel, _formula(name, text), family=family, expected=size, subset=subset)
        for name, size in zip(names, expected, strict=True)
    ]
    # The outcomes share one design, so a factor's level needs only one of them.
    recorded = np.zeros(len(panel), dtype=bool)
    for own in data:
        recorded[own.rows[own._recorded]] = True
    data = [without_unknown_levels(own, own.formula, recorded) for own in data]
    step = steps_of(panel, timeline)
    areas = len(panel.areas)
    values = np.full((len(names), areas, len(timeline.steps)), np.nan)
    offset = np.zeros(values.shape)
    for k, own in enumerate(data):
        values[k, own.area_index, step[own.rows]] = panel.numeric(names[k])[own.rows]
        offset[k, own.area_index, step[own.rows]] = own.offset
    rows = np.unique(np.concatenate([own.rows for own in data]))
    place = panel.area_index[rows]
    seen = ~np.isnan(values[:, place, step[rows]]).all(axis=0)
    terms, matrix = terms_of(data[0].formula, panel.variables, rows, place, seen, running)
    variable, area = np.divmod(np.arange(len(names) * areas), areas)
    series = Series(
        tuple(names),
        panel.areas,
        variable,
        area,
        values[variable, area],
        offset[variable, area],
        _gridded(matrix, place, step[rows], areas, len(timeline.steps)),
        terms,
        np.ones(len(names)),
    )
    return series, data


def steps_of(panel: Panel, timeline: Timeline) -> np.ndarray:
    """Each of the panel's rows' position on the timeline."""
    return np.searchsorted(timeline.steps, panel.step_index + timeline.steps[timeline.given[0]])
