"""The library's warnings, and the wording that its errors share."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

__all__ = ["ConvergenceWarning", "DataWarning", "EnvepiWarning", "ExtrapolationWarning"]


class EnvepiWarning(UserWarning):
    """Something that may change how a result should be read."""


class DataWarning(EnvepiWarning):
    """The data were usable, but not as they stood, or look incomplete."""


class ExtrapolationWarning(EnvepiWarning):
    """A result lies outside the range that the model was fitted on."""


class ConvergenceWarning(EnvepiWarning):
    """A fit did not converge, so nothing made from it should be reported."""


_said: ContextVar[set[str] | None] = ContextVar("said", default=None)


@contextmanager
def without_repeats() -> Iterator[None]:
    """Give each warning once, however many of the steps inside this block meet its cause."""
    outer = _said.get()
    token = _said.set(set() if outer is None else outer)
    try:
        yield
    finally:
        _said.reset(token)


def repeats_are_dropped() -> bool:
    """Whether this is inside `without_repeats`."""
    return _said.get() is not None


def warn(message: str, category: type[Warning] = EnvepiWarning) -> None:
    """Warn, pointing at the user's line and not at ours."""
    said = _said.get()
    if said is not None:
        if message in said:
            return
        said.add(message)
    warnings.warn(message, category, skip_file_prefixes=(str(Path(__file__).parents[1]),))


def kind_of(message: str) -> tuple[str, ...]:
    """What messages about one kind of trouble share: their first words, without figures."""
    return tuple(re.findall(r"\b[^\W\d]\w*", message)[:4])


def warn_by_kind(said: Iterable[tuple[object, type[Warning], str]]) -> None:
    """Give one warning for each kind among some fits' warnings, each with its fit's name."""
    kinds: dict[tuple[type[Warning], tuple[str, ...]], dict[object, str]] = {}
    for name, category, message in said:
        kinds.setdefault((category, kind_of(message)), {}).setdefault(name, message)
    for (category, _), messages in kinds.items():
        first, message = next(iter(messages.items()))
        if len(set(messages.values())) > 1:
            message += f" (These details are those of {first!r}.)"
        warn(f"{first_few(map(repr, messages))}: {message}", category)


def first_few(items: Iterable[object], limit: int = 5) -> str:
    """List the first items and count the rest: ``a, b, c and 7 more``."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - limit:,} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + rest
