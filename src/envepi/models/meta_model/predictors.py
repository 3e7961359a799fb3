"""The areas' predictors in a meta-regression."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from envepi.bases import Formula
from envepi.common.messages import first_few
from envepi.components.new_rows import columns_on
from envepi.core.estimates import Estimates
from envepi.core.spec import storable
from envepi.data.suspects import warn_of_suspect_values

# A formula needs a left side.
_LEFT = "estimated curve"


@dataclass(frozen=True, eq=False)
class Predictors:
    """By the name of their coefficients, each term's ``columns`` over the areas, and ``labels``.

    The intercept is first. The others are centred on the areas that have an estimate.
    """

    formula: Formula
    table: pd.DataFrame
    columns: Mapping[str, np.ndarray]
    labels: Mapping[str, tuple[str, ...]]

    @classmethod
    def of(cls, estimates: Estimates, terms: str) -> Self:
        if not isinstance(terms, str):
            raise TypeError(f"terms is text such as 'average + spread', not {terms!r}.")
        formula = Formula(f"`{_LEFT}` ~ {terms.strip().removeprefix('~')}")
        table = estimates.covariates
        if structured := formula.structured_terms(table.columns):
            raise ValueError(
                f"{structured[0].label} cannot be a predictor. For a level above the areas give "
                "groups=, and for a map spatial=."
            )
        design = formula.design(table)
        if not design.intercept:
            raise ValueError("A meta-regression needs its intercept, which is the pooled curve.")
        known = estimates.known
        size = 1 + sum(len(term.columns) for term in design.terms.values())
        if known.sum() <= size:
            raise ValueError(
                f"{known.sum()} area(s) are too few for {terms!r}: pooling needs {size + 1}."
            )
        design.check_rank(known)
        for name in formula._numeric_variables(table):
            values = table[name].to_numpy(float)
            warn_of_suspect_values(values, name, lambda rows: first_few(table.index[rows]))

        columns = {"intercept": np.ones((len(table), 1))}
        labels = {}
        for label, term in design.terms.items():
            name = storable(f"beta.{label}")
            columns[name] = term.matrix - term.matrix[known].mean(axis=0)
            labels[name] = term.columns
        return cls(formula, table.assign(**{_LEFT: 0}), columns, labels)

    @property
    def matrix(self) -> np.ndarray:
        return np.hstack(list(self.columns.values()))

    @property
    def variables(self) -> list[str]:
        """The columns of the table that the terms read."""
        return self.formula.variables(self.table.columns)

    def changes(self, values: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """How each term's columns would change if every area had these values."""
        rows = np.arange(len(self.table))
        new, old = (
            columns_on(table, self.formula, self.table, rows)
            for table in (self.table.assign(**values), self.table)
        )
        edges = np.cumsum([len(labels) for labels in self.labels.values()])
        return dict(zip(self.labels, np.split(new - old, edges, axis=1), strict=False))
