"""Matching a file's headers to the names that were asked for."""

from collections.abc import Iterable

import pandas as pd

from envepi.common.messages import first_few
from envepi.data._files._cells import clean
from envepi.data._files._request import Request
from envepi.data.columns import require


def _tidy(name: object) -> str:
    return " ".join(clean(name).split())


def _key(name: object) -> str:
    return _tidy(name).casefold()


def holds(headers: Iterable[object], names: Iterable[str]) -> bool:
    """Whether all the names are among the headers, whatever their case and padding."""
    return not absent(headers, names)


def absent(headers: Iterable[object], names: Iterable[str]) -> list[str]:
    """The names that are not among the headers."""
    keys = {*map(_key, headers)}
    return [name for name in names if _key(name) not in keys]


def suits(headers: Iterable[object], request: Request) -> bool:
    """Whether these could be the headers asked for. A wide table lacks one of its keys."""
    lacking = absent(headers, request.names)
    if request.wide is None:
        return not lacking
    return len(lacking) <= 1 and len(lacking) < len(request.names)


def name_columns(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """The table with distinct, tidy names, spelled as in the request, and cut to its columns."""
    headers = [*map(_tidy, table.columns)]
    spelled = {}
    for name in request.names:
        alike = [x for x in dict.fromkeys(headers) if _key(x) == _key(name)]
        alike = [_tidy(name)] if _tidy(name) in alike else alike
        if not alike and name in request.time and holds(headers, ("year", "month", "day")):
            parts = [x for part in ("year", "month", "day") for x in headers if _key(x) == part]
            raise ValueError(f"It has no column {name!r}. For its dates give time={parts}.")
        if not alike:
            _refuse_absent(name, headers, request)
        if len(alike) > 1 or alike[0] in spelled:
            raise ValueError(
                f"{name!r} cannot be matched to one column of its own: the file has "
                f"{first_few(map(repr, alike))}. Spell the name as the file does."
            )
        spelled[alike[0]] = name
    if changed := [f"{old!r} as {new!r}" for old, new in spelled.items() if old != new]:
        request.note(f"Headers are read as they were asked for: {first_few(changed)}.")

    # Someone who calls DATE "date" will call DEATHS "deaths". T is spared, since formulas have t.
    lowered = {x: x.lower() for x in headers if x not in spelled and x not in (x.lower(), "T")}
    cased = {old: new for old, new in spelled.items() if old.lower() != old.upper()}
    follow = bool(cased) and all(old != new == old.lower() for old, new in cased.items())
    if request.columns is not None:
        keep = [x in spelled or x == request.wide for x in headers]
        table = table.loc[:, keep]
        headers = [x for x, kept in zip(headers, keep, strict=True) if kept]
    elif follow and lowered and len({*map(_key, headers)}) == len({*headers}):
        request.note(f"The other headers are put in lower case too: {first_few(lowered.values())}.")
        spelled |= lowered
    table = table.set_axis([spelled.get(x, x) for x in headers], axis=1)

    repeated = table.columns.duplicated()
    for name in table.columns[repeated].unique():
        first, *others = (column for _, column in table[name].items())
        if not all(first.equals(other) for other in others):
            raise ValueError(
                f"It has {len(others) + 1} different columns named {name!r}. Rename them, or "
                "list the columns that you need with columns=."
            )
        request.note(f"The column {name!r} is repeated exactly, and is kept once.")
    return table.loc[:, ~repeated]


def _refuse_absent(name: str, headers: list[str], request: Request) -> None:
    try:
        require(name, headers)
    except ValueError as error:
        if name not in request.keys or len(headers) < 3:
            raise
        raise ValueError(
            f"{error} If it has a column for each {name}, say what those hold, as in wide='deaths'."
        ) from None
