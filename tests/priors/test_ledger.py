import pymc as pm
import pytest

import envepi
import support
from envepi import components, models
from envepi.priors import Prior, PriorSet, describe


def build(priors):
    return models.lps_dlnm(support.panel(days=20), "poisson ~ wind", support.SMOOTH, priors=priors)


def test_describe_lists_each_prior_with_its_source():
    table = describe(
        build(PriorSet("paper", {"spatial.rho": 0.5, "beta": Prior("Normal", sigma=3)}))
    )
    assert table.loc["spatial.rho", ["prior", "source"]].tolist() == ["fixed at 0.5", "user"]
    assert table.loc["beta.wind", "prior"] == "Normal(sigma=3)"
    assert table.loc["temp.lambda_lag", "prior"] == "RobustGamma(nu=3, a=1e-05, b=1e-05)"
    assert table.loc["spatial.tau", ["source", "also"]].tolist() == ["paper", "spatial.sigma"]
    assert table["meaning"].str.len().min() > 10


def test_a_parameters_own_name_beats_its_group():
    table = describe(build({"beta": Prior("Flat"), "beta.wind": Prior("Normal", sigma=2)}))
    assert table.loc["beta.wind", "prior"] == "Normal(sigma=2)"


@pytest.mark.parametrize(("given", "derived"), [("tau", "sigma"), ("sigma", "tau")])
def test_the_prior_is_on_the_scale_that_the_user_named(given, derived):
    model = build({f"spatial.{given}": Prior("Gamma", alpha=2, beta=1)})
    assert model[f"spatial.{given}"] in model.free_RVs
    assert model[f"spatial.{derived}"] in model.deterministics
    draws = envepi.fit(model, seed=1, draws=5).idata["posterior"]
    assert (draws["spatial.tau"] * draws["spatial.sigma"] ** 2).values == pytest.approx(1)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"spatial.roh": 0.5}, "Did you mean 'spatial.rho'.*intercept, beta.wind"),
        ("papers", "'default', 'paper' or 'original'"),
        ({"spatial.tau": 1, "spatial.sigma": 1}, "one parameter"),
        ({"spatial.rho": 1}, "between 0 and 1"),
        ({"spatial.tau": 0}, "must be positive"),
        ({"spatial.rho": Prior("Exponential", lam=1)}, "between 0 and 1"),
        ({"spatial.sigma": Prior("Normal")}, "must be positive"),
        ({"spatial.rho": "0.5"}, "must be a Prior"),
        ({"temp.coef": Prior("Laplace", mu=0, b=1)}, "is penalised"),
        ({"beta.wind": Prior("Normal", sigma=[1, 2])}, "has 1 coefficients"),
    ],
)
def test_bad_priors_are_refused_by_the_builder(priors, message):
    with pytest.raises(ValueError, match=message):
        build(priors)


def test_an_unknown_name_in_a_users_own_model_is_refused_before_sampling():
    data = components.observations(support.panel(days=20), "poisson ~ 1")
    with pm.Model() as model:
        components.likelihood(data, components.covariates(data, priors={"intercpt": 0}))
    with pytest.raises(ValueError, match="no parameter 'intercpt'"):
        envepi.fit(model)
