"""Sampling one pollutant's parameters, mean and field.

The mean and the field are kept as standard normal deviates about their distribution given the
readings. Holding those fixed, a move of the parameters sees the readings' marginal likelihood
exactly, and shifts the exposures too little for the outcomes to object often.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from envepi.components.convolution.dynamics import Parameters
from envepi.components.convolution.pollutant import PollutionField
from envepi.models.convolution_model._gibbs.gaps import with_drawn_gaps, worth_filling
from envepi.models.convolution_model._gibbs.marginal import Factor, Marginal, Readings, marginal
from envepi.models.convolution_model._gibbs.moves import QUARTER, hamiltonian_move
from envepi.models.convolution_model._gibbs.proposal import (
    along_scales,
    laplace,
    with_shelf,
    with_tail,
)
from envepi.numerics.mixture_proposal import Mixture, refined
from envepi.numerics.slice_sampling import PrincipalSlices, guarded
from envepi.numerics.step_size import StepSize, acceptance_probability

# From the exposures to the outcomes' log likelihood and, if asked for, its gradient.
type Feedback = Callable[[np.ndarray, bool], tuple[float, np.ndarray]]
# The field at the sites, and the areas' exposures.
type Values = tuple[np.ndarray, np.ndarray]

# The share of proposals that are a random walk's, which frees a chain from where the others fail.
_WALK = 0.03
# Up to these times × sites³: the acceptance rate to refit the proposals to, and the chance left
# that an iteration's proposals all fail. Where they are cheap, more of them are worth making.
_EFFORT = (8e6, 0.78, 0.01), (1e8, 0.72, 0.16), (np.inf, 0.65, 0.4)


@dataclass(frozen=True, eq=False)
class Pilot:
    """What all chains share. ``tries`` is the number of proposals in each iteration."""

    readings: Readings
    mixture: Mixture | None
    tries: int

    @property
    def work(self) -> float:
        """The readings', of which filling saves about nine tenths."""
        return self.readings.work * (1 if self.readings.gaps is None else 0.1)


def _sweep_levels(
    slices: PrincipalSlices, current: tuple[float, Marginal], times: int, rng: np.random.Generator
) -> tuple[float, Marginal]:
    """Move the levels' hyperparameters, which needs no pass over the readings."""
    factor = current[1].factor
    u = current[1].level_prior.u
    for _ in range(times):
        u, current = slices.sweep(
            lambda u: marginal(factor, factor.readings.level_prior(u)), u, current, rng
        )
    return current


@np.errstate(all="ignore")
def pilot(field: PollutionField, rng: np.random.Generator) -> Pilot:
    """Fit the proposals to the readings alone."""
    whole = readings = Readings(field)
    space = readings.space
    storage = readings.storage()
    prior = readings.level_prior(readings.level_space.start)

    def at(u: np.ndarray) -> tuple[float, Marginal]:
        return marginal(Factor(readings, u, storage), prior)

    def logp(u: np.ndarray) -> float:
        return guarded(at, u)[0]

    if not space.size:
        return Pilot(readings, None, 0)
    axes = Parameters(
        *(np.isin(space.labels, [x.hyper.name for x in w.powers]) for w in field.parameters)
    )
    scale = axes.scale
    noise = axes.noise
    # A narrow kernel and a wide one can both be modes.
    shifts = (-1.0, 1.0) if scale.any() else (0.0,)
    starts = [space.start + shift * scale for shift in shifts]
    if worth_filling(whole):
        # Made-up readings inflate the noise, and so hide slow gaps until draws have replaced them.
        readings = whole.filled(whole.missing)
        for _ in range(2):
            rough = laplace(logp, starts)
            starts = list(rough.means)
            readings = with_drawn_gaps(whole, starts[rough.shares.argmax()], prior, rng)
            if readings is whole:
                break
    mixture = laplace(logp, starts)
    if scale.any() and (further := along_scales(logp, mixture, axes, field.support)):
        mixture = laplace(logp, [*mixture.means, *further])
    best = at(mixture.means[mixture.shares.argmax()])
    prior = _sweep_levels(PrincipalSlices(len(prior.u)), best, 10, rng)[1].level_prior
    _, enough, staying = next(row for row in _EFFORT if readings.work < row[0])
    mixture, rate = refined(logp, mixture, enough, rng)
    if scale.any():
        # The readings cannot tell apart kernels that are narrower than the sites' spacing.
        mixture = with_shelf(logp, mixture, axes)
    if noise.any():
        # Nor can they always tell a little noise from none.
        mixture = with_tail(logp, mixture, int(noise.argmax()))
    if readings.gaps is not None:
        # Each filling moves the posterior, by about the gaps' share of its variance.
        mixture = replace(mixture, covariances=mixture.covariances * (1 + 6 * readings.gaps.mean()))
        rate, staying = 0.5 * rate, min(staying, 0.3)
    tries = np.log(staying) / np.log1p(-np.clip(rate, 0.01, 0.99))
    return Pilot(readings, mixture, int(np.clip(np.ceil(tries), 1, 6)))


@dataclass(frozen=True, eq=False)
class State:
    """``logp`` goes with ``marginal``, and ``health`` is the outcomes' log likelihood."""

    logp: float
    marginal: Marginal
    b: np.ndarray
    centre: np.ndarray
    field: np.ndarray
    exposure: np.ndarray
    health: float = 0.0


class ExposureChain:
    """One chain's values for one pollutant."""

    def __init__(self, pilot: Pilot, rng: np.random.Generator) -> None:
        readings = pilot.readings
        self.pilot = pilot
        self.rng = rng
        self.field = readings.field
        self._storages = [readings.storage() for _ in range(2 + (pilot.tries > 1))]
        start = readings.level_space.start
        self._slices = PrincipalSlices(len(start))
        self._mean_angle = StepSize(1.0, 0.5, QUARTER)
        self._field_step = StepSize(1.0, 0.85, QUARTER)
        self.accepted: dict[str, float] = {}
        prior = readings.level_prior(start + rng.uniform(-1, 1, len(start)))

        def at(u: np.ndarray) -> tuple[float, Marginal]:
            return marginal(Factor(readings, u, self._storages[0]), prior)

        if pilot.mixture is None:
            found = at(readings.space.start)
        else:
            tried = (guarded(at, pilot.mixture.draw(rng)) for _ in range(1000))
            found = next(each for each in tried if each[1] is not None)
        areas = 0 if self.field.areas is None else len(self.field.areas)
        self._mean_z = rng.standard_normal(len(readings.prior_mean))
        self._z = rng.standard_normal(readings.seen.size + areas * len(self.field.timeline.later))
        self.state = self._realised(found, self._mean_z)

    def _realised(self, found: tuple[float, Marginal], mean_z: np.ndarray) -> State:
        factor = found[1].factor
        b = found[1].mean(mean_z)
        centre = factor.centre(b)
        return State(*found, b, centre, *self._values(factor, centre, self._z))

    def _values(self, factor: Factor, centre: np.ndarray, z: np.ndarray) -> Values:
        later = self.field.timeline.later
        values = factor.colour(centre + z[: centre.size].reshape(centre.shape))
        noise = z[centre.size :].reshape(len(later), -1)
        if not noise.size:
            return values, noise
        return values, factor.transfer.apply(values[later], noise, self.field.timeline.starts)

    def step(self, feedback: Feedback | None, tuning: bool) -> None:
        """Update everything once. Without feedback, the mean and the field are fresh draws."""
        rng = self.rng
        if self.pilot.readings.gaps is not None:
            self._refill()
        if feedback is None:
            found = _sweep_levels(self._slices, self._propose_parameters(), 2, rng)
            self.accepted["parameters"] = found[1].factor is not self.state.marginal.factor
            self._z = rng.standard_normal(len(self._z))
            self.state = self._realised(found, rng.standard_normal(len(self._mean_z)))
        else:
            self.state = replace(self.state, health=feedback(self.state.exposure, False)[0])
            found = self._propose_parameters()
            moved = found[1] is not self.state.marginal
            self.accepted["parameters"] = moved and self._offer(found, self._mean_z, feedback)

            found = _sweep_levels(self._slices, (self.state.logp, self.state.marginal), 2, rng)
            angle = self._mean_angle.value(tuning)
            fresh = rng.standard_normal(len(self._mean_z))
            mean_z = np.cos(angle) * self._mean_z + np.sin(angle) * fresh
            self.accepted["mean"] = self._offer(found, mean_z, feedback)

            self.accepted["field"] = self._move_field(feedback, self._field_step.value(tuning))
            if tuning:
                self._mean_angle.adapt(self.accepted["mean"])
                self._field_step.adapt(self.accepted["field"])

        if not self.pilot.tries:
            del self.accepted["parameters"]
        if tuning:
            self._slices.adapt(self.state.marginal.level_prior.u)

    def _refill(self) -> None:
        """Draw the gaps afresh. The mean and the field stay, and so get new deviates."""
        state = self.state
        factor = state.marginal.factor
        residuals = factor.noisy(state.field, self.rng)
        factor = factor.refilled(factor.readings.with_residuals(state.b, residuals))
        logp, found = marginal(factor, state.marginal.level_prior)
        centre = factor.centre(state.b)
        self._mean_z = state.b @ np.tril(found.root) - found.shift
        self._z[: centre.size] += (state.centre - centre).ravel()
        self.state = replace(state, logp=logp, marginal=found, centre=centre)

    def _offer(
        self, found: tuple[float, Marginal], mean_z: np.ndarray, feedback: Feedback
    ) -> float:
        """A move that is reversible given the readings alone needs only the outcomes' consent."""
        new = self._realised(found, mean_z)
        health = feedback(new.exposure, False)[0]
        if self.rng.random() < (accepted := acceptance_probability(health - self.state.health)):
            self.state = replace(new, health=health)
            self._mean_z = mean_z
        return accepted

    def _propose_parameters(self) -> tuple[float, Marginal]:
        """Metropolis-Hastings steps given the readings alone."""
        mixture = self.pilot.mixture
        rng = self.rng
        first = self.state.marginal
        logp = self.state.logp
        current = first

        def at(u: np.ndarray) -> tuple[float, Marginal]:
            taken = id(first.factor.storage), id(current.factor.storage)
            storage = next(storage for storage in self._storages if id(storage) not in taken)
            return marginal(Factor(first.factor.readings, u, storage), first.level_prior)

        for _ in range(self.pilot.tries):
            assert mixture is not None
            if rng.random() < _WALK:
                u = current.factor.u + mixture.step(rng)
                ratio = 0.0
            else:
                u = mixture.draw(rng)
                ratio = float(np.subtract(*mixture.logp(np.array([current.factor.u, u]))))
            value, found = guarded(at, u)
            if rng.random() < acceptance_probability(ratio + value - logp):
                logp = value
                current = found
        return logp, current

    def _move_field(self, feedback: Feedback, step_size: float) -> float:
        state = self.state
        later = self.field.timeline.later
        factor = state.marginal.factor
        transfer = state.marginal.factor.transfer

        def density(
            z: np.ndarray, values: Values | None = None
        ) -> tuple[float, np.ndarray, Values]:
            values = values or self._values(factor, state.centre, z)
            health, slope = feedback(values[1], True)
            pull = np.zeros(state.centre.shape)
            pull[later] = slope @ transfer.weights
            by_noise = transfer.by_noise(slope, self.field.timeline.starts)
            gradient = np.append(factor.whiten(pull), by_noise) - z
            return health - 0.5 * z @ z, gradient, values

        current = density(self._z, (state.field, state.exposure))
        self._z, current, stats = hamiltonian_move(density, self._z, current, step_size, self.rng)
        self.state = replace(state, field=current[2][0], exposure=current[2][1])
        return stats["acceptance_rate"]

    def parameters(self) -> dict[str, np.ndarray]:
        readings = self.pilot.readings
        found = self.state.marginal
        own = readings.space.named(found.factor.u) | readings.level_space.named(found.level_prior.u)
        return own | readings.named(self.state.b)

    def grids(self) -> dict[str, np.ndarray]:
        """The variables with a value for each time."""
        name = self.field.name
        state = self.state
        areas = {} if self.field.areas is None else {f"{name}.exposure": state.exposure}
        return {f"{name}.field": state.field} | areas
