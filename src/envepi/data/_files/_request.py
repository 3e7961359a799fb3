"""What a reader was asked for, and what it has to say in return."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from envepi.common.messages import DataWarning, first_few, warn
from envepi.data._weeks import WEEK_SYSTEMS


@dataclass(frozen=True)
class Request:
    """The options of `read_table`, and the notes that each stage of reading adds to."""

    time: tuple[str, ...] = ()
    ids: tuple[str, ...] = ()
    columns: tuple[str, ...] | None = None
    sheet: str | None = None
    header: int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    labels: bool = True
    dayfirst: bool | None = None
    date_format: str | None = None
    earliest_year: int | None = None
    origin: int | str | None = None
    timezone: str | None = None
    weeks: str | None = None
    wide: str | None = None
    # Columns that must be there, beside the time and the ids; and whether times count steps.
    also: tuple[str, ...] = ()
    counts_steps: bool = False
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        def whole(value: Any, low: int, high: float) -> bool:
            return type(value) is int and low <= value <= high

        def text(value: Any) -> bool:
            return isinstance(value, str)

        rules: dict[str, tuple[Callable[[Any], bool], str]] = {
            "sheet": (text, "a name"),
            "header": (lambda x: whole(x, 1, float("inf")), "the header's line, counted from 1"),
            "encoding": (text, "a name such as 'cp1250'"),
            "separator": (lambda x: text(x) and len(x) == 1 and x not in '"\r\n', "one character"),
            "decimal": (lambda x: x in (".", ","), "'.' or ','"),
            "labels": (lambda x: isinstance(x, bool), "True or False"),
            "dayfirst": (lambda x: isinstance(x, bool), "True or False"),
            "date_format": (text, "a pattern such as '%d/%m/%Y'"),
            "earliest_year": (lambda x: whole(x, 1000, 2900), "a year such as 1980"),
            "timezone": (text, "a name such as 'Europe/Rome'"),
            "weeks": (lambda x: x in WEEK_SYSTEMS, "'iso', 'mmwr' or '52'"),
            "wide": (text, "a name for what the columns hold, such as 'deaths'"),
        }
        for name, (allowed, wanted) in rules.items():
            if (value := getattr(self, name)) is not None and not allowed(value):
                raise ValueError(f"{name}= must be {wanted}, not {value!r}.")

    @property
    def keys(self) -> list[str]:
        """The columns that say which row is which."""
        return list(dict.fromkeys([*self.time, *self.ids]))

    @property
    def names(self) -> list[str]:
        """Every column that was named, each once, but for the one that ``wide`` makes."""
        named = dict.fromkeys([*self.keys, *self.also, *(self.columns or ())])
        return [name for name in named if name != self.wide]

    def note(self, sentence: str) -> None:
        """Record something that was inferred."""
        self.notes.append(sentence)

    def doubt(self, sentence: str) -> None:
        """Record something that was inferred and could be wrong, and warn of it."""
        self.note(sentence)
        warn(sentence, DataWarning)

    def choose(self, names: Sequence[str], fits: Callable[[str], bool], kind: str) -> str:
        """The one sheet or object to read. `fits` says whether one has the columns named."""
        listed = first_few(map(repr, names), 20)
        if not names:
            raise ValueError(f"It has no {kind} with data.")
        if self.sheet is not None:
            alike = [name for name in names if name.strip().lower() == self.sheet.strip().lower()]
            if self.sheet not in names and len(alike) != 1:
                raise ValueError(f"It has no {kind} {self.sheet!r} with data, only {listed}.")
            found = [self.sheet if self.sheet in names else alike[0]]
            why = ""
        elif len(names) == 1:
            found = list(names)
            why = ""
        else:
            found = [name for name in names if self.names and fits(name)]
            why = f": of {listed}, it alone has the columns named"
        if len(found) != 1:
            raise ValueError(f"It has several {kind}s: {listed}. Choose one with sheet=.")
        self.note(f"The {kind} {found[0]!r} is read{why}.")
        return found[0]


@dataclass(frozen=True)
class Grid:
    """The rows of a file that are not blank, indexed by their numbers in it.

    A cell is text, which is empty where it is blank, or a workbook's number. `widths` counts the
    fields of each line of a text file, and `origin` is a workbook's date system.
    """

    cells: pd.DataFrame
    widths: pd.Series | None = None
    separator: str | None = None
    origin: int | None = None


def as_names(names: Any) -> tuple[str, ...]:
    """None, one name or several as a tuple of text."""
    if names is None:
        return ()
    several = isinstance(names, Iterable) and not isinstance(names, str)
    return tuple(map(str, names if several else [names]))


def where(rows: pd.Index) -> str:
    """Name the first few of a table's rows as its file counts them: ``lines 4, 9``."""
    rows = rows.unique()
    plural = "s" if len(rows) > 1 else ""
    return f"{rows.name}{plural} {first_few(rows)}"


@contextmanager
def as_damage(kind: str) -> Iterator[None]:
    """Each library has many ways to say that a file is broken; all mean the same to a user."""
    try:
        yield
    except (MemoryError, Warning):
        raise
    except Exception as error:
        raise ValueError(
            f"It cannot be read as {kind} ({type(error).__name__}: {error}). If it is damaged or "
            "has a password, save it again from its source."
        ) from error
