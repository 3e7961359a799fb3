"""Which column of a table is which, judged by names and values. Each guess is shown as one."""

import re
from collections.abc import Collection

import pandas as pd

_PARTS = ("year|yr|anno|año|jahr|année", "month|mon|mese|mes|monat|mois", "day|giorno|día|tag|jour")
_CALENDAR = "|".join([*_PARTS, "dow|doy|week|time|t|id|x|unnamed.*"])
_SYSTEM = "((mmwr|epi|cdc|iso).?)?"
OUTCOME = r".*(death|dead|mort|count(?!y|ry)|case|admis|hospit|visit|event).*"
EXPECTED = r"(?!.*(dens|pct|perc|share|rate))(pop(ulation)?|expected)([\W_].*)?"
EXPOSURE = r".*(temp|tmean|tmax|tmin|tavg).*|tas.*|t2m", r"(pm|o3|ozone|no2|so2).*"
COORDS = ("lon|long|longitude", "lat|latitude"), ("x|easting|east", "y|northing|north")


def named(columns: Collection[str], pattern: str) -> list[str]:
    return [name for name in columns if re.fullmatch(pattern, str(name).strip(), re.IGNORECASE)]


def time(frame: pd.DataFrame) -> list[str]:
    """One column of dates, those of year, month and day, or of year and week; or nothing."""

    def dated(values: pd.Series) -> bool:
        if values.dtype.kind in "iufbM":
            return values.dtype.kind == "M"
        pattern = r"\s*\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}|\s*\d{4}-W?\d\d\s*$"
        return bool(values.dropna().head(100).astype(str).str.match(pattern).mean() > 0.9)

    dates = [name for name in frame if dated(frame[name])]
    dates += named(frame.columns, "date|datum|fecha|data")
    parts = [found[0] for part in _PARTS if (found := named(frame.columns, part))]
    if not dates and (len(parts) == 3 or (len(parts) == 2 and named(parts[1:], _PARTS[1]))):
        return parts
    year = named(frame.columns, f"{_SYSTEM}(year|yr)")
    week = named(frame.columns, f"{_SYSTEM}(week|wk)")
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


def counts(frame: pd.DataFrame, taken: Collection[str]) -> list[str]:
    """The columns that could be an outcome, the likeliest first."""
    found = [
        name
        for name, values in frame.select_dtypes("number").items()
        if name not in taken
        and not named([name], f"{_CALENDAR}|{EXPECTED}|{'|'.join(EXPOSURE)}")
        and values.min() >= 0
        and not (values.dropna() % 1).any()
    ]
    return list(dict.fromkeys(named(found, OUTCOME) + found))


def exposures(frame: pd.DataFrame, taken: Collection[str]) -> list[str]:
    """The columns that could be an exposure, the likeliest first."""
    numbers = [name for name in frame.select_dtypes("number") if name not in taken]
    measured = [name for name in numbers if (frame[name].dropna() % 1).any()]
    likely = [name for pattern in EXPOSURE for name in named(numbers, pattern)]
    return list(dict.fromkeys(likely + measured))
