"""An autoregression of observed series, in any units, against dense versions of it."""

from itertools import product

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import envepi
import support
from envepi import assessment, components
from envepi.inference import SelectionStep
from envepi.numerics.mixing import mixing

FAST = {"mode": "FAST_COMPILE"}
TIMES = 120
ORIGINS = np.array([4000.0, -0.03])
UNITS = np.array([250.0, 0.001])
TRUTH = np.array([[0.7, 0.0], [0.1, 0.5]])
CORRELATION = 0.7
EVERY = np.array(list(product([0, 1], repeat=4)))


def simulated():
    noise = [[1, CORRELATION], [CORRELATION, 1]]
    f = np.random.default_rng(2).multivariate_normal([0, 0], noise, TIMES, method="cholesky")
    for t in range(1, TIMES):
        f[t] += TRUTH @ f[t - 1]
    return f


def build(series, **options):
    with pm.Model() as model:
        components.autoregression(
            "f", range(len(series)), len(series.T), observed=series, **options
        )
    return model


def evidence(series, covariances, level_sd=2.5, spike=0.1):
    """The log marginal likelihood of each choice of coefficients at each covariance, and the
    residuals' standard deviations. It is a multivariate regression, of standardised series.
    """
    z = (series - series.mean(axis=0)) / series.std(axis=0)
    design = np.column_stack([np.ones(TIMES - 1), z[:-1]])
    residual = np.sqrt(np.linalg.lstsq(design, z[1:])[1] / (TIMES - 4))
    errors = np.outer(residual, np.sqrt(np.linalg.inv(design.T @ design).diagonal()[1:]))

    inverse = np.linalg.inv(covariances)
    information = np.kron(inverse, design.T @ design) + np.diag([1, 0, 0, 1, 0, 0])
    linear = (inverse @ z[1:].T @ design).reshape(-1, 6) + np.kron(z[0], [1, 0, 0])
    squares = np.einsum("gij,ti,tj->g", inverse, z[1:], z[1:])
    base = (TIMES - 1) * np.linalg.slogdet(inverse)[1] - squares
    found = []
    for included in EVERY:
        widths = errors * np.where(included, 10, spike).reshape(2, 2)
        prior = np.column_stack([[level_sd] * 2, widths]).ravel()
        precision = information + np.diag(prior**-2)
        fitted = (linear * np.linalg.solve(precision, linear[..., None])[..., 0]).sum(axis=1)
        found.append((base + fitted - np.linalg.slogdet(precision)[1]) / 2 - np.log(prior).sum())
    return np.array(found), residual


@pytest.fixture(scope="module")
def fit():
    # NUTS crosses to a narrower spike too seldom for a short run.
    model = build(ORIGINS + UNITS * simulated(), priors={"f.ar.spike": 0.7})
    return support.converged(model, draws=1500, target_accept=0.97)


def test_nuts_agrees_with_enumeration_and_quadrature(fit):
    sigmas = np.linspace(0.4, 1.2, 25)
    first, second, rho = np.array(list(product(sigmas, sigmas, np.linspace(0.3, 0.93, 25)))).T
    cross = rho * first * second
    covariances = np.array([[first**2, cross], [cross, second**2]]).transpose(2, 0, 1)
    logs, residual = evidence(simulated(), covariances, spike=0.7)
    weights = special.softmax(logs - first / residual[0] - second / residual[1])
    exact = weights.sum(axis=1) @ EVERY
    assert exact[1] < 0.3 < 0.99 < exact[0]

    table = envepi.effects.inclusion(fit)
    assert (np.abs(table["probability"] - exact) < 5 * table["mcse"] + 2e-3).all()
    correlation = fit.idata["posterior"]["f.correlation"].mean()
    assert correlation == pytest.approx(weights.sum(axis=0) @ rho, abs=0.005)


def test_the_truth_is_recovered_in_the_series_own_units(fit):
    coefficients = TRUTH * UNITS[:, None] / UNITS
    truths = {
        "f.ar": coefficients,
        "f.intercept": ORIGINS - coefficients @ ORIGINS,
        "f.sigma": UNITS,
        "f.covariance": np.outer(UNITS, UNITS) * [[1, CORRELATION], [CORRELATION, 1]],
    }
    for name, truth in truths.items():
        draws = fit.idata["posterior"][name].to_numpy()
        assert (np.abs(draws.mean(axis=(0, 1)) - truth) < 3.5 * draws.std(axis=(0, 1))).all(), name


def test_each_time_is_one_observation(fit):
    idata = fit.idata.isel(draw=slice(None, None, 15))
    pm.compute_log_likelihood(idata, model=fit.model, progressbar=False, compile_kwargs=FAST)
    terms = idata["log_likelihood"]["f"]
    assert terms.dims == ("chain", "draw", "time")

    series = ORIGINS + UNITS * simulated()
    draw = {name: x.to_numpy()[0, 0] for name, x in idata["posterior"].data_vars.items()}
    shocks = series[1:] - draw["f.intercept"] - series[:-1] @ draw["f.ar"][0].T
    scaled = stats.multivariate_normal(cov=draw["f.covariance"] / np.outer(UNITS, UNITS))
    np.testing.assert_allclose(terms[0, 0, 1:], scaled.logpdf(shocks / UNITS) - np.log(UNITS).sum())

    theirs = az.loo(idata)
    ours = assessment.score(envepi.Fit(fit.model, idata, fit.diagnostics, 1), "loo")
    assert theirs.n_data_points == len(ours.pointwise) == TIMES
    assert ours.elpd == pytest.approx(theirs.elpd, abs=0.1)


def test_the_selection_step_allows_for_correlated_innovations():
    series = ORIGINS + UNITS * simulated()
    model = build(series)
    step = SelectionStep("f", model, rng=1)
    point = {
        "f.level_rescaled__": series.mean(axis=0) / series.std(axis=0),
        "f.sigma_log__": np.log(0.8 * series.std(axis=0)),
        "f.vine_logodds__": special.logit([0.85]),
        "f.ar_stretched__": np.zeros((1, 2, 2)),
    }
    included = model.replace_rvs_by_values([model["f.ar.included"]])[0]
    chance = model.compile_fn(included, inputs=step.vars, **FAST)
    draws = []
    for _ in range(1500):
        point = step.step(point)[0]
        draws.append(chance({"f.ar_stretched__": point["f.ar_stretched__"]}).ravel())

    def exact(rho):
        logs = evidence(series, 0.64 * np.array([[[1, rho], [rho, 1]]]), level_sd=1e-6)[0]
        return special.softmax(logs[:, 0]) @ EVERY

    draws = np.array(draws[100:])
    allowed = 5 * draws.std(axis=0) / np.sqrt(mixing(draws.reshape(2, -1, 4))[1]) + 2e-3
    assert (np.abs(draws.mean(axis=0) - exact(0.7)) < allowed).all()
    assert not (np.abs(draws.mean(axis=0) - exact(0.0)) < allowed).all()


@pytest.mark.parametrize(
    "options",
    [
        {"lags": 2, "input_lags": 1, "seasons": np.arange(40) // 20},
        {"diagonal": True, "selection": "horseshoe", "priors": "paper"},
        {"lags": 0, "selection": "normal"},
    ],
)
def test_no_origin_or_unit_changes_the_posterior(options):
    rng = np.random.default_rng(0)
    series = rng.normal(size=(40, 3))
    inputs = rng.normal(size=(40, 2))
    densities = []
    for origin, unit in [(0, np.ones(3)), (np.array([1e4, -2, 0.5]), np.array([30, 0.01, 2]))]:
        with pm.Model() as model:
            # A tensor whose values are known counts as they do.
            given = pm.Data("u", np.sum(origin) + unit[:2] * inputs)
            observed = origin + unit * series
            components.autoregression("f", range(40), 3, inputs=given, observed=observed, **options)
        point = model.initial_point()
        steps = np.random.default_rng(1)
        point = {name: x + 0.3 * steps.normal(size=x.shape) for name, x in point.items()}
        densities.append(model.compile_logp(**FAST)(point) + 40 * np.log(unit).sum())
    assert densities[0] == pytest.approx(densities[1])


def test_the_correlations_have_the_lkj_prior():
    model = build(np.random.default_rng(0).normal(size=(30, 4)), priors={"f.eta": 2})
    draws = pm.draw(model["f.correlation"], 1000, random_seed=1, **FAST)
    for pair in draws.T:
        assert stats.kstest((pair + 1) / 2, stats.beta(3, 3).cdf).pvalue > 1e-5


def test_draws_follow_the_equations_and_restart_in_each_season():
    rng = np.random.default_rng(0)
    series = 50 + 4 * rng.normal(size=(16, 2))
    inputs = 9 + rng.normal(size=(16, 1))
    model = build(series, inputs=inputs, seasons=np.arange(16) // 8)
    driven = np.array([[1.0], [-2]])
    values = {"f.ar": TRUTH[None], "f.input": driven[None], "f.level": [49.0, 52.0]}
    fixed = pm.do(model, values | {"f.sigma": [2.0, 3.0], "f.vine": [0.8]})
    draws, intercept = pm.draw([fixed["f"], fixed["f.intercept"]], 900, random_seed=1, **FAST)

    shocks = draws - intercept[0] - np.roll(draws, 1, axis=1) @ TRUTH.T - inputs @ driven.T
    shocks = shocks @ np.linalg.inv(np.linalg.cholesky([[4, 3.6], [3.6, 9]])).T
    shocks[:, [0, 8]] = (draws[:, [0, 8]] - values["f.level"]) / series.std(axis=0)
    np.testing.assert_allclose(np.cov(shocks.reshape(900, -1).T), np.eye(32), atol=0.25)
    np.testing.assert_allclose(shocks.mean(axis=0), 0, atol=0.17)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: np.full(TIMES, 0.1), {"lags": 0}, "constant"),
        (lambda f: np.arange(TIMES), {}, "no innovations"),
        (lambda f: 3 - 2 * f, {"diagonal": True}, "no innovations"),
        (np.cos, {"inputs": np.full((TIMES, 1), 0.1)}, "constant or collinear"),
        (np.cos, {"priors": {"f.level": envepi.priors.Prior("Normal", mu=[1, 2, 3])}}, "or 2"),
    ],
)
def test_what_cannot_be_fitted_is_refused(change, options, message):
    first = simulated()[:, 0]
    with pytest.raises(ValueError, match=message):
        build(np.column_stack([first, change(first)]), **options)


def test_latent_series_warn_of_inputs_in_other_units():
    with pm.Model(), pytest.warns(envepi.EnvepiWarning, match="Centre and scale the inputs"):
        components.autoregression("f", range(TIMES), 1, inputs=UNITS * simulated())
