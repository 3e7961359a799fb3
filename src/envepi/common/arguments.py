"""Checks of the plain arguments that every package takes."""

from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any


class SeveralNames(TypeError, ValueError):
    """A list stands where one name belongs. Callers catch a bad argument as either error."""


def one_name(value: Any, what: str) -> None:
    """Refuse a list, or any other collection, where one name is expected."""
    if not isinstance(value, Hashable):
        raise SeveralNames(f"{what} must be one name, not the {type(value).__name__} {value!r}.")


def whole(value: Any, name: str, least: int) -> int:
    """A whole number of at least ``least``; ``3.0`` counts as one."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    number = float(value)
    if not number.is_integer() or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value}.")
    return int(number)


def one_of(value: Any, name: str, options: Sequence[str]) -> None:
    """Refuse a value that is not among the options."""
    if value not in options:
        raise ValueError(f"{name} must be {' or '.join(map(repr, options))}, not {value!r}.")
