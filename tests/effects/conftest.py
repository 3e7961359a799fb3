"""One small simulated city and its fit, for the tests of what is made from a fit."""

from dataclasses import replace

import numpy as np
import pytest

import envepi
from envepi import bases, models, simulation


@pytest.fixture(scope="module")
def city():
    return simulation.city(seed=3, areas=12, summers=3, deaths_per_day=8)


@pytest.fixture(scope="module")
def fit(city):
    heat = bases.CrossBasis("tmean", 7, exposure_basis=bases.ps(df=7), lag_basis=bases.ps(df=6))
    model = models.lps_dlnm(city.panel, "deaths ~ C(dow)", heat, expected="population")
    result = envepi.fit(model, method="laplace", seed=1, draws=500, progressbar=False)
    assert result.diagnostics.converged
    return result


@pytest.fixture
def unconverged(fit):
    return replace(fit, diagnostics=replace(fit.diagnostics, problems=("The search stalled.",)))


@pytest.fixture(scope="session")
def town():
    return simulation.neighbourhoods(seed=4, areas=8, summers=2, deaths=30_000)


def fit_town(panel, **options):
    heat = bases.CrossBasis(
        "tmax", 3, exposure_basis=bases.ns(percentiles=[50, 90]), lag_basis=bases.ns(df=2)
    )
    model = models.sb_dlnm(panel, "deaths ~ 1", heat, **options)
    result = envepi.fit(model, method="laplace", seed=1, draws=200, progressbar=False)
    assert result.diagnostics.converged
    return result


@pytest.fixture(scope="session")
def varying(town):
    """A case-crossover fit with each area's own knots, a numeric modifier and a factor."""
    side = np.array(["east", "north", "west"])[town.panel.area_index % 3]
    fixed = {"spatial.sigma": 0.1, "spatial.rho": 0.8}
    return fit_town(town.panel.assign(side=side), modifiers=["deprivation", "side"], priors=fixed)


@pytest.fixture(scope="session")
def independent(town):
    return fit_town(town.panel, spatial=None, design="time_series", area_terms="C(dow) + t")
