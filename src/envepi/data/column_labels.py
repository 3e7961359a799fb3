"""What to call a column on an axis or in a sentence, and how that travels with a table."""

import re
from collections.abc import Mapping, Sequence

import pandas as pd

from envepi.data.columns import require

# The words for an exposure, by what its column's name holds.
_EXPOSURES = {
    r"t(?:as|emp)?_?max|max.*temp|temp.*max|^tx$": "Maximum temperature",
    r"t(?:as|emp)?_?min|min.*temp|temp.*min|^tn$": "Minimum temperature",
    r"tmean|tavg|mean.*temp|temp.*mean|^tg$": "Mean temperature",
    r"(?<![a-z])temp|^tas$|t2m": "Temperature",
    r"^pm[ _]?2[._,]?5": "PM2.5",
    r"^pm[ _]?10": "PM10",
    r"^no2": "NO₂",
    r"^so2": "SO₂",
    r"^o3|^ozone": "Ozone",
}


def guessed_label(column: str) -> str:
    """An exposure in words, as far as its name tells. Units are never guessed."""
    known = (text for part, text in _EXPOSURES.items() if re.search(part, column.lower()))
    return next(known, column)


def is_temperature(column: str, label: str | None) -> bool:
    """Whether its name or its label says so."""
    return bool(re.search(r"temperat|°[CF]", f"{guessed_label(column)} {label}", re.IGNORECASE))


def split_units(label: str) -> tuple[str, str]:
    """A label such as "Ozone (ppb)" as its name and its units, which may be empty."""
    parts = re.fullmatch(r"(.+?) \(([^()]*)\)", label)
    return (parts[1], parts[2]) if parts else (label, "")


def in_a_sentence(label: str) -> str:
    """A label without its units, and without its capital unless that belongs to it, as in PM10."""
    text = split_units(label)[0]
    return text[0].lower() + text[1:] if text[1:2].islower() else text


def title_of(exposures: Sequence[str], outcomes: Sequence[str]) -> str:
    """As in "Temperature, ozone and deaths"."""
    names = [split_units(label)[0] for label in (*exposures, *outcomes)]
    title = " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
    return title[:1].upper() + title[1:]


def attach_label(table: pd.DataFrame, column: str, label: str) -> None:
    """pandas keeps ``attrs`` when a column's units change, so the values' range goes with it."""
    table.attrs["labels"] = {column: label}
    table.attrs["labelled_range"] = {column: (table[column].min(), table[column].max())}


def labels_of(table: pd.DataFrame, given: Mapping[str, str] | None = None) -> dict[str, str]:
    """The labels that were attached to a table and still hold, and then those given."""
    labels = {}
    for column, (low, high) in table.attrs.get("labelled_range", {}).items():
        if column in table and column in table.attrs.get("labels", {}):
            values = pd.to_numeric(table[column], errors="coerce")
            if low <= values.min() and values.max() <= high:
                labels[column] = table.attrs["labels"][column]

    if given is None:
        return labels
    if not isinstance(given, Mapping) or not all(isinstance(x, str) for x in given.values()):
        raise TypeError(f"labels must give a text for each column, not {given!r}.")
    for column in given:
        require(column, table.columns)
    return labels | dict(given)
