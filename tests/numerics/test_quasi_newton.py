"""The hyperparameters' search where their posterior is all but flat."""

import numpy as np
import pytest

import envepi
from envepi import bases, effects, models, simulation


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
