"""A regression's columns, where it was fitted and at other places and times."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from envepi.bases import Formula
from envepi.common.memory import require_memory
from envepi.components.coefficients import coefficients
from envepi.components.convolution.declared import Block
from envepi.components.declarations import precision
from envepi.components.lagged_terms import LaggedColumns, with_lagged_terms
from envepi.components.model_rows import observations
from envepi.components.new_rows import columns_on, warn_if_outside
from envepi.components.shared_covariates import shared_covariates
from envepi.core.designs import RowDesign
from envepi.core.hyperparameters import Weight
from envepi.core.observations import Observations
from envepi.core.spec import dimension, spec_of, storable
from envepi.data import Panel
from envepi.priors import Prior
from envepi.priors.table import Entry, Priors

# The default prior expects a standard deviation of a term to do this much more or less, by place.
_TYPICAL = 0.05


@dataclass(frozen=True, eq=False)
class Terms:
    """The right side of a formula, with its ``lagged`` columns, and those of its terms, by label,
    whose coefficients are ``varying`` between places.
    """

    text: str
    lagged: LaggedColumns
    varying: tuple[str, ...] = ()

    @classmethod
    def read(
        cls, panel: Panel, column: str, texts: Mapping[str, str], modelled: Collection[str]
    ) -> tuple[Panel, "Terms"]:
        """From the arguments, by name, for the shared terms and the varying ones. The panel gains
        the lagged columns.
        """
        rewritten = []
        lagged: LaggedColumns = {}
        for keyword, text in texts.items():
            panel, text, own = with_lagged_terms(panel, text, keyword, modelled)
            rewritten.append(text)
            lagged |= own
        shared, by_place = rewritten
        products = Formula(f"`{column}` ~ {by_place}")._read(panel.variables.columns)[1]
        text = f"{shared} + {by_place}" if products else shared
        return panel, cls(text, lagged, tuple(":".join(product) for product in products))

    def rows(self, panel: Panel, column: str, **options: Any) -> Observations:
        return observations(panel, f"`{column}` ~ {self.text}", **options)


@dataclass(frozen=True, eq=False)
class Mean:
    """The blocks of a formula's coefficients. Without an intercept it has no ``centres``.

    With ``varying`` columns, given by their positions, the last block is each place's departures
    from their coefficients. Those are normal, with the standard deviations ``sigma``.
    """

    data: Observations
    terms: Terms
    blocks: tuple[Block, ...]
    centres: np.ndarray | None
    varying: np.ndarray
    sigma: tuple[Weight, ...] = ()

    @classmethod
    def declare(
        cls, data: Observations, terms: Terms, owner: str, priors: Priors
    ) -> tuple["Mean", Any]:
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

        columns = [(key, name) for key, term in design.terms.items() for name in term.columns]
        wanted = [set(label.split(":")) for label in terms.varying]
        varying = [k for k, (key, _) in enumerate(columns) if set(key.split(":")) in wanted]
        positions = np.array(varying, int) + design.intercept
        mean = cls(data, terms, blocks, centres if design.intercept else None, positions)
        if not varying:
            return mean, tensor
        labels = [columns[k][1] for k in varying]
        sigma, departures = mean._declare_departures(f"{owner}.by_place", labels, priors)
        blocks += (Block.named(f"{owner}.by_place"),)
        return replace(mean, blocks=blocks, sigma=sigma), tensor + departures

    def _declare_departures(
        self, name: str, labels: list[str], priors: Priors
    ) -> tuple[tuple[Weight, ...], Any]:
        data = self.data
        matrix = self._by_place()
        spreads = np.hstack(self._shared_columns())[:, self.varying].std(axis=0)
        taus = [
            precision(
                priors,
                (storable(f"{name}.{label}.tau"), storable(f"{name}.{label}.sigma")),
                f"the places' departures from the coefficient of {label}",
                typical=_TYPICAL * data._family.unit / spread,
            )
            for label, spread in zip(labels, spreads, strict=True)
        ]
        masks = np.tile(np.eye(len(labels)), matrix.shape[1] // len(labels))
        entry = Entry(name, Prior("Flat"), "", "default", ())
        tensor = coefficients(
            data,
            entry,
            (
                dimension(f"{name}.place", data.panel.areas[self.places]),
                dimension(f"{name}.column", labels),
            ),
            RowDesign.of(matrix),
            standardised=lambda: np.eye(matrix.shape[1]),
            penalties=[(np.diag(mask), tau) for mask, tau in zip(masks, taus, strict=True)],
        )
        return tuple(tau**-0.5 for tau in taus), tensor

    def _by_place(self) -> np.ndarray:
        """The varying columns, once for each place, and zero on other places' rows."""
        data = self.data
        place = np.searchsorted(self.places, data.area_index)
        count = len(self.places)
        what = f"Coefficients by place, on {len(place):,} rows"
        require_memory(32 * len(place) * count * len(self.varying), what, "Let fewer terms vary.")
        own = np.hstack(self._shared_columns())[:, self.varying]
        return (np.eye(count)[place][:, :, None] * own[:, None, :]).reshape(len(own), -1)

    @cached_property
    def variables(self) -> list[str]:
        return self.data.formula.variables(self.data.panel.variables.columns)

    @cached_property
    def places(self) -> np.ndarray:
        """The positions of the sites or areas that have rows."""
        return np.unique(self.data.area_index)

    @cached_property
    def columns(self) -> list[np.ndarray]:
        """Each block's columns on the rows of ``data``."""
        return self._shared_columns() + ([self._by_place()] if self.sigma else [])

    def coefficients(
        self, values: Mapping[str, np.ndarray], places: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draws × places × the columns of `at`. A place without rows, such as -1, gets new ones."""
        draws = len(next(iter(values.values())))
        shared = [block.of(values) for block in self.blocks[: len(self.blocks) - bool(self.sigma)]]
        whole = np.hstack([np.empty((draws, 0)), *shared])[:, None]
        if not self.sigma:
            return whole

        known = self.blocks[-1].of(values).reshape(draws, len(self.places), -1)
        scales = np.column_stack([weight.value(values) * np.ones(draws) for weight in self.sigma])
        departures = scales[:, None] * rng.standard_normal((draws, len(places), len(self.sigma)))
        own = np.isin(places, self.places)
        departures[:, own] = known[:, np.searchsorted(self.places, places[own])]
        whole = whole.repeat(len(places), axis=1)
        whole[:, :, self.varying] += departures
        return whole

    def _shared_columns(self) -> list[np.ndarray]:
        design = self.data.formula.design(self.data.panel.variables, self.data.rows)
        columns = [term.matrix for term in design.terms.values()]
        if self.centres is None:
            return columns
        return [np.ones((len(self.data.rows), 1)), *(c - c.mean(axis=0) for c in columns)]

    def at(self, new: pd.DataFrame) -> np.ndarray:
        """The shared columns on the rows of another table, with NaN where it lacks a variable."""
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
