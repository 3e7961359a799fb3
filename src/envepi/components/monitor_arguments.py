"""The arguments that the models of monitors share: columns, options by column, and terms."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from envepi.bases.syntax import unquoted
from envepi.common.messages import first_few
from envepi.core.spec import storable
from envepi.data import Monitors

_SEVERAL = list, tuple, pd.Index, pd.Series, np.ndarray


def require_monitors(monitors: Any) -> None:
    """Refuse anything else, and say how to wrap a table."""
    if not isinstance(monitors, Monitors):
        raise TypeError(
            f"Expected an envepi.Monitors, not {type(monitors).__name__}. Wrap the table: "
            "envepi.Monitors(frame, time=..., site=..., coords=..., crs=...)."
        )


def names_of(names: str | Sequence[str], keyword: str, *, optional: bool = False) -> list[str]:
    """One column or several, as a list; if ``optional``, it may be empty."""
    listed: list[Any] = list(names) if isinstance(names, _SEVERAL) else [names]
    if not (listed or optional) or not all(isinstance(name, str) for name in listed):
        raise ValueError(f"{keyword} must be the name of a column, or a list of them: {names!r}.")
    if len(set(map(storable, listed))) < len(listed):
        raise ValueError(
            f"{keyword} names a column twice: {first_few(listed, 12)}. "
            "Each needs a name of its own."
        )
    return listed


def by_name[T](value: T | Mapping[str, T], names: list[str], keyword: str, default: T) -> list[T]:
    """An option for each name, from one value or from values by name."""
    if not isinstance(value, Mapping):
        return [value] * len(names)
    if unknown := [name for name in value if name not in names]:
        raise ValueError(f"{keyword} names {first_few(unknown)}; there is {first_few(names)}.")
    return [value.get(name, default) for name in names]


def logs_of(
    log: bool | str | Sequence[str] | Mapping[str, bool], pollutants: list[str]
) -> tuple[bool, ...]:
    """Whether each pollutant is modelled by its logarithm: all or none, those named, or by name."""
    given: Any = log
    if isinstance(log, (str, *_SEVERAL)):
        given = dict.fromkeys(names_of(given, "log", optional=True), True)
    if isinstance(given, Mapping) and (unknown := [x for x in given if x not in pollutants]):
        raise ValueError(
            f"log names {first_few(unknown)}, not among the pollutants: {first_few(pollutants)}."
        )
    each = by_name(given, pollutants, "log", False)
    if any(value not in (True, False) for value in each):
        raise TypeError(
            "log must be True or False, those by pollutant, or the pollutants to take logarithms "
            f"of; not {log!r}."
        )
    return tuple(map(bool, each))


def expected_of(
    expected: str | Mapping[str, str | None] | None, outcomes: list[str]
) -> list[str | None]:
    """Each outcome's column of expected counts. To have no offset, it must be given None."""
    if isinstance(expected, Mapping) and set(expected) != set(outcomes):
        raise ValueError(
            f"expected must name a column for each outcome ({first_few(outcomes)}), but has "
            f"{first_few(expected) or 'none'}. Give None for an outcome without an offset."
        )
    return by_name(expected, outcomes, "expected", None)


def require_terms(terms: Any, keyword: str) -> None:
    """Refuse anything but the right side of a formula."""
    if not isinstance(terms, str) or "~" in unquoted(terms) or not terms.strip():
        raise ValueError(
            f"{keyword} is the right side of a formula, such as 'C(dow) + ns(t, df=4)', or '1' "
            f"for none; not {terms!r}."
        )
