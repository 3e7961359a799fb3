"""Confounders whose coefficients are each place's own: the right side of a formula."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from envepi._messages import first_few
from envepi.bases import Formula
from envepi.bases._functions import learning_from
from envepi.data import Panel

_RUNNING = re.compile(
    r"(?<![\w.`])running_mean\(\s*`?([^`,()]+?)`?\s*,\s*(?:lag\s*=\s*)?(\d+)\s*\)"
)


def with_running_means(panel: Panel, text: str, argument: str) -> tuple[Panel, str, dict]:
    """Turn each ``running_mean(x, lag)``, the mean over lags 0 to ``lag``, into a column.

    Returns the panel with them, the terms that name them, and the column and lag of each.
    """
    if not isinstance(text, str) or "~" in text or not text.strip():
        raise ValueError(
            f"{argument} is the right side of a formula, such as 'C(dow) + ns(t, df=4)' or '1', "
            f"not {text!r}."
        )
    running = {}

    def named(match: re.Match[str]) -> str:
        name = f"{match[1]}[lags 0 to {match[2]}]"
        running[name] = match[1], int(match[2])
        return f"`{name}`"

    text = _RUNNING.sub(named, text)
    if "running_mean(" in text:
        raise ValueError(
            f"In {argument}, running_mean takes a column and the longest lag, as in "
            "running_mean(temp, 2)."
        )
    columns = {
        name: panel.history(column, np.arange(lag + 1)).mean(axis=1)
        for name, (column, lag) in running.items()
    }
    return panel.assign(**columns) if columns else panel, text, running


@dataclass(frozen=True, eq=False)
class Terms:
    """A formula with the table that set its knots, and the ``rows`` of it that are in use.

    Its columns are centred at ``centres``, and follow a column of ones.
    """

    formula: Formula
    table: pd.DataFrame
    rows: np.ndarray
    running: dict[str, tuple[str, int]]
    columns: tuple[str, ...]
    centres: np.ndarray
    spreads: np.ndarray

    @property
    def variables(self) -> list[str]:
        """The table's columns that the terms read."""
        return self.formula.variables(self.table.columns)

    def at(self, new: pd.DataFrame) -> np.ndarray:
        """The design on other rows, with the knots and levels as they were."""
        if not self.columns:
            return np.ones((len(new), 1))
        table = pd.concat([self.table[self.variables], new[self.variables]], ignore_index=True)
        rows = np.append(self.rows, len(self.table) + np.arange(len(new)))
        with learning_from(len(self.table)):
            terms = self.formula.design(table, rows).terms.values()
        columns = [column for term in terms for column in term.columns]
        if unseen := [column for column in columns if column not in self.columns]:
            raise ValueError(
                f"The fitted data have no {first_few(unseen)}, so the model has no coefficient "
                "for it. Ask for other times, or use a smooth term in the factor's place."
            )
        matrix = np.hstack([term.matrix[len(self.rows) :] for term in terms])
        return np.column_stack([np.ones(len(new)), matrix - self.centres])


def terms_of(
    formula: Formula, table: pd.DataFrame, rows: np.ndarray, seen: np.ndarray, running: dict
) -> tuple[Terms, np.ndarray]:
    """The terms, checked on those of the rows that are ``seen``, and their design on all."""
    design = formula.design(table, rows)
    if not design.intercept:
        raise ValueError(
            f"Each series needs its own level, so {formula.text.partition('~')[2].strip()!r} "
            "must keep the intercept."
        )
    design.check_rank(seen)
    matrix = np.hstack([np.empty((len(rows), 0)), *(t.matrix for t in design.terms.values())])
    columns = tuple(column for term in design.terms.values() for column in term.columns)
    centres = matrix.mean(axis=0)
    terms = Terms(formula, table, rows, running, columns, centres, matrix.std(axis=0))
    return terms, np.column_stack([np.ones(len(rows)), matrix - centres])
