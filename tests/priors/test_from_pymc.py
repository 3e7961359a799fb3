"""PyMC's distributions as priors: each must mean what it means to PyMC."""

import json

import numpy as np
import pymc as pm
import pytest
from pytensor.compile import Mode

from envepi.assessment._declared import _closed_form
from envepi.priors import Prior, PriorSet
from envepi.priors._from_pymc import _KEYWORDS
from envepi.storage.arguments import read_prior, write_prior

CLOSED = [
    ("Beta", {"mu": 0.3, "sigma": 0.1}),
    ("ChiSquared", {"nu": 5}),
    ("Exponential", {"lam": 4}),
    ("Exponential", {"scale": 4}),
    ("Gamma", {"alpha": 3, "beta": 7}),
    ("Gamma", {"mu": 0.4, "sigma": 0.3}),
    ("HalfCauchy", {"beta": 0.3}),
    ("HalfNormal", {"sigma": 0.3}),
    ("HalfNormal", {"tau": 0.3}),
    ("HalfStudentT", {"nu": 3, "lam": 7}),
    ("InverseGamma", {"mu": 0.4, "sigma": 0.3}),
    ("LogNormal", {"mu": -1, "tau": 3}),
    ("LogitNormal", {"mu": -1, "sigma": 3}),
    ("Normal", {"mu": [1, 2, 3], "tau": 5}),
    ("TruncatedNormal", {"mu": 0.3, "sigma": 2, "lower": 0}),
    ("Uniform", {"lower": 0.1, "upper": 3}),
    ("Weibull", {"alpha": 3, "beta": 0.5}),
]
OTHERS = [
    ("AsymmetricLaplace", {"q": 0.3, "mu": 0.5, "b": 3}),
    ("Cauchy", {"alpha": 1, "beta": 3}),
    ("ExGaussian", {"mu": 1, "sigma": 2, "nu": 3}),
    ("Flat", {}),
    ("Gumbel", {"mu": 1, "beta": 3}),
    ("HalfFlat", {}),
    ("Kumaraswamy", {"a": 2, "b": 3}),
    ("Laplace", {"mu": 1, "b": 3}),
    ("Logistic", {"mu": 1, "s": 3}),
    ("Moyal", {"mu": 1, "sigma": 3}),
    ("MvNormal", {"mu": 1, "tau": np.eye(3) + 0.5}),
    ("MvNormal", {"mu": [1, 2, 3], "chol": np.tril(np.eye(3) + 0.5)}),
    ("Pareto", {"alpha": 3, "m": 0.1}),
    ("Rice", {"nu": 2, "sigma": 3}),
    ("SkewNormal", {"alpha": 4, "mu": 1, "tau": 3}),
    ("SkewStudentT", {"a": 2, "b": 3, "mu": 1, "lam": 5}),
    ("StudentT", {"nu": 4, "mu": 1, "lam": 3}),
    ("Triangular", {"lower": 0, "c": 0.5, "upper": 2}),
    ("VonMises", {"mu": 1, "kappa": 3}),
    ("Wald", {"mu": 2, "phi": 3, "alpha": 0.1}),
]
AT = np.array([0.2, 0.45, 0.9])


def converted(tensor):
    return PriorSet("default", {"x": tensor}).overrides["x"]


def logp(dist):
    return pm.logp(dist, AT).eval(mode=Mode("py", None))


def test_every_distribution_that_is_read_is_tested():
    assert _KEYWORDS.keys() <= {name for name, _ in CLOSED + OTHERS}


@pytest.mark.parametrize(("name", "parameters"), CLOSED + OTHERS)
def test_a_distribution_keeps_its_density_through_a_file(name, parameters):
    dist = getattr(pm, name).dist(**parameters)
    prior = read_prior(json.loads(json.dumps(write_prior(converted(dist)), allow_nan=False)))
    with pm.Model():
        variable = prior.create("x", shape=3)
    np.testing.assert_allclose(logp(variable), logp(dist), rtol=1e-6)


@pytest.mark.parametrize(("name", "parameters"), CLOSED)
def test_the_fast_engines_have_the_same_density(name, parameters):
    dist = getattr(pm, name).dist(**parameters)
    points = np.array([AT, AT / 2 + 0.1])
    exact = pm.logp(dist, points).eval(mode=Mode("py", None))
    ours = _closed_form(converted(dist)._density(), points)
    np.testing.assert_allclose(np.diff(ours, axis=0), np.diff(exact, axis=0), atol=1e-6)


def test_a_truncated_prior_keeps_its_closed_form_and_both_bounds():
    dist = pm.Truncated.dist(pm.Gamma.dist(3, 7), upper=1.5)
    prior = converted(dist)
    assert prior._support() == (0, 1.5)
    assert np.ptp(_closed_form(prior._density(), AT) - logp(dist)) < 1e-8
    with pm.Model() as model:
        variable = prior.create("x")
    np.testing.assert_allclose(logp(variable), logp(dist))
    far_left = model.rvs_to_transforms[variable].backward(np.array(-9.0), *variable.owner.inputs)
    assert far_left.eval(mode=Mode("py", None)) > 0


def test_a_distribution_within_a_distribution_keeps_its_number_of_scales():
    one = converted(pm.Normal.dist(0, pm.HalfNormal.dist(2)))
    assert one == Prior("Normal", mu=0, sigma=Prior("HalfNormal", sigma=2))
    each = converted(pm.Normal.dist(0, pm.HalfNormal.dist(2, shape=3)))
    assert each == Prior("Normal", mu=0, sigma=Prior("HalfNormal", sigma=[2, 2, 2]))


def test_a_named_variable_is_read_with_those_above_it():
    with pm.Model():
        sigma = pm.Exponential("sigma", lam=pm.Gamma("rate", 2, 4))
    rate = Prior("Gamma", alpha=2, beta=4, name="rate")
    assert converted(sigma) == Prior("Exponential", lam=rate, name="sigma")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pm.Poisson.dist(3), "Poisson is not among the continuous"),
        (lambda: 2 * pm.HalfNormal.dist(1), "an expression, not a distribution"),
        (lambda: pm.HalfNormal.dist(-1), "must be positive"),
        (lambda: pm.Normal.dist(np.zeros((2, 3))), "flattened in C order"),
        (lambda: pm.MvNormal.dist(0, np.ones((2, 2))), "positive definite"),
        (lambda: pm.MvNormal.dist(0, np.array([[1, 0.5], [0, 1]])), "symmetric"),
        (lambda: pm.MvNormal.dist(pm.Normal.dist(), np.eye(2)), "must be numbers"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(make, message):
    with pytest.raises(ValueError, match=f"The prior for 'x' cannot be used.*{message}"):
        converted(make())


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("MvNormal", {"mu": [0, 0, 0], "cov": np.eye(2)}, "a list of 2"),
        ("MvNormal", {"cov": np.eye(2), "tau": np.eye(2)}, "exactly one"),
        ("MvNormal", {"chol": np.ones((2, 2))}, "lower triangular"),
        ("Horseshoe", {"sigma": 1}, "scale and local"),
        ("Horseshoe", {"scale": 0}, "positive"),
        ("Horseshoe", {"local": 1}, "local must be a prior"),
        ("Truncated", {"dist": Prior("Exponential", lam=1), "upper": -1}, "below upper"),
        ("Zellner", {"sigma": [1, 2]}, "one number"),
        ("HalfNormal", {"sigma": [1, 2], "name": "s"}, "that of one number"),
        ("Variable", {}, "takes a name"),
    ],
)
def test_invalid_priors_are_refused(name, parameters, message):
    with pytest.raises(ValueError, match=message):
        Prior(name, **parameters)
