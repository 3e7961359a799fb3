"""Which column of a table is which, judged by names and values. Each guess is shown as one."""

import re
from collections.abc import Collection

import pandas as pd

_PARTS = ("year|yr|anno|año|jahr|année", "month|mon|mese|mes|monat|mois", "day|giorno|día|tag|jour")
_CALENDAR = "|".join([*_PARTS, "dow|doy|week|time|t|id|x|unnamed.*"])
_SYSTEM = "((mmwr|epi|cdc|iso).?)?"
OUTCOME = r".*(death|dead|mort|count(?!y|ry)|case|admis|hospit|visit|event).*"
EXPECTED = r"(?!.*(dens|pct|perc|share|rate))(pop(ulation)?|expected)([\W_].*)?"
EXPOSURE = (
    r"(?!.*(attemp|tempo)).*(temp|tmean|tmax|tmin|tavg).*|tas(max|min|[\W_].*)?|t2m",
    r"(pm[\W_]?[12]|o3|ozone|no2|so2).*|pm",
)
# Words in the name of a column that identifies, classifies, places or sizes its rows.
_NO_MEASUREMENT = (
    r"id|uid|code|cd|key|index|fips|geoid|zip|zcta|nuts\d?|icd\d*|istat|insee|ags|codigo|codice"
    r"|year|yr|anno|año|jahr|année|pop\d*|popul.*|pobla.*|popola.*|einwohner.*|inhabitants|residents"
    r"|expected|lon|long|longitude|lat|latitude|easting|northing"
)
COORDS = ("lon|long|longitude", "lat|latitude"), ("x|easting|east", "y|northing|north")


def named(columns: Collection[str], pattern: str) -> list[str]:
    return [name for name in columns if re.fullmatch(pattern, str(name).strip(), re.IGNORECASE)]


def time(frame: pd.DataFrame) -> list[str]:
    """One column of dates, those of year, month and day, or of year and week; or nothing."""

    def dated(values: pd.Series) -> bool:
        if values.dtype.kind in "iufbM":
            return values.dtype.kind == "M"
        pattern = r"\s*\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}|\s*\d{4}(?:-\d|[-_ /]?[Ww]\d?)\d\s*$"
        return bool(values.dropna().head(100).astype(str).str.match(pattern).mean() > 0.9)

    dates = [name for name in frame if dated(frame[name])]
    dates += named(frame.columns, "date|datum|fecha|data")
    parts = [found[0] for part in _PARTS if (found := named(frame.columns, part))]
    if not dates and (len(parts) == 3 or (len(parts) == 2 and named(parts[1:], _PARTS[1]))):
        return parts
    year = named(frame.columns, f"{_SYSTEM}(year|yr)")
    week = named(frame.columns, f"{_SYSTEM}(week|wk)")
    hour = named(frame.columns, "hour|hr|time|hora|ora|heure|stunde|uhrzeit")
    if dates and (hour := [x for x in hour if x not in dates and 1 < frame[x].nunique() <= 96]):
        others = [name for name in frame if name not in hour]
        varies = frame.groupby(dates[0])[hour[0]].nunique().median() > 1
        if varies and key(frame[others], dates[:1]) is None:
            return [dates[0], hour[0]]
    if not dates and year and week:
        return [year[0], week[0]]
    return (dates + named(frame.columns, "time|day|week|t|year"))[:1]


def key(frame: pd.DataFrame, times: list[str], taken: Collection[str] = ()) -> str | None:
    """The column that tells apart the rows of one time, or of a single map: the ids of places."""
    found = [
        name
        for name in frame
        if name not in (*times, *taken)
        and (frame[name].dtype.kind != "f" or not (frame[name] % 1).any())
        and (not times or frame[name].nunique() <= len(frame) / 2)
        and not frame.duplicated([*times, name]).any()
    ]
    return next(iter(named(found, r".*(code|cd|id)") + found), None)


def counts(frame: pd.DataFrame, time: list[str], area: str | None) -> list[str]:
    """The columns that could be an outcome. Where some are named as one, only those."""
    found = [
        name
        for name in _measurements(frame, time, area)
        if not named([name], "|".join([_CALENDAR, *EXPOSURE, r"(.*[\W_])?(age|sex|rate)"]))
        and frame[name].min() >= 0
        and not (frame[name].dropna() % 1).any()
    ]
    return named(found, OUTCOME) or found


def exposures(frame: pd.DataFrame, time: list[str], area: str | None) -> list[str]:
    """The columns that could be an exposure. Where some are named as one, only those."""
    numbers = _measurements(frame, time, area, shared=True)
    likely = [name for pattern in EXPOSURE for name in named(numbers, pattern)]
    others = [name for name in numbers if not named([name], f"{OUTCOME}|{_CALENDAR}")]
    return likely or [name for name in others if (frame[name].dropna() % 1).any()]


def is_named(column: str) -> bool:
    """Whether its name says that it is an outcome or an exposure."""
    return bool(named([column], "|".join([OUTCOME, *EXPOSURE])))


def _measurements(
    frame: pd.DataFrame, time: list[str], area: str | None, shared: bool = False
) -> list[str]:
    """The numbers that are no id, code, year or population, by their names or by their values.

    With ``shared``, all the areas may have the same series.
    """
    keys = [name for name in (area, *time) if name in frame]
    ordered = frame.sort_values(keys, kind="stable") if keys else frame
    found = []
    for name in frame.select_dtypes("number"):
        words = re.split(r"[\W_]+|(?<=[a-z])(?=[A-Z])", str(name))
        if name in keys or frame[name].isna().all():
            continue
        if named([*words, "".join(words)], _NO_MEASUREMENT) or named([name], EXPECTED):
            continue
        if is_named(name) and not _stands_still(ordered, name, time, area):
            found.append(name)
        elif (
            is_named(name) or _counts_rows(frame[name]) or _stands_still(ordered, name, time, area)
        ):
            continue
        elif shared or not (time and area) or frame.groupby(time)[name].nunique().max() > 1:
            found.append(name)
    return found


def _counts_rows(values: pd.Series) -> bool:
    """Whether these are serial numbers or years."""
    if values.hasnans or (values % 1).any():
        return False
    in_order = values.is_monotonic_increasing and values.nunique() > 4
    return bool(in_order or (values.is_unique and values.max() - values.min() < len(values)))


def _stands_still(ordered: pd.DataFrame, name: str, time: list[str], area: str | None) -> bool:
    """Whether it stays or creeps from one time to the next, as a code or a population does."""
    values = ordered[name].astype(float)
    steps = (values.groupby(ordered[area]) if area else values).diff().abs().dropna()
    if not time or len(steps) < 3:
        return False
    # Counts of that size would differ by about their square root.
    is_large = values.median() >= 5 and not (values.dropna() % 1).any()
    return bool(not steps.any() or (is_large and steps.median() < 0.1 * values.median() ** 0.5))
