"""The measurements of one side of a factor model, as series by time steps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from envepi.bases import Formula
from envepi.common.messages import DataWarning, first_few, warn
from envepi.components.lagged_terms import with_lagged_terms
from envepi.core.observations import (
    Observations,
    check_covariates,
    select_rows,
    without_unknown_levels,
)
from envepi.core.time_axis import Timeline
from envepi.data import Monitors, Panel
from envepi.models.gst_sem_model._confounders import Terms, terms_of

# Losing this share of the readings to missing covariates is worth a warning.
_ALARMING_LOSS = 0.1


@dataclass(frozen=True, eq=False)
class Series:
    """A series is one of the variables ``names`` at one of the ``places``; they run by variable.

    ``values`` (NaN where unknown), ``offset`` and a binomial's ``trials`` are series × steps.
    ``design`` is places × steps × columns, with only one place if all have the same. After its
    ones, each variable has its ``own`` columns, from its terms in ``each``. ``units`` is each
    variable's spread.
    """

    names: tuple[str, ...]
    places: pd.Index
    variable: np.ndarray
    place: np.ndarray
    values: np.ndarray
    offset: np.ndarray
    trials: np.ndarray
    design: np.ndarray
    each: tuple[Terms, ...]
    own: tuple[slice, ...]
    units: np.ndarray

    @property
    def terms(self) -> Terms:
        """The first variable's, which for pollutants are those of all."""
        return self.each[0]

    @cached_property
    def spreads(self) -> np.ndarray:
        """Of the design's columns, with 1 for its ones."""
        spreads = np.ones(self.design.shape[2])
        for terms, columns in zip(self.each, self.own, strict=True):
            spreads[columns] = terms.spreads
        return spreads

    def only(self, k: int) -> "Series":
        """The series of one variable."""
        span = self.spans[k]
        arrays = {
            name: getattr(self, name)[span] for name in ("place", "values", "offset", "trials")
        }
        lists = {name: getattr(self, name)[k : k + 1] for name in ("names", "each", "own", "units")}
        return replace(self, variable=0 * self.variable[span], **arrays, **lists)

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
    table, text, lagged = with_lagged_terms(monitors._readings, text, "pollutant_terms", names)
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
    terms, matrix = terms_of(formula, frame, rows, place, len(monitors.sites), seen, lagged)
    variable, site = np.nonzero(~np.isnan(values).all(axis=2))
    series = Series(
        tuple(names),
        monitors.sites,
        variable,
        site,
        values[variable, site],
        np.zeros((len(site), len(timeline.steps))),
        np.zeros((len(site), 1)),
        _gridded(matrix, place, step, *usable.shape),
        (terms,) * len(names),
        (slice(1, matrix.shape[1]),) * len(names),
        np.nanstd(values, axis=(1, 2)),
    )
    return series, notes


def counts(
    panel: Panel,
    timeline: Timeline,
    texts: Mapping[str, str],
    likelihoods: Sequence[Mapping[str, Any]],
    subset: np.ndarray | None,
) -> tuple[Series, list[Observations]]:
    """The outcomes in every area, given each one's terms and likelihood; and the rows of each."""
    names = list(texts)
    formulas = {}
    lagged = {}
    for name, text in texts.items():
        panel, formulas[name], lagged[name] = with_lagged_terms(panel, text, "outcome_terms", names)
    data = {
        name: select_rows(panel, _formula(name, formulas[name]), subset=subset, **options)
        for name, options in zip(names, likelihoods, strict=True)
    }
    step = steps_of(panel, timeline)
    areas = len(panel.areas)

    terms: dict[str, Terms] = {}
    columns: dict[str, slice] = {}
    designs = [np.zeros((1, len(timeline.steps), 1))]
    for text in dict.fromkeys(formulas.values()):
        # These outcomes share one design, so a factor's level needs only one of them.
        sharing = [name for name in names if formulas[name] == text]
        recorded = np.zeros(len(panel), dtype=bool)
        for own in map(data.__getitem__, sharing):
            recorded[own.rows[own._recorded]] = True
        data |= {k: without_unknown_levels(data[k], data[k].formula, recorded) for k in sharing}
        rows = np.unique(np.concatenate([data[name].rows for name in sharing]))
        place = panel.area_index[rows]
        first = sharing[0]
        shared, matrix = terms_of(
            data[first].formula, panel.variables, rows, place, areas, recorded[rows], lagged[first]
        )
        start = sum(design.shape[2] for design in designs)
        terms |= dict.fromkeys(sharing, shared)
        columns |= dict.fromkeys(sharing, slice(start, start + len(shared.columns)))
        design = _gridded(matrix, place, step[rows], areas, len(timeline.steps))
        designs[0] = np.maximum(designs[0], design[:, :, :1])
        designs.append(design[:, :, 1:])

    values = np.full((len(names), areas, len(timeline.steps)), np.nan)
    offset, trials = np.zeros((2, *values.shape))
    for k, own in enumerate(data.values()):
        cells = k, own.area_index, step[own.rows]
        values[cells] = panel.numeric(names[k])[own.rows]
        offset[cells] = own.offset
        if own.link == "logit":
            trials[k, own.area_index[own._order], step[own.rows[own._order]]] = own._family.trials
    variable, area = np.divmod(np.arange(len(names) * areas), areas)
    series = Series(
        tuple(names),
        panel.areas,
        variable,
        area,
        values[variable, area],
        offset[variable, area],
        trials[variable, area],
        np.dstack([np.broadcast_to(x, (*designs[0].shape[:2], x.shape[2])) for x in designs]),
        tuple(terms[name] for name in names),
        tuple(columns[name] for name in names),
        np.ones(len(names)),
    )
    return series, list(data.values())


def steps_of(panel: Panel, timeline: Timeline) -> np.ndarray:
    """Each of the panel's rows' position on the timeline."""
    return np.searchsorted(timeline.steps, panel.step_index + timeline.steps[timeline.given[0]])
