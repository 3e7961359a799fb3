"""From the plain values of an analysis file to a function's arguments, by its signature.

Nothing here evaluates the file's text. Calls such as ``ns(df=4)`` are parsed, and only those of a
fixed list are made; arithmetic on columns goes through the formulas' own evaluator.
"""

import ast
import inspect
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import is_dataclass
from difflib import get_close_matches
from functools import partial
from types import NoneType, UnionType
from typing import Any, Literal, TypeAliasType, Union, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd

from envepi import bases
from envepi.bases.formula import check_names
from envepi.bases.functions import evaluate
from envepi.bases.syntax import parse, quote_columns
from envepi.priors import Prior, PriorSet

_ISO = r"\d{4}-\d\d?-\d\d?"
_BASES = {name: getattr(bases, name) for name in bases.__all__ if name.islower()}
_PLAIN = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}


class _Unfit(TypeError):
    """A value is not of the kind wanted, which the message names."""


@contextmanager
def within(place: str) -> Iterator[None]:
    """Start the message of any error with its place in the file."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ValueError(f"{place}: {error}") from error


def require_keys(table: Any, valid: Collection[str], needed: Collection[str] = ()) -> None:
    """Refuse a table with a key that means nothing, or without one that is needed."""
    if not isinstance(table, dict):
        raise TypeError(f"this must be a table of keys and values, not {table!r}.")
    if unknown := [key for key in table if key not in valid]:
        near = get_close_matches(unknown[0], valid, n=1)
        guess = f"Did you mean {near[0]!r}? " if near else ""
        raise ValueError(f"there is no key {unknown[0]!r}. {guess}The keys are {', '.join(valid)}.")
    if missing := [key for key in needed if key not in table]:
        raise ValueError(f"a value is needed for {' and '.join(missing)}.")


def arguments(
    function: Callable[..., Any],
    table: Any,
    *,
    hidden: Collection[str] = (),
    also: Collection[str] = (),
) -> dict[str, Any]:
    """A table as keywords for a function.

    The caller supplies those that are ``hidden``. Keys in ``also`` are passed as they are.
    """
    named = {
        name: parameter
        for name, parameter in inspect.signature(function).parameters.items()
        if name not in hidden and parameter.kind is not parameter.VAR_KEYWORD
    }
    needed = [name for name, parameter in named.items() if parameter.default is parameter.empty]
    require_keys(table, list(dict.fromkeys([*named, *also])), needed)
    try:
        hints = get_type_hints(function)
    except NameError:
        hints = {}
    return {k: v if k in also else typed(k, v, hints.get(k, Any)) for k, v in table.items()}


def typed(key: str, value: Any, hint: Any) -> Any:
    """A key's value as the type that is wanted. ``"false"`` must not pass for true."""
    try:
        return _convert(value, hint)
    except _Unfit as wanted:
        raise ValueError(f"{key} must be {wanted}, not {value!r}.") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"{key}: {error}") from error


def _convert(value: Any, hint: Any) -> Any:
    origin = get_origin(hint)
    parts = get_args(hint)
    if isinstance(hint, TypeAliasType):
        return _convert(value, hint.__value__)
    if origin in (Union, UnionType):
        return _one_of(value, parts)
    if origin is Literal:
        _want(value in parts, " or ".join(map(repr, parts)))
    elif hint is NoneType:
        _want(isinstance(value, str) and value.lower() == "none", '"none"')
        return None
    elif hint in _PLAIN:
        _want(type(value) is hint or (hint is float and type(value) is int), _PLAIN[hint])
    elif hint is bases.Basis:
        _want(isinstance(value, str) and "(" in value, 'a basis such as "ns(df=4)"')
        return _call(value, _basis_function, bases.Basis)
    elif isinstance(hint, type) and is_dataclass(hint):
        _want(isinstance(value, dict), "a table")
        return hint(**arguments(hint, value))
    elif origin in (Mapping, dict):
        _want(isinstance(value, dict), "a table")
        return {key: typed(key, item, parts[1]) for key, item in value.items()}
    elif origin is tuple and ... not in parts:
        _want(isinstance(value, list) and len(value) == len(parts), f"a list of {len(parts)}")
        return tuple(map(_convert, value, parts))
    elif origin in (Sequence, list, tuple):
        _want(isinstance(value, list), "a list")
        return [typed(f"item {k}", item, parts[0]) for k, item in enumerate(value, 1)]
    return value


def _one_of(value: Any, hints: Sequence[Any]) -> Any:
    wanted = []
    # Text would do for "none" and for a basis too, so those are tried first.
    for hint in sorted(hints, key=lambda hint: hint not in (NoneType, bases.Basis)):
        try:
            return _convert(value, hint)
        except _Unfit as unfit:
            wanted.append(str(unfit))
    raise _Unfit(", or ".join(dict.fromkeys(wanted)))


def _want(met: bool, kind: str) -> None:
    if not met:
        raise _Unfit(kind)


def _basis_function(name: str) -> Callable[..., Any]:
    if name not in _BASES:
        raise ValueError(f"{name}() cannot be used here. The functions are {', '.join(_BASES)}.")
    return _BASES[name]


def _call(text: str, lookup: Callable[[str], Callable[..., Any]], kind: type) -> Any:
    """The result of a call whose arguments are constants, lists, or such calls."""

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() | str() | None as constant):
                return constant
            case ast.UnaryOp(ast.USub(), ast.Constant(value=int() | float() as number)):
                return -number
            case ast.Name(id=word) if word.lower() in ("true", "false"):
                return word.lower() == "true"
            case ast.List(items) | ast.Tuple(items) | ast.Call(ast.Name("c"), items, []):
                return [value(item) for item in items]
            case ast.Call(ast.Name(name), args, keywords) if all(k.arg for k in keywords):
                return lookup(name)(
                    *map(value, args), **{str(k.arg): value(k.value) for k in keywords}
                )
        raise ValueError(
            f"{ast.unparse(node)!r} cannot be used here: give numbers, lists and names in quotes."
        )

    try:
        tree = ast.parse(text.strip(), mode="eval")
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(f"{text!r} cannot be read. Check its brackets and commas.") from None
    if not isinstance(result := value(tree.body), kind):
        raise ValueError(f"{text!r} is not a {kind.__name__.lower()}.")
    return result


def priors(given: Any) -> str | PriorSet:
    """A set's name; or a table of priors and fixed values, in which ``base`` may name a set."""
    if isinstance(given, str):
        return given
    if not isinstance(given, dict):
        raise TypeError(f'priors must be "default", "paper", "original" or a table, not {given!r}.')
    settings = dict(_dotted(given))
    base = settings.pop("base", "default")
    for name, setting in settings.items():
        if isinstance(setting, str):
            with within(f"the prior of {name}"):
                settings[name] = _call(setting, _distribution, Prior)
    return PriorSet(base, settings)


def _distribution(name: str) -> Callable[..., Prior]:
    def by_name(*unnamed: Any, **parameters: Any) -> Prior:
        if unnamed:
            raise ValueError(f'name the parameters of {name}, as in "Beta(alpha=2, beta=2)".')
        return partial(Prior, name)(**parameters)

    return by_name


def _dotted(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads ``spatial.rho``, out of quotes, as a table within a table."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def computed(text: Any, frame: pd.DataFrame) -> np.ndarray:
    """Arithmetic or a comparison on a table's columns, as within ``I(...)`` in a formula.

    True and false are 1 and 0.
    """
    if not isinstance(text, str):
        raise TypeError(f'this must be an expression in quotes, such as "a + b", not {text!r}.')
    names = [name for name in frame.columns if isinstance(name, str)]
    tree = parse(f"I({quote_columns(_with_dates(text, frame), names)})")
    check_names(tree, names)
    with np.errstate(all="ignore"):
        value = evaluate(tree, frame)
    if np.shape(value) != (len(frame),):
        raise ValueError(f"{text!r} does not give one value for each row.")
    if isinstance(value, pd.Categorical):
        truth = value.categories.dtype == bool
        return np.asarray(pd.Series(value).astype(float if truth else object))
    return value


def _with_dates(text: str, frame: pd.DataFrame) -> str:
    """Dates as the days since 1970 that a column of them counts: 2020-01-10 is not 2009."""
    dated = "|".join(re.escape(str(name)) for name in frame if frame[name].dtype.kind == "M")
    column = rf"`?(?<![\w.])(?:{dated})(?![\w.])`?"
    if not dated or not re.search(column, text):
        return text
    plain = r"[-+]?\d[\d./ -]*"
    for one, other in re.findall(
        rf"{column}\s*[<>=!]=?\s*({plain})|({plain})[<>=!]=?\s*{column}", text
    ):
        if not re.fullmatch(_ISO, (one or other).strip()):
            raise ValueError(f"{text!r} compares dates with a number. Write a date as 2020-01-31.")

    def days(found: re.Match[str]) -> str:
        return f"({(pd.Timestamp(found[2]) - pd.Timestamp(0)).days})"

    return re.sub(rf"""(['"]?)\b({_ISO})\b\1""", days, text)
