"""Principal splines: the smoothest functions on a set of points (Mardia et al. 1998)."""

from math import comb

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special
from scipy.sparse import csgraph
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.spatial.distance import cdist

from envepi.bases._arguments import Floats, floats
from envepi.common.arguments import whole

# On a line with more points than this, the kernel matrix is never formed.
_DENSE = 400


def principal_splines(points: ArrayLike, df: int) -> Floats:
    """The ``df`` smoothest functions on some times or places: a row for each point.

    The first columns are the constant and the coordinates, which cost no bending energy. The rest
    are the eigenvectors of the bending-energy matrix in order of roughness: that of a cubic spline
    on a line, and of a thin-plate spline on a plane. The columns are orthonormal over the distinct
    points. The space that they span does not depend on the points' order, origin or unit.

    Parameters
    ----------
    points
        Times as numbers; or places, with two columns of projected coordinates.
    df
        The number of columns, counting the constant.

    Returns
    -------
    An array of shape (points, df), with the smoothest function first.
    """
    given = floats(points, "points")
    df = whole(df, "df", 1)
    given = given[:, None] if given.ndim == 1 else given
    if given.ndim != 2 or given.shape[1] not in (1, 2):
        raise ValueError(f"points must have one or two columns, not the shape {given.shape}.")
    if np.isnan(given).any():
        raise ValueError("points must not have missing values.")
    distinct, back = np.unique(given, axis=0, return_inverse=True)
    if df > len(distinct):
        raise ValueError(f"df={df} is more than the {len(distinct):,} distinct points. Lower it.")

    axes, spread, _ = np.linalg.svd(distinct - distinct.mean(axis=0), full_matrices=False)
    kept = spread > 1e-9 * spread[0]
    spread = spread[kept]
    axes = _settled(spread, axes[:, kept])
    columns = np.column_stack([np.full(len(axes), len(axes) ** -0.5), axes])
    if (count := df - columns.shape[1]) > 0:
        x = axes * spread
        columns = np.hstack([columns, _least_bent(x / np.abs(x).max(), columns, count)])
    return columns[back.ravel(), :df]


def graph_splines(adjacency: sparse.csr_array, df: int) -> Floats:
    """The constant, and the smoothest eigenvectors of a graph's Laplacian."""
    constant = np.full((adjacency.shape[0], 1), adjacency.shape[0] ** -0.5)
    laplacian = csgraph.laplacian(adjacency.toarray())
    # Lowered, the constant comes first even where separate components are as smooth.
    values, vectors = np.linalg.eigh(laplacian - constant @ constant.T)
    return _settled(values + 2, vectors)[:, :df]


def _least_bent(x: Floats, flat: Floats, count: int) -> Floats:
    """Off the ``flat`` columns, bending energy is the inverse of the spline's kernel."""

    def project(v: Floats) -> Floats:
        return v - flat @ (flat.T @ v)

    size = len(x)
    if x.shape[1] == 1 and size > max(_DENSE, 4 * count):
        # Distinct points on a line come in order, one way or the other.
        line = x[:, 0] * np.sign(x[-1, 0] - x[0, 0])
        kernel = LinearOperator(
            (size, size), lambda v: project(_cubic_times(line, project(v))), dtype=float
        )
        values, vectors = eigsh(kernel, count, which="LA", v0=np.cos(np.arange(size) ** 1.5))
    else:
        r = cdist(x, x)
        matrix = r**3 if x.shape[1] == 1 else special.xlogy(r**2, r)
        values, vectors = np.linalg.eigh(project(project(matrix).T) - flat @ flat.T)
    return _settled(values[::-1], vectors[:, ::-1])[:, :count]


def _cubic_times(x: Floats, v: Floats) -> Floats:
    """``Σ_j |x[i] − x[j]|³ v[j]`` for increasing ``x``, by running sums of its four terms."""
    total = np.zeros(len(x))
    for power in range(4):
        below = np.cumsum((-x) ** power * v)
        total += comb(3, power) * x ** (3 - power) * (2 * below - below[-1])
    return total


def _settled(values: Floats, vectors: Floats) -> Floats:
    """Fix what LAPACK leaves open: the signs, and on a symmetric map the rotation among ties."""
    weights = 2 + np.cos(np.arange(len(vectors)) ** 1.5)
    vectors = vectors.copy()
    apart = np.abs(np.diff(values)) > 1e-8 * np.abs(values[1:])
    for tie in np.split(np.arange(len(values)), np.flatnonzero(apart) + 1):
        if len(tie) > 1:
            tied = vectors[:, tie]
            vectors[:, tie] = tied @ np.linalg.eigh(tied.T * weights @ tied)[1]
    return vectors * np.where(weights @ vectors < 0, -1, 1)
