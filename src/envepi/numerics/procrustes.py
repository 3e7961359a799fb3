"""Bringing draws of factor loadings into one frame, by orthogonal Procrustes rotations."""

import numpy as np
from scipy.optimize import linear_sum_assignment

# The reference stops following the draws' own axes once it moves less than this, in radians.
_SETTLED = 0.05


def nearest_rotation(matrix: np.ndarray) -> np.ndarray:
    """The nearest orthogonal matrix."""
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def nearest_relabelling(rotations: np.ndarray) -> np.ndarray:
    """The nearest signed permutations."""
    result = np.zeros(rotations.shape)
    for own, rotation in zip(result, rotations, strict=True):
        places = linear_sum_assignment(-np.abs(rotation))
        own[places] = np.where(rotation[places] < 0, -1, 1)
    return result


def common_frame(h: np.ndarray, positive: slice) -> np.ndarray:
    """For each draw of ``h`` (draws × factors × series), ``R`` such that ``Rᵀ h`` is in one frame.

    The reference starts at the principal axes of the loadings. Where the draws agree on other
    axes, as when those make the dynamics sparse, it turns to them. Factors then come in order of
    their loadings' size, signed so that the mean loading of the series ``positive`` is positive.
    """
    size = h.shape[1]
    some = h[:: max(1, len(h) // 400)].reshape(-1, h.shape[2])
    reference = np.linalg.svd(some, full_matrices=False)[2][:size]
    for _ in range(10):
        rotations = nearest_rotation(h @ reference.T)
        reference = np.tensordot(rotations, h, ([0, 1], [0, 1])) / len(h)
    axes = np.linalg.svd(reference, full_matrices=False)[0]
    for _ in range(20):
        turned = rotations @ axes
        step = nearest_rotation((turned.mT @ nearest_relabelling(turned)).mean(axis=0))
        if np.abs(step - np.eye(size)).max() < _SETTLED:
            break
        axes = axes @ step
    reference = axes.T @ reference
    order = np.argsort(-(reference**2).sum(axis=1))
    signs = np.where(reference[:, positive].sum(axis=1) < 0, -1, 1)
    return rotations @ (axes * signs)[:, order]
