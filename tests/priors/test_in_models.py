"""Multivariate, shared and horseshoe priors in whole models."""

from functools import partial

import cloudpickle
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pytensor.compile import Mode
from scipy import linalg, stats

import envepi
import support
from envepi import assessment, components, models
from envepi.assessment._declared import joint_log_prior, log_prior
from envepi.cli._values import priors as from_file
from envepi.core.latent import NotLatentGaussian, latent_model
from envepi.core.linear_predictor import Draws
from envepi.core.spec import spec_of
from envepi.inference import Diagnostics, Fit
from envepi.inference._batch._job import portable
from envepi.priors import Prior, describe

PANEL = support.panel(days=30)
PYTHON = Mode("py", None)
laplace = partial(envepi.fit, method="laplace", seed=1, progressbar=False)


def counts(priors, basis=support.PLAIN, formula="negative_binomial ~ wind", **options):
    options = {"family": "negative_binomial", "expected": "people", "spatial": "iid"} | options
    return models.dlnm(PANEL, formula, basis, priors=priors, **options)


def earlier_study(size):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(size, size + 3))
    return rng.normal(size=size), 0.02 * root @ root.T


def from_the_prior(model, draws=20):
    """A stand-in for a fit, where only the graph could make a real one."""
    variables = [*model.free_RVs, *model.deterministics]
    values = pm.draw(variables, draws, random_seed=1, mode=PYTHON)
    posterior = {
        v.name: (("chain", "draw", *model.named_vars_to_dims.get(v.name, ())), x[None])
        for v, x in zip(variables, values, strict=True)
    }
    idata = xr.DataTree.from_dict({"posterior": xr.Dataset(posterior)})
    return Fit(model, idata, Diagnostics("nuts", (), (), {}), 1)


def assert_survives(fit, path):
    """Saved, rebuilt, or sent to a worker, a model keeps its priors and its variables."""
    fit.save(path / "fit.nc")
    sent = cloudpickle.loads(cloudpickle.dumps(portable(fit.model)))
    loaded = envepi.load(path / "fit.nc").model
    for other in (loaded, models.rebuild(loaded), models.rebuild(fit.model), sent()):
        assert describe(other).equals(describe(fit.model))
        assert {v.name for v in other.free_RVs} == {v.name for v in fit.model.free_RVs}


@pytest.mark.parametrize("basis", [support.PLAIN, support.SMOOTH], ids=["plain", "penalised"])
def test_a_multivariate_normal_gives_the_conjugate_posterior(basis, tmp_path):
    mu, cov = earlier_study(np.prod(basis.fit(PANEL.numeric("temp")).shape))
    given = {
        "temp.coef": pm.MvNormal.dist(mu, cov),
        "intercept": pm.Normal.dist(50, 4),
        "residual.sigma": 3.0,
    }
    model = models.dlnm(PANEL, "gaussian ~ 1", basis, family="gaussian", spatial=None, priors=given)
    fit = laplace(model)

    spec = spec_of(model)
    x = np.insert(spec.terms["temp.coef"].design.matrix(), 0, 1.0, axis=1)
    y = PANEL.numeric("gaussian")[spec.data.rows]
    prior_precision = linalg.inv(linalg.block_diag(16, cov))
    covariance = linalg.inv(prior_precision + x.T @ x / 9)
    mean = covariance @ (prior_precision @ [50, *mu] + x.T @ y / 9)
    draws = Draws(fit)["temp.coef"].reshape(-1, len(mu))
    np.testing.assert_allclose(draws.mean(axis=0), mean[1:], atol=1e-6)
    np.testing.assert_allclose(np.cov(draws.T, bias=True), covariance[1:, 1:], atol=1e-6)

    exact = stats.multivariate_normal(mu, cov).logpdf(draws)
    assert np.ptp(log_prior(model, "temp.coef", None, Draws(fit)) - exact) < 1e-6
    in_graph = pm.logp(model["temp.coef"], Draws(fit)["temp.coef"][0]).eval(mode=PYTHON)
    assert in_graph == pytest.approx(exact[0])
    assert_survives(fit, tmp_path)


def test_a_multivariate_normal_must_match_its_coefficients():
    wide = pm.MvNormal.dist(*earlier_study(3))
    with pytest.raises(ValueError, match="has 4 coefficients, but its MvNormal has 3"):
        counts({"temp.coef": wide})
    with pytest.raises(ValueError, match=r"spatial\.sigma must be positive"):
        counts({"spatial.sigma": wide})


def test_a_pymc_distribution_fits_as_its_prior_does():
    one = laplace(counts({"spatial.sigma": pm.Gamma.dist(mu=0.5, sigma=0.25)}))
    other = laplace(counts({"spatial.sigma": Prior("Gamma", alpha=4, beta=8)}))
    xr.testing.assert_allclose(one.idata["posterior"].dataset, other.idata["posterior"].dataset)


def composed(make, names=("spatial.sigma", "residual.sigma")):
    data = components.observations(PANEL, "gaussian ~ 1", family="gaussian")
    with pm.Model() as model:
        given = dict.fromkeys(names, make()) | {"intercept": 50.0}
        eta = components.covariates(data, priors=given)
        eta += components.spatial_effect(data, "iid", priors=given)[data.area_index]
        components.likelihood(data, eta, priors=given)
    return model


@pytest.mark.parametrize(("name", "power"), [("spatial.sigma", 1), ("spatial.tau", -0.5)])
def test_a_shared_variable_has_its_exact_posterior_by_the_fast_engine(name, power):
    model = composed(lambda: pm.HalfNormal("s", 1.0), (name, "residual.sigma"))
    fit = laplace(model, integrate=True)
    draws = Draws(fit)
    np.testing.assert_allclose(draws["spatial.sigma"], draws["s"] ** power)
    np.testing.assert_allclose(draws["residual.sigma"], draws["s"])

    y = PANEL.numeric("gaussian").reshape(9, 30) - 50
    grid = np.linspace(2, 5, 150)
    logp = stats.halfnorm.logpdf(grid) + [
        stats.multivariate_normal.logpdf(y, cov=s**2 * np.eye(30) + s ** (2 * power)).sum()
        for s in grid
    ]
    weights = np.exp(logp - logp.max())
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    assert abs(draws["s"].mean() - mean) < 0.3 * sd
    assert draws["s"].std() == pytest.approx(sd, rel=0.25)

    assert "shared with residual.sigma" in describe(model).loc[name, "meaning"]
    both = {key: spec_of(model).priors.entries[key].setting for key in (name, "residual.sigma")}
    assert np.ptp(joint_log_prior(model, both, draws) - stats.halfnorm.logpdf(draws["s"])) < 1e-8
    table = assessment.power_scaling(fit, lambda f: f.idata["posterior"]["s"])["prior"]
    assert table.xs("all", level="scaled").item() == pytest.approx(table.iloc[0])


@pytest.mark.parametrize(
    "make",
    [
        lambda: pm.Wald("s", mu=2, lam=1),
        lambda: pm.HalfNormal("s", pm.HalfNormal("top")),
        lambda: pm.Deterministic("s", pm.math.exp(pm.Normal("log_s"))),
    ],
)
def test_any_other_variable_is_shared_in_the_graph(make):
    model = composed(make)
    with pytest.raises(NotLatentGaussian):
        latent_model(model)
    draws = Draws(from_the_prior(model, 3))
    np.testing.assert_array_equal(draws["spatial.sigma"], draws["s"])
    np.testing.assert_allclose(draws["residual.tau"], draws["s"] ** -2)


def test_a_variable_that_does_not_suit_its_parameter_is_refused():
    for make in (lambda: pm.Normal("s"), lambda: pm.Deterministic("s", pm.Normal("z") + 1)):
        with pytest.raises(ValueError, match=r"spatial\.sigma must be positive"):
            composed(make)
    with pytest.raises(ValueError, match=r"has the shape \(\), but the variable s has \(2,\)"):
        composed(lambda: pm.HalfNormal("s", shape=2))
    with pytest.raises(ValueError, match="pass it without a name"):
        counts({"temp.coef": Prior("Normal", name="b")})
    two = {"spatial.sigma": 1, "overdispersion.sigma": 2}
    with pytest.raises(ValueError, match="already has a variable 's'"):
        counts({key: Prior("HalfNormal", sigma=value, name="s") for key, value in two.items()})
    with pm.Model():
        foreign = pm.Deterministic("s", 2 * pm.HalfNormal("half"))
    with pytest.raises(ValueError, match="s is not a variable of the open model"):
        counts({"spatial.sigma": foreign})


def test_a_builder_shares_a_variable_from_inside_or_outside_its_block(tmp_path):
    with pm.Model() as outer:
        given = dict.fromkeys(["spatial.sigma", "overdispersion.sigma"], pm.HalfNormal("s", 0.3))
        inside = counts(given)
    assert [v.name for v in outer.free_RVs].count("s") == 1
    text = "HalfNormal(sigma=0.3, name='s')"
    stated = from_file({"spatial": {"sigma": text}, "overdispersion": {"sigma": text}})

    fits = [laplace(model) for model in (inside, counts(given), counts(stated))]
    for fit in fits:
        np.testing.assert_allclose(Draws(fit)["overdispersion.sigma"], Draws(fits[0])["s"])
    assert_survives(fits[0], tmp_path)


def test_setting_a_shared_variable_sets_all_that_share_it():
    names = "spatial.sigma", "overdispersion.sigma"
    model = counts(dict.fromkeys(names, Prior("HalfNormal", sigma=1, name="s")))
    imposed = laplace(pm.do(model, {"s": 0.25}))
    fixed = laplace(counts(dict.fromkeys(names, 0.25)))
    np.testing.assert_allclose(Draws(imposed)["spatial.tau"], 16)
    np.testing.assert_allclose(support.overall(imposed).std(), support.overall(fixed).std())


def test_one_variable_may_be_the_scale_of_every_column():
    given = {"spatial.sigma": Prior("HalfNormal", sigma=0.1, name="s")}
    model = models.sb_dlnm(PANEL, "poisson ~ 1", support.PLAIN, strata="month", priors=given)
    draws = Draws(laplace(model))
    np.testing.assert_allclose(draws["spatial.tau"], np.outer(draws["s"] ** -2, np.ones(4)))


def test_the_horseshoe_has_a_scale_for_each_coefficient_and_one_for_all_terms(tmp_path):
    given = from_file({"beta": "Horseshoe()", "temp": {"coef": "Horseshoe(scale=0.5)"}})
    model = counts(given, formula="poisson ~ wind + C(dow)", family="poisson", spatial=None)
    fit = from_the_prior(model, 400)
    draws = Draws(fit)
    assert draws["temp.coef.local"].shape == draws["temp.coef"].shape

    spec = spec_of(model)
    wind = PANEL.numeric("wind")[spec.data.rows]
    error = (PANEL.numeric("poisson")[spec.data.rows].sum() * wind.var()) ** -0.5
    z = draws["beta.wind"].ravel() / draws["beta.wind.local"].ravel() / draws["beta.scale"] / error
    assert z.std() == pytest.approx(1, abs=0.15)
    assert not {"beta.wind.scale", "beta.C(dow).scale", "temp.coef.scale"} & set(model.named_vars)

    prior = spec.priors.entries["beta.C(dow)"].setting
    scales = np.column_stack([draws["beta.scale"], draws["beta.C(dow).local"]])
    exact = stats.halfcauchy.logpdf(scales).sum(axis=1)
    assert np.ptp(log_prior(model, "beta.C(dow)", prior, draws) - exact) < 1e-8
    assert_survives(fit, tmp_path)


def test_a_nested_prior_says_that_it_has_one_scale():
    model = counts({"temp.coef": Prior("Normal", mu=0, sigma=Prior("HalfCauchy", beta=1))})
    assert model["temp.coef.sigma"].ndim == 0
    assert "one sigma, temp.coef.sigma, serves all" in describe(model).loc["temp.coef", "meaning"]


def test_a_list_follows_a_surfaces_coefficients_in_c_order():
    model = counts({"temp.coef": pm.Laplace.dist([1, 2, 3, 4], 1e-9)})
    np.testing.assert_allclose(pm.draw(model["temp.coef"], mode=PYTHON), [[1, 2], [3, 4]])
