"""A monotone map for each hyperparameter, from a standard normal to about its posterior.

A scale that may be near zero has a long tail on one side of its logarithm and a wall on the other,
and no one step size suits both.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from envepi.numerics.jit import compiled

# The normal deviates at which quantiles are matched.
_SPACING = 0.5
_DEVIATES = np.arange(-3.5, 3.51, _SPACING)
# A uniform cubic B-spline's weights on four points, by power; and with its two derivatives.
_CUBIC = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_CUBICS = np.array(
    [
        np.pad(np.polynomial.polynomial.polyder(_CUBIC, k, 1 / _SPACING), ((0, k), (0, 0)))
        for k in range(3)
    ]
)
# How far from the centre the density is looked at, and the fall in nats that ends a look.
_OFFSETS = np.concatenate(
    [0.02 * 2.0 ** np.arange(5), [0.6, 1, 1.5, 2.2, 3, 4, 5.5, 7, 10, 14, 20]]
)
_FALL = 14.0


@dataclass(frozen=True, eq=False)
class QuantileMap:
    """A spline through ``quantiles`` (elements × deviates), and straight lines beyond them."""

    quantiles: np.ndarray

    @property
    def centre(self) -> np.ndarray:
        return self.quantiles[:, len(_DEVIATES) // 2]

    @property
    def width(self) -> np.ndarray:
        """About a standard deviation."""
        below, above = self.quantiles[:, np.abs(_DEVIATES) == 1].T
        return (above - below) / 2

    def __call__(self, v: np.ndarray) -> np.ndarray:
        """The values, and their first and second derivatives."""
        return _spline(self.quantiles, (v - _DEVIATES[0]) / _SPACING, _CUBICS)


@compiled
def _spline(points: np.ndarray, places: np.ndarray, cubics: np.ndarray) -> np.ndarray:
    found = np.zeros((3, len(places)))
    last = points.shape[1] - 2
    for k, place in enumerate(places):
        whole = int(np.floor(place)) if abs(place) < 1e6 else 0
        for j in range(4):
            near = min(max(whole + j - 1, 0), last)
            low = points[k, near]
            high = points[k, near + 1]
            share = place - whole
            point = low + (whole + j - 1 - near) * (high - low)
            for order in range(3):
                for power in range(4):
                    found[order, k] += point * cubics[order, power, j] * share**power
    return found


def quantiles_along(slope: Callable[[np.ndarray], np.ndarray], centre: np.ndarray) -> np.ndarray:
    """Quantiles of independent elements, from their log density's gradient (NaN out of range)."""
    found = {0.0: slope(centre)}
    for sign in (-1, 1):
        previous = 0.0
        height = np.zeros(len(centre))
        top = np.zeros(len(centre))
        place = centre.copy()
        done = np.zeros(len(centre), dtype=bool)
        for offset in sign * _OFFSETS:
            # An element whose density has fallen away waits, so as not to upset the others.
            place = np.where(done, place, centre + offset)
            here = np.where(done, found[previous], slope(place))
            found[offset] = np.where(np.isnan(here), -sign * 100 / abs(offset - previous), here)
            height += (offset - previous) * (found[offset] + found[previous]) / 2
            previous = offset
            top = np.maximum(top, height)
            if (done := height < top - _FALL).all():
                break
    offsets = np.array(sorted(found))
    fine = np.interp(
        np.linspace(0, len(offsets) - 1, 100 * len(offsets)), range(len(offsets)), offsets
    )
    heights = PchipInterpolator(offsets, [found[k] for k in offsets]).antiderivative()(fine)
    density = np.exp(heights - heights.max(axis=0))
    mass = np.cumsum(np.diff(fine)[:, None] * (density[1:] + density[:-1] + 1e-12), axis=0)
    shares = special.ndtr(_DEVIATES)
    return centre[:, None] + [np.interp(shares * m[-1], [0, *m], fine) for m in mass.T]
