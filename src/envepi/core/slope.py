"""What a fit remembers of a linear effect that varies, so that effects need nothing else."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Piece:
    """A posterior variable, and how it adds to a slope.

    Without a design, the variable's dimensions are any of ``time`` and ``area``, and it adds as it
    is. With one, it has a last dimension of columns, and may have ``area`` before that: it is
    multiplied by ``design`` (times × areas × columns, where either of the first two may have length
    1) and summed over the columns. NaN in a design marks where the slope is unknown.
    """

    variable: str
    design: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Slope:
    """The change in the linear predictor for one unit of ``exposure``, at each time and area.

    It is the sum of ``pieces``. ``times`` and ``areas`` label it, as they do the variables'
    dimensions ``time`` and ``area``. A builder records it with ``ModelSpec.add_slope``.
    """

    exposure: str
    times: pd.Index
    areas: pd.Index
    pieces: tuple[Piece, ...]
