"""Confounders whose coefficients are each place's own: the right side of a formula."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from envepi.bases import Formula
from envepi.bases.design import Design
from envepi.common.messages import first_few
from envepi.components.lagged_terms import LaggedColumns
from envepi.components.new_rows import columns_on

# A column with less than this share of its spread within places has none there but for rounding.
_CONSTANT = 1e-9


@dataclass(frozen=True, eq=False)
class Lasting:
    """The columns that never change within a place. ``matrix`` is places × those, centred."""

    columns: tuple[str, ...]
    matrix: np.ndarray
    spreads: np.ndarray


@dataclass(frozen=True, eq=False)
class Terms:
    """A formula with the table that set its knots, and the ``rows`` of it that are in use.

    ``columns`` are those that vary within places. ``order`` puts them first among the formula's,
    and the ``lasting`` ones after; all are then centred at ``centres``. ``measured`` holds the
    variables on the rows that have a measurement.
    """

    formula: Formula
    table: pd.DataFrame
    rows: np.ndarray
    lagged: LaggedColumns
    columns: tuple[str, ...]
    lasting: Lasting
    order: np.ndarray
    centres: np.ndarray
    spreads: np.ndarray
    measured: pd.DataFrame

    @property
    def variables(self) -> list[str]:
        """The table's columns that the terms read."""
        return self.formula.variables(self.table.columns)

    def at(self, new: pd.DataFrame) -> np.ndarray:
        """Ones and then all the columns on other rows, with the knots and levels as they were."""
        if not len(self.order):
            return np.ones((len(new), 1))
        matrix = columns_on(new, self.formula, self.table, self.rows)[:, self.order]
        return np.column_stack([np.ones(len(new)), matrix - self.centres])


def _varying_terms(design: Design, seen: np.ndarray, place: np.ndarray) -> list[str]:
    """Those that change within places, which must be identified by that alone."""
    within = {}
    for name, term in design.terms.items():
        own = pd.DataFrame(term.matrix[seen] - term.matrix[seen].mean(axis=0))
        matrix = (own - own.groupby(place[seen]).transform("mean")).to_numpy()
        flat = matrix.std(axis=0) <= _CONSTANT * own.to_numpy().std(axis=0)
        if flat.any() and not flat.all():
            raise ValueError(
                f"The term {name!r} never changes within a site or area, in "
                f"{first_few(np.array(term.columns)[flat])}, but does in its other columns. Split "
                "it into a term of the places and one that varies in time."
            )
        if not flat.any():
            within[name] = replace(term, matrix=matrix)
    Design(True, within).check_rank()
    return list(within)


def terms_of(
    formula: Formula,
    table: pd.DataFrame,
    rows: np.ndarray,
    place: np.ndarray,
    places: int,
    seen: np.ndarray,
    lagged: LaggedColumns,
) -> tuple[Terms, np.ndarray]:
    """The terms, checked on the rows that are ``seen``; and ones and the varying columns on all."""
    design = formula.design(table, rows)
    if not design.intercept:
        raise ValueError(
            f"Each series needs its own level, so {formula.text.partition('~')[2].strip()!r} "
            "must keep the intercept."
        )
    design.check_rank(seen)
    varying = _varying_terms(design, seen, place)
    owners = [(key, column) for key, term in design.terms.items() for column in term.columns]
    order = np.argsort([key not in varying for key, _ in owners], kind="stable")
    labels = tuple(owners[k][1] for k in order)
    width = sum(key in varying for key, _ in owners)

    matrix = np.hstack([np.empty((len(rows), 0)), *(t.matrix for t in design.terms.values())])
    matrix = matrix[:, order]
    centres = matrix.mean(axis=0)
    spreads = matrix.std(axis=0)
    matrix -= centres
    by_place = np.zeros((places, len(labels) - width))
    by_place[place] = matrix[:, width:]
    terms = Terms(
        formula,
        table,
        rows,
        lagged,
        labels[:width],
        Lasting(labels[width:], by_place, spreads[width:]),
        order,
        centres,
        spreads[:width],
        table[formula.variables(table.columns)].iloc[rows[seen]],
    )
    return terms, np.column_stack([np.ones(len(rows)), matrix[:, :width]])
