import json

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

from envepi.core.hyperparameter_space import HyperSpace
from envepi.core.hyperparameters import Parameter, Weight
from envepi.priors import Prior

CLOSED_FORMS = [
    Prior("Beta", alpha=2, beta=3),
    Prior("Beta", mu=0.3, sigma=0.1),
    Prior("Beta", mu=0.3, nu=7),
    Prior("Exponential", lam=3),
    Prior("Exponential", scale=3),
    Prior("Exponential"),
    Prior("Gamma", alpha=2, beta=3),
    Prior("Gamma", mu=2, sigma=3),
    Prior("HalfCauchy", beta=2),
    Prior("HalfNormal", sigma=2),
    Prior("HalfNormal", tau=2),
    Prior("HalfStudentT", nu=3, sigma=2),
    Prior("HalfStudentT", nu=3, lam=2),
    Prior("InverseGamma", alpha=3, beta=2),
    Prior("InverseGamma", alpha=3),
    Prior("InverseGamma", mu=3, sigma=2),
    Prior("LogNormal", mu=1, sigma=2),
    Prior("LogitNormal", mu=1, sigma=2),
    Prior("RobustGamma", nu=3, a=0.5, b=2),
    Prior("TruncatedNormal", mu=1, sigma=2, lower=0),
    Prior("Uniform", lower=0, upper=10),
    Prior("Weibull", alpha=2, beta=3),
]


def pymc_logp(prior, x):
    with pm.Model():
        return pm.logp(prior.create("x"), x).eval(mode="FAST_COMPILE")


@pytest.mark.parametrize("prior", CLOSED_FORMS, ids=str)
def test_closed_form_is_pymcs_density_up_to_a_constant(prior):
    space = HyperSpace([Parameter("x", prior, start=0.5)], [(Weight(), 1)])

    def slope(function, u):
        return (function(u + 1e-5) - function(u - 1e-5)) / 2e-5

    points = np.array([[-3], [-1], [0.2], [1.5]])
    theirs = pymc_logp(prior, space.values(points)) + np.log(slope(space.values, points))
    assert np.ptp([space.at(u).log_prior for u in points] - theirs[:, 0]) < 1e-8
    for u in points:
        assert space.at(u).prior_slope == pytest.approx(slope(lambda v: space.at(v).log_prior, u))


def test_robust_gamma_is_the_two_stage_prior_integrated():
    def two_stage(delta):
        return stats.gamma.pdf(0.7, 1.5, scale=1 / (1.5 * delta)) * stats.gamma.pdf(
            delta, 2, scale=1 / 3
        )

    expected = np.log(integrate.quad(two_stage, 0, np.inf)[0])
    assert pymc_logp(Prior("RobustGamma", nu=3, a=2, b=3), 0.7) == pytest.approx(expected)


def test_a_nested_prior_prints_and_survives_json():
    prior = Prior("Normal", mu=[0, 1], sigma=Prior("HalfNormal", sigma=2))
    again = Prior.from_dict(json.loads(json.dumps(prior.to_dict())))
    assert again == prior == eval(repr(prior))
    assert hash(again) == hash(prior)
    assert str(prior) == "Normal(mu=[0, 1], sigma=HalfNormal(sigma=2))"
    with pm.Model() as model:
        prior.create("x")
    assert [rv.name for rv in model.free_RVs] == ["x.sigma", "x"]


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("beta", {}, "Did you mean Beta"),
        ("Poisson", {"mu": 1}, "not a continuous"),
        ("Normal", {"sd": 1}, "not a valid prior.*sd"),
        ("Normal", {"sigma": -1}, "sigma must be positive"),
        ("Gamma", {"alpha": 1}, "not a valid prior"),
        ("Uniform", {"lower": 2, "upper": 1}, "lower must be below"),
        ("Normal", {"mu": "0"}, "must be a number"),
        ("Normal", {"mu": float("nan")}, "must be a number"),
    ],
)
def test_a_bad_prior_is_refused_at_once(name, parameters, message):
    with pytest.raises(ValueError, match=message):
        Prior(name, **parameters)
