"""The one statement of a latent Gaussian term: its design and its prior precision.

The PyMC graph (``_graph``) and the engines in ``envepi.inference`` both read these.
"""

from dataclasses import dataclass

import numpy as np

from envepi.components._designs import Design
from envepi.components._structures import AreaStructure
from envepi.components._weights import Weight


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
class AreaTerm:
    """Coefficients for each area, areas × columns; with no design, one intercept each.

    Columns are independent, with mean zero and precision ``Σ_j weights[j] structure.matrices[j]``;
    a weight may differ between columns. ``of_surface`` marks a term that reported risks rest on.
    """

    name: str
    dims: tuple[str, ...]
    design: Design | None
    structure: AreaStructure
    weights: tuple[Weight, ...]
    of_surface: bool = False

    @property
    def width(self) -> int:
        return 1 if self.design is None else self.design.shape[1]


type Term = CommonTerm | AreaTerm
