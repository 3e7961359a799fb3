"""The second stage, against dense textbook forms and mixmeta."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import two_stages
import xarray as xr
from scipy import linalg, optimize, stats

import envepi
import support
from envepi import assessment, bases, effects, models, plots, report
from envepi.core.spec import spec_of
from envepi.models.meta_model.hierarchy import Hierarchy
from envepi.models.meta_model.marginal import Marginal
from envepi.priors import Prior

RISE = {"at": 28, "reference": 20}


def hierarchy_of(model):
    return spec_of(model).blocks_of(Hierarchy)[0]


@cache
def fitted(**options):
    estimates = two_stages.estimates(areas=24, slope=0.1, regions=0.3 * ("groups" in options))
    return support.converged(models.meta(estimates, "wind", **options))


def random_estimates(size, count=9, seed=0):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(count, size, size + 2))
    table = pd.DataFrame({"wind": rng.normal(size=count), "region": np.arange(count) % 3})
    coef = 3 * rng.normal(size=(count, size))
    return envepi.Estimates(coef, roots @ roots.mT, areas=range(count), covariates=table)


def dense_prior(model, values):
    """The mean and covariance of all the areas' true coefficients, given the hyperparameters."""
    hierarchy = hierarchy_of(model)
    count, size = hierarchy.estimates.coef.shape
    mean = np.zeros(count * size)
    covariance = np.kron(np.eye(count), hierarchy.between(values))
    for name, x in hierarchy.predictors.columns.items():
        term = spec_of(model).terms[name]
        design = np.kron(x, np.eye(size))
        mean += design @ term.mean
        covariance += design @ np.linalg.inv(term.matrices[0]) @ design.T
    if hierarchy.groups is not None:
        same = np.equal.outer(hierarchy.groups.index, hierarchy.groups.index)
        covariance += np.kron(same, hierarchy.root * values["groups.sigma"] ** 2 @ hierarchy.root.T)
    return mean, covariance


@pytest.mark.parametrize("size", [1, 2, 4])
@pytest.mark.parametrize("groups", [None, "region"])
def test_the_marginal_density_is_that_of_one_dense_normal(size, groups):
    estimates = random_estimates(size)
    priors = {"beta": Prior("Normal", mu=0.5, sigma=2)}
    model = models.meta(estimates, "wind", groups=groups, priors=priors)
    marginal = Marginal(model, hierarchy_of(model))
    space = marginal.space

    def dense(u):
        values = {name: space.values(u)[place] for name, place in space.places.items()}
        mean, covariance = dense_prior(model, values)
        covariance += linalg.block_diag(*estimates.vcov)
        likelihood = stats.multivariate_normal(mean, covariance).logpdf(estimates.coef.ravel())
        return likelihood + space.at(u).log_prior

    one, other = np.random.default_rng(1).normal(size=(2, space.size))
    assert marginal(one)[0] - marginal(other)[0] == pytest.approx(dense(one) - dense(other))
    np.testing.assert_allclose(
        marginal(one)[1], optimize.approx_fprime(one, dense, 1e-6), atol=1e-4
    )


def test_the_default_prior_makes_each_correlation_that_of_a_uniform_matrix():
    model = models.meta(random_estimates(4))
    hierarchy = hierarchy_of(model)
    shapes = spec_of(model).priors.entries["between.dependence"].setting.parameters["alpha"]
    pairs = np.random.default_rng(1).beta(shapes, shapes, (20_000, 6))
    root = hierarchy.between_root({"between.sigma": np.ones(4), "between.dependence": pairs})
    factor = np.linalg.solve(hierarchy.root, root)
    correlations = factor @ factor.mT
    np.testing.assert_allclose(correlations.diagonal(axis1=1, axis2=2), 1)
    np.testing.assert_allclose(correlations.var(axis=0)[np.tril_indices(4, -1)], 1 / 5, rtol=0.05)


@pytest.mark.parametrize("groups", [None, "region"])
def test_given_the_variances_the_draws_are_the_dense_posterior(groups):
    whole = random_estimates(2)
    coef = np.vstack([whole.coef[:-1], [np.nan] * 2])
    estimates = envepi.Estimates(coef, whole.vcov, areas=whole.areas, covariates=whole.covariates)
    model = models.meta(estimates, "wind", groups=groups)
    hierarchy = hierarchy_of(model)
    marginal = Marginal(model, hierarchy)
    u = np.linspace(-0.5, 1, marginal.space.size)
    draws = marginal.variables(np.tile(u, (1, 8000, 1)), np.random.default_rng(1))
    draws["intercept"] = draws["intercept"][:, :, 0]
    found = hierarchy.area_coefficients(draws).reshape(8000, -1)

    prior_mean, prior = dense_prior(model, {name: x[0, 0] for name, x in draws.items()})
    gain = prior[:, :-2] @ np.linalg.inv(prior[:-2, :-2] + linalg.block_diag(*whole.vcov[:-1]))
    mean = prior_mean + gain @ (coef.ravel() - prior_mean)[:-2]
    white = np.linalg.inv(np.linalg.cholesky(prior - gain @ prior[:-2]))
    scores = (found - mean) @ white.T
    assert abs(scores.mean(axis=0)).max() < 0.06
    assert abs(np.cov(scores.T) - np.eye(len(mean))).max() < 0.08


def test_pymc_samples_the_same_posterior_unaided():
    fit = fitted()
    options = {"draws": 1500, "tune": 700, "chains": 2, "target_accept": 0.95, "random_seed": 1}
    idata = pm.sample(model=fit.model, progressbar=False, **options)
    theirs = envepi.Fit.from_idata(fit.model, idata)
    assert theirs.diagnostics.converged
    one, other = (np.log(effects.relative_risk(f, **RISE)) for f in (fit, theirs))
    spread = one.std(("chain", "draw"))
    assert (abs(one.mean(("chain", "draw")) - other.mean(("chain", "draw"))) < 0.2 * spread).all()
    np.testing.assert_allclose(other.std(("chain", "draw")), spread, rtol=0.12)


def test_many_areas_recover_the_truth():
    fit = support.converged(models.meta(two_stages.estimates(areas=300, slope=0.1), "wind"))
    posterior = fit.idata["posterior"].to_dataset()
    centre = 0.1 * hierarchy_of(fit.model).estimates.covariates["wind"].mean()
    truths = {
        "intercept": two_stages.POOLED + centre,
        "beta.wind": 0.1,
        "between.covariance": two_stages.BETWEEN,
    }
    for name, truth in truths.items():
        spread = posterior[name].std(("chain", "draw"))
        assert (abs(posterior[name].mean(("chain", "draw")) - truth) < 4 * spread).all()
        assert (spread < 0.015).all()


def test_curves_are_the_basis_times_the_coefficients():
    fit = fitted(groups="region")
    posterior = fit.idata["posterior"]
    hierarchy = hierarchy_of(fit.model)
    change = np.subtract(*bases.ns(knots=[22]).fit([10, 30])([28, 20]))
    wind = hierarchy.estimates.covariates["wind"]

    def log_risk(**options):
        return np.log(effects.relative_risk(fit, **RISE, **options)).squeeze().values

    pooled = posterior["intercept"].values @ change
    slope = posterior["beta.wind"].values[:, :, 0] @ change
    region = posterior["groups.deviation"].values[:, :, 3] @ hierarchy.root.T @ change
    own = posterior["area_coef"].values @ change
    np.testing.assert_allclose(log_risk(), own)
    np.testing.assert_allclose(log_risk(pooled=True), pooled)
    np.testing.assert_allclose(log_risk(given={"wind": 1}), pooled + (1 - wind.mean()) * slope)
    np.testing.assert_allclose(log_risk(given={"region": 3}), pooled + region)
    moved = log_risk(given={"wind": 1}, areas="town 02")
    np.testing.assert_allclose(moved, own[:, :, 2] + (1 - wind.iloc[2]) * slope)
    ratio = effects.modifier_contrast(fit, "wind", levels=(0, 1), **RISE)
    np.testing.assert_allclose(np.log(ratio).squeeze(), slope)


def test_a_map_lets_a_place_without_data_follow_its_neighbours():
    rng = np.random.default_rng(1)
    truth = np.sin(np.arange(40) / 4)
    coef = np.column_stack([truth, np.zeros(40)]) + rng.normal(0, 0.15, (40, 2))
    coef[6] = np.nan
    vcov = np.tile(0.15**2 * np.eye(2), (40, 1, 1))
    chain = [(k, k + 1) for k in range(39)]
    estimates = envepi.Estimates(coef, vcov, areas=range(40), geography=chain)
    fits = {
        kind: support.converged(models.meta(estimates, spatial=kind)) for kind in (None, "bym2")
    }
    alone, mapped = (fit.idata["posterior"]["area_coef"][:, :, 6, 0] for fit in fits.values())
    assert abs(mapped.mean() - truth[6]) < 3 * mapped.std() < 2 * alone.std()
    assert abs(alone.mean() - truth[6]) > 0.6

    with support.heard():
        scores = {str(kind): assessment.score(fit) for kind, fit in fits.items()}
    assert scores["bym2"].elpd > scores["None"].elpd + 20
    assert not any("flatters" in line for line in scores["bym2"].warnings)
    assert scores["bym2"].pointwise.index.tolist() == [k for k in range(40) if k != 6]


def test_it_is_saved_and_reported_without_daily_data(tmp_path):
    fit = fitted(groups="region")
    with support.heard() as said:
        loaded = envepi.load(fit.save(tmp_path / "fit.nc"))
        page = report.make(loaded, reference=20)
        plots.area_curves(loaded, ["town 01"], reference=20)
    assert said == []
    xr.testing.assert_allclose(*(effects.minimum_risk(f) for f in (fit, loaded)))
    assert {"heterogeneity", "relative_risk_by_area_temp", "modifier_temp_wind"} <= {*page.tables}

    with pytest.raises(ValueError, match="without daily data"):
        effects.attributable(fit, reference=20)
    table = pd.DataFrame({"day": [0, 1], "town": "town 03", "temp": [28, 20], "usual": 2.5})
    on = envepi.Panel(table, time="day", area="town")
    found = effects.attributable(fit, on=on, events="usual", reference=20, kind="number")
    risk = effects.relative_risk(fit, areas="town 03", **RISE).squeeze()
    np.testing.assert_allclose(found, 2.5 * (1 - 1 / risk))


def test_mistakes_are_named():
    estimates = two_stages.estimates()
    for options, message in (
        ({"terms": "winds"}, "Did you mean 'wind'"),
        ({"terms": "0 + wind"}, "needs its intercept"),
        ({"terms": "(1 | region)"}, "groups="),
        ({"terms": "ns(wind, df=11)"}, "too few"),
        ({"groups": "wind"}, "several areas in at least one"),
        ({"spatial": "leroux"}, "needs a map"),
    ):
        with pytest.raises(ValueError, match=message):
            models.meta(estimates, **options)
    with pytest.raises(ValueError, match="only the overall effect"):
        effects.relative_risk(fitted(), lag="all")
    with pytest.raises(ValueError, match="no basis"):
        effects.relative_risk(support.converged(models.meta(random_estimates(1))))


def test_the_us_cities_agree_with_mixmeta(public_data, reference):
    expected = reference("us_cities_meta")
    folder = public_data / "us_cities"
    census = pd.read_csv(folder / "citycensus.csv", index_col="city")
    estimates = envepi.Estimates.read_csv(folder / "tmeanpar.csv")
    estimates = estimates.assign(**census[["pop100", "Phigh", "Punem"]])
    for terms, key in (("1", "intercept_only"), ("pop100 + Phigh + Punem", "meta_regression")):
        found = assessment.heterogeneity(models.meta(estimates, terms))
        for name in ("Q", "df", "I2"):
            assert found[name] == pytest.approx(expected[key][name], rel=1e-6)

    pooled = expected["intercept_only"]
    draws = support.converged(models.meta(estimates), draws=4000).idata["posterior"]["intercept"]
    assert (
        abs(draws.mean(("chain", "draw")) - pooled["coef"]) < 0.3 * np.array(pooled["se"])
    ).all()
    np.testing.assert_allclose(draws.std(("chain", "draw")), pooled["se"], rtol=0.15)
