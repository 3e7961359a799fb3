"""The autoregressions' coefficients and indicators, as a chain holds and updates them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from envepi.components.ssvs import Selection, log_mixture, log_odds
from envepi.components.var.equations import lagged
from envepi.models.gst_sem_model._gibbs.collapsed import redraw
from envepi.models.gst_sem_model._gibbs.moves import Positive, Sweep
from envepi.numerics.slice_sampling import slice_step


class Dynamics:
    """``coefficients`` is equations × lags from 0 × sources, and zero where not ``free``.

    The model has the indicators summed out. Each update draws them afresh given the coefficients,
    and keeps them only while it lasts.
    """

    def __init__(
        self,
        shape: tuple[int, int, int],
        blocks: Iterable[tuple[Selection, tuple[np.ndarray, ...]]],
        lead: np.ndarray,
    ) -> None:
        self.blocks = list(blocks)
        self.lead = lead
        self.coefficients = np.zeros(shape)
        self.free = np.zeros(shape, dtype=bool)
        self.hypers: dict[str, np.ndarray] = {}
        self.priors: dict[str, Positive] = {}
        for selection, places in self.blocks:
            self.free[places] = True
            for hyper, usual in zip(selection.hypers, _USUAL[selection.kind], strict=True):
                if hyper.free:
                    self.priors[hyper.name] = Positive(hyper)
                    self.hypers[hyper.name] = np.full(hyper.shape, usual)
        self.mixture = np.ones((3, *shape))

    def disperse(self, rng: np.random.Generator) -> None:
        """Start the hyperparameters anywhere that their priors allow."""
        self.hypers = {k: self.priors[k].start(usual, rng) for k, usual in self.hypers.items()}
        self._set_mixture()

    def read(self, values: Any) -> None:
        """Take the state from the model's variables."""
        for selection, places in self.blocks:
            self.coefficients[places] = values[selection.name]
        self.hypers = {name: np.array(values[name]) for name in self.hypers}
        self._set_mixture()

    def variables(self) -> dict[str, np.ndarray]:
        return {s.name: self.coefficients[places] for s, places in self.blocks} | self.hypers

    def _set_mixture(self) -> None:
        self.mixture[2] = 0.5
        for selection, places in self.blocks:
            for row, part in zip(self.mixture, selection.mixture(self.hypers), strict=True):
                row[places] = part

    def choices(self, sweep: Sweep) -> np.ndarray:
        """Draw the indicators, and state them as `flip` takes them."""
        spike, slab, weight = self.mixture
        odds = log_odds(self.coefficients, spike, slab, weight)
        now = np.where(odds > sweep.rng.logistic(size=odds.shape), slab, spike)
        return np.array([now**-2, spike**-2, slab**-2, np.log(weight / (1 - weight))])

    def gram(self, factors: np.ndarray) -> np.ndarray:
        past = lagged(factors, range(self.free.shape[1]), self.lead)
        past = past.reshape(len(past), -1)
        return past.T @ past

    def draw(self, gram: np.ndarray, choices: np.ndarray, sweep: Sweep) -> None:
        """Update the indicators in ``choices``, and then the coefficients."""
        size = len(self.free)
        drawn = redraw(gram, choices.reshape(4, size, -1), self.free.reshape(size, -1), sweep.rng)
        self.coefficients = drawn.reshape(self.free.shape)

    def draw_correlated(
        self, series: np.ndarray, level: np.ndarray, precision: np.ndarray, sweep: Sweep
    ) -> None:
        """Update the last equations, which have these intercepts and this innovation precision.

        Given the others' innovations, an equation is a regression whose outcome is corrected by
        them, and whose variance is the reciprocal of its own precision.
        """
        size = len(self.free)
        first = size - len(level)
        past = lagged(series, range(self.free.shape[1]), self.lead)
        past = past.reshape(len(past), -1)
        choices = self.choices(sweep).reshape(4, size, -1)
        coefficients = self.coefficients.reshape(size, -1).copy()

        for equation, weights in enumerate(precision, first):
            fitted = past @ coefficients[first:].T
            shocks = past[:, first:size] - level - fitted
            own = equation - first
            columns = past.copy()
            columns[:, equation] = fitted[:, own] + shocks @ weights / weights[own]
            free = self.free.reshape(size, -1) & (np.arange(size) == equation)[:, None]
            drawn = redraw(weights[own] * columns.T @ columns, choices, free, sweep.rng)
            coefficients[equation] = drawn[equation]
        self.coefficients = coefficients.reshape(self.free.shape)

    def update_hypers(self, sweep: Sweep) -> None:
        for selection, places in self.blocks:
            x = self.coefficients[places]
            for hyper in selection.hypers:
                if not hyper.free:
                    continue
                name = hyper.name
                prior = self.priors[hyper.name]
                if hyper.shape:
                    squares = (x * self.hypers[name] / selection.mixture(self.hypers)[0]) ** 2
                    for _ in range(3):
                        self.hypers[name] = prior.given_squares(
                            self.hypers[name], 1, squares, sweep
                        )
                else:
                    self.hypers[name] = self._scalar(selection, prior, x, sweep)
        if self.hypers:
            self._set_mixture()

    def _scalar(self, selection: Selection, prior: Positive, x: np.ndarray, sweep: Sweep) -> Any:
        name = prior.parameter.name

        def density(u: float) -> float:
            value = np.array(np.exp(u))
            if (known := float(prior(value))) == -np.inf:
                return known
            return known + log_mixture(x, *selection.mixture(self.hypers | {name: value})).sum()

        current = float(np.log(self.hypers[name]))
        return np.array(np.exp(slice_step(density, current, 4.0, sweep.rng)))


_USUAL = {"ssvs": (0.1, 10.0, 0.5), "horseshoe": (1.0, 1.0), "normal": (10.0,)}
