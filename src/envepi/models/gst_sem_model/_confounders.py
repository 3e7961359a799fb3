"""Confounders whose coefficients are each place's own: the right side of a formula."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from envepi.bases import Formula
from envepi.bases.design import Design
from envepi.bases.syntax import unquoted
from envepi.common.messages import first_few
from envepi.components.monitor_arguments import require_terms
from envepi.components.new_rows import columns_on
from envepi.data import Panel

# The column is in backticks, or is any of the table's (which fill the braces), or a mistake.
_RUNNING = r"(?<![\w.`])running_mean\(\s*(`[^`]+`|{}|[^`,()]+?)\s*,\s*(?:lag\s*=\s*)?(\d+)\s*\)"
# A column with less than this share of its spread within places has none there but for rounding.
_CONSTANT = 1e-9


def with_running_means(
    panel: Panel, text: str, argument: str, modelled: Sequence[str]
) -> tuple[Panel, str, dict]:
    """Turn each ``running_mean(x, lag)``, the mean over lags 0 to ``lag``, into a column.

    Returns the panel with them, the terms that name them, and the column and lag of each.
    """
    require_terms(text, argument)
    running = {}

    def named(match: re.Match[str]) -> str:
        column = match[1].strip("`")
        if column in modelled:
            raise ValueError(
                f"{column!r} is on both sides: the model describes it, and {match[0]} in "
                f"{argument} holds its value at the same time. Remove that term."
            )
        name = f"{column}[lags 0 to {match[2]}]"
        running[name] = column, int(match[2])
        return f"`{name}`"

    choices = "|".join(re.escape(str(column)) for column in panel.variables.columns)
    text = re.sub(_RUNNING.format(choices), named, text)
    if "running_mean(" in unquoted(text):
        raise ValueError(
            f"In {argument}, running_mean takes a column and the longest lag, as in "
            "running_mean(temp, 2)."
        )
    columns = {
        name: panel.history(column, np.arange(lag + 1)).mean(axis=1)
        for name, (column, lag) in running.items()
    }
    return panel._with_derived(**columns) if columns else panel, text, running


@dataclass(frozen=True, eq=False)
class Terms:
    """A formula with the table that set its knots, and the ``rows`` of it that are in use.

    Its columns are centred at ``centres``, and follow a column of ones. ``measured`` holds
    the variables on the rows that have a measurement.
    """

    formula: Formula
    table: pd.DataFrame
    rows: np.ndarray
    running: dict[str, tuple[str, int]]
    columns: tuple[str, ...]
    centres: np.ndarray
    spreads: np.ndarray
    measured: pd.DataFrame

    @property
    def variables(self) -> list[str]:
        """The table's columns that the terms read."""
        return self.formula.variables(self.table.columns)

    def at(self, new: pd.DataFrame) -> np.ndarray:
        """The design on other rows, with the knots and levels as they were."""
        if not self.columns:
            return np.ones((len(new), 1))
        matrix = columns_on(new, self.formula, self.table, self.rows)
        return np.column_stack([np.ones(len(new)), matrix - self.centres])


def _check_within(design: Design, seen: np.ndarray, place: np.ndarray) -> None:
    """Each place has an intercept of its own, so only what varies within places tells anything."""
    within = {}
    for name, term in design.terms.items():
        own = pd.DataFrame(term.matrix[seen] - term.matrix[seen].mean(axis=0))
        matrix = (own - own.groupby(place[seen]).transform("mean")).to_numpy()
        if (flat := matrix.std(axis=0) <= _CONSTANT * own.to_numpy().std(axis=0)).any():
            raise ValueError(
                f"The term {name!r} never changes within a site or area, in "
                f"{first_few(np.array(term.columns)[flat])}, so it cannot be told from each one's "
                "own intercept. Remove it: the intercepts already allow for it."
            )
        within[name] = replace(term, matrix=matrix)
    Design(True, within).check_rank()


def terms_of(
    formula: Formula,
    table: pd.DataFrame,
    rows: np.ndarray,
    place: np.ndarray,
    seen: np.ndarray,
    running: dict,
) -> tuple[Terms, np.ndarray]:
    """The terms, checked on those of the rows that are ``seen``, and their design on all."""
    design = formula.design(table, rows)
    if not design.intercept:
        raise ValueError(
            f"Each series needs its own level, so {formula.text.partition('~')[2].strip()!r} "
            "must keep the intercept."
        )
    design.check_rank(seen)
    _check_within(design, seen, place)
    matrix = np.hstack([np.empty((len(rows), 0)), *(t.matrix for t in design.terms.values())])
    columns = tuple(column for term in design.terms.values() for column in term.columns)
    centres = matrix.mean(axis=0)
    measured = table[formula.variables(table.columns)].iloc[rows[seen]]
    terms = Terms(formula, table, rows, running, columns, centres, matrix.std(axis=0), measured)
    return terms, np.column_stack([np.ones(len(rows)), matrix - centres])
