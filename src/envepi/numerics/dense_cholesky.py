"""Cholesky factors of small dense matrices, straight from LAPACK, without NumPy's overhead."""

import numpy as np
from scipy.linalg import lapack


def root(matrix: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor. Raises ``LinAlgError`` unless the matrix is positive definite."""
    lower, failed = lapack.dpotrf(matrix, lower=True)
    if failed or not np.isfinite(lower[-1, -1]):
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return lower


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """The inverse ``R`` of the :func:`root`, so that ``Rᵀ R`` is the matrix's inverse."""
    if matrix.size == 0:
        return matrix
    return lapack.dtrtri(root(matrix), lower=True, overwrite_c=True)[0]


def log_determinant(inverse: np.ndarray) -> float:
    """The log determinant of the matrix whose :func:`inverse_root` is given."""
    return -2 * float(np.log(inverse.diagonal()).sum())


def inverted(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse of a positive definite matrix, and half the log determinant of the given one."""
    inverse = inverse_root(matrix)
    return inverse.T @ inverse, log_determinant(inverse) / 2
