"""One chain of the blocked Gibbs sampler."""

from itertools import combinations, permutations
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from envepi.models.gst_sem_model._gibbs.collapsed import ROTATION, SCALE, SHEAR, turn
from envepi.models.gst_sem_model._gibbs.dynamics import Dynamics
from envepi.models.gst_sem_model._gibbs.measurements import Measurements
from envepi.models.gst_sem_model._gibbs.moves import (
    REFRESH_RATE,
    Sweep,
    crank_nicolson,
    normal_parts,
)
from envepi.models.gst_sem_model._gibbs.solves import factorise
from envepi.models.gst_sem_model._gibbs.structural import Structural
from envepi.models.gst_sem_model.system import System
from envepi.numerics.banded_cholesky import solve_band
from envepi.numerics.step_size import StepSize

# The first sweeps of warm-up, which only find the posterior.
_ROUGH = 15
# Rotations and indicators hold each other in place, and cost little, so they alternate.
_ROUNDS = 10


class Chain:
    """It starts from the pilot factors, rotated, rescaled and disturbed at random."""

    def __init__(self, system: System, rng: np.random.Generator) -> None:
        self.sweep = Sweep(rng)
        self.sweeps = 0
        self.sides = [Measurements(side, self.sweep) for side in system.sides]
        self.spans = system.spans
        self.lead = system.timeline.lead
        self.dynamics = Dynamics(system.shape, system.blocks(), self.lead)
        self.dynamics.disperse(rng)

        sizes = [side.factors.size for side in system.sides]
        self.initial = np.repeat([side.factors.initial**-2 for side in system.sides], sizes)
        self.structural = Structural(sizes[-1])
        self.share = StepSize(1.0, REFRESH_RATE, largest=1.0)
        rounds = _ROUNDS if max(sizes) > 1 else 1
        self.rounds = [[_frame_moves(size, k % 5 == 0) for size in sizes] for k in range(rounds)]

    def read(self, values: Any) -> None:
        """Take the state from the model's variables."""
        self.dynamics.read(values)
        for side in self.sides:
            side.read(values)

    def variables(self) -> dict[str, np.ndarray]:
        """The model's free variables. The next sweep may write over them."""
        values = self.dynamics.variables()
        for side in self.sides:
            values |= side.variables()
        return values

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def step(self, tuning: bool) -> None:
        """Update everything once. A proposal that overflows is refused."""
        sweep = self.sweep
        sweep.tuning = tuning
        sweep.rough = tuning and self.sweeps < _ROUGH
        self.sweeps += 1

        for side in self.sides:
            side.update_noise(sweep)
            side.update_loadings(sweep)
        self._update_frames()
        self.dynamics.update_hypers(sweep)
        self._update_factors()
        if len(self.sides) == 2:
            self.structural.update(self.sides[1], self.sides[0].factors, self.dynamics, sweep)

    def _update_frames(self) -> None:
        """Changes of frame and indicators, with the coefficients integrated out; then those."""
        dynamics = self.dynamics
        sweep = self.sweep
        size = len(self.initial)
        gram = dynamics.gram(np.hstack([side.factors for side in self.sides]))
        choices = dynamics.choices(sweep)
        fixed = dynamics.free.reshape(size, -1), choices[0].reshape(size, -1)
        geometries = [side.block.geometry() for side in self.sides]
        states: list[list[Any]] = []
        for side, span in zip(self.sides, self.spans, strict=True):
            starts = side.factors[self.lead]
            squares = starts.T @ starts * self.initial[span.start]
            states.append([squares, np.eye(len(squares)), 0.0])
        for moves in self.rounds:
            for k, span in enumerate(self.spans):
                given = geometries[k], span.start, len(self.lead), moves[k], sweep.rng
                arguments: list[Any] = [gram, *states[k], *fixed, *given]
                gram, *states[k] = turn(*arguments)
            dynamics.draw(gram, choices, sweep)
        for side, (_, frame, _), geometry in zip(self.sides, states, geometries, strict=True):
            side.factors = side.factors @ np.linalg.inv(frame).T
            side.block.turn(frame, geometry)

    def _update_factors(self) -> None:
        """All factors at all times, and both sides' shifts, from one banded normal."""
        sweep = self.sweep
        steps = len(self.lead)
        size = len(self.initial)
        data = [side.evidence() for side in self.sides]
        edges = np.cumsum([0, *(len(own.shift_linear) for own in data)])
        shifts = [slice(edges[k], edges[k + 1]) for k in range(len(data))]
        information = np.zeros((steps, size, size))
        solved = np.zeros((steps, size, edges[-1] + 1))
        for own, span, shift in zip(data, self.spans, shifts, strict=True):
            information[:, span, span] = own.information
            solved[:, span, -1], solved[:, span, shift] = own.columns[..., 0], own.columns[..., 1:]

        band, volume = factorise(self.dynamics.coefficients, self.lead, self.initial, information)
        if np.isnan(volume):
            return
        solved = solved.reshape(steps * size, -1)
        solve_band(band, solved, False)
        products = solved.T @ solved
        mean, noise = normal_parts(
            block_diag(*(own.shift_precision for own in data)) - products[:-1, :-1],
            np.concatenate([own.shift_linear for own in data]) - products[-1, :-1],
            sweep.rng,
        )
        both = solved @ np.array([[*-mean, 1], [*-noise, 0]]).T
        both[:, 1] += sweep.rng.standard_normal(len(both))
        solve_band(band, both, True)

        last = self.sides[-1]
        share = 1.0 if last.likelihood.exact else sweep.share(self.share)
        shift = crank_nicolson(mean, noise, share)
        factors = np.hstack([side.factors for side in self.sides])
        centre, deviation = both.T.reshape(2, steps, size)
        factors += crank_nicolson(centre - factors, deviation, share)
        # Only the counts, which come last, can refuse.
        for side, span, own in reversed([*zip(self.sides, self.spans, shifts, strict=True)]):
            if not side.accepts(side.shifted(shift[own]), factors[:, span], self.share, sweep):
                return


def _frame_moves(size: int, every_kind: bool) -> np.ndarray:
    moves = [(ROTATION, a, b) for a, b in combinations(range(size), 2)]
    if every_kind:
        moves += [(SCALE, a, a) for a in range(size)]
        moves += [(SHEAR, a, b) for a, b in permutations(range(size), 2)]
    return np.array(moves, dtype=np.int64).reshape(-1, 3)
