"""Whole fits of structured terms, against closed forms and published values."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg

import envepi
import support
from envepi import components, datasets, models
from envepi.priors import Prior

DAYS = 12


@pytest.fixture(scope="module")
def normal():
    """A normal outcome with known variances, and the posterior mean and sd of its terms."""
    table = support.frame(days=DAYS)
    table["gaussian"] = table["gaussian"].where(table.index % 7 > 0)
    priors = {
        "intercept": Prior("Normal", mu=50, sigma=5),
        "residual.sigma": 3,
        "rw1.t.sigma": 1,
        "interaction.sigma": 2,
        "ar1.t.sigma": 2,
        "ar1.t.rho": 0.5,
    }
    formula = "gaussian ~ rw1(t) + interaction('T4') + ar1(t, by=area)"
    model = models.glmm(support.panel(table), formula, family="gaussian", priors=priors)

    steps = np.diff(np.eye(DAYS), axis=0)
    walk = linalg.pinvh(steps.T @ steps)
    areas = np.eye(len(support.AREAS))
    maps = support.intrinsic_covariance(support.adjacency().to_numpy(float), scale=False)
    # Each term's covariance between the rows, which run through the days of each area in turn.
    covariances = {
        "rw1.t.effect": np.kron(np.ones_like(areas), walk),
        "interaction.effect": 4 * np.kron(maps, walk),
        "ar1.t.effect": 4 * np.kron(areas, linalg.toeplitz(0.5 ** np.arange(DAYS))),
    }
    seen = table["gaussian"].notna().to_numpy()
    total = (25 + sum(covariances.values()) + 9 * np.eye(len(table)))[np.ix_(seen, seen)]
    moments = {}
    for name, prior in covariances.items():
        gain = linalg.solve(total, prior[seen]).T
        sd = np.sqrt((prior - gain @ prior[seen]).diagonal())
        moments[name] = gain @ (table["gaussian"][seen] - 50), sd
    return model, moments


@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_a_normal_outcome_has_its_closed_form_posterior(normal, method):
    model, moments = normal
    posterior = support.converged(model, method).idata["posterior"].to_dataset()
    for name, (mean, sd) in moments.items():
        draws = posterior[name].broadcast_like(posterior["interaction.effect"])
        draws = draws.transpose("chain", "draw", "area", "time").values.reshape(-1, len(mean))
        # Over five standard errors, for draws worth 1,500 independent ones.
        assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 0.14
        np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.1)

    cells = posterior["interaction.effect"]
    assert abs(cells.sum("time")).max() < 1e-8
    assert abs(cells.sel(area=list("fgh")).sum("area")).max() < 1e-8


def test_glasgow_has_the_values_of_the_carbayesst_vignette(public_data):
    formula = "observed ~ jsa + price + pm10 + spatial('leroux', ar1=True)"
    fit = support.converged(models.glmm(datasets.glasgow(), formula, expected="expected"))
    draws = fit.idata["posterior"]
    risks = np.exp(np.quantile(draws["beta.pm10"], [0.025, 0.5, 0.975]))
    # A stationary start would give 1.025.
    np.testing.assert_allclose(risks, [1.022, 1.034, 1.046], atol=0.004)
    assert draws["spatial.rho"].median() == pytest.approx(0.57, abs=0.04)
    assert draws["spatial.rho_time"].median() == pytest.approx(0.76, abs=0.02)


def test_laplace_refuses_a_second_order_walk_that_rounding_would_bend():
    table = pd.DataFrame({"day": range(3001), "deaths": np.random.default_rng(1).poisson(9, 3001)})
    model = models.glmm(envepi.Panel(table, time="day"), "deaths ~ rw2(day)")
    with pytest.raises(ValueError, match=r"rw2\.day\.curve.* is too long.*method='nuts'"):
        envepi.fit(model, "laplace")


def test_a_plain_regression_owns_up_when_a_covariate_has_no_finite_estimate():
    table = support.frame()
    table.loc[table["temp"] > 26, "poisson"] = 0
    model = models.glmm(support.panel(table), "poisson ~ I(temp > 26)", priors="paper")
    with pytest.warns(envepi.ConvergenceWarning, match=r"temp > 26.* is too skewed"):
        assert not envepi.fit(model, "laplace", seed=1).diagnostics.converged


def test_the_graphs_coordinates_have_their_jacobian():
    data = components.observations(support.panel(days=3), "poisson ~ 1")
    with pm.Model() as model:
        priors = {"spatial.sigma": 0.5, "spatial.rho": 0.7, "spatial.rho_time": 0.4}
        components.spatial_term(data, "car", ar1=True, priors=priors)
    variable = model["spatial.effect"]
    transform, z = model.rvs_to_transforms[variable], model.rvs_to_values[variable]
    x = transform.backward(z, *variable.owner.inputs)
    again = transform.forward(x, *variable.owner.inputs)
    volume = transform.log_jac_det(z, *variable.owner.inputs)
    function = pm.compile([z], [x, again, volume], mode="FAST_COMPILE", on_unused_input="ignore")

    units = np.eye(27).reshape(27, 9, 3)
    columns, returned, volumes = map(np.array, zip(*map(function, units), strict=True))
    np.testing.assert_allclose(returned, units, atol=1e-10)
    assert volumes[0] == pytest.approx(np.linalg.slogdet(columns.reshape(27, 27))[1])
