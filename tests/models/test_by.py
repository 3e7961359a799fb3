"""Surfaces that differ between groups, or change with a number."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from two_stages import AGES, LINE, by_age, poisson_glm

import envepi
import support
from envepi import assessment, bases, effects, models, plots, report
from envepi.core.latent import latent_model
from envepi.core.spec import spec_of
from envepi.inference._latent_gaussian.joint import Joint
from envepi.inference._latent_gaussian.operators import DesignOperator

BY_AGE = replace(LINE, by="age")
RISE = {"at": 25, "reference": 20}


@cache
def aged():
    return support.converged(models.dlnm(by_age(), "deaths ~ C(age)", BY_AGE))


@cache
def hazy():
    """One series in which ozone raises the slope of temperature."""
    rng = np.random.default_rng(3)
    table = support.frame(days=1500, areas=["a"]).assign(ozone=rng.uniform(20, 80, 1500))
    heat = (table["temp"] - 20).rolling(3, min_periods=1).sum()
    table["deaths"] = rng.poisson(80 * np.exp(heat * 0.0003 * table["ozone"]))
    panel = envepi.Panel(table, time="date")
    model = models.dlnm(panel, "deaths ~ ozone", replace(LINE, by="ozone"))
    return support.converged(model, "laplace")


def log(draws):
    return np.log(draws).squeeze(drop=True)


def test_each_group_gets_its_own_true_risk():
    draws = log(effects.relative_risk(aged(), **RISE))
    assert draws.get_index("age").tolist() == list(AGES)
    errors = draws.mean(set(draws.dims) - {"age"}) - 5 * np.array([*AGES.values()])
    assert (abs(errors) < 4 * draws.std(set(draws.dims) - {"age"})).all()
    old = effects.relative_risk(aged(), given={"age": "old"}, **RISE)
    np.testing.assert_array_equal(log(old), draws.sel(age="old"))

    ratio = effects.modifier_contrast(aged(), "age", levels=("young", "old"), **RISE)
    np.testing.assert_allclose(log(ratio), draws.sel(age="old") - draws.sel(age="young"))
    curves = effects.modifier_curves(aged(), "age", **RISE)
    np.testing.assert_allclose(log(curves), draws)


def test_a_small_sigma_pools_the_groups():
    model = models.rebuild(aged().model, priors={"temp.by_age.sigma": 1e-7})
    draws = log(effects.relative_risk(support.converged(model, "laplace"), **RISE))
    assert np.ptp(draws.mean("draw").values) < 1e-3


def test_a_number_gives_the_slope_of_a_glm():
    fit = hazy()
    panel = fit.observations.panel
    table = panel.frame.assign(x=panel.history("temp", LINE.lags).sum(axis=1)).dropna()
    x = np.column_stack(
        [table["x"], table["x"] * table["ozone"], table["ozone"], 1 + 0 * table["x"]]
    )
    coef, covariance, _ = poisson_glm(x, table["deaths"].to_numpy(float))
    for weights, draws in (
        ([15, 15 * 70], effects.relative_risk(fit, given={"ozone": 70}, **RISE)),
        ([15, 15 * table["ozone"].mean()], effects.relative_risk(fit, **RISE)),
        ([0, 15 * 40], effects.modifier_contrast(fit, "ozone", levels=(30, 70), **RISE)),
    ):
        error = np.sqrt(weights @ covariance[:2, :2] @ weights)
        assert log(draws).mean() == pytest.approx(weights @ coef[:2], abs=0.02 * error)
        assert log(draws).std() == pytest.approx(error, rel=0.01)
    with pytest.warns(envepi.ExtrapolationWarning, match="ozone runs from"):
        effects.relative_risk(fit, given={"ozone": 200}, **RISE)


def test_a_burden_takes_each_rows_own_surface():
    fit = hazy()
    panel = fit.observations.panel
    low, high = (
        log(effects.relative_risk(fit, at=21, reference=20, given={"ozone": z})) for z in (30, 70)
    )
    slopes = low.values + np.outer((panel.numeric("ozone") - 30) / 40, (high - low).values)
    heat = (panel.history("temp", LINE.lags) - 20).mean(axis=1)
    expected = panel.numeric("deaths")[2:] @ (1 - np.exp(-slopes * heat[:, None]))[2:]
    found = effects.attributable(fit, reference=20, kind="number", scale_up=False)
    np.testing.assert_allclose(found[0], expected, atol=1e-5)
    with pytest.raises(ValueError, match="changes within the lags"):
        effects.attributable(fit, reference=20, perspective="forward")


def test_a_groups_burden_is_its_own_curve_on_its_own_rows():
    fit = aged()
    options = {"reference": 20, "between": "heat", "kind": "number", "scale_up": False}
    each = effects.attributable(fit, by="age", **options)
    panel = fit.observations.panel
    rows = (panel.frame["age"] == "old").to_numpy() & (panel.step_index >= 2)
    slope = log(
        effects.relative_risk(fit, at=21, reference=20, given={"age": "old"})
    ).values.ravel()
    heat = (panel.history("temp", LINE.lags)[rows] - 20).clip(0).mean(axis=1)
    expected = panel.numeric("deaths")[rows] @ (1 - np.exp(-np.outer(heat, slope)))
    np.testing.assert_allclose(each.sel(age="old").values.ravel(), expected)
    alone = effects.attributable(fit, given={"age": "old"}, **options)
    np.testing.assert_allclose(alone, each.sel(age="old"))
    np.testing.assert_allclose(effects.attributable(fit, **options), each.sum("age"))


@pytest.mark.parametrize("basis", [support.PLAIN, support.SMOOTH])
@pytest.mark.parametrize("by", ["age", "t"])
@pytest.mark.parametrize("build", [models.dlnm, models.sb_dlnm])
def test_the_samplers_design_and_the_effects_are_those_of_the_graph(basis, by, build):
    panel = by_age(days=45, areas="abc")
    options = {"spatial": "iid"} | ({} if build is models.dlnm else {"strata": "month"})
    formula = "deaths ~ C(age)" if build is models.dlnm else "deaths ~ 1"
    model = build(panel, formula, replace(basis, by=by), **options)
    joint = Joint(latent_model(model))
    rng = np.random.default_rng(1)
    x = rng.normal(size=joint.size)
    values = {
        model[t.name]: joint.coefficients(x, t).reshape([len(model.coords[d]) for d in t.dims])
        for t in joint.terms
    }
    graph = spec_of(model).outcomes[0].predictor.eval(values, mode="FAST_COMPILE")
    operator = DesignOperator(joint)
    np.testing.assert_allclose(operator(x), graph[joint.data._order], atol=1e-8)
    score = rng.normal(size=len(graph))
    assert operator.transposed(score) @ x == pytest.approx(score @ operator(x))

    # Between two rows of one series, the predictor changes by the surface's log risk.
    fit = support.converged(model, "laplace", draws=100)
    rows = len(panel) - np.array([1, 3])
    history = panel.history("temp", basis.lags)[rows]
    parts = []
    for row, exposures in zip(rows, history, strict=True):
        surface = fit._surfaces["temp"].given({by: panel.variables[by][row]})
        parts.append(surface.log_risk(fit, 2)(exposures[None], basis.lags))
    if by == "age":
        expected = np.log(effects.predict(fit, rows)).diff("row")
        np.testing.assert_allclose(parts[1] - parts[0], expected, atol=1e-8)


@pytest.mark.parametrize("fitted", [aged, hazy])
@pytest.mark.parametrize("rebuild", [True, False])
def test_a_loaded_fit_has_the_same_groups_and_risks(fitted, rebuild, tmp_path):
    fit = fitted()
    loaded = envepi.load(fit.save(tmp_path / "fit.nc"), rebuild=rebuild)
    for read in (effects.relative_risk, effects.attributable):
        xr.testing.assert_allclose(read(loaded, reference=20), read(fit, reference=20))
    assert loaded.observations.panel.groups.equals(fit.observations.panel.groups)


def test_the_report_and_checks_know_the_groups():
    table = by_age(areas="abc", days=150).frame
    panel = envepi.Panel(
        table, time="date", area="area", group="age", geography=[("a", "b"), ("b", "c")]
    )
    basis = replace(support.PLAIN, by="age")
    fit = support.converged(models.dlnm(panel, "deaths ~ C(age)", basis), "laplace", draws=400)
    with support.heard() as said:
        page = report.make(fit, reference="minimum", population="people")
    assert said == []
    assert "age is a factor" in page.html
    assert set(page.tables["relative_risk_temp"]["age"]) == set(AGES)
    assert {"modifier_temp_age", "minimum_risk_temp_old"} <= page.tables.keys()
    assert set(page.tables["attributable_by_area_temp"]["age"]) == set(AGES)
    assert assessment.score(fit).pointwise.index.names == ["area", "time", "group"]
    assert assessment.moran(fit)["p"].between(0.001, 0.999).all()
    assert len(plots.lag_response(fit, reference=20).get_legend().get_texts()) == len(AGES)
    assert "ozone is a number" in report.make(hazy(), reference=20, checks=False).html


def test_mistakes_are_named():
    panel = by_age(days=40)
    with pytest.warns(envepi.DataWarning, match=r"Add C\(age\)"):
        models.dlnm(panel, "deaths ~ 1", BY_AGE)
    for by, message in (("area", "sb_dlnm"), ("agee", "Did you mean 'age'"), ("year", "must vary")):
        with pytest.raises(ValueError, match=message):
            models.dlnm(panel, "deaths ~ C(age)", replace(LINE, by=by))
    for given, message in (({"age": "85+"}, "levels of 'age'"), ({"sex": "f"}, "It has 'age'")):
        with pytest.raises(ValueError, match=message):
            effects.relative_risk(aged(), given=given)
    with pytest.raises(ValueError, match="given="):
        plots.surface(aged())


@pytest.fixture(scope="module")
def london_ages(public_data):
    path = public_data / "london_ages" / "lndn_obs.csv"
    table = envepi.read_panel(path, time="date").frame
    exposure = bases.ns(percentiles=[10, 75, 90])
    lags = bases.ns(knots=bases.log_knots(21, 3))
    return table, bases.CrossBasis("tmean", lag=21, exposure_basis=exposure, lag_basis=lags)


def test_londons_ages_are_near_separate_fits_in_r(london_ages, reference):
    table, heat = london_ages
    expected = reference("london_ages")["ages"]
    columns = [name for name in expected if name != "all"]
    long = table.melt(["date", "tmean"], columns, "age", "deaths")
    panel = envepi.Panel(long, time="date", group="age")
    formula = "deaths ~ C(age) * (C(dow) + ns(t, df=181))"
    model = models.dlnm(panel, formula, replace(heat, by="age"), family="quasi_poisson")
    draws = np.log(effects.relative_risk(support.converged(model), at=[0, 25], reference=19))[0]
    for age in columns:
        own = draws.sel(age=age)
        errors = np.array(expected[age]["se"])
        assert (abs(own.mean("draw") - expected[age]["log_rr"]) < 1.5 * errors).all()
        assert ((own.std("draw") > 0.6 * errors) & (own.std("draw") < 1.05 * errors)).all()


def test_londons_change_over_the_years_is_that_of_r(london_ages, reference):
    table, heat = london_ages
    panel = envepi.Panel(table, time="date")
    model = models.dlnm(
        panel, "all ~ C(dow) + ns(t, df=181)", replace(heat, by="year"), family="quasi_poisson"
    )
    fit = support.converged(model)
    for year, expected in reference("london_ages")["by_year"].items():
        risks = effects.relative_risk(fit, at=[0, 25], reference=19, given={"year": int(year)})
        draws = np.log(risks.values[0])
        np.testing.assert_allclose(
            draws.mean(axis=0), expected["log_rr"], atol=0.3 * min(expected["se"])
        )
        np.testing.assert_allclose(draws.std(axis=0), expected["se"], rtol=0.05)


def test_londons_projection_is_that_of_r(london_ages, reference):
    table, heat = london_ages
    panel = envepi.Panel(table, time="date")
    model = models.dlnm(panel, "all ~ C(dow) + ns(t, df=181)", heat, family="quasi_poisson")
    fit = support.converged(model)
    options = {"reference": 19, "kind": "number", "perspective": "forward"}
    for degrees, expected in reference("london_ages")["projected"].items():
        weather = pd.DataFrame({"date": table["date"], "tmean": table["tmean"] + int(degrees)})
        future = envepi.Panel(weather, time="date")
        for part, number in expected.items():
            draws = effects.attributable(
                fit, on=future, between=part, extrapolate="log_linear", **options
            )
            assert draws.mean().item() == pytest.approx(number, rel=0.01)
