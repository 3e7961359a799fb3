"""The regression of a variable's levels on its places' covariates, as a chain updates it."""

from typing import Any

import numpy as np

from envepi.models.gst_sem_model._gibbs.moves import Positive, Sweep, normal_draws, normal_prior
from envepi.models.gst_sem_model.levels import Regression


class LevelsBlock:
    def __init__(self, regression: Regression, unit: float, rng: np.random.Generator) -> None:
        self.regression = regression
        self.design = np.column_stack([np.ones(len(regression.covariates)), regression.covariates])
        both = normal_prior(regression.mean), normal_prior(regression.beta)
        self.precision, self.centre = (np.append(*parts) for parts in zip(*both, strict=True))
        self.coefficients = self.centre.copy()
        self.prior = Positive(regression.sigma)
        self.sigma = self.prior.start(unit, rng)

    def read(self, values: Any) -> None:
        mean, beta, sigma = (parameter.value(values) for parameter in self.regression.parameters)
        self.coefficients = np.append(mean, beta)
        self.sigma = np.array(sigma)

    def variables(self) -> dict[str, np.ndarray]:
        own = self.regression
        values = own.mean.variables(self.coefficients[0]) | own.beta.variables(
            self.coefficients[1:]
        )
        return values | own.sigma.variables(self.sigma)

    def update(self, levels: np.ndarray, sweep: Sweep) -> tuple[np.ndarray, np.ndarray]:
        """Draw the regression given the levels, and return their prior's precision and mean."""
        weighted = self.design.T * self.sigma**-2
        precision = np.diag(self.precision) + weighted @ self.design
        linear = self.precision * self.centre + weighted @ levels
        self.coefficients = normal_draws(precision, linear, sweep.rng)

        means = self.design @ self.coefficients
        squares = np.sum((levels - means) ** 2)
        self.sigma = self.prior.given_squares(self.sigma, np.array(len(levels)), squares, sweep)
        return self.sigma**-2, means
