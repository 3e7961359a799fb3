"""A variable's level in each place: each to itself, or regressed on covariates of the places."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from envepi.components.declarations import PAPER_NORMAL, factor_deviation, real
from envepi.core.hyperparameters import Parameter
from envepi.core.spec import dimension, shape_of
from envepi.models.gst_sem_model._confounders import Lasting
from envepi.priors import Prior
from envepi.priors.table import Priors


@dataclass(frozen=True, eq=False)
class Regression:
    """Each place's level is normal about ``mean + covariates @ beta``, with the sd ``sigma``."""

    covariates: np.ndarray
    mean: Parameter
    beta: Parameter
    sigma: Parameter

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.mean, self.beta, self.sigma

    def explained(self, values: Any, covariates: np.ndarray) -> np.ndarray:
        """What some places' covariates add to their levels: any draws × places."""
        return np.asarray(self.beta.value(values) @ covariates.T)


def declare_levels(
    name: str,
    dim: str,
    places: np.ndarray,
    lasting: Lasting,
    typical: tuple[float, float],
    priors: Priors,
) -> tuple[Parameter, Regression | None]:
    """Add ``<name>.intercept``, given the variable's ``typical`` level and its unit."""
    level, unit = typical
    wide = Prior("Normal", mu=level, sigma=2.5 * unit)
    own = f"{name}.intercept"
    if not lasting.columns:
        meaning = f"level of {name} in each place, at average covariates"
        return real(priors, own, meaning, wide, PAPER_NORMAL, (dim,)), None

    if len(places) <= len(lasting.columns) + 2:
        raise ValueError(
            f"{name} has {len(places)} place(s), too few for {len(lasting.columns)} column(s) that "
            f"never change within a place, such as {lasting.columns[0]!r}. Remove some."
        )
    regression = Regression(
        lasting.matrix[places],
        real(priors, f"{own}.mean", f"mean level of {name}", wide, PAPER_NORMAL, ()),
        real(
            priors,
            f"{own}.beta",
            f"coefficients of the places' covariates, for {name}",
            Prior("ScaledNormal", sigma=unit),
            PAPER_NORMAL,
            (dimension(f"{own}.column", lasting.columns),),
            spreads=lasting.spreads,
        ),
        factor_deviation(priors, own, f"the places' levels of {name}", 0.5 * unit, ()),
    )
    model = pm.modelcontext(None)
    mean, beta, sigma = (parameter.value(model) for parameter in regression.parameters)
    pm.Normal(own, mean + regression.covariates @ beta, sigma, dims=dim)
    # The sampler starts from this prior, and then follows the regression.
    return Parameter(own, wide, shape_of((dim,))), regression
