"""A quasi-Newton climb that remembers its curvature from one working model to the next.

SciPy's optimisers start afresh on each call, and so spend most of their evaluations relearning
what the last call knew.
"""

from collections.abc import Callable

import numpy as np

type Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

# A long stride can jump a narrow peak and land on a plateau.
_LONGEST_STRIDE = 1.5
_FLATTEST = 1e-3
_TOLERANCE = 1e-5


def curvature(objective: Objective, u: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Minus the Hessian, by differences of the gradient, made positive definite."""
    columns = np.array([gradient - objective(u + 1e-3 * step)[1] for step in np.eye(len(u))]) / 1e-3
    return _definite(columns)


def _definite(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.abs(values).clip(_FLATTEST)) @ vectors.T


class DampedBFGS:
    """BFGS with damped steps."""

    def __init__(self, size: int) -> None:
        self._curvature = np.zeros((size, size))

    def maximise(
        self, objective: Objective, start: np.ndarray, reach: float
    ) -> tuple[np.ndarray, float, bool]:
        """Climb until ``reach`` from the start on some axis.

        Returns the end point, the height gained, and whether that point is the top.
        """
        u, (first, gradient) = start, objective(start)
        value, fresh = first, not self._curvature.any()
        if not np.isfinite(first):
            return start, 0.0, False
        if fresh:
            self._curvature = curvature(objective, u, gradient)
        stride = min(_LONGEST_STRIDE, reach)
        for _ in range(100):
            # The next working model will differ, so a long climb need not end exactly at the top.
            promise = float(0.5 * gradient @ np.linalg.solve(self._curvature, gradient))
            if promise < _TOLERANCE * (1 + 10 * (value - first)):
                return u, value - first, True
            step = self._step(gradient, stride)
            new_value, new_gradient = objective(u + step)
            if new_value > value:
                self._learn(step, gradient - new_gradient)
                u, value, gradient, fresh = u + step, new_value, new_gradient, False
                stride = min(2 * stride, _LONGEST_STRIDE, reach)
                if np.abs(u - start).max() >= reach:
                    break
            elif (stride := np.abs(step).max() / 4) < 1e-4:
                # Rounding hides any further rise. Trust that only on measured curvature.
                if fresh:
                    return u, value - first, promise < 100 * _TOLERANCE
                self._curvature, fresh, stride = curvature(objective, u, gradient), True, 0.1
        return u, value - first, False

    def _step(self, gradient: np.ndarray, stride: float) -> np.ndarray:
        """The Newton step, damped until no axis moves more than ``stride``."""
        damping = 0.0
        while True:
            step = np.linalg.solve(self._curvature + damping * np.eye(len(gradient)), gradient)
            if np.abs(step).max() <= stride:
                return step
            damping = max(1.5 * damping, _FLATTEST)

    def _learn(self, step: np.ndarray, fall: np.ndarray) -> None:
        """Powell's damped update, which keeps the curvature positive definite."""
        expected = self._curvature @ step
        known = step @ expected
        if step @ fall < 0.2 * known:
            share = 0.8 * known / (known - step @ fall)
            fall = share * fall + (1 - share) * expected
        change = np.outer(fall, fall) / (step @ fall) - np.outer(expected, expected) / known
        # Along a plateau each update flattens the curvature further, until it is singular.
        self._curvature = _definite(self._curvature + change)
