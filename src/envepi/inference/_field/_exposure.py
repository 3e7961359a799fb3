"""Sampling one pollutant's parameters, mean and field.

The field is kept as standard normal deviates about its distribution given the readings. Holding
those fixed, a move of the parameters or the mean sees the readings' marginal likelihood exactly,
and shifts the exposures too little for the outcomes to object often.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from envepi.components._field._dynamics import Parameters
from envepi.components._field._pollutant import Field
from envepi.inference._field._levels import Levels, Quadratic
from envepi.inference._field._marginal import Factor, Readings
from envepi.inference._field._moves import QUARTER, Slice, Stride, chance, hamiltonian, possible
from envepi.inference._field._proposal import Mixture, laplace, refined
from envepi.inference._field._spaces import Space

# From the exposures to the outcomes' log likelihood and, if asked for, its gradient.
type Feedback = Callable[[np.ndarray, bool], tuple[float, np.ndarray]]

# The share of proposals that are a random walk's, which frees a chain from where the others fail.
_WALK = 0.06
# With fewer times × sites³, a proposal costs little beside the rest of an iteration.
_CHEAP = 5e6


class Marginal(NamedTuple):
    """At the parameters ``u`` and some mean: as from `Factor.given`."""

    u: np.ndarray
    factor: Factor
    centre: np.ndarray
    likelihood: float
    prior: float


@dataclass(frozen=True, eq=False)
class Pilot:
    """What all chains share. ``tries`` is the number of proposals in each iteration."""

    readings: Readings
    space: Space
    levels: Levels
    quadratic: Quadratic
    mixture: Mixture | None
    tries: int

    def marginal(self, u: np.ndarray, residuals: np.ndarray, room: np.ndarray) -> Marginal:
        return _marginal(self.readings, self.space, u, residuals, room)


def _marginal(
    readings: Readings, space: Space, u: np.ndarray, residuals: np.ndarray, room: np.ndarray
) -> Marginal:
    values, prior = space.read(u)
    factor = Factor(readings, Parameters(*values), room)
    return Marginal(u, factor, *factor.given(residuals), prior)


def _scored(marginal: Marginal) -> tuple[float, Marginal]:
    return marginal.likelihood + marginal.prior, marginal


def pilot(field: Field, rng: np.random.Generator) -> Pilot:
    """Fit the proposals to the readings alone."""
    readings, space = Readings(field), Space(field.parameters)
    levels, room = Levels(readings), readings.room()
    b = levels.rough()
    residuals = levels.residuals(b)

    def at(u: np.ndarray) -> Marginal:
        return _marginal(readings, space, u, residuals, room)

    def logp(u: np.ndarray) -> float:
        return possible(lambda u: _scored(at(u)), u)[0]

    if not space.size:
        return Pilot(readings, space, levels, levels.quadratic(at(space.start).factor, b), None, 0)
    # A narrow kernel and a wide one can both be modes.
    scale = np.isin(space.labels, [power.hyper.name for power in field.parameters.scale.powers])
    shifts = (-1.0, 1.0) if scale.any() else (0.0,)
    mixture = laplace(logp, [space.start + shift * scale for shift in shifts])
    # Fitted means leave too little to the field, so go on from a draw of them.
    quadratic = levels.quadratic(at(mixture.means[mixture.shares.argmax()]).factor, b)
    u, mover = levels.space.start, Slice.wide(levels.space.size)
    state = quadratic.marginal(u)
    for _ in range(10):
        u, state = mover.sweep(quadratic.marginal, u, state, rng)
    residuals = levels.residuals(state[1].at(rng.standard_normal(len(b))))
    mixture, rate = refined(logp, mixture, 10, rng)
    quadratic = levels.quadratic(at(mixture.means[mixture.shares.argmax()]).factor, b)
    staying = 0.04 if room.size * len(field.sites) < _CHEAP else 0.4
    tries = int(np.clip(np.ceil(np.log(staying) / np.log1p(-np.clip(rate, 0.01, 0.99))), 1, 5))
    return Pilot(readings, space, levels, quadratic, mixture, tries)


@dataclass(frozen=True, eq=False)
class State:
    """The field at the sites, the areas' exposures, and the outcomes' log likelihood of those."""

    marginal: Marginal
    field: np.ndarray
    exposure: np.ndarray
    health: float


class ExposureChain:
    """One chain's values for one pollutant."""

    def __init__(self, pilot: Pilot, rng: np.random.Generator) -> None:
        self.pilot, self.rng, self.field = pilot, rng, pilot.readings.field
        self._rooms = [pilot.readings.room() for _ in range(3)]
        self._slice, self._turn = Slice.wide(pilot.levels.space.size), Stride(0.5)
        self._stride = Stride(0.85)
        self.accepted: dict[str, float] = {}
        self._level_u = pilot.levels.space.start + rng.uniform(-1, 1, pilot.levels.space.size)
        self._level_state = pilot.quadratic.marginal(self._level_u)
        self._level_z = rng.standard_normal(len(pilot.quadratic.anchor))
        self._b = self._level_state[1].at(self._level_z)
        self._residuals = pilot.levels.residuals(self._b)
        found = None
        while found is None:
            u = pilot.space.start if pilot.mixture is None else pilot.mixture.draw(rng)
            found = self._try(u)[1]
        areas = 0 if self.field.areas is None else len(self.field.areas)
        self._z = rng.standard_normal(self._residuals.size + areas * len(self.field.timeline.later))
        self.state = self._realised(found, self._z, None)

    def _try(self, u: np.ndarray, *kept: Marginal) -> tuple[float, Marginal | None]:
        room = next(r for r in self._rooms if all(r is not each.factor.room for each in kept))
        return possible(lambda u: _scored(self.pilot.marginal(u, self._residuals, room)), u)

    def _realised(self, marginal: Marginal, z: np.ndarray, feedback: Feedback | None) -> State:
        centre, later = marginal.centre, self.field.timeline.later
        values = marginal.factor.colour(centre + z[: centre.size].reshape(centre.shape))
        exposure = z[centre.size :].reshape(len(later), -1)
        if self.field.areas is not None:
            exposure = marginal.factor.transfer.apply(values, later, exposure)
        health = 0.0 if feedback is None else feedback(exposure, False)[0]
        return State(marginal, values, exposure, health)

    def advance(self, feedback: Feedback | None, tuning: bool) -> None:
        if feedback is not None:
            self.state = replace(self.state, health=feedback(self.state.exposure, False)[0])
        self._move_parameters(feedback)
        self._move_mean(feedback, tuning)
        if feedback is None:
            self._z = self.rng.standard_normal(len(self._z))
            self.state = self._realised(self.state.marginal, self._z, None)
        else:
            self._move_field(feedback, tuning)

    def _offer(self, marginal: Marginal, ratio: float, feedback: Feedback | None) -> float:
        """Take a proposal by Metropolis's rule, and return its chance."""
        # Without feedback the field is about to be drawn afresh.
        new = replace(self.state, marginal=marginal)
        if feedback is not None:
            new = self._realised(marginal, self._z, feedback)
            ratio += new.health - self.state.health
        if self.rng.random() < (accepted := chance(ratio)):
            self.state = new
        return accepted

    def _move_parameters(self, feedback: Feedback | None) -> None:
        """Steps that are reversible for the readings alone make one proposal to the outcomes."""
        mixture, rng = self.pilot.mixture, self.rng
        if mixture is None:
            return
        first = current = self.state.marginal
        for _ in range(self.pilot.tries):
            if rng.random() < _WALK:
                u, ratio = current.u + mixture.step(rng), 0.0
            else:
                u = mixture.draw(rng)
                ratio = float(np.subtract(*mixture.logp(np.array([current.u, u]))))
            value, found = self._try(u, first, current)
            if found is not None and rng.random() < chance(ratio + value - _scored(current)[0]):
                current = found
        self.accepted["parameters"] = 0 if current is first else self._offer(current, 0, feedback)

    def _move_mean(self, feedback: Feedback | None, tuning: bool) -> None:
        """A step that is reversible for the pilot's quadratic is corrected to the true one."""
        quadratic, rng, old = self.pilot.quadratic, self.rng, self.state.marginal
        u, state = self._slice.sweep(quadratic.marginal, self._level_u, self._level_state, rng)
        angle = min(self._turn.angle, QUARTER) * (1 if rng.random() < 0.85 else rng.random())
        z = np.cos(angle) * self._level_z + np.sin(angle) * rng.standard_normal(len(self._b))
        b = state[1].at(z)
        residuals = self.pilot.levels.residuals(b)
        centre, likelihood = old.factor.given(residuals)
        ratio = likelihood - old.likelihood - quadratic.value(b) + quadratic.value(self._b)
        new = old._replace(centre=centre, likelihood=likelihood)
        self.accepted["mean"] = self._offer(new, ratio, feedback)
        if self.state.marginal is new:
            self._level_u, self._level_state, self._level_z = u, state, z
            self._b, self._residuals = b, residuals
        if tuning:
            self._turn.learn(self.accepted["mean"])
            self._slice.learn(self._level_u)

    def _move_field(self, feedback: Feedback, tuning: bool) -> None:
        marginal, later = self.state.marginal, self.field.timeline.later
        transfer = marginal.factor.transfer

        def density(z: np.ndarray, state: State | None = None) -> tuple[float, np.ndarray, State]:
            state = state or self._realised(marginal, z, None)
            health, slope = feedback(state.exposure, True)
            pull = np.zeros(marginal.centre.shape)
            pull[later] = slope @ transfer.now
            pull[later - 1] += slope @ transfer.before
            gradient = np.append(marginal.factor.whiten(pull), slope @ transfer.root) - z
            return health - 0.5 * z @ z, gradient, state

        current = density(self._z, self.state)
        self._z, self.state, accepted = hamiltonian(density, self._z, current, self._stride, self.rng)
        self.accepted["field"] = accepted
        if tuning:
            self._stride.learn(accepted)

    def parameters(self) -> dict[str, np.ndarray]:
        own = self.pilot.space.named(self.state.marginal.u)
        return own | self.pilot.levels.named(self._level_u, self._b)

    def grids(self) -> dict[str, np.ndarray]:
        """The variables with a value for each time."""
        name, state = self.field.name, self.state
        areas = {} if self.field.areas is None else {f"{name}.exposure": state.exposure}
        return {f"{name}.field": state.field} | areas
