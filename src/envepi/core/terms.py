"""The one statement of a latent Gaussian term: its design and its prior precision.

The PyMC graph (``_graph``) and the engines in ``envepi.inference`` both read these.
"""

from dataclasses import dataclass

import numpy as np

from envepi.core.designs import Design
from envepi.core.hyperparameters import Weight
from envepi.core.precisions import Precision


@dataclass(frozen=True, eq=False)
class CommonTerm:
    """Coefficients shared by all areas: ``x ~ N(mean, (Σ_j weights[j] matrices[j])⁻¹)``.

    With no matrices the prior is flat.
    """

    name: str
    dims: tuple[str, ...]
    design: Design
    matrices: tuple[np.ndarray, ...]
    weights: tuple[Weight, ...]
    mean: np.ndarray
    start: np.ndarray
    penalised: bool

    @property
    def width(self) -> int:
        return self.design.shape[1]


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
class AreaTerm:
    """Coefficients for each area, areas × columns; with no design, one intercept each.

    Columns are independent, with mean zero and precision ``Σ_j weights[j] structure.matrices[j]``;
    a weight may differ between columns. ``of_surface`` marks a term that reported risks rest on.
    With ``wishart``, independent areas have correlated columns, and the one weight is 1.
    """

    name: str
    dims: tuple[str, ...]
    design: Design | None
    structure: Precision
    weights: tuple[Weight, ...]
    of_surface: bool = False
    wishart: Wishart | None = None

    @property
    def width(self) -> int:
        return 1 if self.design is None else self.design.shape[1]


type Term = CommonTerm | AreaTerm


# The weight of a flat prior on the shapes that no penalty reaches.
UNREACHED = Weight(1e-5)
