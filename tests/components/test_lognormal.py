"""The Poisson-lognormal family, against brute-force integrals."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from envepi.core import lognormal
from envepi.core.families import PoissonLogNormal
from envepi.core.lognormal_kernels import lognormal_scores

Y = np.array([0, 0, 1, 3, 0, 12, 40, 150, 2000.0])
ETA = np.log([0.01, 1, 0.2, 3.5, 9, 4, 55, 110, 1900])
SIGMAS = [1e-4, 0.03, 0.07, 0.24, 0.6, 1.5]


def integral(function, sigma):
    z = np.linspace(-12, 12, 48001)[:, None]
    values = function(Y, np.exp(ETA + sigma * z)) + stats.norm.logpdf(z)
    return special.logsumexp(values, axis=0) + np.log(24 / 48000)


@pytest.mark.parametrize("sigma", SIGMAS)
def test_probabilities_are_the_integrals(sigma):
    family, phi = PoissonLogNormal(Y), np.array([sigma**-2])
    expected = integral(stats.poisson.logpmf, sigma)
    np.testing.assert_allclose(family.pointwise(ETA[:, None], phi)[:, 0], expected, atol=2e-6)
    below = np.exp(integral(stats.poisson.logcdf, sigma))
    np.testing.assert_allclose(family.cdf(Y[:, None], ETA[:, None], phi)[:, 0], below, atol=2e-4)
    with pm.Model() as model:
        family.observe("y", ETA, phi[0])
    in_graph = model.logp(sum=False)[0].eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(in_graph, expected, atol=1e-4 if sigma > 1 else 2e-6)


@pytest.mark.parametrize("sigma", SIGMAS[1:-1])
def test_derivatives_are_finite_differences(sigma):
    family, phi, h = PoissonLogNormal(Y), sigma**-2, 1e-4

    def slope(function):
        return (function(h) - function(-h)) / (2 * h)

    second, third = family.curvature(ETA, phi)
    each = slope(lambda d: family.pointwise(ETA[:, None] + d, np.array([phi]))[:, 0])
    np.testing.assert_allclose(family.value_and_score(ETA, phi)[1], each, atol=1e-4)
    np.testing.assert_allclose(
        -second, slope(lambda d: family.value_and_score(ETA + d, phi)[1]), 1e-5
    )
    np.testing.assert_allclose(third, slope(lambda d: family.curvature(ETA + d, phi)[0]), 0, 1e-3)
    by_phi = slope(lambda d: family.value_and_score(ETA, phi * np.exp(d))[0])
    assert family.dispersion_slope(ETA, phi) == pytest.approx(by_phi, abs=1e-3)


@pytest.mark.parametrize("variance", [1e-6, 0.01, 0.5])
def test_the_table_holds_the_quadrature(variance):
    xi = np.random.default_rng(1).uniform(-4, 5, 3000)
    found, exact = (
        lognormal.transform(xi, variance, (0, 1, 2, 3)),
        lognormal.derivatives(xi, variance),
    )
    for order, tolerance in enumerate([1e-10, 1e-8, 1e-6, 1e-4]):
        assert (np.abs(found[order] - exact[order]) < tolerance * np.exp(xi)).all()


def test_draws_have_the_stated_moments():
    family, eta, phi = PoissonLogNormal(Y[:4]), np.tile(ETA[:4, None] + 2, 200_000), np.array([9.0])
    drawn = family.draw(eta, phi, np.random.default_rng(1))
    mean, variance = family.moments(eta[:, :1], phi)
    np.testing.assert_allclose([drawn.mean(1), drawn.var(1)], [mean[:, 0], variance[:, 0]], 0.03)


@pytest.mark.parametrize("sigma", [0.01, 0.1, 0.4])
def test_the_compiled_score_is_the_familys(sigma):
    rng = np.random.default_rng(1)
    eta, offset = rng.normal(1, 0.7, (2, 4000))
    y = np.where(rng.random(4000) < 0.1, -1.0, rng.poisson(np.exp(eta + offset)))
    family, seen, score = PoissonLogNormal(y[y >= 0]), (eta + offset)[y >= 0], eta.copy()
    value, slope = lognormal_scores(score, offset, y, sigma**-2)
    expected, scores = family.value_and_score(seen, sigma**-2)
    assert value == pytest.approx(expected, abs=1e-5)
    assert slope == pytest.approx(family.dispersion_slope(seen, sigma**-2))
    np.testing.assert_allclose(score[y >= 0], scores, atol=1e-7)
    assert not score[y < 0].any()
