"""One small simulated city and its fit, for the tests of what is made from a fit."""

from dataclasses import replace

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
