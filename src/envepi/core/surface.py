"""What a fit remembers of a cross-basis, so that effects need nothing else."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from envepi.bases import Basis, CrossBasis


@dataclass(frozen=True, eq=False)
class Modifier:
    """A property of the areas that changes their surface.

    ``variable`` is columns × shapes in the posterior; times ``shapes.T`` it gives each column's
    change to the flattened coefficients. A number has one column, for a unit of it. A factor has
    one for each of ``levels`` after the first. ``values`` are the areas' own, None where unknown.
    """

    variable: str
    shapes: np.ndarray
    levels: tuple[object, ...] | None
    values: tuple[object, ...]


@dataclass(frozen=True, eq=False)
class Surface:
    """An exposure-lag-response surface in a model.

    ``crossbasis`` has knots frozen on all areas together. ``variable`` names its coefficients in
    the posterior, whose last two dimensions are the exposure and lag columns. ``seen`` marks the
    panel's rows whose exposure lies within the lags of a usable row with an outcome; ``limits``
    are the least and greatest of those exposures, and ``reference``, the default, their median.

    Where the surface varies, ``area_variable`` names each area's whole coefficients and
    ``variable`` their weighted mean. ``area_bases`` are the areas' exposure bases, if they have
    their own knots; the mean is then read on the mean of those, and not with ``crossbasis``.
    """

    crossbasis: CrossBasis
    variable: str
    seen: np.ndarray
    limits: tuple[float, float]
    reference: float
    area_variable: str | None = None
    area_bases: tuple[Basis, ...] | None = None
    modifiers: Mapping[str, Modifier] = field(default_factory=dict)
