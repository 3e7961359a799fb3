"""The equations of a vector autoregression, whether its series are latent or observed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from envepi.components import ssvs
from envepi.components.declarations import positive
from envepi.components.ssvs import Selection
from envepi.core.spec import dimension
from envepi.priors import Prior
from envepi.priors.table import Priors

# Explosive draws from the prior stop here, short of overflow.
_VAST = 1e100


@dataclass(frozen=True, eq=False)
class Equations:
    """``lead`` marks the steps that start a season, and ``span`` holds the lags of ``inputs``."""

    name: str
    size: int
    lead: np.ndarray
    inputs: Any
    lags: int
    span: range
    diagonal: bool

    def __post_init__(self) -> None:
        own = self.lags * (1 if self.diagonal else self.size)
        check_length(self.name, len(self.rows), own + len(self.span) * self.width)

    @cached_property
    def rows(self) -> np.ndarray:
        """The steps that have a past."""
        return np.flatnonzero(~self.lead)

    @cached_property
    def width(self) -> int:
        """The number of inputs."""
        if self.inputs is None:
            return 0
        count = len(self.lead)
        shape = tuple(pt.as_tensor(self.inputs).shape.eval(mode="FAST_COMPILE"))
        if len(shape) != 2 or shape[0] != count:
            raise ValueError(f"inputs must be {count:,} times × any number, not of shape {shape}.")
        return int(shape[1])

    def numbered(self, part: str, count: int | None = None) -> str:
        """A dimension that counts from 1, by default over the series."""
        return dimension(f"{self.name}.{part}", range(1, (count or self.size) + 1))

    def pilot_inputs(self, values: Any) -> np.ndarray:
        """Rough values of the inputs, checked."""
        if not self.width:
            return np.empty((len(self.lead), 0))
        return matrix("The pilot's inputs", values, len(self.lead), self.width)

    def regressors(self, series: np.ndarray, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The past of some series and of some inputs, each rows × lags × columns."""
        past = lagged(series, range(1, self.lags + 1), self.lead)
        return past, lagged(inputs, self.span, self.lead)

    def initial(self, priors: Priors, default: float, unit: str = "") -> float:
        """Settle the standard deviation of the steps that have no past."""
        meaning = f"standard deviation of the steps that start a season{unit}"
        setting = positive(priors, f"{self.name}.initial", meaning, default).setting
        if isinstance(setting, Prior):
            raise ValueError(f"{self.name}.initial must be a number, not a prior.")
        return setting

    def coefficients(
        self, errors: Sequence[Any], selection: str, priors: Priors
    ) -> tuple[Selection | None, Selection | None]:
        """Declare those of the series' past and of the inputs, given their standard errors."""
        moved = self.numbered("factor")
        own = driven = None
        if self.lags:
            axes: tuple[str, ...] = self.numbered("ar.lag", self.lags), moved
            axes += () if self.diagonal else (self.numbered("source"),)
            own = ssvs.declare(f"{self.name}.ar", axes, errors[0], selection, priors)
        if self.width:
            lag = dimension(f"{self.name}.input.lag", self.span)
            axes = lag, moved, self.numbered("input.source", self.width)
            driven = ssvs.declare(f"{self.name}.input", axes, errors[1], selection, priors)
        return own, driven

    def matrices(self) -> Any:
        """The declared coefficients of the series' past, lags × size × size."""
        if not self.lags:
            return pt.zeros((1, self.size, self.size))
        own = pm.modelcontext(None)[f"{self.name}.ar"]
        return own[:, :, None] * np.eye(self.size) if self.diagonal else own

    def drive(self, centre: np.ndarray | None = None) -> Any:
        """What the inputs, less any ``centre``, add at each of the rows."""
        if not self.width:
            return pt.zeros((len(self.rows), self.size))
        inputs = pt.as_tensor(self.inputs if centre is None else self.inputs - centre)
        return _weighed(inputs, self.rows, self.span, pm.modelcontext(None)[f"{self.name}.input"])

    def shocks(self, series: Any, matrices: Any, drive: Any) -> Any:
        """The innovations at each of the rows."""
        shocks = series[self.rows] - drive
        if self.lags:
            shocks -= _weighed(series, self.rows, range(1, self.lags + 1), matrices)
        return shocks

    def propagate(self, series: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """Add, step by step and in place, what the series' past carries forward."""
        for t in self.rows if self.lags else ():
            past = series[..., t - np.arange(1, self.lags + 1), :]
            series[..., t, :] += np.einsum("...lij,...lj->...i", matrices, past).clip(-_VAST, _VAST)
        return series


def matrix(name: str, values: Any, rows: int, columns: int | None = None) -> np.ndarray:
    array = np.asarray(values, float)
    if array.ndim != 2 or len(array) != rows or columns not in (None, array.shape[1]):
        raise ValueError(
            f"{name} must be {rows:,} times × {columns or 'any number of'} series, not of shape "
            f"{array.shape}."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has missing or infinite values. Fill them in, or cut the season.")
    return array


def lagged(values: np.ndarray, lags: range, lead: np.ndarray) -> np.ndarray:
    """The steps that do not start a season × lags × series."""
    return values[np.flatnonzero(~lead)[:, None] - np.array(lags, dtype=np.intp)]


def check_length(name: str, steps: int, regressors: int) -> None:
    """Refuse series too short for a pilot fit of their equations."""
    if steps < regressors + 5:
        raise ValueError(
            f"Each equation of {name} has {regressors} coefficients, but there are only {steps} "
            "time steps to learn them from. Use fewer factors or lags."
        )


def _weighed(series: Any, rows: np.ndarray, lags: range, coefficients: Any) -> Any:
    past = series[rows[:, None] - np.array(lags)].reshape((len(rows), -1))
    return past @ coefficients.transpose(0, 2, 1).reshape((past.shape[1], -1))
