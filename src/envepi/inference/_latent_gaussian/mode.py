"""The search for the mode: Newton steps on the latent vector, between hyperparameter searches."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from envepi.core.families import Phi
from envepi.inference._latent_gaussian.conditional import Conditional
from envepi.inference._latent_gaussian.marginal import Marginal
from envepi.inference._latent_gaussian.passes import Rows
from envepi.numerics.newton import Step, backtrack, damped_newton
from envepi.numerics.quasi_newton import DampedBFGS

# In nats, and in squared standard deviations: far below anything that shows in a result.
_GAIN = 1e-3
_DECREMENT = 1e-7
# Below this decrement the expansion is close enough to steer the hyperparameters.
_TRUSTED = 0.05
_MOST_STEPS = 100


@dataclass(frozen=True, eq=False)
class Mode:
    """The hyperparameters' mode ``u``, and the latent vector's approximation there."""

    u: np.ndarray
    marginal: Marginal
    conditional: Conditional
    steps: int
    converged: bool

    def skews(self) -> np.ndarray:
        """How far each coefficient's mean lies from its mode, in standard deviations."""
        normal = self.conditional
        return np.abs(normal.solve(self.marginal.tilt)) / np.sqrt(normal.variances())


def _newton_step(rows: Rows, normal: Conditional) -> Step[Conditional]:
    """The step to the conditional's mean, judged by the true density, to a new expansion."""
    joint = rows.joint
    at = normal.at
    weights = normal.weights
    phi = weights[joint.phi_place]
    direction = rows.times(normal.step)

    def log_density(length: float) -> float:
        deviation = at.x + length * normal.step - joint.prior_mean
        value = joint.family.value_and_score(at.eta + length * direction, phi)[0]
        return value - 0.5 * deviation @ joint.prior_times(weights, deviation)

    def take(length: float) -> Conditional:
        there = rows.expand(at.x + length * normal.step, at.eta + length * direction, phi)
        return Conditional(joint, there, weights)

    return Step(log_density, take)


def settle(
    rows: Rows, normal: Conditional, tolerance: float = _DECREMENT
) -> tuple[Conditional, int]:
    """Take Newton steps at fixed weights until the latent mode is reached."""

    def converged(normal: Conditional, gain: float) -> bool:
        phi = normal.weights[rows.joint.phi_place]
        # Under a vast penalty, rounding keeps the decrement up though no step can gain anything.
        stalled = gain < tolerance and normal.decrement < _GAIN
        return (normal.decrement < tolerance or stalled) and np.array_equal(
            normal.at.dispersion, phi
        )

    return damped_newton(normal, partial(_newton_step, rows), converged, _MOST_STEPS)


def find_mode(rows: Rows, tick: Callable[[], object] = lambda: None, search: bool = True) -> Mode:
    """Maximise the Laplace marginal of the hyperparameters, with the latent mode following them.

    Without ``search`` the hyperparameters stay at their typical values.
    """
    try:
        return _search(rows, tick, search)
    except np.linalg.LinAlgError:
        raise ValueError(
            "The posterior has a direction that neither the data nor the priors pin down, so it "
            "has no mode. Replace flat priors by the default ones, or use fewer basis functions."
        ) from None


def held_at(rows: Rows, mode: Mode, u: np.ndarray) -> Mode:
    """Move from a mode to that of the latent vector at other hyperparameters."""
    normal, steps = settle(rows, mode.marginal.conditional(u), _TRUSTED)
    marginal = Marginal(rows.joint, normal.at, mode.marginal.tilt)
    return Mode(u, marginal, normal, steps, steps < _MOST_STEPS)


def _search(rows: Rows, tick: Callable[[], object], search: bool) -> Mode:
    joint = rows.joint
    u = joint.hypers.start
    weights = joint.hypers.at(u).weights
    at = rows.expand(joint.start, joint.offset + rows.times(joint.start), weights[joint.phi_place])
    normal = Conditional(joint, at, weights)

    optimiser = DampedBFGS(joint.hypers.size)
    search = search and joint.hypers.size > 0
    found = not search
    radius = 4.0
    previous = np.zeros_like(u)
    steps = 0
    while not found and steps < _MOST_STEPS:
        normal, taken = settle(rows, normal, _TRUSTED * joint.size)
        marginal = Marginal(joint, normal.at, np.zeros(joint.size)).corrected(rows, normal)
        moved, gain, at_maximum = optimiser.maximise(marginal.evaluate, u, radius)
        if at_maximum and gain < _GAIN and normal.decrement < _GAIN:
            better = _scan(rows, marginal, moved)
            found = better is None
            moved = moved if better is None else better

        # Going back and forth means that the working model is trusted too far.
        if gain > _GAIN and (moved - u) @ previous < -0.5 * previous @ previous:
            radius = max(np.abs(moved - u).max() / 2, 0.01)
            moved = (u + moved) / 2
        previous = moved - u
        u = moved

        normal = marginal.conditional(u)
        if not found:
            normal = backtrack(_newton_step(rows, normal))[0]
        steps += taken + (not found)
        tick()

    normal, taken = settle(rows, normal)
    if not search:
        marginal = Marginal(joint, normal.at, np.zeros(joint.size)).corrected(rows, normal)
    marginal = replace(marginal, at=normal.at)
    return Mode(u, marginal, normal, steps + taken, found and taken < _MOST_STEPS)


def _scan(rows: Rows, marginal: Marginal, u: np.ndarray) -> np.ndarray | None:
    """Look along each axis for a higher point: a plateau at heavy smoothing stalls a search."""

    def phi_at(u: np.ndarray) -> Phi:
        return rows.joint.hypers.at(u).weights[rows.joint.phi_place]

    best = None
    highest = marginal.value(u) + 10 * _GAIN
    for step in np.concatenate([size * np.eye(len(u)) for size in (-6.0, -3.0, 3.0, 6.0)]):
        value = marginal.value(u + step)
        if value > highest and not np.array_equal(phi_at(u + step), phi_at(u)):
            # The correction for the dispersion is linear, and this far out it invents peaks.
            there = settle(rows, marginal.conditional(u + step), _GAIN)[0]
            value = Marginal(rows.joint, there.at, np.zeros(rows.joint.size)).value(u + step)
        if value > highest:
            best = u + step
            highest = value
    return best
