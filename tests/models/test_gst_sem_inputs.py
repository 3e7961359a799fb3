"""What people bring to the GST-SEM and its effects: on built models, with given draws."""

from dataclasses import replace
from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from scipy.spatial.distance import cdist

import envepi
import factors
from envepi import assessment, effects, models
from envepi.models.gst_sem_model import engine
from envepi.models.gst_sem_model._spread import spread_notes
from envepi.models.gst_sem_model.effects.kriging import regressed
from envepi.priors import Prior

pytestmark = pytest.mark.filterwarnings("error::envepi.EnvepiWarning")
AREAS, SITES = factors.tables()
COMING = pd.date_range("2020-04-11", periods=2)


def steady(model, draws=3):
    """A fit at arbitrary draws, whose loadings are clear of zero."""
    values = factors.arbitrary(model, draws)
    values["pollutant_loadings"] += 1
    values["pollutant_factors.ar"] *= 0.3
    return factors.fit_at(model, values)


def series_of(model, side=0):
    return factors.system_of(model).sides[side].series


@pytest.fixture(scope="module")
def windy():
    """One wind for all sites, so that the monitors' table can stand in for covariates=."""
    sites = SITES.assign(wind=np.tile(SITES["wind"][:40], 6))
    return steady(factors.build((AREAS, sites), pollutant_terms="wind"))


@pytest.mark.parametrize(
    "effect",
    [effects.forecast, effects.impute, partial(effects.interpolate, sites=[(5, 5)])],
    ids=["forecast", "impute", "interpolate"],
)
def test_draws_follow_the_fits_seed_unless_given_one(effect):
    fit = steady(factors.build())
    other = replace(fit, seed=2)
    xr.testing.assert_identical(effect(fit), effect(fit))
    assert not effect(fit).equals(effect(other))
    xr.testing.assert_identical(effect(fit, seed=5), effect(other, seed=5))
    assert not effect(fit, seed=5).equals(effect(fit, seed=6))


def test_a_logged_pollutant_changes_from_each_areas_own_level():
    sites = SITES.assign(no2=SITES["no2"] * np.where(SITES["east"] < 20, 1, 5))
    fit = steady(factors.build((AREAS, sites), log=True, pollutant_factors=1), 400)
    change, percent = (
        effects.impulse_response(fit, to="pollutant", horizon=1, percent=percent)
        for percent in (False, True)
    )
    level = (100 * change / percent).median(["chain", "draw"]).isel(lag=1, shock=0)
    means = np.exp(np.log(sites["no2"]).groupby(sites["east"] < 20).mean())
    assert level.sel(pollutant="no2", area="a") == pytest.approx(means[True], rel=0.35)
    assert level.sel(pollutant="no2", area="d") == pytest.approx(means[False], rel=0.35)
    np.testing.assert_allclose(level.sel(pollutant="pm"), sites["pm"].mean(), rtol=0.1)


def test_too_few_sites_for_an_areas_level_are_said_aloud():
    sites = SITES.assign(no2=SITES["no2"].where(SITES["east"] < 10))
    fit = steady(factors.build((AREAS, sites), log=True))
    with pytest.warns(envepi.DataWarning, match="Fewer than 4 sites measure no2"):
        change = effects.impulse_response(fit, to="pollutant")
    level = 100 * change / effects.impulse_response(fit, to="pollutant", percent=True)
    np.testing.assert_allclose(level.sel(pollutant="no2"), np.exp(np.log(sites["no2"]).mean()))


def test_kriged_means_of_groups_are_the_means_of_kriged_points():
    rng = np.random.default_rng(0)
    sites, points = rng.uniform(0, 100, (20, 2)), rng.uniform(0, 100, (7, 2))
    values = np.tile(np.sin(sites[:, 0] / 30) + 0.2 * rng.normal(size=20), (4000, 1))
    each, grouped = (regressed(values, sites, points, rng, sizes) for sizes in (None, [2, 5]))
    means = np.column_stack([each[:, :2].mean(axis=1), each[:, 2:].mean(axis=1)])
    np.testing.assert_allclose(grouped.mean(axis=0), means.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(grouped.std(axis=0), means.std(axis=0), rtol=0.08)


def test_readings_before_the_panel_and_in_its_gaps_are_used():
    weekdays = AREAS[(AREAS["date"].dt.day_of_week < 5) & (AREAS["date"] >= "2020-03-05")]
    model = factors.build((weekdays, SITES), pollutant_terms="C(dow)")
    wide = SITES.pivot(index="site", columns="date", values="no2")
    np.testing.assert_array_equal(series_of(model).values[:6], wide.iloc[:, 1:])
    unused = SITES.loc[SITES["date"] == "2020-03-02", factors.POLLUTANTS].count().sum()
    (note,) = factors.system_of(model).notes
    assert note.startswith(f"{unused} readings are at times that the panel lacks")
    missing = effects.impute(steady(model), seed=1).sel(pollutant="no2")
    assert missing.sizes["reading"] == wide.iloc[:, 3:].isna().sum().sum()


def test_early_readings_bring_no_new_level_of_a_factor():
    areas, sites = factors.tables(days=70)
    model = factors.build((areas[areas["date"] >= "2020-04-02"], sites), pollutant_terms="C(month)")
    series = series_of(model)
    assert series.terms.columns == ("C(month)[5]",)
    assert list(series.seen[:, :2].any(axis=0)) == [False, True]
    march = sites.loc[sites["date"] == "2020-03-31", factors.POLLUTANTS].count().sum()
    assert factors.system_of(model).notes[1].startswith(f"{march} readings just before")


def test_empty_rows_in_the_panels_gaps_bring_no_level():
    sites = SITES.copy()
    sites.loc[sites["date"].dt.day_of_week > 4, factors.POLLUTANTS] = np.nan
    model = factors.build(
        (AREAS[AREAS["date"].dt.day_of_week < 5], sites), pollutant_terms="C(dow)"
    )
    assert len(series_of(model).terms.columns) == 4


def test_monitors_that_end_before_the_panel_are_refused():
    with pytest.raises(ValueError, match="Check the dates of both tables"):
        factors.build((AREAS.assign(date=AREAS["date"] + pd.Timedelta(days=40)), SITES))


def test_cross_validation_names_an_unknown_outcome(windy):
    with pytest.raises(ValueError, match="It has 'young', 'old'"):
        assessment.cross_validate(windy.model, outcome="infant")


def test_draws_from_the_fall_back_to_nuts_are_aligned(monkeypatch):
    """Given draws stand in for nutpie's: the second chain is the first with its signs changed."""
    priors = {"old.intercept": Prior("StudentT", nu=4, mu=-3, sigma=1)}
    model = factors.build(pollutant_factors=1, priors=priors)
    values = factors.arbitrary(model, 30)
    values["pollutant_loadings"] += 1
    values["pollutant_loadings.range"] = np.linspace(5, 20, 30)[:, None, None] * np.ones((1, 2))
    odd = ("pollutant_factors", "pollutant_loadings", "pollutant_loadings.mean")
    odd += ("outcome_factors.input",)
    chains = {name: np.stack([x, -x if name in odd else x]) for name, x in values.items()}
    dims = model.named_vars_to_dims
    drawn = xr.Dataset({k: (("chain", "draw", *dims.get(k, ())), x) for k, x in chains.items()})
    idata = xr.DataTree.from_dict({"posterior": drawn})
    monkeypatch.setattr(engine, "_nuts", lambda *_, **__: idata)
    with pytest.warns(envepi.ConvergenceWarning):
        fit = envepi.fit(model, seed=1, progressbar=False)
    assert fit.method == "nuts"
    for name in odd[:3]:
        np.testing.assert_allclose(fit.idata["posterior"][name], [values[name]] * 2)
    assert "their range (R-hat" in str(fit.diagnostics)
    with pytest.raises(ValueError, match="needs a Normal prior"):
        envepi.fit(model, "gibbs")


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"site": "nwe", "wind": 3.0}, "has 'nwe', but the sites asked for are 'new'"),
        ({"site": "u", "wind": 3.0}, "has 'u', but the sites asked for are 'new'"),
        ({"site": "new", "Wind": 3.0}, "has 'Wind', which the monitors' table lacks"),
        ({"station": "new", "wind": 3.0}, "has 'station'"),
        ({"site": "new", "no2": 3.0}, "no column that the pollutants' terms read"),
        ({"date": COMING, "wind": 3.0}, "no row at the times asked for"),
    ],
)
def test_slips_in_covariates_are_named(windy, columns, message):
    table = pd.DataFrame({"date": SITES["date"][:2]} | columns)
    with pytest.raises(ValueError, match=message):
        effects.interpolate(windy, {"new": (5, 5)}, covariates=table)


def test_covariates_are_matched_to_sites_by_label(windy):
    def at(site, wind):
        table = pd.DataFrame({"date": SITES["date"][0], "site": site, "wind": wind})
        return effects.interpolate(windy, {1: (5, 5)}, seed=1, times="2020-03-02", covariates=table)

    xr.testing.assert_identical(at(["u", "01"], [5.0, 3]), at([1], [3.0]))
    assert (at([1], [3.0]) != at([1], [5.0])).all()
    with pytest.raises(ValueError, match="covariates= is for of='pollutant'"):
        effects.forecast(windy, of="risk", covariates=SITES)


def test_covariates_outside_the_fitted_range_are_said_aloud(windy):
    low, high = SITES["wind"][:40].agg(["min", "max"])
    coming = pd.DataFrame({"date": COMING, "wind": [low, high]})
    assert effects.forecast(windy, steps=2, covariates=coming).sel(site="u").notnull().all()
    said = rf"wind from {low:g} to {high:g} \(here 4 to 90\)"
    with pytest.warns(envepi.ExtrapolationWarning, match=said):
        effects.forecast(windy, steps=2, covariates=coming.assign(wind=[4, 90]))


def test_a_level_that_no_reading_has_is_refused():
    sites = SITES.assign(sky=np.where(SITES["wind"] > 4, "clear", "dull"))
    fit = steady(factors.build((AREAS, sites), pollutant_terms="sky"))
    with pytest.raises(ValueError, match="sky has a level there that no reading"):
        effects.forecast(fit, steps=2, covariates=pd.DataFrame({"date": COMING, "sky": "bright"}))


@pytest.mark.parametrize(
    ("terms", "said"), [("ns(t, df=3)", "t from 0 to 39"), ("date", "2020-03-02 to 2020-04-10")]
)
def test_a_trend_is_extrapolated_aloud(terms, said):
    with pytest.warns(envepi.ExtrapolationWarning, match=said):
        effects.forecast(steady(factors.build(pollutant_terms=terms)))


@pytest.mark.parametrize(
    ("part", "named"),
    [("range", "range"), ("mean", "mean"), ("sigma", "covariance"), ("regression", "covariance")],
)
def test_chains_that_disagree_on_what_kriging_needs_are_said_aloud(windy, part, named):
    system, values = factors.system_of(windy.model), factors.arbitrary(windy.model, 600)
    # The factors' order and signs are no disagreement.
    values["pollutant_loadings.sigma"][:, 0] *= 3
    values["pollutant_loadings.mean"] += 0.5
    values["pollutant_loadings.mean"][300:] *= -1
    for hyper in system.pollutants.loadings.hypers:
        values[hyper.name][300:] = values[hyper.name][300:, ::-1].copy()
    assert spread_notes(system, values, (2, 300)) == []

    values[f"pollutant_loadings.{part}"][300:] *= 10
    (note,) = spread_notes(system, values, (2, 300))
    assert f"their {named} (R-hat" in note
    fit = replace(windy, diagnostics=replace(windy.diagnostics, notes=(note,)))
    with pytest.warns(envepi.ConvergenceWarning, match="have not settled"):
        effects.interpolate(fit, [(5, 5)])
    with pytest.warns(envepi.ConvergenceWarning, match="have not settled"):
        effects.impulse_response(fit, to="pollutant")
    xr.testing.assert_identical(effects.impulse_response(fit), effects.impulse_response(windy))


@pytest.mark.parametrize("options", [{"pollutants": "pm"}, {"structure": "independent"}])
def test_what_the_priors_fix_needs_no_settling(options):
    priors = {"pollutant_loadings.range": 10, "pollutant_loadings.mean": 0}
    model = factors.build(priors=priors, **options)
    assert spread_notes(factors.system_of(model), factors.arbitrary(model, 600), (2, 300)) == []


def test_percent_effects_of_a_factor_that_may_not_move_a_pollutant_are_said_aloud():
    model = factors.build(pollutant_factors=1)
    values = factors.arbitrary(model)
    values["pollutant_loadings"][:, 0] = 1
    values["pollutant_loadings"][0, 0, 1] = -0.1
    fit = factors.fit_at(model, values)
    with pytest.warns(envepi.EnvepiWarning, match=r"others: pm under shock 1\. .*'pollutant'"):
        effects.impulse_response(fit, percent=True)


@pytest.mark.parametrize("written", ["`temp (C)`", "temp (C)"])
def test_odd_column_names_work(written):
    names = {"wind": "temp (C)", "old": "75+", "pm": "PM2.5 µg/m³", "people": "pop. size"}
    terms = f"running_mean({written}, 2)"
    model = factors.build(
        (AREAS.rename(columns=names), SITES.rename(columns=names)),
        outcomes=["young", "75+"],
        pollutants=["no2", "PM2.5 µg/m³"],
        expected="pop. size",
        outcome_terms=terms,
        pollutant_terms=terms,
    )
    terms = "running_mean(wind, 2)"
    plain = factors.build(outcome_terms=terms, pollutant_terms=terms)
    for side in (0, 1):
        np.testing.assert_array_equal(series_of(model, side).design, series_of(plain, side).design)
    coming = pd.DataFrame({"date": COMING, "wind": 4.0})
    found, expected = (
        effects.forecast(steady(own), steps=2, seed=1, covariates=table)
        for own, table in ((model, coming.rename(columns=names)), (plain, coming))
    )
    np.testing.assert_allclose(found.sel(pollutant="PM2.5 µg/m³"), expected.sel(pollutant="pm"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome_terms": "running_mean(old, 2)"}, "'old' is on both sides"),
        ({"pollutant_terms": "running_mean(`pm`, lag=1)"}, "'pm' is on both sides"),
        ({"pollutant_terms": "running_mean(wind) + ns(t, 3)"}, "longest lag"),
        ({"outcome_terms": "people + I(people^2)"}, "too few for 2 column"),
        ({"pollutant_terms": "C(site)"}, "never change within"),
        ({"pollutant_terms": "wind + I(wind + east)"}, "collinear"),
    ],
)
def test_terms_that_cannot_be_estimated_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        factors.build(**options)


def on_map(shapes):
    panel = envepi.Panel(AREAS, time="date", area="area", geography=shapes)
    lags = {"pollutant_lags": 1, "outcome_lags": 1, "effect_lags": 1}
    monitors = factors.wrapped(AREAS, SITES)[1]
    return models.gst_sem(panel, monitors, outcomes="old", pollutants="no2", **lags)


def test_an_islands_loading_is_independent_of_the_rest():
    shapes = gpd.GeoSeries([*factors.AREAS[:3], shapely.box(33, 0, 40, 10)], list("abcd"))
    model = on_map(shapes)
    precision, determinant = factors.system_of(model).outcomes.loadings.field.precision(0.5)
    expected = [[1, -0.5, 0, 0], [-0.5, 2, -0.5, 0], [0, -0.5, 1, 0], [0, 0, 0, 1]]
    np.testing.assert_allclose(precision, expected)
    assert determinant == pytest.approx(np.linalg.slogdet(expected)[1])
    assert np.isfinite(effects.impulse_response(steady(model), to="pollutant").sel(area="d")).all()


def test_a_map_in_another_order_is_matched_by_label():
    usual, mixed = on_map(factors.AREAS), on_map(factors.AREAS[list("cadb")])
    position = np.array(["abcd".index(area) for area in mixed.coords["area"]])[:, None]
    adjacency = factors.system_of(mixed).outcomes.loadings.field.adjacency.toarray()
    np.testing.assert_array_equal(adjacency, cdist(position, position) == 1)
    for to in ("risk", "pollutant"):
        found = (effects.impulse_response(steady(model), to=to) for model in (usual, mixed))
        xr.testing.assert_allclose(*found)


def test_without_expected_counts_the_intercepts_are_log_counts():
    side = factors.system_of(factors.build(expected=None)).outcomes
    assert not side.series.offset.any()
    centre = side.intercepts[1].setting.parameters["mu"]
    assert centre == pytest.approx(np.log(AREAS["old"].mean()), abs=0.01)
