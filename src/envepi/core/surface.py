"""An exposure-lag-response surface, as a fit remembers it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from envepi.common.messages import ExtrapolationWarning, warn
from envepi.core.observations import Observations, area_shares
from envepi.core.protocols import LogRisk
from envepi.data import Geography
from envepi.data.labels import key, quoted

# The least and the greatest exposure that counts: numbers, or one in each draw.
type Range = tuple[np.ndarray, np.ndarray]
# From some of a panel's rows, the rows at their lags, the exposures there and the range that
# counts, to log relative risks: rows × draws.
type RowRisk = Callable[[np.ndarray, np.ndarray, np.ndarray, Range], np.ndarray]


@dataclass(frozen=True, eq=False)
class Modifier:
    """A column that changes the surface: a property of the areas or, with ``by_row``, any other.

    ``variable`` is columns × shapes in the posterior; times ``shapes.T`` it gives each column's
    change to the flattened coefficients. A number has one column, for a unit above ``centre``. A
    factor has one for each of ``levels``, less the first if it is the areas'. ``values`` are the
    areas' own, None where unknown; or else the levels, or the rows' percentiles from 0 to 100.
    """

    variable: str
    shapes: np.ndarray
    levels: tuple[object, ...] | None
    values: tuple[object, ...]
    by_row: bool = False
    centre: float = 0.0

    @property
    def numbers(self) -> np.ndarray:
        """The known values of a modifier that is a number."""
        return np.array([value for value in self.values if value is not None], float)

    def codes(self, levels: Sequence[Any]) -> np.ndarray:
        """Levels × its columns."""
        if self.levels is None:
            return np.array(levels, float)[:, None] - self.centre
        coded = self.levels if self.by_row else self.levels[1:]
        return np.array([[level == other for other in coded] for level in levels], float)

    def checked(self, name: str, value: Any) -> Any:
        """One of its levels, or a number, with a warning if that is beyond those fitted."""
        if self.levels is not None:
            return level_of(name, self.levels, value)
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise ValueError(f"{name!r} is a number in this model: give one, not {value!r}.")
        self.warn_if_beyond(name, np.array([value], float))
        return float(value)

    def warn_if_beyond(self, name: str, x: np.ndarray) -> None:
        low = self.numbers.min()
        high = self.numbers.max()
        if (beyond := np.unique(x[(x < low) | (x > high)])).size:
            ends = " to ".join(dict.fromkeys(f"{value:g}" for value in beyond[[0, -1]]))
            warn(
                f"The {'fitted' if self.by_row else "areas'"} {name} runs from {low:g} to "
                f"{high:g}. The result at {ends} is extrapolated.",
                ExtrapolationWarning,
            )


def level_of(name: str, levels: Sequence[Any], value: Any) -> Any:
    """The level that a value names, however it is typed."""
    if pd.api.types.is_scalar(value):
        alike = [level for level in levels if key(level) == key(value)]
        if exact := [level for level in levels if level == value] or alike * (len(alike) == 1):
            return exact[0]
    raise ValueError(f"The levels of {name!r} are {quoted(list(levels))}, not {value!r}.")


@dataclass(frozen=True, eq=False, kw_only=True)
class Surface(ABC):
    """An `Effect` in a model, with the exposures that it was fitted on.

    ``seen`` marks the panel's rows whose exposure lies within the lags of a usable row with an
    outcome. ``limits`` are the least and greatest of those exposures, and ``reference``, the
    default, is their median. ``chosen`` holds the modifiers' values at which it is to be read.
    ``assumption`` is what its risks take for granted beyond the model.
    """

    seen: np.ndarray
    limits: tuple[float, float]
    reference: float
    modifiers: Mapping[str, Modifier] = field(default_factory=dict)
    chosen: Mapping[str, Any] = field(default_factory=dict)
    assumption: str = ""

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

    def on_own_rows(self, fit: Any, area: int | None, reference: np.ndarray) -> RowRisk | None:
        """The risk of the fit's own rows, if it knows more of them than `log_risk` is told."""
        return None

    @property
    def is_latent(self) -> bool:
        """Whether its own rows' exposures are known only at the draws that hold every variable."""
        return False

    def link(self, fit: Any) -> str:
        return str(fit._link)

    def given(self, values: Mapping[str, Any]) -> Self:
        """The surface at one value of each of some modifiers."""
        if not isinstance(values, Mapping):
            raise TypeError(f"given must be a mapping such as {{'age': '85+'}}, not {values!r}.")
        if unknown := [name for name in values if name not in self.modifiers]:
            advice = "Build it with CrossBasis(by=...) or modifiers=."
            raise ValueError(
                f"The surface has no modifier {quoted(unknown)}. "
                + (f"It has {quoted(list(self.modifiers))}." if self.modifiers else advice)
            )
        checked = {name: self.modifiers[name].checked(name, x) for name, x in values.items()}
        return replace(self, chosen={**self.chosen, **checked})

    @property
    def varies_with(self) -> str | None:
        """The column that changes it from row to row, while no value of that is chosen."""
        free = [name for name, m in self.modifiers.items() if m.by_row and name not in self.chosen]
        return free[0] if free else None

    @property
    def groups(self) -> pd.Index | None:
        """The levels that have a curve each, while none is chosen."""
        name = self.varies_with
        levels = None if name is None else self.modifiers[name].levels
        return None if levels is None else pd.Index(levels, name=name)

    def _require_level(self) -> None:
        if (groups := self.groups) is not None:
            raise ValueError(
                f"{self.name} has a curve for each level of {groups.name}, and this needs a single "
                f"one. Choose it with given={{{groups.name!r}: {groups.tolist()[0]!r}}}."
            )

    @property
    def pooled_by_default(self) -> bool:
        """Whether it gives one curve unless areas are asked for."""
        return not self.by_area or any(not self.modifiers[name].by_row for name in self.chosen)

    def observations(self, fit: Any) -> Observations:
        """The rows and events on which its burden is counted."""
        data: Observations = fit.observations
        return data

    @property
    def has_rows(self) -> bool:
        """Whether it has any `observations`."""
        return True

    def areas(self, fit: Any) -> pd.Index:
        return self.observations(fit).panel.areas

    def geography(self, fit: Any) -> Geography | None:
        return self.observations(fit).panel.geography

    def shares(self, fit: Any) -> np.ndarray:
        """Each area's weight in the pooled curve."""
        return area_shares(self.observations(fit))

    def area_exposures(self, fit: Any) -> list[tuple[np.ndarray, bool]]:
        """Each area's fitted exposures and True; or, if it has none, any others and False."""
        panel = self.observations(fit).panel
        values = panel.numeric(self.exposure)
        found = []
        for rows in map(panel._rows_of, range(len(panel.areas))):
            fitted = bool(self.seen[rows].any())
            wanted = self.seen[rows] if fitted else ~np.isnan(values[rows])
            found.append((values[rows][wanted], fitted))
        return found

    @property
    def by_lag(self) -> bool:
        """Whether its effect can be split among its lags."""
        return True

    @property
    def contrast(self) -> Mapping[str, float]:
        """If it knows of only one exposure against one reference, those as keywords of a risk."""
        return {}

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
