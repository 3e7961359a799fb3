"""The lag prior of Welty et al. (2009)."""

import numpy as np
import pytest

import envepi
import support
from envepi import bases, effects, models

LAGS = np.arange(2, 12)


def covariance(**rates):
    return np.linalg.inv(bases.welty(**rates).fit(LAGS).penalty)


def test_the_covariance_is_that_of_own_and_shared_parts():
    own = np.diag(np.exp(-0.3 * np.arange(10)) ** 0.5)
    shared = (np.eye(10) - own) @ np.ones((10, 1))
    mixed = own @ own.T + shared @ shared.T
    scales = np.diag(np.exp(-0.2 * np.arange(10)) ** 0.5 / np.diag(mixed) ** 0.5)
    np.testing.assert_allclose(
        covariance(decay=0.2, smoothing=0.3), scales @ mixed @ scales, atol=1e-5
    )
    np.testing.assert_allclose(covariance(decay=0, smoothing=0), np.eye(10), atol=1e-9)
    variances = np.exp(-np.outer(np.arange(10), np.linspace(0.05, 0.35, 10))).mean(axis=1)
    np.testing.assert_allclose(covariance().diagonal(), variances)


def test_it_beats_free_lags_and_survives_saving(tmp_path):
    rng = np.random.default_rng(1)
    table = support.frame(days=1500, areas=["a"]).assign(pm=rng.normal(size=1500))
    truth = 0.03 * np.exp(-np.arange(21) / 1.5)
    table["deaths"] = rng.poisson(10 * np.exp(np.convolve(table["pm"], truth)[:1500]))
    errors = []
    for lags in (bases.integer(), bases.welty()):
        basis = bases.CrossBasis("pm", lag=20, lag_basis=lags)
        fit = support.converged(models.dlnm(envepi.Panel(table, time="date"), "deaths ~ 1", basis))
        loaded = envepi.load(fit.save(tmp_path / "fit.nc"))
        draws = np.log(effects.relative_risk(loaded, at=1, reference=0, lag="all"))
        errors.append(((draws.mean(("chain", "draw")) - truth) ** 2).sum())
    assert errors[1] < 0.75 * errors[0]


@pytest.mark.parametrize("rates", [{"decay": -0.1}, {"smoothing": [0, 0.1, 0.2]}])
def test_bad_rates_are_refused(rates):
    with pytest.raises(ValueError, match="0 or more"):
        bases.welty(**rates)
