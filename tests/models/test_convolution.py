"""The convolution builders: their graph, their input checks, and the library's usual promises."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
import xarray as xr
from scipy import integrate, linalg, signal, stats
from scipy.spatial.distance import cdist

import envepi
import fields
import support
from envepi import assessment, bases, components, effects, models, simulation
from envepi.assessment._pointwise import over_units
from envepi.core.spec import spec_of
from envepi.priors import Prior
from fields import fields_in, stages_in

PLAIN = {"mode": "FAST_COMPILE"}
ARGUMENTS = {"outcomes": "admissions", "pollutants": "pm10", "lag": 1, "expected": "expected"}


@pytest.fixture(scope="module")
def tiny():
    return fields.tiny(sites=4, days=6)


def build(tiny, **changes):
    return models.convolution(*tiny, **ARGUMENTS | changes)


def test_the_graph_is_the_dense_gaussian_in_density_and_in_draws(tiny):
    model = build(tiny, priors=fields.FIXED)
    field = fields_in(model)["pm10"]
    where, timeline = field.support, field.timeline
    means = linalg.block_diag(np.eye(4), where.areas.averaging)
    whole = fields.covariance(where, timeline.steps, where.areas.points.reshape(-1, 2), means=means)
    places = np.arange(len(whole)).reshape(-1, 7)
    order = np.append(places[:, :4], places[timeline.later, 4:])
    whole = whole[np.ix_(order, order)]

    names = ["pm10.field", "pm10.exposure"]
    drawn = pm.draw([model[name] for name in names], 600, random_seed=1, **PLAIN)
    flat = np.hstack([values.reshape(600, -1) for values in drawn])
    white = linalg.solve_triangular(np.linalg.cholesky(whole), flat.T, lower=True)
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 0.23
    logp = model.compile_fn(model.logp([model[name] for name in names]), **PLAIN)
    found = logp({name: values[0] for name, values in zip(names, drawn, strict=True)})
    assert found == pytest.approx(stats.multivariate_normal(cov=whole).logpdf(flat[0]), abs=1e-3)


def test_the_graph_has_the_gradient_that_nuts_needs(tiny):
    priors = {k: v for k, v in fields.FIXED.items() if "scale" not in k and "range" not in k}
    model = models.convolution_exposure(tiny[1], pollutants="pm10", priors=priors)
    rng = np.random.default_rng(0)
    values = model.value_vars
    shapes = [model.rvs_to_values[rv].type.shape for rv in model.free_RVs]
    point = {v.name: rng.normal(size=shape) for v, shape in zip(values, shapes, strict=True)}
    point["pm10.kernel.scale_log__"] += 4
    both = model.compile_fn([model.logp(), model.dlogp(model.free_RVs)], inputs=values, **PLAIN)
    step = {name: 1e-6 * rng.normal(size=np.shape(x)) for name, x in point.items()}
    ends = [both({k: x + sign * step[k] for k, x in point.items()})[0] for sign in (1, -1)]
    slope = both(point)[1] @ np.hstack([np.ravel(x) for x in step.values()])
    assert ends[0] - ends[1] == pytest.approx(2 * slope, rel=1e-5)


def test_rows_without_monitors_at_every_lag_drop_out_and_are_counted(tiny):
    data = stages_in(build(tiny, lag=2))["admissions"].data
    assert data.dropped == {"lack monitors at lags 0 to 2": 2 * 2 * 3}
    dates = data.panel.frame["date"].iloc[data.rows].unique()
    assert list(dates.strftime("%m-%d")[[0, 4]]) == ["01-03", "04-19"]
    later = build(tiny, lag=2, subset=(tiny[0].frame["area"] != "A01").to_numpy())
    dropped = stages_in(later)["admissions"].data.dropped
    assert dropped == {"are outside the subset": 12, "lack monitors at lags 0 to 2": 8}


def test_a_pollutant_that_is_seldom_read_is_said_to_be(tiny):
    frame = tiny[1].frame
    monitors = tiny[1].assign(no2=frame["pm10"].where(frame["date"] < "2011-03"))
    with pytest.warns(envepi.DataWarning, match="No monitor read 'no2' at 7 of the 12 times"):
        build((tiny[0], monitors), pollutants=["pm10", "no2"])


def test_readings_and_sites_that_lack_a_covariate_are_named():
    monitors = fields.tiny(sites=12, days=6, missing=0)[1]
    frame = monitors.frame
    lacking = (frame["site"] == "S02") | (frame.index == frame.index[0])
    words = "12 of 132 readings of 'pm10' .* lack of wind: S01 at 2011-01-01.*left at S02"
    with pytest.warns(envepi.DataWarning, match=words):
        models.convolution_exposure(
            monitors.assign(wind=frame["wind"].mask(lacking)),
            pollutants="pm10",
            pollutant_terms="t + wind",
        )


def test_bad_input_is_refused_by_name(tiny):
    panel, monitors = tiny
    frame = monitors.frame

    def altered(table):
        return panel, fields.with_frame(monitors, table)

    twin = frame.assign(**{k: frame[k].mask(frame["site"] == "S2", frame[k][0]) for k in "xy"})
    graph = pd.DataFrame(1 - np.eye(3), panel.areas, panel.areas)
    for given, changes, words in [
        (tiny, {"pollutants": "ozone"}, "ozone"),
        (tiny, {"pollutants": ["pm10", "pm10"]}, "twice"),
        (tiny, {"outcomes": "pm10"}, "an outcome and a pollutant"),
        (tiny, {"outcome_terms": "admissions ~ t"}, "right side of a formula"),
        (tiny, {"log": {"no2": True}}, "log names no2"),
        (tiny, {"lag": 9}, "lack monitors at lags 0 to 9"),
        (tiny, {"spatial": "icar"}, "'leroux', 'car', 'iid' or None"),
        (tiny, {"priors": {"persistence": 1}}, "cannot be fixed at 1"),
        (tiny, {"priors": {"persistence": Prior("Exponential")}}, "between 0 and 1"),
        (tiny, {"priors": {"pm10.range": 1}}, r"pm10\.innovation\.range"),
        (altered(twin), {}, "same place: S1 and S2"),
        (altered(frame[frame["site"] < "S3"]), {}, "2 site"),
        (altered(frame.assign(pm10=frame["pm10"] - 50)), {"log": True}, "no logarithm"),
        (altered(frame.assign(pm10=7.0)), {}, "nothing to model"),
        (
            (envepi.Panel(panel.frame, time="date", area="area", geography=graph), monitors),
            {},
            "shapes",
        ),
    ]:
        with pytest.raises(ValueError, match=words):
            build(given, **changes)
    with pytest.raises(TypeError, match="Monitors"):
        build((panel, frame))
    with pytest.raises(TypeError, match="as_geography"):
        models.convolution_exposure(monitors, pollutants="pm10", areas=panel.geography.shapes)


def test_priors_are_described_by_name_and_by_group(tiny):
    table = envepi.priors.describe(build(tiny, priors={"kernel.stretch_east": 1}))
    assert (table["meaning"] != "").all()
    assert list(table.loc["pm10.kernel.stretch_east", ["prior", "source"]]) == [
        "fixed at 1",
        "user",
    ]
    paper = envepi.priors.describe(build(tiny, priors="paper"))
    assert paper.loc["pm10.noise.tau", "prior"] == "Gamma(alpha=0.01, beta=0.01)"
    table = envepi.summarize(assessment.prior_predictive(build(tiny), draws=60, seed=1))
    assert table["P(RR > 1)"].between(0.3, 0.7).all()


@pytest.mark.filterwarnings("ignore::envepi.ConvergenceWarning")
def test_units_and_row_order_do_not_matter(tiny):
    """The sampler's steps scale with the readings, so even a few draws agree."""
    panel, monitors = tiny
    frame = monitors.frame.sample(frac=1, random_state=0)
    other = fields.with_frame(monitors, frame.assign(pm10=1e-3 * frame["pm10"] + 273))
    options = {"seed": 1, "chains": 1, "draws": 3, "tune": 1, "progressbar": False}
    priors = {k: v for k, v in fields.FIXED.items() if "kernel" in k or "range" in k}
    one, two = (envepi.fit(build((panel, m), priors=priors), **options) for m in (monitors, other))
    np.testing.assert_allclose(effects.lag_risk(one), effects.lag_risk(two, per=0.01), rtol=1e-3)
    exposure = (effects.area_exposure(two) - 273) / 1e-3
    np.testing.assert_allclose(effects.area_exposure(one), exposure, rtol=1e-2)


def test_the_component_works_in_a_model_of_ones_own(tiny):
    panel, monitors = tiny
    with pm.Model() as model:
        field = components.convolution_fields(monitors, "pm10", areas=panel)["pm10"]
        data = components.observations(panel, "admissions ~ 1", subset=field.covers(panel, [2]))
        history = field.history(data, [2])
        components.likelihood(data, components.covariates(data) + pm.Normal("b") * history[:, 0])
        with pytest.raises(ValueError, match=r"field\.covers"):
            field.history(data, [3])
    assert spec_of(model).engine is None
    values = np.arange(36.0).reshape(12, 3) ** 2
    found = history.eval({model["pm10.exposure"]: values}, **PLAIN)
    np.testing.assert_allclose(found[:8, 0], (values - values.mean(0))[[0, 1, 2, 3, 6, 7, 8, 9], 0])


def test_a_field_goes_with_an_effect_of_time_on_other_times(tiny):
    panel, monitors = tiny
    with pm.Model() as model:
        field = components.convolution_fields(monitors, "pm10", areas=panel)["pm10"]
        data = components.observations(panel, "admissions ~ 1", subset=field.covers(panel, [2]))
        trend = components.ar1(data)[data.time_index]
        components.likelihood(data, trend + field.history(data, [2])[:, 0])
    assert model.named_vars_to_dims["pm10.exposure"] == ("exposure_time", "area")
    assert model.coords["time"][0] == model.coords["exposure_time"][2]


def test_districts_keep_the_persistence_of_a_field_that_does_not_spread():
    """The truth is an AR(1) at each point of a fine grid, and knows nothing of the model's cells.

    A regression of it on the estimates' lags shows where an effect at lag 0 would appear.
    """
    rng, days = np.random.default_rng(0), 200
    grid = np.mgrid[2.5:120:5, 2.5:120:5].reshape(2, -1).T
    root = np.linalg.cholesky(8**2 * np.exp(-cdist(grid, grid) / 60))
    shocks = rng.normal(size=(days + 40, len(grid))) @ root.T
    field = 50 + signal.lfilter([1], [1, -0.8], shocks, axis=0)[40:]
    boxes = [shapely.box(x, y, x + 30, y + 30) for x, y in 30 * np.mgrid[:4, :4].reshape(2, -1).T]
    truth = np.column_stack([field[:, shapely.contains_xy(b, *grid.T)].mean(1) for b in boxes])
    day, site = np.repeat(range(days), 9), np.tile(rng.choice(len(grid), 9, replace=False), days)
    frame = pd.DataFrame(grid[site], columns=["x", "y"])
    frame = frame.assign(day=day, site=site, pm10=rng.normal(field[day, site], 3))
    districts = gpd.GeoDataFrame({"area": list("abcdefghijklmnop")}, geometry=boxes)
    model = models.convolution_exposure(
        envepi.Monitors(frame, time="day", site="site", coords=("x", "y"), crs="km"),
        pollutants="pm10",
        areas=envepi.data.as_geography(districts, area="area"),
        priors={"kernel.stretch_east": 1, "kernel.stretch_northeast": 1, "level.local": 0.5},
    )
    fit = support.converged(model, chains=2, draws=1200, tune=30)
    for name, value in (("persistence", 0.8), ("innovation.range", 60), ("innovation.sigma", 8)):
        found = fit.idata["posterior"][f"pm10.{name}"]
        assert abs(found.mean() - value) < 3 * found.std()
    draws = effects.area_exposure(fit).values.reshape(-1, *truth.shape)
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    assert 0.92 < ((low < truth) & (truth < high)).mean() < 0.98
    estimate, truth = (x - x.mean(axis=0) for x in (draws.mean(axis=0), truth))
    lagged = np.column_stack([estimate[3 - lag : days - lag].ravel() for lag in range(4)])
    np.testing.assert_allclose(linalg.lstsq(lagged, truth[3:].ravel())[0], [1, 0, 0, 0], atol=0.08)


@pytest.fixture(scope="module")
def made():
    """Two pollutants on their own sites, and two outcomes, of which each follows one."""
    log_rr = [[[0.02, 0.0], [0, 0]], [[0, 0], [0.0, -0.015]]]
    names = {"pollutants": ["pm10", "NO2 µg/m³"], "outcomes": ["heart", "75+"]}
    return simulation.network(seed=2, areas=4, sites=12, days=50, log_rr=log_rr, **names), names


@pytest.fixture(scope="module")
def fit(made):
    made, names = made
    known = {k.replace("/", "_"): v for k, v in made.parameters.items() if "intercept" not in k}
    free = "pm10.innovation.range", "heart.innovation.sigma"
    priors = {name: value for name, value in known.items() if name not in free}
    model = models.convolution(
        made.panel, made.monitors, lag=1, expected="expected", priors=priors, **names
    )
    return support.converged(model, chains=2, draws=1000, tune=80)


def test_the_truth_is_recovered(made, fit):
    made, log_rr = made[0], np.log(effects.lag_risk(fit, per=1))
    spread = log_rr.std(("chain", "draw"))
    assert (abs(log_rr.mean(("chain", "draw")) - made.log_rr) < 3 * spread).all()
    assert spread.max() < made.log_rr.max() / 2
    low, high = effects.area_exposure(fit).quantile([0.05, 0.95], ("chain", "draw"))
    assert 0.83 < ((low < made.exposure) & (made.exposure < high)).mean() < 0.97
    ahead = effects.forecast(fit, steps=1)
    assert ahead.sizes["site"] == 24
    assert ahead.notnull().all()


def test_pymc_and_the_criteria_read_the_draws_alike(fit):
    few = envepi.Fit(fit.model, fit.idata.isel(chain=[0], draw=slice(2)), fit.diagnostics, 1)
    options = {"model": fit.model, "compile_kwargs": PLAIN, "progressbar": False}
    replicated = pm.sample_posterior_predictive(few.idata, random_seed=1, **options)
    readings = fit.idata["observed_data"]["pm10"]
    assert np.corrcoef(replicated["posterior_predictive"]["pm10"][0, 0], readings)[0, 1] > 0.7
    plain = pm.compute_log_likelihood(few.idata.copy(), **options)["log_likelihood"]["heart"]
    health, draw = stages_in(fit.model)["heart"], few.idata["posterior"].to_dataset()
    rows, values = np.arange(len(health.time)), {k: v.values[0] for k, v in draw.items()}
    eta, y = (
        health.predictor(values, rows, slice(1))[:, 0] + health.data.offset,
        health.data._family.y,
    )
    np.testing.assert_allclose(stats.poisson.logpmf(y, np.exp(eta)), plain[0, 0])

    # The criteria integrate a row's innovation out, given the other areas' on that day.
    found = np.vstack(over_units(few, "heart", lambda block: block.values))[:, 0]
    w = health.data.panel.geography.adjacency.toarray()
    precision = (0.7 * (np.diag(w.sum(1)) - w) + 0.3 * np.eye(4)) * values["heart.innovation.tau"][
        0
    ]
    for row in (0, 60, 150):
        area, day = health.data.area_index[row], values["heart.innovation"][0, health.time[row]]
        own = precision[area, area]
        shift = np.linspace(-8, 8, 2001) / np.sqrt(own) - precision[area] @ day / own
        density = stats.norm.pdf(shift, shift[1000], own**-0.5)
        density *= stats.poisson.pmf(y[row], np.exp(eta[row] + shift))
        assert found[row] == pytest.approx(np.log(integrate.trapezoid(density, shift)), abs=1e-5)


@pytest.mark.filterwarnings("ignore:See the table")
def test_sensitivity_adds_the_outcomes_criteria_as_compare_does(fit, monkeypatch):
    later = envepi.Fit(fit.model, fit.idata.isel(draw=slice(500, None)), fit.diagnostics, 1)
    fits = type("Fits", (dict,), {"failures": {}})(baseline=fit, later=later)
    monkeypatch.setattr(envepi.inference, "fit_many", lambda *_: fits)
    table = envepi.sensitivity(fit.model, {"later": {}}, criteria="dic")
    gains = [
        assessment.score(later, "dic", outcome=name).elpd
        - assessment.score(fit, "dic", outcome=name).elpd
        for name in ("heart", "75+")
    ]
    np.testing.assert_allclose(table.xs("later", level="model")["dic_diff"], sum(gains), 1e-6)


def test_common_rows_keep_what_only_a_later_outcome_has(made):
    made, names = made
    heart = made.panel.frame["heart"].mask(made.panel.step_index == 20)
    short = models.convolution(made.panel.assign(heart=heart), made.monitors, lag=1, **names)
    common = assessment.on_common_rows({"short": short, "long": models.rebuild(short, lag=3)})
    for model in common.values():
        assert [len(model.rvs_to_values[rv].data) for rv in model.observed_RVs[-2:]] == [184, 188]


def test_criteria_on_the_readings_are_said_to_flatter(fit):
    with pytest.warns(envepi.EnvepiWarning, match=r"pm10\.field has a free value.*flatters"):
        assessment.score(fit, "dic", outcome="pm10")


@pytest.mark.filterwarnings("ignore:.*too optimistic")
def test_a_loaded_fit_gives_the_same_results(fit, tmp_path):
    loaded = envepi.load(fit.save(tmp_path / "fit.nc"))
    xr.testing.assert_identical(effects.lag_risk(loaded), effects.lag_risk(fit))
    table = envepi.compare({"fit": fit, "loaded": loaded}, "waic", outcome="75+")
    np.testing.assert_allclose(table[["elpd_diff", "dse"]], 0, atol=1e-8)
    assert not any("flatters" in line for line in assessment.score(fit, "dic").warnings)
    assert assessment.p_values(loaded, draws=100)["p"].between(0.005, 0.995).all()
    with pytest.raises(ValueError, match="without rebuild=False"):
        effects.lag_risk(envepi.load(tmp_path / "fit.nc", rebuild=False))


@pytest.fixture(scope="module")
def sparse(tmp_path_factory):
    """The exposure alone, through fit_many and so through a file."""
    made = simulation.network(seed=5, areas=6, sites=4, days=80, log_rr=[0.02], health_sigma=0)
    priors = {k: v for k, v in made.parameters.items() if k.startswith("pm10")}
    model = models.convolution_exposure(
        made.monitors, pollutants="pm10", areas=made.panel.geography, priors=priors
    )
    options = {"seed": 1, "chains": 2, "draws": 900, "tune": 1, "progressbar": False}
    fit = envepi.fit_many({"field": model}, workers=1, **options)["field"]
    assert fit.diagnostics.converged
    return made.panel, effects.area_exposure(fit)


def test_pooling_mixes_fits_that_share_their_knots(sparse, tmp_path):
    panel, exposure = sparse
    basis = bases.CrossBasis("pm10", 1, exposure_basis=bases.ns(df=2))
    model = models.dlnm(panel.with_exposure(exposure), "admissions ~ 1", basis, expected="expected")
    options = {"imputations": 4, "seed": 1, "progressbar": False}
    pooled = envepi.fit_pooled(model, exposure, method="laplace", **options)
    assert pooled.diagnostics.converged
    assert pooled.diagnostics.figures["imputations"] == 4

    def log_rr(fit):
        return np.log(effects.relative_risk(fit, at=60, reference=45)).values.ravel()

    drawn = exposure.stack(sample=("chain", "draw")).isel(pollutant=0, sample=slice(0, None, 450))
    frozen = basis.fit(drawn.values.ravel())
    assert pooled._surfaces["pm10"].crossbasis == frozen
    each = []
    for values in drawn.transpose("sample", "area", "time").values:
        alone = models.rebuild(model, panel=panel.assign(pm10=values.ravel()), crossbasis=frozen)
        each.append(log_rr(envepi.fit(alone, "laplace", seed=2, draws=200, progressbar=False)))
    np.testing.assert_allclose(log_rr(pooled).reshape(4, -1).mean(axis=1), np.mean(each, axis=1))
    assert log_rr(pooled).std() == pytest.approx(np.std(each), rel=0.01)
    assert effects.attributable(pooled, reference=45).mean() > 0
    exact = envepi.fit_pooled(model, exposure, **options)
    assert (exact.method, exact.diagnostics.converged) == ("importance", True)
    assert log_rr(exact).mean() == pytest.approx(np.mean(each), abs=0.2 * np.std(each))
    # Each imputation has a mode of its own, and their spread is no posterior.
    assert np.ptp(pooled.idata["posterior"]["spatial.sigma"].values) > 0
    with pytest.raises(ValueError, match="at the mode"):
        assessment.power_scaling(pooled, priors=["spatial.sigma"])
    np.testing.assert_allclose(
        log_rr(envepi.load(pooled.save(tmp_path / "fit.nc"))), log_rr(pooled)
    )


def test_pooling_refuses_what_it_cannot_pool(sparse):
    panel, exposure = sparse
    panel, basis = panel.with_exposure(exposure), bases.CrossBasis("pm10", 1)
    own = bases.CrossBasis("pm10", 0, exposure_basis=bases.ns(percentiles=[50]))
    with pytest.raises(ValueError, match="knots='common'"):
        envepi.fit_pooled(models.sb_dlnm(panel, "admissions ~ 1", own), exposure)
    with pytest.warns(envepi.DataWarning, match="in the formula as well"):
        curved = models.dlnm(panel, "admissions ~ ns(pm10, df=2)", basis)
    with pytest.raises(ValueError, match=r"ns\(pm10, df=2\)"):
        envepi.fit_pooled(curved, exposure)
    model = models.dlnm(panel, "admissions ~ 1", basis)
    with pytest.raises(ValueError, match="no draws for the areas 'A06'"):
        envepi.fit_pooled(model, exposure.isel(area=slice(5)))
    with pytest.raises(ValueError, match="cross-bases are of pm10"):
        envepi.fit_pooled(model, exposure.assign_coords(pollutant=["no2"]))
    with pytest.warns(envepi.ConvergenceWarning, match="gave the exposure's draws"):
        envepi.fit_pooled(
            model, exposure.assign_attrs(converged=0), imputations=2, progressbar=False
        )


def test_the_simulator_checks_its_arguments_and_repeats():
    one, two = (simulation.network(seed=1, areas=3, sites=3, days=5) for _ in range(2))
    pd.testing.assert_frame_equal(one.panel.frame, two.panel.frame)
    for changes in (
        {"sites": 2},
        {"persistence": 1},
        {"kernel_scale": 0},
        {"log_rr": [[1, 2]] * 3},
    ):
        with pytest.raises(ValueError, match="must"):
            simulation.network(**changes)
