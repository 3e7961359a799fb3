"""Risks against those of other software, through the public interface."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import expit

import envepi
from envepi import bases, effects, models
from envepi.priors import Prior, PriorSet

PRECISIONS = {
    "tmean.lambda_exposure": "log_lambda_exposure",
    "tmean.lambda_lag": "log_lambda_lag",
    "tmean.lambda_ridge": "log_lambda_ridge",
    "spatial.tau": "log_tau",
}


def moments(rr):
    log_rr = np.log(rr)
    return [f(("chain", "draw")).to_numpy().ravel() for f in (log_rr.mean, log_rr.std)]


def laplace(model):
    fit = envepi.fit(model, method="laplace", seed=1, progressbar=False)
    assert fit.diagnostics.converged
    return fit


@pytest.fixture(scope="module")
def chicago_fit(chicago):
    basis = bases.CrossBasis(
        "temp",
        lag=21,
        exposure_basis=bases.bs(degree=2, percentiles=[10, 75, 90]),
        lag_basis=bases.ns(knots=bases.log_knots(21, 3)),
    )
    flat = {name: Prior("Flat") for name in ("intercept", "beta", "temp.coef")}
    return laplace(models.dlnm(chicago, "death ~ ns(time, df=98) + C(dow)", basis, priors=flat))


def test_chicago_equals_glm_and_crosspred(chicago_fit, reference):
    fit, known = chicago_fit, reference("chicago_glm")
    assert len(fit.observations.rows) == known["rows"]

    mean, sd = moments(effects.relative_risk(fit, at=known["at"], reference=known["reference"]))
    assert_allclose(mean, known["overall_log_rr"], atol=1e-6)
    assert_allclose(sd, known["overall_se"], atol=1e-6)
    last = {"at": known["at"][-1], "reference": known["reference"]}
    mean, sd = moments(effects.relative_risk(fit, lag="all", **last))
    assert_allclose(mean, known["lag_log_rr_at_last"], atol=1e-6)
    assert_allclose(sd, known["lag_se_at_last"], atol=1e-6)
    mean, _ = moments(effects.relative_risk(fit, cumulative=True, **last))
    assert_allclose(mean, np.cumsum(known["lag_log_rr_at_last"]), atol=1e-6)


def fit_london(panel, priors):
    heat = bases.CrossBasis("tmean", 7, exposure_basis=bases.ps(df=9), lag_basis=bases.ps(df=10))
    formula = "deaths ~ C(dow) + ns(doy, df=3):C(year)"
    return laplace(models.lps_dlnm(panel, formula, heat, spatial="leroux", priors=priors))


@pytest.fixture(scope="module")
def fixed(london, reference):
    pairs = []
    for setting in reference("london_lps")["fixed"]:
        values = {name: np.exp(setting[key]) for name, key in PRECISIONS.items()}
        values["spatial.rho"] = expit(setting["logit_rho"])
        pairs.append((setting, fit_london(london, PriorSet("paper", values))))
    return pairs


@pytest.mark.parametrize("which", [0, 1])
def test_london_at_fixed_hyperparameters(fixed, which, reference):
    known, fit = fixed[which]
    assert len(fit.observations.rows) == reference("london_lps")["rows"]
    overall = known["overall_log_rr_mean_sd"]
    rr = effects.relative_risk(fit, at=[float(x) for x in overall], reference=14)
    assert_allclose(np.transpose(moments(rr)), list(overall.values()), atol=1e-3)
    mean, _ = moments(effects.relative_risk(fit, at=24, reference=14, lag="all"))
    assert_allclose(mean, known["lag_log_rr_at_24"], atol=1e-3)


def test_london_log_posterior_up_to_a_constant(fixed):
    def log_hyperprior(setting, nu=3, a=1e-5, b=1e-5):
        """The paper's, as a density of the log precisions and of logit ρ."""
        v, rho = np.array([setting[k] for k in PRECISIONS.values()]), expit(setting["logit_rho"])
        gammas = nu / 2 * v - (nu / 2 + a) * np.log(b + nu / 2 * np.exp(v))
        return gammas.sum() + 0.5 * np.log(rho * (1 - rho))

    first, second = (
        fit.idata.posterior.attrs["log_marginal_at_mode"]
        + log_hyperprior(known)
        - known["log_posterior"]
        for known, fit in fixed
    )
    # Each reference value is rounded to three decimals.
    assert first == pytest.approx(second, abs=2e-3)


def test_london_at_the_mode(london):
    fit = fit_london(london, "paper")
    assert 0.77 < fit.idata.posterior["spatial.rho"].mean() < 0.82
    table = envepi.summarize(effects.relative_risk(fit, at=24, reference=14))
    assert 1.17 < table.loc[24, "median"] < 1.26


def test_chicago_equals_attrdl(chicago_fit, reference):
    known, posterior = reference("chicago_glm"), chicago_fit.idata.posterior.to_dataset()
    mode = posterior.mean(("chain", "draw")).expand_dims(chain=[0], draw=[0])
    fit = replace(chicago_fit, idata=xr.DataTree.from_dict({"posterior": mode}))
    least = effects.minimum_risk(fit).item()
    assert least == pytest.approx(known["minimum_risk_exposure_p1_p99"], abs=0.01)
    for name, options in {
        "af_backward": {},
        "af_forward": {"perspective": "forward"},
        "af_backward_above_reference": {"between": "heat"},
        "af_backward_below_reference": {"between": "cold"},
        "an_backward": {"kind": "number"},
    }.items():
        value = effects.attributable(fit, reference=known["reference"], **options).item()
        assert value == pytest.approx(known[name], rel=1e-4), name


def test_london_case_crossover_equals_gnm(london, reference):
    known = reference("london_case_crossover")
    heat = bases.CrossBasis(
        "tmean", 3, exposure_basis=bases.ns(percentiles=[50, 90]), lag_basis=bases.ns(knots=[1])
    )
    flat = {"tmean.coef": Prior("Flat")}
    fit = laplace(models.dlnm(london, "deaths ~ 1", heat, design="case_crossover", priors=flat))
    data = fit.observations
    used = london.variables.iloc[data.rows[data.observed]]
    assert len(used) == known["rows"]
    assert used.groupby(["msoa", "year", "month", "dow"]).ngroups == known["strata"]
    mean, sd = moments(effects.relative_risk(fit, at=known["at"], reference=known["reference"]))
    assert_allclose(mean, known["overall_log_rr"], atol=1e-6)
    assert_allclose(sd, known["overall_se"], atol=1e-6)
