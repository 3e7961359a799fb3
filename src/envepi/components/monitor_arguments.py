"""The arguments that the models of monitors share: columns, options by column, and terms."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from envepi.bases.syntax import unquoted
from envepi.common.messages import first_few
from envepi.core.family_names import family_named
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


def one_column(name: str | None, names: Sequence[str], kind: str, keyword: str) -> str:
    """One of a model's outcomes or exposures. If it has only one, that need not be named."""
    listed = first_few(map(repr, names))
    if name is None and len(names) > 1:
        raise ValueError(f"The model has several {kind}s. Choose one with {keyword}=: {listed}.")
    if name is not None and not (isinstance(name, str) and name in names):
        raise ValueError(f"The model has no {kind} {name!r}. It has {listed}.")
    return names[0] if name is None else name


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


def likelihoods_of(
    outcomes: list[str],
    family: str | Mapping[str, str],
    default: str,
    expected: str | Mapping[str, str | None] | None,
    trials: str | Mapping[str, str | None] | None,
) -> list[dict[str, Any]]:
    """Each outcome's ``family``, ``expected`` and ``trials``. For no offset it must be given None.

    Where families differ, one column of trials is for the binomial outcomes, and one of expected
    counts is then for the others.
    """
    if isinstance(expected, Mapping) and set(expected) != set(outcomes):
        raise ValueError(
            f"expected must name a column for each outcome ({first_few(outcomes)}), but has "
            f"{first_few(expected) or 'none'}. Give None for an outcome without an offset."
        )
    families = by_name(family, outcomes, "family", default)
    binomial = [family_named(name).link == "logit" for name in families]
    if isinstance(trials, str) and any(binomial):
        trials = dict.fromkeys(compress(outcomes, binomial), trials)
    denominators = by_name(trials, outcomes, "trials", None)
    sizes = by_name(expected, outcomes, "expected", None)
    if isinstance(expected, str) and None in denominators:
        sizes = [None if column else expected for column in denominators]
    return [
        {"family": name, "expected": size, "trials": column}
        for name, size, column in zip(families, sizes, denominators, strict=True)
    ]


def require_terms(terms: Any, keyword: str) -> None:
    """Refuse anything but the right side of a formula."""
    if not isinstance(terms, str) or "~" in unquoted(terms) or not terms.strip():
        raise ValueError(
            f"{keyword} is the right side of a formula, such as 'C(dow) + ns(t, df=4)', or '1' "
            f"for none; not {terms!r}."
        )
