"""Carrying what was learned at the monitors to other places."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import shapely
from scipy import linalg
from scipy.spatial.distance import cdist

from envepi.common.messages import ConvergenceWarning, warn
from envepi.components.spatial_fields import NUGGET, Points
from envepi.core.posterior import Posterior
from envepi.models.gst_sem_model._spread import UNSETTLED
from envepi.models.gst_sem_model.alignment import Aligned

# A pollutant's level at another place is learned from the spread between at least this many.
FEWEST_SITES = 4
# Draws whose log ranges round to the same multiple of this share one factorisation.
_RANGE_STEP = 0.04
# About this many points of a regular grid stand for an area.
_POINTS_IN_AREA = 30
# For `regressed`: ranges as multiples of the typical distance, and shares of spatial variance.
_RANGES = (0.1, 0.3, 1.0, 3.0)
_SHARES = (0.0, 0.3, 0.6, 0.85, 0.97)


def grid_in(shape: Any, count: int = _POINTS_IN_AREA) -> np.ndarray:
    """About ``count`` evenly spaced points in a polygon, and at least one."""
    step = np.sqrt(shape.area / count)
    (west, south, east, north) = shape.bounds
    step = max(step, np.sqrt((east - west) * (north - south) / (400 * count)))
    axes = np.arange(west + step / 2, east, step), np.arange(south + step / 2, north, step)
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    points = points[shapely.contains_xy(shape, *points.T)]
    return points if len(points) else shapely.get_coordinates(shape.representative_point())


def warn_if_unsettled(fit: Posterior) -> None:
    """Kriging rests on parameters that the verdict leaves out. Repeat the fit's note on them."""
    for note in fit.diagnostics.notes:
        if note.startswith(UNSETTLED):
            warn(note, ConvergenceWarning)


def _averaged(matrix: np.ndarray, sizes: Any) -> np.ndarray:
    """The means of consecutive groups of rows, if there are groups."""
    if sizes is None:
        return matrix
    return np.add.reduceat(matrix, np.cumsum(sizes) - sizes) / np.array(sizes)[:, None]


def loadings_at(
    draws: Aligned, points: np.ndarray, rng: np.random.Generator, sizes: Any = None
) -> np.ndarray:
    """The pollutants' loadings at new points, in the common frame: draws × factors × pollutants ×
    points. With ``sizes``, their means over consecutive groups of that many points.
    """
    spec = draws.system.pollutants.loadings
    values = draws.values
    field = spec.field
    h = values[spec.name]
    assert isinstance(field, Points)
    mean = spec.mean.value(values)
    unmixing = spec.unmixing(spec.regression.value(values))
    sigma = np.broadcast_to(spec.sigma.value(values), h.shape[:-1])
    parts = unmixing @ (h - mean[..., None])
    bins = np.broadcast_to(np.round(np.log(spec.dependences(values)) / _RANGE_STEP), sigma.shape)
    across = cdist(points, field.coordinates)
    among = cdist(points, points)
    averaged = partial(_averaged, sizes=sizes)

    new = rng.standard_normal((*sigma.shape, len(averaged(across))))
    for number in np.unique(bins):
        own = bins == number
        reach = np.exp(number * _RANGE_STEP)
        root = field.root(reach)
        white = linalg.solve_triangular(root, averaged(np.exp(-across / reach)).T, lower=True)
        left = averaged(averaged(np.exp(-among / reach)).T) - white.T @ white
        spread = np.linalg.cholesky(left + NUGGET * np.eye(len(left)))
        weights = linalg.solve_triangular(root, white, lower=True, trans="T")
        new[own] = parts[own] @ weights + sigma[own][:, None] * (new[own] @ spread.T)
    return draws.turned(0, mean[..., None] + np.linalg.inv(unmixing) @ new)


def regressed(
    values: np.ndarray,
    sites: np.ndarray,
    points: np.ndarray,
    rng: np.random.Generator,
    sizes: Any = None,
) -> np.ndarray:
    """A draw at new points for each row of values at the sites.

    Each row is taken for a constant, plus a field with exponential correlation, plus a part that
    is each site's own. Its range and its share of the variance are drawn from their posterior on
    a grid, with the constant and the variance integrated out under flat priors. With ``sizes``,
    the draws are of the means over consecutive groups of that many points.
    """
    field = Points(sites)
    count = len(sites)
    groups = None if sizes is None else [*[1] * count, *sizes]
    best = np.full(len(values), -np.inf)
    result = np.empty((len(values), len(points if sizes is None else sizes)))
    noise = rng.standard_normal(result.shape) / np.sqrt(rng.chisquare(count - 1, (len(values), 1)))
    distances = cdist(*[np.vstack([sites, points])] * 2)
    for multiple, share in product(_RANGES, _SHARES):
        matrix = share * np.exp(-distances / (multiple * field.typical_distance))
        np.fill_diagonal(matrix, 1)
        root = np.linalg.cholesky(_averaged(_averaged(matrix, groups).T, groups))
        known = root[:count, :count]
        across = root[count:, :count]
        rest = root[count:, count:]
        ones = linalg.solve_triangular(known, np.ones(count), lower=True)
        white = linalg.solve_triangular(known, values.T, lower=True).T
        level = white @ ones / (ones @ ones)
        white -= level[:, None] * ones
        squares = (white**2).sum(axis=1).clip(1e-300)
        score = -0.5 * ((count - 1) * np.log(squares) + np.log(ones @ ones))
        # The greatest score plus Gumbel noise is a draw from the grid.
        score += rng.gumbel(size=len(score)) - np.log(known.diagonal()).sum()
        won = score > best
        best = np.maximum(score, best)
        unexplained = 1 - across @ ones
        spread = np.linalg.cholesky(
            rest @ rest.T + np.outer(unexplained, unexplained) / (ones @ ones)
        )
        result[won] = level[won, None] + white[won] @ across.T
        result[won] += np.sqrt(squares[won, None]) * (noise[won] @ spread.T)
    return result
