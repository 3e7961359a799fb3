"""Loadings, autoregressions and sparse priors, each alone in a user's own model."""

from itertools import product

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

import envepi
import factors
import support
from envepi import components
from envepi.core.diagnostics import judge_chains
from envepi.inference import SelectionStep
from envepi.priors import Prior

FAST = {"mode": "FAST_COMPILE"}


@pytest.mark.parametrize("structure", ["full", "separable", "independent"])
@pytest.mark.parametrize("over", ["points", "areas"])
def test_loadings_have_the_coregionalised_covariance(over, structure):
    slope = 0.8 * (structure != "independent")
    priors = {"h.mean": 0, "h.sigma": 0.5} | ({"h.regression": slope} if slope else {})
    with pm.Model():
        if over == "points":
            monitors, priors["h.range"] = factors.wrapped(*factors.tables())[1], 12
            h = components.point_loadings(
                "h", monitors, ["a", "c"], 1, structure=structure, priors=priors
            )
            field = np.exp(-cdist(factors.SITES, factors.SITES) / 12)
        else:
            priors["h.rho"], w = 0.7, support.adjacency().to_numpy()
            h = components.area_loadings(
                "h", support.panel(), ["a", "c"], 1, structure=structure, priors=priors
            )
            field = support.textbook_covariances("car", w, tau=1)["effect"]
    mixing = 0.5 * np.array([[1, 0], [slope, 1]])
    covariance = np.kron(mixing @ mixing.T, field)
    draws = pm.draw(h, 1500, random_seed=1, **FAST)
    np.testing.assert_allclose(np.cov(draws.reshape(1500, -1).T), covariance, atol=0.06)
    expected = stats.multivariate_normal(cov=covariance).logpdf(draws[0].ravel())
    assert pm.logp(h, draws[0]).eval(**FAST) == pytest.approx(expected, abs=1e-3)


def test_an_autoregression_restarts_in_each_season():
    inputs, seasons = np.random.default_rng(0).normal(size=(24, 1)), np.repeat(["a", "b"], 12)
    with pm.Model() as model:
        options = {"lags": 1, "input_lags": 2, "contemporaneous": False, "diagonal": True}
        components.autoregression("f", range(24), 2, inputs=inputs, seasons=seasons, **options)
    own, driven = np.array([[0.5, -0.3]]), np.array([[[1.0], [0]], [[0.5], [2]]])
    f = pm.do(model, {"f.ar": own, "f.input": driven})["f"]
    draws = pm.draw(f, 600, random_seed=1, **FAST)
    shocks = draws / 3
    for t in (*range(2, 12), *range(14, 24)):
        mean = own[0] * draws[:, t - 1] + driven[0] @ inputs[t - 1] + driven[1] @ inputs[t - 2]
        shocks[:, t] = draws[:, t] - mean
    np.testing.assert_allclose(np.cov(shocks.reshape(600, -1).T), np.eye(48), atol=0.2)
    assert np.abs(shocks.mean(axis=0)).max() < 0.16
    expected = stats.norm.logpdf(shocks[0]).sum() - 8 * np.log(3)
    assert pm.logp(f, draws[0]).eval(**FAST) == pytest.approx(expected)


def test_the_spike_and_slab_is_a_mixture_of_normals():
    with pm.Model(coords={"k": range(500)}) as model:
        x = components.sparse_coefficients("b", "k", 0.2, priors={"b.inclusion": 0.3})

    def cdf(x):
        return 0.7 * stats.norm.cdf(x, 0, 0.02) + 0.3 * stats.norm.cdf(x, 0, 2)

    draws, included = pm.draw([x, model["b.included"]], random_seed=1, **FAST)
    assert stats.kstest(draws, cdf).pvalue > 0.01
    slab = 0.3 * stats.norm.pdf(draws, 0, 2)
    np.testing.assert_allclose(included, slab / (slab + 0.7 * stats.norm.pdf(draws, 0, 0.02)))


@pytest.fixture(scope="module")
def observed():
    """A VARX with known series, and its inclusion probabilities from all 32 models."""
    rng = np.random.default_rng(3)
    u, f = rng.normal(size=(2, 80, 1))
    for t in range(2, 80):
        f[t] += 0.3 * f[t - 1] + 0.28 * f[t - 2] + 0.15 * u[t] + 0.6 * u[t - 2]
    with pm.Model() as model:
        options = {"lags": 2, "input_lags": 2, "unit_innovations": True}
        components.autoregression("f", range(80), 1, inputs=u, observed=f, **options)
    design = np.hstack([f[1:-1], f[:-2], u[2:], u[1:-1], u[:-2]])
    errors, every = (
        np.sqrt(np.linalg.inv(design.T @ design).diagonal()),
        list(product([0, 1], repeat=5)),
    )
    evidence = [
        stats.multivariate_normal(
            cov=np.eye(78) + design * (errors * np.where(included, 10, 0.1)) ** 2 @ design.T
        ).logpdf(f[2:, 0])
        for included in every
    ]
    exact = special.softmax(evidence) @ every
    assert ((exact > 0.15) & (exact < 0.85)).sum() >= 2
    return model, exact


def test_the_selection_step_agrees_with_enumeration(observed):
    model, exact = observed
    options = {"chains": 2, "cores": 1, "progressbar": False, "compile_kwargs": FAST}
    idata = pm.sample(
        600, tune=20, step=SelectionStep("f", model), model=model, random_seed=1, **options
    )
    verdict = judge_chains(idata, ["f.ar", "f.input"])
    assert verdict.converged
    table = envepi.effects.inclusion(envepi.Fit(model, idata, verdict, 1))
    assert (np.abs(table["probability"] - exact) < 4 * table["mcse"] + 1e-3).all()


def test_the_selection_step_refuses_coefficients_that_are_used_elsewhere():
    with pm.Model() as model:
        components.autoregression("f", range(20), 1)
        pm.Normal("other", model["f.ar"].sum(), observed=1.0)
    with pytest.raises(ValueError, match="other depends on the coefficients"):
        SelectionStep("f", model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": -1}, "lags must be"),
        ({"input_lags": 1}, "needs inputs"),
        ({"inputs": np.ones((5, 1))}, "20 times"),
        ({"observed": np.full((20, 1), np.nan)}, "missing"),
        ({"observed": np.ones((20, 1)), "lags": 2}, "collinear"),
        ({"seasons": [1, 2]}, "label for each"),
        ({"lags": 9}, "only 11 time steps"),
        ({"selection": "lasso"}, "no selection"),
        ({"priors": {"f.ar.spike": 20}}, "less than"),
        ({"priors": {"f.ar.inclusion": Prior("Exponential", lam=1)}}, "between 0 and 1"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        components.autoregression("f", range(20), 1, **options)
