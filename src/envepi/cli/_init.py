"""``envepi init``: an analysis file to start from, guessed from the tables' columns."""

import inspect
import os
import re
import tomllib
import warnings
from collections.abc import Container
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from envepi import models
from envepi.cli import _analysis, _data, _draft, _guesses
from envepi.cli._confounders import confounders
from envepi.common.messages import DataWarning, EnvepiWarning, first_few, warn
from envepi.common.writing import write_text
from envepi.data import Panel, read_table, zeros
from envepi.data.column_labels import guessed_label, title_of
from envepi.data.grid_files import grids_in, is_grid
from envepi.data.labels import key as label_key
from envepi.data.labels import quoted
from envepi.data.times import show
from envepi.inference import first_stage
from envepi.models.calendar_terms import is_daily

_PENALISED = {"exposure_basis": "ps(df=9)", "lag_basis": "ps(df={df})"}
# The options for a table's dates, which a joined table is given too if it needs them.
_OF_DATES = ("dayfirst", "date_format", "earliest_year", "origin", "timezone", "weeks")
_PLAIN = {
    "exposure_basis": "ns(percentiles=[50, 90])",
    "lag_basis": "ns(knots=log_knots({lag}, 2))",
}


def init(
    table: Path,
    *,
    join: list[Path],
    geography: Path | None,
    monitors: Path | None,
    time: list[str] | None,
    area: str | None,
    group: str | None,
    outcome: list[str] | None,
    events: bool,
    exposure: str | None,
    site: str | None,
    coords: list[str] | None,
    crs: str | None,
    builder: str | None,
    output: Path,
    **reading: Any,
) -> int:
    if output.exists():
        raise FileExistsError(f"{output} exists already. Move it, or choose another --output.")
    build = _analysis.builder(builder or ("convolution" if monitors else "lps_dlnm"))
    takes = inspect.signature(first_stage if build is models.meta else build).parameters
    if "panel" not in takes:
        raise ValueError(f"{build.__name__} takes no health data: write its file by hand.")
    if ("monitors" in takes) != (monitors is not None):
        raise ValueError(
            f"{build.__name__} {'has no use for' if monitors else 'needs'} --monitors."
        )
    reading = _draft.stated(reading)
    for key in ("header", "earliest_year", "origin"):
        if reading.get(key, "").isdigit():
            reading[key] = int(reading[key])
    system = int(crs) if crs and crs.isdigit() else crs
    folder = output.absolute().parent

    if "wide" in reading:
        if not time:
            raise ValueError("With --wide, give --time and any --area: one names the headers.")
        frame = _peek(table, time=time, ids=[*filter(None, [area, group])], **reading)
        outcome = outcome or [reading["wide"]]
    else:
        frame = _peek(table, **reading)
    time = _time(time, frame, table, needed=build is not models.glmm)
    _require([*filter(None, [area, group]), *(outcome or ())], frame, table)
    area = area or _area(frame, time, group, outcome or [], events)
    counts = ["deaths"] if events else _guesses.counts(_one_group(frame, group), time, area)
    parts = chosen = outcome or [_likeliest(counts, "the counts", "--outcome", frame)]

    data: dict[str, Any] = {"file": _from(folder, table), "time": _one(time or ["none"])}
    data |= {"area": area, "group": group, "geography": geography and _from(folder, geography)}
    data |= {"events": events and chosen[0]} | reading
    if geography is None and any(map(is_grid, join)):
        raise ValueError("A grid is averaged over the areas' shapes: give their file with --map.")
    of_dates = {key: reading[key] for key in _OF_DATES if key in reading}
    joins = [
        _grid(path, folder, exposure, system)
        if is_grid(path)
        else _join(path, folder, frame, area, of_dates)
        for path in join
    ]
    if len(chosen) > 1 and "outcomes" not in takes:
        total = next(name for name in ("total", "total_count", "total_") if name not in frame)
        data["computed"] = {total: " + ".join(f"`{name}`" for name in chosen)}
        chosen = [total]
    panel = _panel(data, folder)
    if events or _omits_zeros(panel, chosen[0]):
        # Another age group, say, whose zeros were left out with these.
        partner = zeros._never_zero_with(panel, panel.numeric(chosen[0]))
        absent = _one([*parts, *filter(None, [partner])])
        data |= {"complete": not events and absent, "periods": time and _periods(panel)}
    data["join"] = joins
    if joins or "periods" in data:
        panel = _panel(data, folder)

    columns = panel.frame
    expected = next(iter(_guesses.named(columns.columns, _guesses.EXPECTED)), None)
    candidates = _one_group(columns, group).drop(columns=[*chosen, *parts], errors="ignore")
    likely = _guesses.exposures(candidates, [*filter(None, [panel.time])], area)
    others = [] if exposure or monitors else likely[1:]
    sites: dict[str, Any] = {}
    pollutants: list[str] = []
    if monitors:
        sites, pollutants = _monitors(monitors, folder, site, coords, system, of_dates)
        pollutants = [exposure] if exposure else pollutants
        exposure = None
    elif exposure is not None:
        _require([exposure], columns, table)
    elif likely or build is not models.glmm:
        exposure = _likeliest(
            likely, "the exposure", "--exposure, or its file with --join", columns
        )
    if build is models.glmm:
        model = _mixed_model(panel, data, chosen[0], exposure, expected)
    else:
        model = _model(
            build, panel, chosen, exposure or "", expected, pollutants, sites.get("time")
        )
    if time:
        _warn_of_unknown_season(panel)

    report = _report(panel, table, chosen, exposure, pollutants)
    text = _draft.text_of(data, sites, model, report, takes, columns)
    _require_usable(text, folder)
    write_text(output, text)
    print(f"Wrote {output}. These are guesses, so read it:")
    guessed = {name: data.get(name) for name in ("time", "area", "complete", "periods")}
    guessed |= data.get("computed", {}) | model | {"exposure": exposure} | report
    for key, value in guessed.items():
        if value and key != "crossbasis":
            print(f"  {key} = {_draft.written(value)}")
    if len(counts) > 1 and outcome is None:
        print(f"Other counts: {first_few(counts[1:])}. --outcome chooses, or adds up several.")
    if others:
        print(f"Other exposures: {first_few(others)}. [data.computed] can combine columns.")
    print(f"Then run `envepi check {output}` and `envepi fit {output}`.")
    return 0


def _require_usable(text: str, folder: Path) -> None:
    """Do all that ``envepi check`` would, and leave its warnings to it."""
    try:
        with warnings.catch_warnings(action="ignore", category=EnvepiWarning):
            _analysis.of_document(text, tomllib.loads(text), folder)
    except (ValueError, TypeError) as error:
        print(text)
        raise ValueError(
            f"Nothing was written, since the analysis above would be refused: {error} Give other "
            "options, or correct that text and save it."
        ) from error


def _area(
    frame: pd.DataFrame, time: list[str], group: str | None, outcome: list[str], events: bool
) -> str | None:
    """The column of areas, if the rows need one to tell them apart."""
    frame = _one_group(frame, group)
    if time and (events or not frame.duplicated(time).any()):
        return None
    flag = "--area (and any --group; or --events, if each row is one death)" if time else "--area"
    return _needed(_guesses.key(frame, time, outcome), "the areas", flag, frame)


def _one_group(frame: pd.DataFrame, group: str | None) -> pd.DataFrame:
    return frame if group is None else frame[frame[group] == frame[group].iloc[-1]]


def _likeliest(names: list[str], what: str, flag: str, frame: pd.DataFrame) -> str:
    """The first, unless it is one of several whose names say nothing."""
    if len(names) > 1 and not _guesses.is_named(names[0]):
        raise ValueError(f"Cannot tell which of {quoted(names)} holds {what}. Give {flag}.")
    return _needed(names, what, flag, frame)[0]


def _report(
    panel: Panel, table: Path, outcomes: list[str], exposure: str | None, pollutants: list[str]
) -> dict[str, Any]:
    """A title and labels, in words as far as the names tell."""
    labels = {}
    if exposure is not None:
        labels[exposure] = panel.labels.get(exposure) or guessed_label(exposure)
    for name in outcomes:
        said = name if _guesses.is_named(name) else table.stem
        deaths = re.fullmatch("total_?(count)?", name) and re.search("death|mort", said.lower())
        labels[name] = "deaths" if deaths else name.replace("_", " ")

    causes = [labels[exposure]] if exposure else [*map(guessed_label, pollutants)]
    return {"title": title_of(causes, [labels[name] for name in outcomes]), "labels": labels}


def _peek(path: Path, **reading: Any) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        try:
            return read_table(path, **reading)
        except ValueError as error:
            raise ValueError(_as_flags(str(error))) from error


def _time(given: list[str] | None, frame: pd.DataFrame, path: Path, needed: bool) -> list[str]:
    """The columns that give the time, or none for a single map."""
    if given == ["none"] and "none" not in frame:
        if needed:
            raise ValueError("--time none is for a single map: give --builder glmm with it.")
        return []
    _require(given or [], frame, path)
    time = given or _guesses.time(frame)
    return _needed(time, "the dates", "--time", frame) if needed else time


def _require(names: list[str], frame: pd.DataFrame, path: Path) -> None:
    if unknown := [name for name in names if name not in frame]:
        known = first_few(map(repr, frame.columns), 30)
        raise ValueError(f"{path.name} has no column {unknown[0]!r}. Its columns are {known}.")


def _needed[T](guess: T | None, what: str, flag: str, frame: pd.DataFrame) -> T:
    if not guess:
        known = first_few(map(repr, frame.columns), 30)
        raise ValueError(f"Cannot tell which column holds {what}, among {known}. Give {flag}.")
    return guess


def _one(names: list[str]) -> str | list[str]:
    return names[0] if len(names) == 1 else names


def _from(folder: Path, path: Path) -> str:
    """A path as the analysis file gives it: from its own folder, if it lies within."""
    if not (path.exists() or is_grid(path)):
        raise FileNotFoundError(f"There is no file at {path}.")
    whole = Path(os.path.abspath(path))
    return (whole.relative_to(folder) if whole.is_relative_to(folder) else whole).as_posix()


def _grid(path: Path, folder: Path, exposure: str | None, crs: Any) -> dict[str, Any]:
    names = {name for grid in grids_in(path) for name in getattr(grid, "data_vars", ())}
    variable = exposure if exposure in names and len(names) > 1 else None
    return {"file": _from(folder, path), "variable": variable, "crs": crs}


def _date_options(path: Path, time: list[str], offered: dict[str, Any]) -> dict[str, Any]:
    """The health table's options for dates, if another table's cannot be read without them."""
    try:
        _peek(path, time=time)
    except ValueError:
        return offered
    return {}


def _join(
    path: Path, folder: Path, own: pd.DataFrame, area: str | None, of_dates: dict[str, Any]
) -> dict[str, Any]:
    frame = _peek(path)
    time = _guesses.time(frame)
    entry = {"file": _from(folder, path)} | _date_options(path, time, of_dates)
    ids = None
    if area is not None and (not time or frame.duplicated(time).any()):
        labels = set(map(label_key, own[area].unique()))
        shared = {
            n: len(labels & set(map(label_key, frame[n].unique()))) for n in frame if n not in time
        }
        ids = area if area in frame else max(shared, key=shared.__getitem__)
        if not shared[ids]:
            raise ValueError(
                f"No column of {path.name} holds the ids of {area!r}, such as "
                f"{own[area].iloc[0]}. If it is for other areas, add it up or average it to these."
            )
    others = [name for name in frame if name not in (*time, ids)]
    fresh = [name for name in others if name not in own]
    return entry | {"time": time and _one(time), "area": ids, "columns": fresh != others and fresh}


def _monitors(
    path: Path,
    folder: Path,
    site: str | None,
    coords: list[str] | None,
    crs: Any,
    of_dates: dict[str, Any],
) -> tuple[dict[str, Any], list[str]]:
    """The table ``[monitors]``, and the pollutants."""
    frame = _peek(path)
    _require([*filter(None, [site]), *(coords or ())], frame, path)
    time = _needed(_guesses.time(frame), "the monitors' dates", "it the name 'date'", frame)
    degrees, plane = (
        [name for axis in pair for name in _guesses.named(frame.columns, axis)]
        for pair in _guesses.COORDS
    )
    coords = coords or next((pair for pair in (degrees, plane) if len(pair) == 2), None)
    coords = _needed(coords, "the monitors' coordinates", "--coords", frame)
    site = site or _needed(_guesses.key(frame, time, coords), "the sites", "--site", frame)
    if crs is None and coords != degrees:
        raise ValueError(
            f"Cannot tell the coordinate system of {quoted(coords)}. Give --crs: an EPSG code, or "
            "m or km for a plain plane."
        )

    table: dict[str, Any] = {"file": _from(folder, path), "time": _one(time), "site": site}
    table |= {"coords": coords, "crs": crs or 4326} | _date_options(path, time, of_dates)
    return table, _guesses.exposures(frame.drop(columns=coords), time, site)


def _panel(data: dict[str, Any], folder: Path) -> Panel:
    """The panel that the file will give."""
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return _data.panel(_draft.stated(data), folder)
    except ValueError as error:
        raise ValueError(_as_flags(str(error))) from error


def _as_flags(message: str) -> str:
    """Advice on keywords as advice on this command's options."""
    message = message.replace("dayfirst=True", "--dayfirst").replace("variable=", "--exposure")
    message = message.replace("dayfirst=False", "--no-dayfirst")
    options = "|".join(
        [*_OF_DATES, "sheet|header|encoding|separator|decimal|missing|wide|crs|group"]
    )
    flagged = re.sub(rf"\b({options})=", lambda x: f"--{x[1].replace('_', '-')} ", message)
    return re.sub(r" (?=[.,;)] |[.,]$| )", "", flagged)


def _omits_zeros(panel: Panel, outcome: str) -> bool:
    with warnings.catch_warnings(record=True, action="always") as caught:
        panel.warn_if_zeros_omitted(outcome)
    return bool(caught)


def _periods(panel: Panel) -> list[list[Any]]:
    steps = zeros._study_period(panel.step_index, panel.step)
    runs = np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1)
    ends = [zeros._times_of(panel, run[[0, -1]]) for run in runs]
    return [pair.tolist() if panel.step.unit is None else list(show(pair)) for pair in ends]


def _model(
    build: Any,
    panel: Panel,
    outcomes: list[str],
    exposure: str,
    expected: str | None,
    pollutants: list[str],
    site_time: Any,
) -> dict[str, Any]:
    """The builder's arguments that can be guessed, by their usual names."""
    outcome = _in_formula(outcomes[0])
    usual = confounders(panel, outcome)
    takes = inspect.signature(models.dlnm if build is models.meta else build).parameters
    known: dict[str, Any] = {
        "formula": f"{outcome} ~ {usual.terms}",
        "outcomes": outcomes,
        "pollutants": pollutants,
        "outcome_terms": usual.terms,
        "exposure": exposure,
        "expected": expected,
        "crossbasis": [{"exposure": exposure, "lag": usual.lag, **_bases(takes, usual.lag)}],
    }
    dates = site_time if isinstance(site_time, str) else "date"
    known["pollutant_terms"] = usual.terms.replace(f"`{panel.time}`", f"`{dates}`")

    # Such a builder follows the trend in its own way, and in daily data the season too.
    if "trend" in takes:
        known |= {"formula": f"{outcome} ~ {usual.without_trend}", "time_df": usual.trend_df}
    if "area_terms" in takes:
        known["formula"] = f"{outcome} ~ 1"
        if not is_daily(panel):
            known |= {"design": "time_series", "area_terms": usual.terms}
    chosen = {key: value for key, value in known.items() if key in takes}
    return {"builder": build.__name__} | chosen


def _mixed_model(
    panel: Panel, data: dict[str, Any], outcome: str, exposure: str | None, expected: Any
) -> dict[str, Any]:
    """The arguments of glmm: any exposure as a covariate, the calendar, and an area effect."""
    outcome = _in_formula(outcome)
    terms = [] if exposure is None else [_in_formula(exposure)]
    if data["time"] != "none":
        terms.append(confounders(panel, outcome).terms)
    if data["area"] is not None:
        terms.append("spatial('bym2')" if data["geography"] else "spatial('iid')")
    return {"builder": "glmm", "formula": f"{outcome} ~ {' + '.join(terms)}", "expected": expected}


def _in_formula(column: str) -> str:
    return column if column.isidentifier() else f"`{column}`"


def _bases(takes: Container[str], lag: int) -> dict[str, str]:
    # A builder that cannot be told not to penalise is meant for penalised bases.
    shapes = _PLAIN if "penalize" in takes else _PENALISED
    bases = {axis: text.format(lag=lag, df=min(10, lag + 1)) for axis, text in shapes.items()}
    # So few lags leave nothing to smooth.
    return bases | {"lag_basis": "integer()"} if lag < 4 else bases


def _warn_of_unknown_season(panel: Panel) -> None:
    times = panel.frame[panel.time]
    if panel.step.unit is None and not times.between(1800, 2200).all():
        warn(
            f"The times in {panel.time!r} are whole numbers, so the season cannot be known, and "
            "the model may not control for it. Give dates with --time, or add a term for the "
            "season to the formula: for months, sin(2*pi*t/12) + cos(2*pi*t/12).",
            DataWarning,
        )
