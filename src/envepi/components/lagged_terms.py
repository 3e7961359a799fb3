"""Confounders at earlier times, as ``lag(temp, 1)`` and ``running_mean(temp, 2)``."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from envepi.bases.syntax import unquoted
from envepi.components.monitor_arguments import require_terms
from envepi.data import Panel

# The column is in backticks, or is any of the table's (which fill the braces), or a mistake.
_CALL = (
    r"(?<![\w.`])(lag|running_mean)\(\s*(`[^`]+`|{}|[^`,()]+?)\s*,"
    r"\s*(?:(?:lag|k)\s*=\s*)?(\d+)\s*\)"
)


class LaggedColumn(NamedTuple):
    """The mean of a column over some lags."""

    source: str
    lags: range


type LaggedColumns = dict[str, LaggedColumn]


def with_lagged_terms(
    panel: Panel, text: str, argument: str, modelled: Collection[str]
) -> tuple[Panel, str, LaggedColumns]:
    """Make a column of each ``lag(x, k)``, and of each ``running_mean(x, k)``, over lags 0 to k.

    Returns the panel with them, the terms that name them, and what each is made of.
    """
    require_terms(text, argument)
    lagged: LaggedColumns = {}

    def named(match: re.Match[str]) -> str:
        column = match[2].strip("`")
        last = int(match[3])
        if column in modelled:
            raise ValueError(
                f"{column!r} is on both sides: the model describes it, and {match[0]} in "
                f"{argument} holds its own values. Remove that term."
            )
        name = f"{column}[lag {last}]" if match[1] == "lag" else f"{column}[lags 0 to {last}]"
        lagged[name] = LaggedColumn(column, range(last * (match[1] == "lag"), last + 1))
        return f"`{name}`"

    choices = "|".join(re.escape(str(column)) for column in panel.variables.columns)
    text = re.sub(_CALL.format(choices), named, text)
    if wrong := re.search(r"(?<![\w.])(lag|running_mean)\(", unquoted(text)):
        raise ValueError(
            f"In {argument}, {wrong[1]} takes a column and the lag, or the longest lag, as in "
            f"{wrong[1]}(temp, 2)."
        )
    return with_columns(panel, lagged), text, lagged


def with_columns(panel: Panel, lagged: LaggedColumns) -> Panel:
    columns = {
        name: panel.history(source, np.array(lags)).mean(axis=1)
        for name, (source, lags) in lagged.items()
    }
    return panel._with_derived(**columns) if columns else panel
