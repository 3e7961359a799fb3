"""The library's warnings, and the wording that its errors share."""

import warnings
from collections.abc import Iterable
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


def warn(message: str, category: type[Warning] = EnvepiWarning) -> None:
    """Warn, pointing at the user's line and not at ours."""
    warnings.warn(message, category, skip_file_prefixes=(str(Path(__file__).parent),))


def first_few(items: Iterable[object], limit: int = 5) -> str:
    """List the first items and count the rest: ``a, b, c and 7 more``."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - limit:,} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + rest
