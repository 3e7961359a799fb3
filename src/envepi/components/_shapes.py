"""The smooth shapes in which a penalised surface may differ from one area to the next."""

import numpy as np
import scipy.linalg

from envepi.components.lagged import Lagged

# How many of them a surface may differ in, unless the user says.
SHAPES = 12


def smooth_shapes(term: Lagged, ridge: bool, count: int) -> np.ndarray:
    """Coefficients (columns of the cross-basis × ``count``) of the smoothest surfaces.

    Each is a product of the penalties' eigenfunctions, divided by ``√(1 + a + b)`` where ``a`` and
    ``b`` are their roughness on the two axes. Independent normal weights on them all would be a
    tensor P-spline prior; the shapes left out are those that it shrinks most. They are scaled so
    that unit weights vary the overall effect by one, on average over the exposures.
    """
    basis = term.basis
    lag_matrix = term.basis.lag_matrix
    lag_penalty = basis.lag_basis.penalty
    if ridge and lag_penalty is not None:
        lag_penalty = lag_penalty + np.diag(np.arange(len(lag_penalty)) ** 2.0)
    exposure, a = _eigenfunctions(term.spread, basis.exposure_basis.penalty)
    lag, b = _eigenfunctions(lag_matrix.T @ lag_matrix, lag_penalty)
    precision = 1 + np.add.outer(a, b).ravel()
    kept = np.argsort(precision.round(6), kind="stable")[:count]
    shapes = np.kron(exposure, lag)[:, kept] / np.sqrt(precision[kept])
    overall = np.kron(term.spread, np.outer(lag_matrix.sum(axis=0), lag_matrix.sum(axis=0)))
    return shapes / np.sqrt(np.trace(shapes.T @ overall @ shapes))


def _eigenfunctions(size: np.ndarray, penalty: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Functions of unit size, smoothest first; their roughness, in units of the least above 0."""
    size_scale = np.trace(size)
    penalty = np.zeros_like(size) if penalty is None else penalty / np.trace(penalty)
    # This way round, because a basis with more columns than points has functions of no size.
    shares, vectors = scipy.linalg.eigh(size / size_scale, size / size_scale + penalty)
    kept = np.flatnonzero(shares > 1e-9)[::-1]
    roughness = (1 / shares[kept] - 1).clip(0)
    least = roughness[roughness > 1e-8].min(initial=np.inf)
    functions = vectors[:, kept] / np.sqrt(shares[kept] * size_scale)
    # LAPACK's signs, and its rotation among equally rough functions, vary between builds. A saved
    # fit must mean the same everywhere, so both are settled against fixed, arbitrary weights.
    weights = 2 + np.cos(np.arange(len(size)))
    levels = (roughness / least).round(6)
    for level in np.unique(levels):
        tied = functions[:, levels == level]
        functions[:, levels == level] = tied @ np.linalg.eigh(tied.T * weights @ tied)[1]
    return functions * np.sign(weights @ functions), roughness / least
