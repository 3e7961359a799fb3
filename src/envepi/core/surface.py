"""An exposure-lag-response surface, as a fit remembers it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from envepi.core.protocols import LogRisk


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


@dataclass(frozen=True, eq=False, kw_only=True)
class Surface(ABC):
    """An `Effect` in a model, with the exposures that it was fitted on.

    ``seen`` marks the panel's rows whose exposure lies within the lags of a usable row with an
    outcome. ``limits`` are the least and greatest of those exposures, and ``reference``, the
    default, is their median.
    """

    seen: np.ndarray
    limits: tuple[float, float]
    reference: float
    modifiers: Mapping[str, Modifier] = field(default_factory=dict)

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    @abstractmethod
    def exposure(self) -> str: ...

    @property
    @abstractmethod
    def lags(self) -> np.ndarray: ...

    @property
    @abstractmethod
    def by_area(self) -> bool: ...

    @abstractmethod
    def log_risk(self, fit: Any, area: int | None) -> LogRisk: ...

    @property
    def levels(self) -> tuple[float, ...] | None:
        """The only exposures at which it has a value, if it has none between them."""
        return None

    @property
    def own_knots(self) -> bool:
        """Whether each area's curve is stretched to its own exposures."""
        return False

    @property
    def can_turn(self) -> bool:
        """Whether its shape leaves room for a minimum."""
        return True

    @property
    def beyond_limits(self) -> str:
        """A further caution on extrapolating it."""
        return ""


def fitted_exposures(values: np.ndarray, seen: np.ndarray) -> dict[str, Any]:
    """The fields of a `Surface` that come from the panel's exposures."""
    fitted = values[seen]
    limits = float(fitted.min()), float(fitted.max())
    return {"seen": seen, "limits": limits, "reference": float(np.median(fitted))}
