"""Shared covariates with few distinct rows, such as those of time, which all areas repeat.

Their products with the other columns need only sums over the rows that share a row of their table,
so a spline of time costs each row the same whatever its degrees of freedom.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from envepi.common.distinct import distinct_rows, first_rows
from envepi.core.designs import RowDesign
from envepi.core.terms import GaussianTerm
from envepi.inference._latent_gaussian.joint import Joint

# Fewer columns than this, or fewer rows for each distinct one, are quicker as a dense design.
_FEWEST_COLUMNS = 16
_FEWEST_REPEATS = 8


@dataclass(frozen=True, eq=False)
class Tabled:
    """The ``design`` of some ``terms``, whose coefficients are at ``places``."""

    terms: tuple[GaussianTerm, ...]
    places: np.ndarray
    design: RowDesign

    @classmethod
    def of(cls, joint: Joint, most_rows: int) -> Self | None:
        """Those of a model's terms that gain by it, in a table of so many rows at most."""
        if joint.by_level or joint.family.joins_rows:
            return None
        most_rows = min(most_rows, len(joint.offset) // _FEWEST_REPEATS)
        designs: dict[GaussianTerm, RowDesign] = {}
        index = np.zeros(len(joint.offset), np.uint8)
        for term in sorted(joint.common, key=lambda term: -term.width):
            design = joint.designs[term]
            if isinstance(design, RowDesign) and len(design.table) <= most_rows:
                joined = distinct_rows([index, design.index])
                if joined.max() < most_rows:
                    designs[term] = design
                    index = joined
        if sum(term.width for term in designs) < _FEWEST_COLUMNS:
            return None

        firsts = first_rows(index)
        table = np.hstack([design.take(firsts).matrix() for design in designs.values()])
        places = [joint.coefficients(np.arange(joint.size), term) for term in designs]
        return cls(tuple(designs), np.concatenate(places), RowDesign(table, index.astype(np.int32)))

    def take(self, rows: slice) -> Self:
        return replace(self, design=self.design.take(rows))

    def sums(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each row of the table, the weighted sum of the rows of ``values`` that share it."""
        index = self.design.index
        shape = len(self.design.table), len(index)
        return sparse.csc_array((weights, index, np.arange(len(index) + 1)), shape) @ values

    def by_area(self, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """``valuesᵀ design`` on each run of rows between ``edges``: runs × values × columns."""
        table = self.design.table
        shape = len(edges) - 1, len(table)
        sums = (sparse.csr_array((v, self.design.index, edges), shape) @ table for v in values.T)
        return np.stack(list(sums), axis=1)
