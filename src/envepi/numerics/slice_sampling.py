"""Slice sampling by shrinking an interval (Neal 2003, Annals of Statistics 31, section 4)."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

# From a point to its log density, and whatever else was found on the way.
type LogDensity = Callable[[np.ndarray], tuple[float, Any]]

# After so many refusals, nothing is left of the interval but rounding error.
_MOST_PROPOSALS = 100


def slice_step(
    log_density: Callable[[float], float], x: float, width: float, rng: np.random.Generator
) -> float:
    """Update one number by slice sampling (Neal 2003).

    An interval is placed around the number at random, and shrinks until a point drawn from it
    lies in the slice. The step is reversible, and exact for any width.

    Parameters
    ----------
    log_density
        The log of the number's conditional density, up to a constant. Outside the support it may
        be minus infinity or NaN.
    x
        The current value, at which the density is positive.
    width
        The length of the interval, which is never widened. About eight standard deviations is
        best. Too wide costs a few more evaluations, while too narrow makes the chain slow.
    rng
        The chain's NumPy generator.

    Returns
    -------
    float
        The new value.
    """
    if not 0 < width < np.inf:
        raise ValueError(f"width must be a positive number, not {width}.")
    level = log_density(x) - rng.standard_exponential()
    low = x - width * rng.random()
    high = low + width

    for _ in range(_MOST_PROPOSALS):
        proposal = rng.uniform(low, high)
        if log_density(proposal) > level:
            return proposal
        if proposal < x:
            low = proposal
        else:
            high = proposal
    return x


def guarded(log_density: LogDensity, point: np.ndarray) -> tuple[float, Any]:
    """A log density and what came with it. Where it cannot be computed it is minus infinity."""
    with suppress(np.linalg.LinAlgError):
        value, rest = log_density(point)
        if np.isfinite(value):
            return value, rest
    return -np.inf, None


class PrincipalSlices:
    """Slice sampling of a vector, along the principal axes of its draws in warm-up."""

    def __init__(self, size: int) -> None:
        self._axes = 4 * np.eye(size)
        self._history: list[np.ndarray] = []

    def sweep(
        self,
        log_density: LogDensity,
        point: np.ndarray,
        current: tuple[float, Any],
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, tuple[float, Any]]:
        """Step along each axis. The order is random, which makes the sweep reversible.

        ``current`` is what ``log_density`` gives at the point. Both are returned anew.
        """
        for axis in self._axes[rng.permutation(len(point))]:
            point, current = _step_along(axis, log_density, point, current, rng)
        return point, current

    def adapt(self, point: np.ndarray) -> None:
        """Note a draw of the warm-up, and now and then take the axes from its later part."""
        self._history.append(point)
        count = len(self._history)
        if len(point) and count >= 50 and count % 25 == 0:
            recent = np.array(self._history[count // 4 :])
            variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(recent.T)))
            self._axes = (8 * np.sqrt(variances.clip(1e-10)) * directions).T


def _step_along(
    axis: np.ndarray,
    log_density: LogDensity,
    point: np.ndarray,
    current: tuple[float, Any],
    rng: np.random.Generator,
) -> tuple[np.ndarray, tuple[float, Any]]:
    evaluated = {0.0: current}

    def on_line(distance: float) -> float:
        if distance not in evaluated:
            evaluated[distance] = guarded(log_density, point + distance * axis)
        return evaluated[distance][0]

    distance = slice_step(on_line, 0.0, 1.0, rng)
    return point + distance * axis, evaluated[distance]
