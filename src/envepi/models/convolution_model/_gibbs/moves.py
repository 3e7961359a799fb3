"""Markov transitions that know nothing of the model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

QUARTER = np.pi / 2
# Past an independent draw: overshooting offsets the drag between blocks that take turns.
_TURN, _MOST_STEPS = 2.15, 48


def possible(logp: Callable[[np.ndarray], tuple[float, Any]], u: np.ndarray) -> tuple[float, Any]:
    """A log density and what came with it. Where it cannot be computed it is minus infinity."""
    try:
        value, rest = logp(u)
    except np.linalg.LinAlgError:
        return -np.inf, None
    return (value, rest) if np.isfinite(value) else (-np.inf, None)


def chance(log_ratio: float) -> float:
    """The probability with which Metropolis accepts."""
    return 0.0 if np.isnan(log_ratio) else float(np.exp(min(log_ratio, 0.0)))


@dataclass
class Slice:
    """Slice sampling (Neal 2003) along the axes of the draws so far, in a random order.

    The interval only shrinks, so a sweep takes few evaluations, and is reversible.
    """

    axes: np.ndarray
    history: list[np.ndarray] = field(default_factory=list)

    @classmethod
    def wide(cls, size: int) -> "Slice":
        return cls(4 * np.eye(size))

    def sweep(
        self,
        logp: Callable[[np.ndarray], tuple[float, Any]],
        u: np.ndarray,
        current: tuple[float, Any],
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, tuple[float, Any]]:
        for axis in self.axes[rng.permutation(len(u))]:
            floor, low = current[0] - rng.exponential(), -rng.random()
            high = low + 1
            while high - low > 1e-12:
                step = rng.uniform(low, high)
                if (found := possible(logp, u + step * axis))[0] > floor:
                    u, current = u + step * axis, found
                    break
                low, high = (step, high) if step < 0 else (low, step)
        return u, current

    def learn(self, u: np.ndarray) -> None:
        """Note a draw of the warm-up, and now and then take the axes from its later part."""
        self.history.append(u)
        if len(u) and len(self.history) >= 50 and len(self.history) % 25 == 0:
            recent = np.array(self.history[len(self.history) // 4 :])
            values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(recent.T)))
            self.axes = (8 * np.sqrt(values.clip(1e-10)) * vectors).T


@dataclass
class Stride:
    """An angle that warm-up tunes towards an acceptance rate."""

    target: float
    angle: float = 1.0
    count: int = 0

    def learn(self, accepted: float) -> None:
        self.count += 1
        self.angle *= np.exp((accepted - self.target) / np.sqrt(self.count + 1))
        self.angle = float(np.clip(self.angle, 1e-3, QUARTER))


def hamiltonian(
    density: Callable[[np.ndarray], tuple[float, np.ndarray, Any]],
    z: np.ndarray,
    current: tuple[float, np.ndarray, Any],
    stride: Stride,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Any, float]:
    """About a third of a period of Hamiltonian motion; returns the chance of acceptance last.

    These leapfrog steps are exact for a normal of unit covariance, whatever its mean.
    ``density`` gives the log density, its gradient, and anything else.
    """
    # Rounding at random makes the acceptance rate a smooth function of the stride.
    steps = int(max(_TURN / stride.angle, 2) + rng.random())
    angle, steps = _TURN / steps * rng.uniform(0.9, 1.1), min(steps, _MOST_STEPS)
    kick, drift, momentum = np.tan(angle / 2), np.sin(angle), rng.standard_normal(len(z))
    (value, gradient, rest), moved = current, z
    energy = 0.5 * momentum @ momentum - value
    for _ in range(steps):
        momentum += kick * gradient
        moved = moved + drift * momentum
        value, gradient, rest = density(moved)
        momentum += kick * gradient
    accepted = chance(float(energy + value - 0.5 * momentum @ momentum))
    return (moved, rest, accepted) if rng.random() < accepted else (z, current[2], accepted)
