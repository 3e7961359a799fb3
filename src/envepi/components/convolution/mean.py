"""A regression's columns, where it was fitted and at other places and times."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from envepi.components.convolution.declared import Block
from envepi.components.model_rows import observations
from envepi.components.monitor_arguments import require_terms
from envepi.components.new_rows import columns_on, warn_if_outside
from envepi.components.shared_covariates import shared_covariates
from envepi.core.observations import Observations
from envepi.core.spec import spec_of, storable
from envepi.data import Panel
from envepi.priors.table import Priors


def observed(panel: Panel, column: str, terms: str, keyword: str, **options: Any) -> Observations:
    """The rows for a column regressed on the right side of a formula."""
    require_terms(terms, keyword)
    return observations(panel, f"`{column}` ~ {terms}", **options)


@dataclass(frozen=True, eq=False)
class Mean:
    """The blocks of a formula's coefficients. Without an intercept it has no ``centres``."""

    data: Observations
    blocks: tuple[Block, ...]
    centres: np.ndarray | None

    @classmethod
    def declare(cls, data: Observations, owner: str, priors: Priors) -> tuple["Mean", Any]:
        """Add the coefficients to the current model; also return their value in each row."""
        design = data.formula.design(data.panel.variables, data.rows)
        design.check_rank(data.observed)
        # The model's own rows are those of its health outcome, and never the monitors'.
        rows = spec_of().data
        tensor = shared_covariates(data, design, priors, f"{owner}.")
        spec_of().data = rows
        names = ["intercept"] * design.intercept + [f"beta.{label}" for label in design.terms]
        blocks = tuple(Block.named(storable(f"{owner}.{name}")) for name in names)
        centres = np.array([x for term in design.terms.values() for x in term.matrix.mean(axis=0)])
        return cls(data, blocks, centres if design.intercept else None), tensor

    @cached_property
    def variables(self) -> list[str]:
        return self.data.formula.variables(self.data.panel.variables.columns)

    @cached_property
    def columns(self) -> list[np.ndarray]:
        """Each block's columns on the rows of ``data``."""
        design = self.data.formula.design(self.data.panel.variables, self.data.rows)
        columns = [term.matrix for term in design.terms.values()]
        if self.centres is None:
            return columns
        return [np.ones((len(self.data.rows), 1)), *(c - c.mean(axis=0) for c in columns)]

    def at(self, new: pd.DataFrame) -> np.ndarray:
        """All the columns on the rows of another table, with NaN where it lacks a variable."""
        data = self.data
        own = self.data.panel.variables
        complete = new.notna().all(axis=1)
        columns = columns_on(new[complete], data.formula, own, data.rows)
        fitted = own[self.variables].iloc[data.rows]
        warn_if_outside(new[complete], fitted, repr(data.formula.outcome))
        if self.centres is not None:
            columns = np.column_stack([np.ones(len(columns)), columns - self.centres])
        table = np.full((len(new), columns.shape[1]), np.nan)
        table[complete] = columns
        return table
