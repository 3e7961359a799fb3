import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import envepi
import support
from envepi import DataWarning, Panel, bases, models
from support import PLAIN, SMOOTH


def fit(model):
    result = envepi.fit(model, "laplace", seed=1, progressbar=False)
    assert result.diagnostics.converged
    return result


def test_pymc_works_on_a_built_model_unaided():
    options = support.arguments("poisson") | {"spatial": "bym2"}
    model = models.lps_dlnm(support.panel(), crossbasis=SMOOTH, **options)
    with model:
        prior = pm.sample_prior_predictive(20, random_seed=1)
        idata = pm.sample(4000, chains=4, random_seed=1, target_accept=0.9, progressbar=False)
        pm.sample_posterior_predictive(
            idata, extend_inferencedata=True, random_seed=1, progressbar=False
        )
        pm.compute_log_likelihood(idata, progressbar=False)
    assert max(float(r.max()) for r in az.rhat(idata["posterior"].dataset).values()) <= 1.01
    assert prior["prior"]["spatial.effect"].coords["area"].values.tolist() == support.AREAS
    assert idata["log_likelihood"]["poisson"].dims == ("chain", "draw", "row")
    total = idata["observed_data"]["poisson"].sum().item()
    assert idata["posterior_predictive"]["poisson"].sum("row").values.mean() == pytest.approx(
        total, rel=0.01
    )

    ours = envepi.fit(model, integrate=True, seed=1)
    theirs = support.overall(envepi.Fit(model, idata, ours.diagnostics, 1))
    assert ours.diagnostics.converged
    assert support.overall(ours).mean() == pytest.approx(theirs.mean(), abs=0.15 * theirs.std())
    assert support.overall(ours).std() == pytest.approx(theirs.std(), rel=0.1)


def test_pymc_gives_the_log_likelihood_of_a_laplace_fit():
    panel = support.panel(days=10)
    result = fit(models.dlnm(panel, "poisson ~ 1", [], expected="people"))
    values = pm.compute_log_likelihood(result.idata, model=result.model, progressbar=False)
    draw = result.idata["posterior"].isel(chain=0, draw=3)
    rate = np.exp(draw["intercept"].item() + draw["spatial.effect"].values[panel.area_index])
    expected = stats.poisson.logpmf(panel.frame["poisson"], panel.frame["people"] * rate)
    np.testing.assert_allclose(values["log_likelihood"]["poisson"][0, 3], expected)


@pytest.mark.parametrize("family", support.FAMILIES)
def test_each_family_recovers_the_truth(family):
    linear = bases.CrossBasis("temp", 1, lag_basis=bases.integer())
    result = fit(
        models.dlnm(support.panel(days=400), crossbasis=linear, **support.arguments(family))
    )
    draws, truth = support.overall(result), 5 * 0.045 * (10 if family == "gaussian" else 1)
    assert abs(draws.mean() - truth) < 3 * draws.std() < 0.3 * truth
    for name, value in {"overdispersion.alpha": 5, "residual.sigma": 3}.items():
        if name in result.idata["posterior"]:
            assert result.idata["posterior"][name].mean() == pytest.approx(value, rel=0.15)


@pytest.mark.parametrize(("scale", "shift"), [(1, 273.15), (1000, 0), (1e-3, 0)])
@pytest.mark.parametrize(
    "exposure_basis",
    [bases.ps(df=5), bases.cr(df=4), bases.ns(df=3), bases.lin(), bases.poly(degree=2)],
    ids=str,
)
def test_risks_do_not_depend_on_units(exposure_basis, scale, shift):
    heat = bases.CrossBasis("temp", 3, exposure_basis=exposure_basis, lag_basis=bases.ps(df=4))
    table = support.frame(days=30)
    other = table.assign(temp=table["temp"] * scale + shift, wind=table["wind"] * scale + shift)
    one, two = (
        fit(models.lps_dlnm(support.panel(t), "poisson ~ wind", heat)) for t in (table, other)
    )
    one, two = support.overall(one), support.overall(two, 25 * scale + shift, 20 * scale + shift)
    assert (two.mean(), two.std()) == pytest.approx((one.mean(), one.std()), rel=1e-3)


def test_a_gaussian_outcomes_units_scale_the_effect():
    table = support.frame(days=30)
    one, two = (
        support.overall(
            fit(models.lps_dlnm(support.panel(t), "gaussian ~ wind", SMOOTH, family="gaussian"))
        )
        for t in (table, table.assign(gaussian=1000 * table["gaussian"] + 7))
    )
    assert (two.mean(), two.std()) == pytest.approx((1000 * one.mean(), 1000 * one.std()), rel=1e-3)


def test_row_order_and_column_names_change_nothing():
    table = support.frame(days=30)
    names = {"poisson": "75+", "temp": "température °C", "wind": "wind m/s"}
    untidy = table.sample(frac=1, random_state=1).rename(columns=names)
    heat = bases.CrossBasis(
        names["temp"], 2, exposure_basis=PLAIN.exposure_basis, lag_basis=PLAIN.lag_basis
    )
    one = fit(models.dlnm(support.panel(table), "poisson ~ wind", PLAIN))
    two = fit(models.dlnm(support.panel(untidy), "`75+` ~ `wind m/s`", heat))
    np.testing.assert_allclose(support.overall(two, name=names["temp"]), support.overall(one))


def test_several_cross_bases_are_penalised_by_name():
    wind = bases.CrossBasis("wind", (1, 5), exposure_basis=bases.ps(df=4))
    model = models.dlnm(support.panel(), "poisson ~ 1", [SMOOTH, wind], penalize={"wind": False})
    names = set(fit(model).idata["posterior"].data_vars)
    assert {"temp.coef", "temp.lambda_exposure", "temp.lambda_lag", "wind.coef"} <= names
    assert not {"temp.lambda_ridge", "wind.lambda_exposure"} & names
    assert len(model.coords["row"]) == 9 * 55


@pytest.mark.parametrize("kind", support.SPATIAL_KINDS)
def test_areas_without_rows_or_deaths_get_an_effect(kind):
    table = support.frame(areas=list("abcdei"))
    table.loc[table["area"] == "b", "poisson"] = 0
    effect = fit(models.dlnm(support.panel(table), "poisson ~ 1", PLAIN, spatial=kind))
    effect = effect.idata["posterior"]["spatial.effect"]
    mean, sd = (f(("chain", "draw")).to_series() for f in (effect.mean, effect.std))
    assert mean.idxmin() == "b"
    assert np.isfinite(sd).all()
    assert sd["f"] > sd["a"]


def test_one_series_has_no_area_effect():
    table = support.frame(areas=["a"]).drop(columns="area")
    model = models.lps_dlnm(Panel(table, time="date"), "poisson ~ 1", SMOOTH)
    assert not [name for name in fit(model).idata["posterior"].data_vars if "spatial" in name]


def test_what_cannot_be_estimated_is_refused_by_name():
    table = support.frame(days=30)
    same_day = bases.CrossBasis("temp", 0)
    too_fine = bases.CrossBasis("temp", 2, lag_basis=bases.ps(df=6))
    for data, formula, basis, options, message in [
        (table.assign(temp=20.0), "poisson ~ 1", same_day, {}, "'temp' is constant"),
        (table.assign(gust=2 * table["wind"]), "poisson ~ wind + gust", PLAIN, {}, "collinear"),
        (
            table.assign(f=1.8 * table["temp"]),
            "poisson ~ f",
            same_day,
            {},
            "beta.f, temp.coef are collinear",
        ),
        (table, "poisson ~ 1", too_fine, {"penalize": False}, "temp.coef are collinear"),
        (table, "poisson ~ 1", [PLAIN, SMOOTH], {}, "another name="),
        (table, "poisson ~ 1", PLAIN, {"ridge": {"tmp": True}}, "No cross-basis is called tmp"),
    ]:
        with pytest.raises(ValueError, match=message):
            models.dlnm(support.panel(data), formula, basis, **options)


def test_an_exposure_in_the_formula_too_is_said_aloud():
    with pytest.warns(DataWarning, match="in the formula as well"):
        models.lps_dlnm(support.panel(days=20), "poisson ~ temp", SMOOTH)


@pytest.mark.parametrize(
    ("basis", "priors", "cautioned"),
    [
        (SMOOTH, "default", False),
        (SMOOTH, "original", True),
        (SMOOTH, "paper", True),
        (SMOOTH, {f"temp.sigma_{key}": 0.1 for key in ("exposure", "lag", "ridge")}, False),
        (PLAIN, "original", False),
    ],
)
def test_the_verdict_cautions_where_the_priors_do_not_limit_the_smoothing(basis, priors, cautioned):
    options = support.arguments("poisson") | {"priors": priors}
    verdict = fit(models.lps_dlnm(support.panel(), crossbasis=basis, **options)).diagnostics
    assert ("Weak data can flatten it" in str(verdict)) == cautioned
