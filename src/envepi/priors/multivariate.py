"""The multivariate normal prior, from any of PyMC's three forms of it."""

from typing import Any

import numpy as np
from scipy import linalg


def mean_and_precision(
    mu: Any = 0.0, cov: Any = None, tau: Any = None, chol: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the precision matrix, or an error if they make no proper normal."""
    given = {k: v for k, v in {"cov": cov, "tau": tau, "chol": chol}.items() if v is not None}
    if len(given) != 1:
        raise ValueError("give exactly one of cov, tau and chol")
    ((key, value),) = given.items()
    matrix = np.asarray(value)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{key} must be a square matrix")
    size = len(matrix)
    if np.ndim(mu) > 1 or np.size(mu) not in (1, size):
        raise ValueError(f"mu must be one number or a list of {size}, to match {key}")
    if not (np.isfinite(matrix).all() and np.isfinite(mu).all()):
        raise ValueError(f"mu and {key} must be finite")

    if key == "chol":
        if np.triu(matrix, 1).any():
            raise ValueError("chol must be lower triangular")
        matrix = matrix @ matrix.T
    definite = _definite(matrix, key)
    if key != "tau":
        inverse = linalg.cho_solve(linalg.cho_factor(definite), np.eye(size))
        definite = (inverse + inverse.T) / 2
    return np.full(size, mu, dtype=float), definite


def _definite(matrix: np.ndarray, key: str) -> np.ndarray:
    """A matrix made exactly symmetric. It is judged as correlations, which have no units."""
    if (matrix.diagonal() > 0).all():
        scales = np.sqrt(matrix.diagonal())
        correlations = matrix / np.outer(scales, scales)
        if not np.allclose(correlations, correlations.T, rtol=0, atol=1e-6):
            raise ValueError(f"{key} must be symmetric")
        if np.linalg.eigvalsh(correlations)[0] > 1e-14 * len(matrix):
            return (matrix + matrix.T) / 2
    raise ValueError(
        f"{key} must be positive definite (one estimated from draws needs more draws than "
        "coefficients, and no rounding)"
    )
