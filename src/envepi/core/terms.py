"""The one statement of a latent Gaussian term: its index, its design and its prior precision.

The PyMC graph (``components.variables``) and the engines both read it.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from envepi.core.designs import Design, RowDesign
from envepi.core.hyperparameters import Weight
from envepi.core.precisions import Precision

# What takes a row to its level: nothing, its area, its time, or both.
type Index = tuple[str, ...]
SHARED: Index = ()
AREA: Index = ("area",)
TIME: Index = ("time",)
AREA_AND_TIME: Index = ("area", "time")

# The weight of a flat prior on the shapes that no penalty reaches.
UNREACHED = Weight(1e-5)


@dataclass(frozen=True, eq=False)
class Wishart:
    """An inverse-Wishart prior with the scale ``diag(spreads²)``, by Bartlett's decomposition.

    The covariance's inverse is ``B Bᵀ / (spreads spreadsᵀ)`` for a lower triangle ``B``. ``names``
    are the variables that hold the squares of its diagonal, and its entries below that.
    """

    df: float
    spreads: np.ndarray
    names: tuple[str, str]

    def variables(self, product: np.ndarray) -> dict[str, np.ndarray]:
        """The variables' values at which ``B Bᵀ`` is ``product``."""
        lower = np.linalg.cholesky(product)
        values = lower.diagonal() ** 2, lower[np.tril_indices_from(lower, -1)]
        return dict(zip(self.names, values, strict=True))


@dataclass(frozen=True, eq=False)
class GaussianTerm:
    """Coefficients for each level of an ``index``, which add ``design @ coefficients`` to a row.

    With no design, each level has one intercept. The prior's precision is
    ``Σ_j weights[j] structure.matrices[j]``, within the structure's constraints.

    - A ``SHARED`` term has one level. Its structure is over its columns, and flat if it has no
      matrices. Only such a term has a ``mean`` and a ``start`` other than zero.
    - Otherwise the structure is over the levels, and columns are independent. A weight may differ
      between columns. With ``wishart``, levels are independent and columns are correlated.
    - An ``AREA_AND_TIME`` term's structure is over areas, and its precision is the Kronecker
      product of that with ``in_time``. Where areas are independent, each may have its own weight.

    ``of_surface`` marks a term that reported risks rest on.
    """

    name: str
    dims: tuple[str, ...]
    index: Index
    structure: Precision
    weights: tuple[Weight, ...]
    design: Design | None = None
    in_time: Precision | None = None
    mean: np.ndarray = field(default_factory=partial(np.zeros, 1))
    start: np.ndarray = field(default_factory=partial(np.zeros, 1))
    penalised: bool = False
    of_surface: bool = False
    wishart: Wishart | None = None

    @property
    def width(self) -> int:
        """The number of coefficients at each level."""
        return 1 if self.design is None else self.design.shape[1]

    @property
    def matrices(self) -> tuple[Any, ...]:
        """The structure's matrices. A shared term's are small, and come dense."""
        return self.structure.matrices if self.index else self.structure.dense

    def design_over(self, rows: int) -> Design:
        """The design, or else a column of ones."""
        return self.design or RowDesign.ones(rows)
