"""The hyperparameters' search where their posterior is all but flat."""

import numpy as np
import pytest

import envepi
from envepi import bases, effects, models, simulation
from envepi.numerics.quasi_newton import maximise_by_differences


@pytest.mark.parametrize("seed", [17, 20, 51])
def test_a_plane_is_recovered_though_its_smoothing_has_no_limit(chicago, seed):
    panel = chicago.assign(x=simulation.standardize(chicago.numeric("temp")))
    panel = simulation.counts(panel, "x", simulation.plane, baseline=15, seed=seed)
    basis = bases.CrossBasis("x", 40, exposure_basis=bases.ps(df=9), lag_basis=bases.ps(df=10))
    model = models.lps_dlnm(panel, "deaths ~ 1", basis, priors="paper")
    fit = envepi.fit(model, seed=1, progressbar=False)
    assert fit.diagnostics.converged
    at = np.array([4.0, 6.0, 8.0])
    draws = np.log(effects.relative_risk(fit, at=at, reference=2).values[0])
    np.testing.assert_allclose(draws.mean(axis=0), 41 * 0.002 * (at - 2), atol=0.06)


def test_a_maximum_is_found_without_a_gradient_on_axes_of_any_scale():
    def function(u):
        return 2 * u[0] - np.exp(u[0]) - 5e5 * (u[1] - 1) ** 2

    best, value = maximise_by_differences(function, np.array([2.0, 0.99]))
    assert best[0] == pytest.approx(np.log(2), abs=0.05)
    assert best[1] == pytest.approx(1, abs=1e-4)
    assert value == pytest.approx(2 * np.log(2) - 2, abs=0.01)
