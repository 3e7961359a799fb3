"""A quasi-Newton search that remembers its curvature from one objective to the next.

SciPy's optimisers start afresh on each call, and so spend most of their evaluations relearning
what the last call knew. The update is damped BFGS (Nocedal and Wright 2006, procedure 18.2).
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize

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
        self, objective: Objective, start: np.ndarray, radius: float
    ) -> tuple[np.ndarray, float, bool]:
        """Ascend until ``radius`` from the start on some axis.

        Returns the end point, the gain, and whether that point is a maximum.
        """
        first, gradient = objective(start)
        if not np.isfinite(first):
            return start, 0.0, False

        u = start
        value = first
        measured = not self._curvature.any()
        if measured:
            self._curvature = curvature(objective, u, gradient)

        stride = min(_LONGEST_STRIDE, radius)
        for _ in range(100):
            # The next objective will differ, so a long ascent need not end exactly at the maximum.
            predicted_gain = float(0.5 * gradient @ np.linalg.solve(self._curvature, gradient))
            if predicted_gain < _TOLERANCE * (1 + 10 * (value - first)):
                return u, value - first, True

            step = self._step(gradient, stride)
            new_value, new_gradient = objective(u + step)
            if new_value > value:
                self._update(step, gradient - new_gradient)
                measured = False
                u = u + step
                value = new_value
                gradient = new_gradient
                stride = min(2 * stride, _LONGEST_STRIDE, radius)
                if np.abs(u - start).max() >= radius:
                    break
            elif (stride := np.abs(step).max() / 4) < 1e-4:
                # Rounding hides any further rise. Trust that only on measured curvature.
                if measured:
                    return u, value - first, predicted_gain < 100 * _TOLERANCE
                self._curvature = curvature(objective, u, gradient)
                measured = True
                stride = 0.1
        return u, value - first, False

    def _step(self, gradient: np.ndarray, stride: float) -> np.ndarray:
        """The Newton step, damped until no axis moves more than ``stride``."""
        damping = 0.0
        while True:
            step = np.linalg.solve(self._curvature + damping * np.eye(len(gradient)), gradient)
            if np.abs(step).max() <= stride:
                return step
            damping = max(1.5 * damping, _FLATTEST)

    def _update(self, step: np.ndarray, fall: np.ndarray) -> None:
        """Powell's damped update, which keeps the curvature positive definite."""
        expected = self._curvature @ step
        known = step @ expected
        if step @ fall < 0.2 * known:
            share = 0.8 * known / (known - step @ fall)
            fall = share * fall + (1 - share) * expected
        change = np.outer(fall, fall) / (step @ fall) - np.outer(expected, expected) / known
        # Along a plateau each update flattens the curvature further, until it is singular.
        self._curvature = _definite(self._curvature + change)


def maximise_by_differences(
    function: Callable[[np.ndarray], float], start: np.ndarray
) -> tuple[np.ndarray, float]:
    """A maximum within 12 of the start, and its value, for a function that has no gradient.

    Each axis is scaled by its curvature, and the search stops once the slope is slight on that
    scale, which along a narrow ridge may be short of the top. It takes fewer evaluations than
    `DampedBFGS` does on differences.
    """
    if not np.isfinite(base := function(start)):
        return start, base

    steps = 0.2 * np.eye(len(start))
    falls = np.array([2 * base - function(start + h) - function(start - h) for h in steps])
    scales = np.abs(falls / 0.04).clip(1, 1e8) ** -0.5

    result = optimize.minimize(
        lambda x: min(base - function(start + scales * x), 1e12),
        np.zeros(len(start)),
        method="L-BFGS-B",
        bounds=[(-12 / scale, 12 / scale) for scale in scales],
        options={"eps": 1e-3, "gtol": 0.03, "ftol": 1e-7, "maxiter": 60, "maxcor": 20},
    )
    return start + scales * result.x, base - result.fun
