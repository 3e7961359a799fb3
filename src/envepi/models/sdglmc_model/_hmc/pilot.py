"""Finding the coordinates: Newton steps for the latent terms, between looks at the hyperparameters.

Nothing here need be exact, since any coordinates give the same posterior.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from envepi.core.hyperparameter_kernels import evaluate_hypers
from envepi.models.sdglmc_model._hmc.cells import Cells
from envepi.models.sdglmc_model._hmc.density import Coordinates, Density
from envepi.models.sdglmc_model._hmc.interaction import Expansion, Solver
from envepi.models.sdglmc_model._hmc.modes import Modes
from envepi.models.sdglmc_model._hmc.quantile_map import QuantileMap, quantiles_along
from envepi.models.sdglmc_model.lattice import Lattice
from envepi.numerics.dense_cholesky import inverse_root
from envepi.numerics.newton import Step, damped_newton

# Modes get their correlations if the data's precision is this share of the prior's, up to so many.
_INFORMED = 0.1
_MOST_CHOSEN = 1000
# The search for the mode stops at a step that gains less than this, in nats.
_GAIN = 0.1
_MOST_STEPS = 40
_MOST_ROUNDS = 10


class _Search:
    """The current hyperparameters ``u``, modes ``x`` and interaction, and the expansion there."""

    def __init__(self, lattice: Lattice) -> None:
        self.term = lattice.interaction
        self.cells = Cells(lattice)
        self.modes = modes = Modes(lattice, self.cells)
        self.x = modes.start.copy()
        self.values = np.zeros(self.cells.shape)
        self.move_to(modes.hypers.start)

    def move_to(self, u: np.ndarray) -> None:
        self.u, self.weights = u, evaluate_hypers(u, *self.modes.hypers.tables).weights
        self.precisions = self.modes.precisions(self.weights)
        self.kappa = self.weights[len(self.modes.spectra) : -1]

    def _base(self, x: np.ndarray) -> np.ndarray:
        return self.modes.times(x, np.empty(self.cells.shape))

    def _log_density(self, x: np.ndarray, values: np.ndarray) -> float:
        value = self.cells.score(self._base(x) + values, self.weights[-1])[0]
        if self.term is not None:
            space, time = (axis.structure.matrices[0] for axis in self.term.axes)
            pulled = time @ values @ space
            value -= 0.5 * np.sum(self.kappa * (values * pulled).sum(axis=0))
        return value + self.modes.prior(self.precisions, x)[0]

    def _expand(self) -> None:
        base = self._base(self.x)
        self.eta = base + self.values
        self.score, self.w = self.eta.copy(), self.cells.weights(self.eta, self.weights[-1])
        self.cells.score(self.score, self.weights[-1])
        self.solver = None
        if self.term is not None:
            self.solver = Solver(Expansion.about(self.term, base, self.values, self.score, self.w))
            self.no_noise, self.unused = np.zeros((2, *self.solver.shape))

    def _working(self, eta: np.ndarray) -> tuple[float, float]:
        eta -= self.eta
        eta *= self.w
        np.subtract(self.score, eta, out=eta)
        return 0.0, 0.0

    def _slope(self, x: np.ndarray) -> np.ndarray:
        """The working likelihood's gradient by the modes, with the interaction following them."""
        base = self._base(x)
        if self.solver is None:
            self._working(base)
        else:
            self.solver.evaluate(self.kappa, base, self.no_noise, self._working, self.unused)
        return self.modes.transposed(base)

    def _measure(self) -> None:
        """Choose modes, and find the data's precision among them. The gradient is linear."""
        modes = self.modes
        at = self._slope(self.x)
        self.rough = modes.information(self.w)
        ratio = self.rough[modes.shared :] / self.precisions[modes.shared :]
        best = np.argsort(-ratio, kind="stable")[: min((ratio > _INFORMED).sum(), _MOST_CHOSEN)]
        self.chosen = np.concatenate([np.arange(modes.shared), modes.shared + np.sort(best)])
        self.hessian = np.empty((len(self.chosen), len(self.chosen)))
        for row, k in zip(self.hessian, self.chosen, strict=True):
            moved = self.x.copy()
            step = (self.rough[k] or 1.0) ** -0.5
            moved[k] += step
            row[:] = (at - self._slope(moved))[self.chosen] / step
        self.measured = self.w, self.weights

    def _stale(self) -> bool:
        w, weights = self.measured
        change = np.log(self.weights[:-1] / weights[:-1])
        margins, kappa = np.split(change, [len(self.modes.spectra)])
        return bool(
            np.abs(self.w - w).sum() > 0.1 * w.sum()
            or margins.min(initial=0) < -1
            or kappa @ kappa > 0.25 * len(kappa)
        )

    def _direction(self) -> np.ndarray:
        """Expand and factorise at the current point, and return the modes' Newton step."""
        self._expand()
        if not hasattr(self, "measured") or self._stale():
            self._measure()

        modes = self.modes
        precision = self.hessian + np.diag(self.precisions[self.chosen])
        precision[: modes.shared, : modes.shared] += modes.precision
        scale = precision.diagonal() ** -0.5
        self.root = scale[:, None] * inverse_root(scale[:, None] * precision * scale).T

        gradient = self._slope(self.x) + modes.prior(self.precisions, self.x)[1]
        own = slice(modes.shared, None)
        direction = np.zeros(modes.size)
        direction[own] = gradient[own] / (self.precisions + self.rough)[own]
        direction[self.chosen] = self.root @ (gradient[self.chosen] @ self.root)
        return direction

    def _step(self, direction: np.ndarray) -> Step[np.ndarray]:
        """The step of the modes, with the interaction following them, to the next direction."""
        change = np.zeros(self.values.shape)
        if self.solver is not None:
            base = self._base(self.x + direction)
            change = self.solver.values(self.kappa, base, self.no_noise) - self.values

        def at(length: float) -> tuple[np.ndarray, np.ndarray]:
            return self.x + length * direction, self.values + length * change

        def take(length: float) -> np.ndarray:
            self.x, self.values = at(length)
            return self._direction()

        return Step(lambda length: self._log_density(*at(length)), take)

    def coordinates_at_mode(self) -> Coordinates:
        """Move to the latent terms' mode at the current hyperparameters."""
        damped_newton(self._direction(), self._step, lambda _, gain: gain < _GAIN, _MOST_STEPS)

        lengths = np.linalg.norm(self.root, axis=1)
        information = self.rough.copy()
        information[self.chosen] = (lengths**-2 - self.precisions[self.chosen]).clip(0)
        return Coordinates(
            self.cells,
            self.modes,
            None if self.solver is None else self.solver.field,
            information,
            self.x * (self.precisions + information),
            self.chosen,
            self.root / lengths[:, None],
        )


def _slope_of(density: Density, position: np.ndarray, place: slice, u: np.ndarray) -> np.ndarray:
    moved = position.copy()
    moved[place] = u
    value, gradient = density(moved)
    return gradient[place] if np.isfinite(value) else np.full(len(u), np.nan)


def pilot(
    lattice: Lattice, rng: np.random.Generator, tick: Callable[[], object]
) -> tuple[Coordinates, QuantileMap | None]:
    """Coordinates about the posterior's centre, and the map of any hyperparameters."""
    search = _Search(lattice)
    places = search.modes.hypers.places
    of_likelihood = {power.hyper.name for power in lattice.latent.dispersion.powers}

    quantile_map = None
    for _ in range(_MOST_ROUNDS):
        try:
            coordinates = search.coordinates_at_mode()
        except np.linalg.LinAlgError:
            raise ValueError(
                "The posterior has a direction that neither the data nor the priors pin down. "
                "Replace flat priors by the default ones, or use fewer covariates."
            ) from None
        tick()
        if not places:
            break

        density = Density(coordinates)
        if quantile_map is None:
            noise = rng.standard_normal(density.size)
        found = []
        for name, place in places.items():
            # The mode fits the data too well to judge their dispersion by: that takes a draw.
            position = noise * (name in of_likelihood)
            position[: len(search.u)] = search.u
            found.append(
                quantiles_along(partial(_slope_of, density, position, place), search.u[place])
            )
        quantile_map = QuantileMap(np.vstack(found))

        change = quantile_map.centre - search.u
        squares = (change / quantile_map.width) ** 2
        if max(squares[place].mean() for place in places.values()) < 0.25:
            break
        search.move_to(search.u + change.clip(-2, 2))
    return coordinates, quantile_map
