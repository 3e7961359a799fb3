"""``envepi init``: an analysis file to start from, guessed from the tables' columns."""

import inspect
import json
import os
import tomllib
import warnings
from collections.abc import Container
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from envepi import models
from envepi.cli import _analysis, _data, _guesses, _joins
from envepi.cli._confounders import confounders
from envepi.common.messages import DataWarning, first_few, warn
from envepi.common.writing import write_text
from envepi.data import Panel, read_table, zeros
from envepi.data.labels import key as label_key
from envepi.data.times import show
from envepi.inference import first_stage
from envepi.models.calendar_terms import is_daily

_PENALISED = {"exposure_basis": "ps(df=9)", "lag_basis": "ps(df={df})"}
_NOT_OPTIONS = ("panel", "monitors", "fine", "subset", "client", "progressbar")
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
    outcome: list[str] | None,
    events: bool,
    exposure: str | None,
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
    reading = _given(reading)
    if reading.get("header", "").isdigit():
        reading["header"] = int(reading["header"])
    folder = output.absolute().parent
    frame = _peek(table, **reading)
    time = _time(time, frame, table, needed=build is not models.glmm)
    _require([*filter(None, [area]), *(outcome or ())], frame, table)
    if area is None and not time:
        area = _needed(_guesses.key(frame, [], outcome or ()), "the areas", "--area", frame)
    if area is None and not events and frame.duplicated(time).any():
        flag = "--area (if each row is one death, give --events)"
        area = _needed(_guesses.key(frame, time, outcome or ()), "the areas", flag, frame)
    counts = ["deaths"] if events else _guesses.counts(frame, [*time, area or ""])
    chosen = outcome or _needed(counts, "the counts", "--outcome", frame)[:1]
    counts = list(dict.fromkeys([*chosen, *counts]))
    parts = chosen

    data: dict[str, Any] = {
        "file": _from(folder, table),
        "time": _one(time or ["none"]),
        "area": area,
    }
    data |= {"geography": geography and _from(folder, geography), "events": events and chosen[0]}
    data |= reading
    if geography is None and any(path.suffix.lower() in _joins.GRIDS for path in join):
        raise ValueError("A grid is averaged over the areas' shapes: give their file with --map.")
    joins = [_join(path, folder, frame, area) for path in join]
    if len(chosen) > 1 and "outcomes" not in takes:
        total = next(name for name in ("total", "total_count", "total_") if name not in frame)
        data["computed"], chosen = {total: " + ".join(f"`{name}`" for name in chosen)}, [total]
    panel = own = _try(data, folder)
    if panel is not None and (events or _omits_zeros(panel, chosen[0])):
        # Another age group, say, whose zeros were left out with these.
        partner = zeros._never_zero_with(panel, panel.numeric(chosen[0]))
        absent = _one([*parts, *filter(None, [partner])])
        data |= {"complete": not events and absent, "periods": time and _periods(panel)}
    data["join"] = joins
    if panel is not None and (joins or "periods" in data):
        panel = _try(data, folder)

    columns = frame if panel is None else panel.frame
    expected = next(iter(_guesses.named(columns.columns, _guesses.EXPECTED)), None)
    likely = _guesses.exposures(columns, [*time, area or "", *chosen, expected or ""])
    if exposure is not None and panel is not None:
        _require([exposure], columns, table)
    elif panel is not None and not monitors and build is not models.glmm:
        _needed(likely, "the exposure", "--exposure, or its file with --join", columns)
    others = [] if exposure or monitors else likely[1:]
    exposure = exposure or next(iter(likely), None)
    sites, pollutants = _monitors(monitors, folder) if monitors else ({}, [])
    calendar = own if panel is None else panel
    if build is models.glmm:
        model = _mixed_model(calendar, data, chosen[0], exposure, expected)
    else:
        exposure = exposure or "COLUMN OF EXPOSURE"
        model = _model(build, calendar, chosen, exposure, expected, pollutants, sites.get("time"))
    if calendar is not None and time:
        _warn_of_unknown_season(calendar)

    text = _text(data, sites, model, takes, columns)
    tomllib.loads(text)
    write_text(output, text)
    print(f"Wrote {output}. These are guesses, so read it:")
    guessed = {name: data.get(name) for name in ("time", "area", "complete", "periods")}
    guessed |= data.get("computed", {}) | model | {"exposure": None if monitors else exposure}
    for key, value in guessed.items():
        if value and key != "crossbasis":
            print(f"  {key} = {_value(value)}")
    if len(counts) > 1 and outcome is None:
        print(f"Other counts: {first_few(counts[1:])}. --outcome chooses, or adds up several.")
    if others:
        print(f"Other exposures: {first_few(others)}. [data.computed] can combine columns.")
    print(f"Then run `envepi check {output}` and `envepi fit {output}`.")
    return 0


def _peek(path: Path, **reading: Any) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return read_table(path, **reading)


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
    if not path.exists():
        raise FileNotFoundError(f"There is no file at {path}.")
    whole = Path(os.path.abspath(path))
    return (whole.relative_to(folder) if whole.is_relative_to(folder) else whole).as_posix()


def _join(path: Path, folder: Path, own: pd.DataFrame, area: str | None) -> dict[str, Any]:
    entry: dict[str, Any] = {"file": _from(folder, path)}
    if path.suffix.lower() in _joins.GRIDS:
        return entry
    frame = _peek(path)
    time = _guesses.time(frame)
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


def _monitors(path: Path, folder: Path) -> tuple[dict[str, Any], list[str]]:
    frame = _peek(path)
    time = _guesses.time(frame)
    pairs = [
        [n for p in pair for n in _guesses.named(frame.columns, p)] for pair in _guesses.COORDS
    ]
    coords = next((pair for pair in pairs if len(pair) == 2), [])
    site = _guesses.key(frame, time, coords) if time else None
    table = {
        "file": _from(folder, path),
        "time": _one(time or ["COLUMN OF DATES"]),
        "site": site or "COLUMN OF SITES",
        "coords": coords or ["COLUMN OF EAST", "COLUMN OF NORTH"],
        "crs": 4326 if coords and coords == pairs[0] else "EPSG CODE",
    }
    if not (time and site and table["crs"] == 4326):
        warn("Fill in what stands in capitals under [monitors].")
    return table, _guesses.exposures(frame, [*time, site or "", *coords])


def _try(data: dict[str, Any], folder: Path) -> Panel | None:
    """The panel that the file will give. If it cannot be read yet, the file is where to say how."""
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return _data.panel(_given(data), folder)
    except ValueError as error:
        warn(f"Settle this under [data], and look again at the formula: {error}")
        return None


def _given(table: Any) -> Any:
    """A table without the keys that have nothing to say."""
    if isinstance(table, list):
        return [_given(item) for item in table]
    return {k: _given(v) for k, v in table.items() if v} if isinstance(table, dict) else table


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
    panel: Panel | None,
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
        "pollutant_terms": usual.terms,
        "exposure": exposure,
        "expected": expected,
        "crossbasis": [{"exposure": exposure, "lag": usual.lag, **_bases(takes, usual.lag)}],
    }
    if panel is not None:
        dates = site_time if isinstance(site_time, str) else "date"
        known["pollutant_terms"] = usual.terms.replace(f"`{panel.time}`", f"`{dates}`")

    # Such a builder follows the trend in its own way, and in daily data the season too.
    if "trend" in takes:
        known |= {"formula": f"{outcome} ~ {usual.without_trend}", "time_df": usual.trend_df}
    if "area_terms" in takes:
        known["formula"] = f"{outcome} ~ 1"
        if panel is not None and not is_daily(panel):
            known |= {"design": "time_series", "area_terms": usual.terms}
    chosen = {key: value for key, value in known.items() if key in takes}
    return {"builder": build.__name__} | chosen


def _mixed_model(
    panel: Panel | None, data: dict[str, Any], outcome: str, exposure: str | None, expected: Any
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


def _value(value: Any) -> str:
    """JSON's strings, numbers and lists are TOML's too."""
    return json.dumps("none" if value is None else value, ensure_ascii=False).replace("\x7f", "")


def _lines(heading: str, table: dict[str, Any], remarks: dict[str, str] | None = None) -> list[str]:
    lines = ["", heading]
    for key, value in _given(table).items():
        remark = (remarks or {}).get(key)
        lines += [f"# {remark}"] * bool(remark) + [f"{key} = {_value(value)}"]
    return lines


def _text(
    data: dict[str, Any], sites: dict[str, Any], model: dict[str, Any], takes: Any, columns: Any
) -> str:
    data = dict(data)
    model = dict(model)
    joins = data.pop("join")
    computed = data.pop("computed", None)
    surfaces = model.pop("crossbasis", [])
    table = "model"
    second_stage = []
    if model["builder"] == "meta":
        table = "first_stage"
        second_stage = _lines("[model]", {"builder": model.pop("builder")})
        second_stage.append('# terms = "average + spread"  # what the curves may vary with')
        model["family"] = "quasi_poisson"
    remarks = {
        "complete": "The table seems to leave out rows with no events. This gives them zeros.",
        "events": "Each row is one event. They are counted into a column of this name.",
        "periods": "When events were recorded. Correct these if the study ran for longer.",
        "formula": "Outcome ~ confounders. dow, doy, month, year and t come from the dates.",
        "area_terms": "Each area's own season and trend.",
        "expected": "Population or expected counts, not their log.",
    }
    lines = [
        "# An analysis for envepi. All of it was guessed from the data: read it before you fit.",
        f"# Columns: {first_few((_value(str(name)) for name in columns), 40)}",
        *_lines("[data]", data, remarks),
        "# dayfirst = true  # whether 01/02/2006 is in February, if the dates leave it open",
        "# missing = [-999]  # codes that stand for unknown values",
        *(line for join in joins for line in _lines("[[data.join]]", join)),
        *_lines("[data.computed]", computed or {}),
        '# tmean = "(tmin + tmax) / 2"',
        *(_lines("[monitors]", sites) if sites else []),
        *_lines(f"[{table}]", model, remarks),
        "# Other options, at their defaults:",
    ]
    for key, parameter in takes.items():
        plain = isinstance(parameter.default, str | int | float | None)
        if plain and key not in (*_given(model), *_NOT_OPTIONS):
            lines.append(f"# {key} = {_value(parameter.default)}")
    lines += [line for surface in surfaces for line in _lines(f"[[{table}.crossbasis]]", surface)]
    lines += second_stage
    lines += _lines("[fit]", {"seed": 1})
    lines += ["", "[report]", '# title = "..."']
    if surfaces:
        lines += [
            '# The exposure to compare with: a number, or "minimum". It adds attributable numbers.',
            "# reference = 18",
        ]
    return "\n".join(lines) + "\n"
