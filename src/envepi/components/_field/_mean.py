"""A regression's columns, where it was fitted and at other places and times."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from envepi._messages import ExtrapolationWarning, first_few, warn
from envepi.bases._functions import learning_from
from envepi.components._covariates import shared_covariates
from envepi.components._description import description, storable
from envepi.components._field._declared import Block
from envepi.components._monitored import require_terms
from envepi.components._observations import Observations, observations
from envepi.data import Panel
from envepi.priors._ledger import Priors


def observed(panel: Panel, column: str, terms: str, keyword: str, **options: Any) -> Observations:
    """The rows for a column regressed on the right side of a formula."""
    require_terms(terms, keyword)
    return observations(panel, f"`{column}` ~ {terms}", **options)


@dataclass(frozen=True, eq=False)
class Mean:
    """The blocks of a formula's coefficients, whose columns are centred if it has an intercept."""

    data: Observations
    blocks: tuple[Block, ...]

    @classmethod
    def declare(cls, data: Observations, owner: str, priors: Priors) -> tuple["Mean", Any]:
        """Add the coefficients to the current model; also return their value in each row."""
        design = data.formula.design(data.panel.variables, data.rows)
        design.check_rank(data.observed)
        # The model's own rows are those of its health outcome, and never the monitors'.
        rows = description().data
        tensor = shared_covariates(data, design, priors, f"{owner}.")
        description().data = rows
        names = ["intercept"] * design.intercept + [f"beta.{label}" for label in design.terms]
        return cls(data, tuple(Block.named(storable(f"{owner}.{n}")) for n in names)), tensor

    @cached_property
    def variables(self) -> list[str]:
        return self.data.formula.variables(self.data.panel.variables.columns)

    @cached_property
    def columns(self) -> list[np.ndarray]:
        """Each block's columns on the rows of ``data``."""
        return self._columns(self.data.panel.variables, self.data.rows)[0]

    def at(self, new: pd.DataFrame) -> np.ndarray:
        """All the columns on the rows of another table, with NaN where it lacks a variable."""
        own, rows, complete = self.data.panel.variables, self.data.rows, new.notna().all(axis=1)
        both = pd.concat([own[self.variables], new], ignore_index=True)
        for name in self.variables:
            if isinstance(own[name].dtype, pd.CategoricalDtype):
                levels = own[name].cat.categories.append(pd.Index(new[name].dropna().unique()))
                both[name] = pd.Categorical(both[name], levels.unique())
        columns, labels = self._columns(both, np.append(rows, len(own) + np.flatnonzero(complete)))
        fitted = self._columns(own, rows)[1]
        if changed := [term for term in labels if labels[term] != fitted[term]]:
            raise ValueError(
                f"The term {first_few(changed)} has a level there that no reading of "
                f"{self.data.formula.outcome!r} has, so its effect is unknown."
            )
        self._warn_if_outside(new[complete])
        table = np.full((len(new), sum(c.shape[1] for c in columns)), np.nan)
        table[complete] = np.hstack([table[complete, :0], *(c[len(rows) :] for c in columns)])
        return table

    def _warn_if_outside(self, new: pd.DataFrame) -> None:
        fitted = self.data.panel.variables[self.variables].iloc[self.data.rows]
        for name, values in fitted.select_dtypes("number").items():
            low, high, asked = values.min(), values.max(), new[name].to_numpy(float)
            if (outside := np.unique(asked[(asked < low) | (asked > high)])).size:
                warn(
                    f"The terms of {self.data.formula.outcome!r} were fitted on {name} from "
                    f"{low:g} to {high:g}. The result at {first_few(f'{x:g}' for x in outside)} "
                    "is extrapolated.",
                    ExtrapolationWarning,
                )

    def _columns(self, frame: pd.DataFrame, rows: np.ndarray) -> tuple[list[np.ndarray], dict]:
        with learning_from(len(self.data.panel)):
            design = self.data.formula.design(frame, rows)
        columns = [term.matrix for term in design.terms.values()]
        if design.intercept:
            centred = [c - c[: len(self.data.rows)].mean(axis=0) for c in columns]
            columns = [np.ones((len(rows), 1)), *centred]
        return columns, {label: term.columns for label, term in design.terms.items()}
