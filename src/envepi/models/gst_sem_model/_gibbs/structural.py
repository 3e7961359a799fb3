"""The outcomes' equation, updated with their factors integrated out.

Daily counts say little about each day's factor. Given the factors, their coefficients and scale
would then seem far better known than they are, and would hardly move. Here the factors, the shift
and the effects ``C`` are one normal block, whose evidence judges moves of the rest.
"""

from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import lapack

from envepi.components.ssvs import log_mixture, log_odds
from envepi.components.var.equations import lagged
from envepi.models.gst_sem_model._gibbs.collapsed import SCALE, SHEAR, elementary, flip, frame_prior
from envepi.models.gst_sem_model._gibbs.dynamics import Dynamics
from envepi.models.gst_sem_model._gibbs.measurements import Measurements
from envepi.models.gst_sem_model._gibbs.moves import WALK_RATE, Sweep, normal_parts
from envepi.models.gst_sem_model._gibbs.solves import factorise
from envepi.numerics.banded_cholesky import solve_band
from envepi.numerics.step_size import StepSize

# The moves of each kind in one update.
_MEMORY_MOVES = 6
_FRAME_MOVES = 3
# With several factors they are costly, and left out where a step's counts say this many times more
# than its innovation's prior.
_WELL_KNOWN = 2


class _Block(NamedTuple):
    """The block with the factors eliminated: what is left is the shift, and then the effects."""

    band: np.ndarray
    solved: np.ndarray
    precision: np.ndarray
    linear: np.ndarray
    evidence: float

    def total(self, prior: np.ndarray) -> float:
        root, failed = lapack.dpotrf(self.precision + np.diag(prior), lower=True, clean=False)
        if failed:
            return np.nan
        white = lapack.dtrtrs(root, self.linear, lower=True)[0]
        return self.evidence + 0.5 * white @ white - np.log(root.diagonal()).sum()


class Structural:
    """Holds only what warm-up has learned."""

    def __init__(self, size: int) -> None:
        self.memory_step = StepSize(0.2, WALK_RATE)
        self.scale_step = StepSize(0.3, WALK_RATE)
        self.shear_step = StepSize(0.3, WALK_RATE)
        self.needed = True
        self.frames = [(SCALE, a, a) for a in range(size)] * max(size - 1, 1)
        self.frames += [(SHEAR, a, b) for a, b in permutations(range(size), 2)]

    def update(
        self, side: Measurements, inputs: np.ndarray, dynamics: Dynamics, sweep: Sweep
    ) -> None:
        """Moves in random order and then a fresh block, which together are reversible."""
        if not (self.needed or sweep.tuning):
            return
        rng = sweep.rng
        spec = side.side.factors
        lead = dynamics.lead
        first = inputs.shape[1]
        size = spec.size
        lags = dynamics.free.shape[1]
        effects = np.s_[first:, spec.input_lags.start : spec.input_lags.stop, :first]
        data = side.evidence()
        geometry = side.block.geometry()
        if sweep.tuning and size > 1:
            self.needed = np.linalg.eigvalsh(np.median(data.information, axis=0))[0] < _WELL_KNOWN
            if not self.needed:
                return
        shifts = len(data.shift_linear)
        initial = np.full(size, spec.initial**-2)

        design = np.zeros((len(lead) + lags, len(spec.input_lags) * first))
        design[np.flatnonzero(~lead)] = lagged(inputs, spec.input_lags, lead).reshape(
            -1, design.shape[1]
        )
        ahead = np.stack([design[lag : lag + len(lead)] for lag in range(lags)], axis=1)
        width = shifts + size * design.shape[1]
        square = np.zeros((width + 1, width + 1))
        square[0, 1 : shifts + 1] = data.shift_linear
        square[1 : shifts + 1, 1 : shifts + 1] = data.shift_precision
        square[shifts + 1 :, shifts + 1 :] = np.kron(np.eye(size), design.T @ design)
        choices = np.zeros((4, width))
        choices[:, shifts:] = dynamics.choices(sweep)[(slice(None), *effects)].reshape(4, -1)

        def eliminated(memory: np.ndarray, frame: np.ndarray) -> _Block:
            pairs = (frame[:, None, :, None] * frame[:, None]).reshape(size * size, -1)
            both = data.information.reshape(len(lead), -1) @ pairs
            band, volume = factorise(memory, lead, initial, both.reshape(-1, size, size))
            signed = memory.transpose(2, 0, 1).copy()
            signed[:, :, 0] -= np.eye(size)
            cross = (signed.reshape(-1, lags) @ ahead).reshape(len(lead), size, -1)
            solved = np.concatenate([frame.T @ data.columns, cross], axis=2).reshape(-1, width + 1)
            solve_band(band, solved, False)
            rest = square - solved.T @ solved
            return _Block(band, solved, rest[1:, 1:], rest[0, 1:], -0.5 * rest[0, 0] - volume)

        own = np.s_[first:, :, first:]
        memory = dynamics.coefficients[own].copy()
        frame = np.eye(size)
        log_volume = 0.0
        cells = np.argwhere(dynamics.free[own])
        mixture = dynamics.mixture[(slice(None), *own)]
        block = eliminated(memory, frame)
        now = block.total(choices[0])
        framed = frame_prior(geometry, frame, 0.0)
        if not np.isfinite(now):
            return
        counts = [_MEMORY_MOVES * bool(len(cells)), _FRAME_MOVES, 2]
        for kind in rng.permutation(np.repeat([0, 1, 2], counts)):
            if kind == 0:
                cell = tuple(cells[rng.integers(len(cells))])
                new = memory.copy()
                new[cell], gain, walked = self._remembered(memory[cell], mixture[:, *cell], sweep)
                other = eliminated(new, frame)
                value = other.total(choices[0])
                gain += value - now
                if sweep.accepts(gain, self.memory_step if walked else None):
                    memory = new
                    block = other
                    now = value
            elif kind == 1:
                group, a, b = self.frames[rng.integers(len(self.frames))]
                step = self.scale_step if group == SCALE else self.shear_step
                x = step.value(sweep.tuning) * rng.standard_normal()
                new = frame @ elementary(size, group, a, b, x)
                volume = log_volume + x * (a == b)
                other = eliminated(memory, new)
                prior = frame_prior(geometry, new, volume)
                value = other.total(choices[0])
                if sweep.accepts(value + prior - now - framed, step):
                    frame = new
                    log_volume = volume
                    block = other
                    now = value
                    framed = prior
            else:
                flip(np.vstack([block.precision + np.diag(choices[0]), block.linear]), choices, rng)
                now = block.total(choices[0])

        border = np.add(*normal_parts(block.precision + np.diag(choices[0]), block.linear, rng))
        factors = block.solved @ np.append(1, -border) + rng.standard_normal(len(block.solved))
        solve_band(block.band, factors.reshape(-1, 1), True)
        factors = factors.reshape(-1, size)
        # Judged in the old frame, in which the loadings still stand.
        if side.accepts(side.shifted(border[:shifts]), factors @ frame.T, None, sweep):
            side.factors = factors
            side.block.turn(frame, geometry)
            dynamics.coefficients[own] = memory
            dynamics.coefficients[effects] = border[shifts:].reshape(size, -1, first)

    def _remembered(self, x: float, mixture: np.ndarray, sweep: Sweep) -> tuple[float, float, bool]:
        """Propose one coefficient of the factors' past: a step, or from the slab to the spike.

        Returns it, the log ratio of priors and proposals, and whether it was a step from the slab.
        """
        spike, slab, _ = mixture
        step = self.memory_step.value(sweep.tuning)
        if spike == slab:
            step = min(step, 2.4 * slab)

        def jump(start: float) -> float:
            return 0.3 * special.expit(log_odds(start, *mixture)) * (spike != slab)

        def proposal(start: float, end: float) -> float:
            into_spike = jump(start) * np.exp(-0.5 * (end / spike) ** 2) / spike
            return (
                into_spike + (1 - jump(start)) * np.exp(-0.5 * ((end - start) / step) ** 2) / step
            )

        jumps = sweep.rng.random() < jump(x)
        z = sweep.rng.standard_normal()
        new = spike * z if jumps else x + step * z
        gain = log_mixture(new, *mixture) - log_mixture(x, *mixture)
        gain += np.log(proposal(new, x) / proposal(x, new))
        return new, gain, not jumps and abs(x) > 3 * spike * (spike != slab)
