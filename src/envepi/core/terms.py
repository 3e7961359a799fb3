"""The one statement of a latent Gaussian term: its index, its design and its prior precision.

The PyMC graph (``components.variables``) and the engines both read it.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from envepi.core.designs import Design, RowDesign
from envepi.core.hyperparameters import Weight
from envepi.core.precisions import Precision


@dataclass(frozen=True, eq=False)
class Grouping:
    """The levels of a column: their dimension in the model, and each row's place among them."""

    dim: str
    codes: np.ndarray

    def __str__(self) -> str:
        return self.dim


# What takes a row to its level: nothing, its area, its time, its group, or several of those.
type Axis = str | Grouping
type Index = tuple[Axis, ...]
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

    def variables(self, square: np.ndarray) -> dict[str, np.ndarray]:
        """The variables' values at which ``B Bᵀ`` is ``square``."""
        lower = np.linalg.cholesky(square)
        values = lower.diagonal() ** 2, lower[np.tril_indices_from(lower, -1)]
        return dict(zip(self.names, values, strict=True))


@dataclass(frozen=True, eq=False)
class AxisPrior:
    """The precision along one axis of a term: ``Σ_j weights[j] structure.matrices[j]``."""

    structure: Precision
    weights: tuple[Weight, ...] = (Weight(),)


@dataclass(frozen=True, eq=False)
class GaussianTerm:
    """Coefficients for each level of an ``index``, which add ``design @ coefficients`` to a row.

    With no design, each level has one intercept. The prior's precision is
    ``Σ_j weights[j] structure.matrices[j]``, within the structure's constraints.

    - A ``SHARED`` term has one level. Its structure is over its columns, and flat if it has no
      matrices. Only such a term has a ``mean`` and a ``start`` other than zero.
    - Otherwise the structure is over the levels, and columns are independent. A weight may differ
      between columns. With ``wishart``, levels are independent and columns are correlated.
    - With several axes, the structure is over the first, and the precision is the Kronecker product
      of that with ``factors``, one for each further axis. Such a term has one column. Where the
      first axis's levels are independent, each may have its own weight.

    ``of_surface`` marks a term that reported risks rest on.
    """

    name: str
    dims: tuple[str, ...]
    index: Index
    structure: Precision
    weights: tuple[Weight, ...]
    design: Design | None = None
    factors: tuple[AxisPrior, ...] = ()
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
    def axes(self) -> tuple[AxisPrior, ...]:
        """The prior along each axis of the index."""
        return AxisPrior(self.structure, self.weights), *self.factors

    @property
    def levels(self) -> tuple[int, ...]:
        """The number of levels along each axis of the index."""
        return tuple(axis.structure.size for axis in self.axes) if self.index else ()

    @property
    def kronecker_weights(self) -> tuple[Weight, ...]:
        """The weight of each Kronecker product of the axes' matrices, the last axis fastest."""
        choices = product(*(axis.weights for axis in self.axes))
        return tuple(math.prod(choice[1:], start=choice[0]) for choice in choices)

    @property
    def matrices(self) -> tuple[Any, ...]:
        """The structure's matrices. A shared term's are small, and come dense."""
        return self.structure.matrices if self.index else self.structure.dense

    def design_over(self, rows: int) -> Design:
        """The design, or else a column of ones."""
        return self.design or RowDesign.ones(rows)
