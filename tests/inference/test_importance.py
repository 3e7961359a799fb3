"""Importance sampling, against quadrature and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import envepi
import support
from envepi import models
from envepi.core.latent import latent_model
from envepi.inference._latent_gaussian.importance import _log_likelihood
from envepi.inference._latent_gaussian.joint import Joint
from envepi.inference._latent_gaussian.mode import find_mode
from envepi.inference._latent_gaussian.passes import Rows
from envepi.inference._latent_gaussian.skew import skew_layers
from envepi.priors import Prior

GRID = np.linspace(-4, 4, 1601)


def moments(values, log_density):
    """The mean and standard deviation of a density on a grid, along the last axis."""
    weights = special.softmax(log_density, axis=-1)
    mean = weights @ values
    return mean, np.sqrt(weights @ values**2 - mean**2)


def small_areas(count, **priors):
    """One count in each area, of three or so; and the log likelihood of each area's effect."""
    rng = np.random.default_rng(0)
    y = rng.poisson(3 * np.exp(0.5 * rng.normal(size=count)))
    table = pd.DataFrame({"area": np.arange(count), "y": y, "expected": 3.0})
    panel = envepi.Panel(table, time=None, area="area")
    priors = {"intercept": 0.0} | {f"iid.area.{key}": value for key, value in priors.items()}
    model = models.glmm(panel, "y ~ (1 | area)", expected="expected", priors=priors)
    return model, stats.poisson.logpmf(y[:, None], 3 * np.exp(GRID))


def test_a_rate_from_few_events_has_its_skewed_posterior():
    table = pd.DataFrame({"t": range(12), "y": [0, 1, 2, 0, 1, 0, 0, 3, 1, 0, 1, 1]})
    priors = {"intercept": Prior("Normal", mu=0, sigma=1)}
    model = models.glmm(envepi.Panel(table, time="t"), "y ~ 1", priors=priors)
    draws = support.converged(model, draws=20_000).idata["posterior"]["intercept"].values.ravel()

    log_density = 10 * GRID - 12 * np.exp(GRID) - GRID**2 / 2
    mean, sd = moments(GRID, log_density)
    skewness = special.softmax(log_density) @ ((GRID - mean) / sd) ** 3
    assert draws.mean() == pytest.approx(mean, abs=0.04 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.04)
    assert skewness < -0.2
    assert stats.skew(draws) == pytest.approx(skewness, abs=0.13)


def test_hundreds_of_skewed_area_effects_are_exact(monkeypatch):
    model, log_likelihood = small_areas(300, sigma=0.5)
    fit = support.converged(model, "importance", draws=4000)
    draws = fit.idata["posterior"]["iid.area.effect"].values[0]

    mean, sd = moments(GRID, log_likelihood + stats.norm.logpdf(GRID, 0, 0.5))
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.11)
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.08)
    assert stats.skew(draws).mean() < -0.1

    # A plain normal is no proposal for a thousand.
    model = small_areas(1000, sigma=0.5)[0]
    monkeypatch.setattr("envepi.inference._latent_gaussian.importance.skew_layers", lambda *_: [])
    with pytest.warns(envepi.ConvergenceWarning, match="could not correct the Laplace"):
        envepi.fit(model, "importance", draws=4000, seed=1, progressbar=False)


def test_a_hyperparameter_has_its_exact_marginal():
    model, log_likelihood = small_areas(40, sigma=Prior("Gamma", alpha=4, beta=8))
    fit = support.converged(model, "importance", draws=4000)
    draws = fit.idata["posterior"]["iid.area.sigma"].values

    sigmas = np.linspace(0.03, 1.3, 128)
    log_density = stats.gamma.logpdf(sigmas, 4, scale=1 / 8)
    for k, sigma in enumerate(sigmas):
        joint = log_likelihood + stats.norm.logpdf(GRID, 0, sigma)
        log_density[k] += special.logsumexp(joint, axis=1).sum()
    mean, sd = moments(sigmas, log_density)
    assert draws.mean() == pytest.approx(mean, abs=0.08 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.07)


def test_single_precision_leaves_the_weights_of_many_small_counts_as_they_are(monkeypatch):
    model = models.dlnm(support.panel(days=3000, rate=0.5), "poisson ~ wind", support.PLAIN)
    latent = latent_model(model)
    joint = Joint(latent)
    normal = find_mode(Rows(joint)).conditional
    x = normal.mean + normal.deviations(np.random.default_rng(0).normal(size=(joint.size, 500))).T
    assert joint.family.precision_of_total is np.float32

    single = _log_likelihood(latent, joint, x, np.ones(500))
    monkeypatch.setattr(type(joint.family), "precision_of_total", np.float64)
    assert 0 < np.std(single - _log_likelihood(latent, joint, x, np.ones(500))) < 0.005


def test_a_normal_posterior_has_equal_weights(monkeypatch):
    tails = "envepi.inference._latent_gaussian.importance._with_heavy_tails"
    monkeypatch.setattr(tails, lambda noise, rng: np.zeros(noise.shape[1]))
    priors = {"residual.sigma": 3} | support.fixed_spatial("bym2")
    options = support.arguments("gaussian") | {"spatial": "bym2", "priors": priors}
    fit = support.converged(models.dlnm(support.panel(), crossbasis=support.PLAIN, **options))
    effective = fit.diagnostics.figures["effective_draws"]
    assert (fit.diagnostics.figures["pareto_k"], effective) == (0, pytest.approx(round(effective)))


@pytest.mark.parametrize("spatial", ["leroux", "icar", "bym2"])
def test_the_skewing_has_the_jacobian_that_it_states(spatial):
    panel = support.panel(days=10, rate=0.5)
    joint = Joint(latent_model(models.dlnm(panel, "poisson ~ wind", [], spatial=spatial)))
    mode = find_mode(Rows(joint))
    rng = np.random.default_rng(0)
    layers = skew_layers(mode.conditional, rng)
    normal = mode.marginal.conditional(mode.u + 0.4, tilted=True)

    free = np.eye(joint.local)
    if joint.constraints is not None:
        free = linalg.null_space(joint.constraints.toarray())
    basis = linalg.block_diag(np.eye(joint.shared), free)

    def skewed(coordinates):
        deviations = basis @ coordinates
        log_jacobian = sum(layer.apply(normal, deviations) for layer in layers)
        np.testing.assert_allclose(basis @ basis.T @ deviations, deviations, atol=1e-12)
        return basis.T @ deviations, log_jacobian

    point = rng.normal(size=(basis.shape[1], 1))
    steps = 1e-5 * np.eye(len(point))
    jacobian = (skewed(point + steps)[0] - skewed(point - steps)[0]) / 2e-5
    stated = skewed(point)[1].item()
    assert abs(stated) > 0.01
    assert stated == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-6)
