"""The readings' likelihood with the field integrated out, and the field given the readings."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from envepi.components._field._dynamics import Dynamics, Parameters, Transfer, inverted
from envepi.components._field._pollutant import Field
from envepi.inference._field import _banded


@dataclass(frozen=True, eq=False)
class Readings:
    """Where a field's readings lie on its grid of times × sites."""

    field: Field

    @cached_property
    def shape(self) -> tuple[int, int]:
        return len(self.field.timeline.steps), len(self.field.sites)

    @cached_property
    def kind(self) -> np.ndarray:
        first = self.field.timeline.first
        return _banded.FIRST * first + _banded.LAST * np.roll(first, -1)

    @cached_property
    def seen(self) -> np.ndarray:
        return self.on_grid(np.ones(len(self.field.readings)))

    @cached_property
    def _places(self) -> np.ndarray:
        return np.ravel_multi_index(self.field.cells, self.shape)

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        """A value for each reading, with zero in the gaps."""
        grid = np.zeros(self.shape)
        grid.ravel()[self._places] = values
        return grid

    def room(self) -> np.ndarray:
        """Memory for a `Factor`, which is worth using again."""
        width = self.shape[1] + -self.shape[1] % _banded.LANES
        return _banded.aligned(self.shape[0], width, width)


class Factor:
    """The Cholesky factor ``F`` of the field's precision given the readings, kept in ``room``.

    The field is ``colour(centre + z)`` for standard normal ``z``, with `centre` from `given`.
    """

    def __init__(self, readings: Readings, parameters: Parameters, room: np.ndarray) -> None:
        field, (times, sites) = readings.field, readings.shape
        self.readings, self.room = readings, room
        self.dynamics = dynamics = Dynamics(field.support, parameters)
        self.noise = float(field.noise_variance(parameters.noise))
        (step, step_size), (start, start_size) = dynamics.precision, inverted(dynamics.stationary)
        padded, own = _banded.aligned(9, *room.shape[1:]), (slice(sites), slice(sites))
        bases, coupling, work, which = padded[:3], padded[3], padded[4:], np.empty(times, np.int64)
        bases[:], coupling[own] = np.eye(len(coupling)), dynamics.propagator.T @ step
        ahead = coupling[own] @ dynamics.propagator
        bases[:, *own] = step + ahead, start + ahead, step
        kind, seen = readings.kind, readings.seen / self.noise
        half = _banded.factorise(bases, coupling, kind, seen, room, which, work)
        options = np.array([sites, len(coupling), 1], np.int32), _banded.LETTERS, _banded.NUMBERS
        self._arguments = coupling, kind, room, which, *options, np.zeros(sites)
        if not np.isfinite(half):
            raise np.linalg.LinAlgError("The field's precision is not positive definite.")
        runs = times - len(field.timeline.later)
        self._constant = -half - runs * start_size - (times - runs) * step_size
        self._constant -= 0.5 * len(field.readings) * np.log(2 * np.pi * self.noise)

    def whiten(self, grid: np.ndarray) -> np.ndarray:
        """``F⁻¹ grid``, in place."""
        _banded.solve(grid, False, *self._arguments)
        return grid

    def colour(self, grid: np.ndarray) -> np.ndarray:
        """``F⁻ᵀ grid``, in place."""
        _banded.solve(grid, True, *self._arguments)
        return grid

    def given(self, residuals: np.ndarray) -> tuple[np.ndarray, float]:
        """From the readings less their mean, on the grid: the centre, and the log likelihood."""
        centre = self.whiten(residuals / self.noise)
        squares = np.vdot(residuals, residuals) / self.noise - np.vdot(centre, centre)
        return centre, self._constant - 0.5 * float(squares)

    @cached_property
    def transfer(self) -> Transfer:
        return self.dynamics.transfer(self.readings.field.support.areas)
