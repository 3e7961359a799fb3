"""A field's effects, against the dense Gaussian conditional and the paper's equations."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import linalg

import envepi
import fields
from envepi import bases, effects, models, plots, report
from envepi.components.convolution.dynamics import Dynamics, Parameters
from envepi.components.convolution.support import support
from envepi.core.time_axis import times_at
from envepi.priors import Prior
from fields import fields_in
from support import converged

PRIORS = fields.FIXED | {"pm10.intercept": Prior("Normal", mu=50, sigma=10)}
NEW = pd.DataFrame({"site": ["p", "q"], "x": [480e3, 540e3], "y": [5010e3, 4970e3]})
SLOPES = {"admissions.pm10.coef": 0.01, "admissions.intercept": 0, "admissions.area": 0}


def fitted(model, draws=600):
    return converged(model, chains=2, draws=draws, tune=10)


@pytest.fixture(scope="module")
def tiny():
    return fields.tiny(days=8)


@pytest.fixture(scope="module")
def fit(tiny):
    panel, monitors = tiny
    return fitted(
        models.convolution_exposure(monitors, pollutants="pm10", areas=panel, priors=PRIORS)
    )


@pytest.fixture(scope="module")
def exact(fit):
    """The mean and variance by step (with three more) at 5 sites, 3 areas and 2 new points."""
    field = fields_in(fit.model)["pm10"]
    where, steps = field.support, field.timeline.steps
    steps = np.append(steps, steps[-1] + [1, 2, 3])
    points = np.vstack([where.areas.points.reshape(-1, 2), field.monitors.locate(NEW)[1]])
    means = linalg.block_diag(np.eye(5), where.areas.averaging, np.eye(2))
    levels = means @ fields.level_covariance(where, points) @ means.T + 10**2
    whole = fields.covariance(where, steps, points, means=means)
    whole += np.tile(levels, (len(steps),) * 2)
    rows = np.eye(len(whole))[field.cells[0] * 10 + field.cells[1]]
    mean, spread = fields.conditional(whole, rows, np.full(len(rows), 16.0), field.readings - 50)
    times = times_at(field.monitors, steps)
    return [pd.DataFrame(x.reshape(-1, 10), times) for x in (50 + mean, spread.diagonal())]


def assert_like(draws, mean, variance):
    values = draws.values.reshape(1200, -1)
    mean, sd = np.ravel(mean), np.sqrt(np.ravel(variance))
    assert np.abs((values.mean(axis=0) - mean) / sd).max() < 4 / np.sqrt(1200)
    np.testing.assert_allclose(values.std(axis=0), sd, rtol=0.08)


def test_area_exposures_are_the_dense_conditional(fit, exact):
    draws = effects.area_exposure(fit)
    assert draws.dims == ("chain", "draw", "pollutant", "time", "area")
    assert_like(draws, *(x.loc[draws["time"].values, 5:7] for x in exact))
    some = effects.area_exposure(fit, times=["2011-01-08", "2011-01-02"])
    assert some.equals(draws.sel(time=some["time"]))
    assert len(envepi.summarize(some)) == 6


@pytest.mark.parametrize("noise", [True, False])
def test_interpolation_is_the_dense_conditional(fit, exact, noise):
    draws = effects.interpolate(fit, NEW, noise=noise)
    mean, variance = (x.loc[draws["time"].values, 8:9] for x in exact)
    assert list(draws["site"]) == ["p", "q"]
    assert_like(draws, mean, variance + noise * (4**2 + 0.3 * 3**2))


def test_forecasts_and_imputations_are_the_dense_conditional(fit, exact, tiny):
    mean, variance = exact
    ahead = effects.forecast(fit, steps=3)
    assert list(ahead["time"].values) == list(mean.index[-3:].values)
    assert_like(ahead, mean.iloc[-3:, :5], variance.iloc[-3:, :5] + 4**2)
    ahead = effects.forecast(fit, steps=3, of="exposure")
    assert_like(ahead, mean.iloc[-3:, 5:8], variance.iloc[-3:, 5:8])

    gaps = effects.impute(fit)
    assert gaps.sizes["reading"] == 16 * 5 - tiny[1].frame["pm10"].count()
    assert envepi.summarize(gaps).index.names == ["pollutant", "site", "time"]
    at = mean.index.get_indexer(gaps["time"]), tiny[1].sites.get_indexer(gaps["site"])
    assert_like(gaps, mean.values[at], variance.values[at] + 4**2)


def test_a_narrow_kernel_gives_a_separable_field_between_the_sites_too(tiny):
    """Each point then follows its own past, whatever the size of its cell."""
    model = models.convolution_exposure(tiny[1], pollutants="pm10", areas=tiny[0])
    where = fields_in(model)["pm10"].support
    dynamics = Dynamics(where, Parameters(0.8, 0.01, 1, 1, 80, 6, 1))
    transfer, points = dynamics.transfer(where.areas), where.areas.points.reshape(-1, 2)
    np.testing.assert_allclose(dynamics.propagator, 0.8 * np.eye(5))
    found = transfer.weights @ dynamics.stationary @ transfer.weights.T
    found += transfer.root @ transfer.root.T / (1 - transfer.memory**2)
    plain = 6**2 / (1 - 0.8**2) * np.exp(-np.linalg.norm(points[:, None] - points, axis=2) / 80)
    means = where.areas.averaging
    np.testing.assert_allclose(found, means @ plain @ means.T, rtol=1e-6)


def test_the_kernel_is_the_papers(fit):
    grid = np.mgrid[-300:300:2.0, -300:300:2.0].reshape(2, -1).T
    height = 0.75 / (4 * fields.paper_kernel(grid, np.zeros((1, 2))).sum())
    found = effects.kernel(fit).isel(chain=0, draw=0, pollutant=0)
    np.testing.assert_allclose(found, [height, fields.LENGTH, fields.RATIO, fields.ANGLE])


def test_a_kernel_near_an_axis_does_not_jump_between_its_forms(fit):
    rng, posterior = np.random.default_rng(0), fit._whole.isel(draw=slice(20))
    name = "pm10.kernel.stretch_northeast"
    posterior[name] = ("chain", "draw"), np.exp(rng.normal(0.01, 0.05, (2, 20)))
    model = models.rebuild(fit.model, priors={k: v for k, v in PRIORS.items() if k != name})
    idata = type(fit.idata).from_dict({"posterior": posterior})
    found = effects.kernel(envepi.Fit(model, idata, fit.diagnostics, 1)).isel(pollutant=0)
    angle = found.sel(parameter="angle")
    assert -20 < angle.min() < 0 < angle.max() < 20
    assert (found.sel(parameter="ratio") > 1).all()


def test_cells_tile_the_hull_and_points_stand_for_areas():
    sites = np.array([[1.0, 1.0], [3.0, 1.0], [1.0, 3.0], [3.0, 3.0]])
    areas = np.array([shapely.box(0, 0, 4, 1), shapely.box(0, 1, 4, 4)])
    where = support("x", pd.Index(list("abcd")), sites, areas)
    np.testing.assert_allclose(where.sizes, 4)
    np.testing.assert_allclose(where.overlaps, [[0.5, 0.5], [0.5, 0.5], [0, 1], [0, 1]])
    np.testing.assert_allclose(where.areas.points.mean(axis=1), [[2, 0.5], [2, 2.5]], atol=0.03)
    np.testing.assert_allclose(where.areas.points[1].var(axis=0), [16 / 12, 9 / 12], rtol=0.08)


@pytest.fixture(scope="module")
def joint(tiny):
    """With lags 1 and 2, each of known effect."""
    options = {"outcomes": "admissions", "pollutants": "pm10", "lag": (1, 2), "spatial": None}
    return fitted(models.convolution(*tiny, expected="expected", priors=PRIORS | SLOPES, **options))


def test_an_impulse_is_convolved_over_space_and_then_over_lags(joint):
    where = fields_in(joint.model)["pm10"].support
    g, memory = fields.propagator(where)
    shared = shapely.area(shapely.intersection(where.polygons[:, None], where.cells))
    start, means = shared[1] / where.sizes, shared / shapely.area(where.polygons)[:, None]
    rest = np.eye(3)[1] - means @ start
    path = [means @ np.linalg.matrix_power(g, k) @ start + memory**k * rest for k in range(5)]
    path, one = 5 * np.array(path), {"chain": 0, "draw": 0, "pollutant": 0}

    found = effects.impulse_response(joint, horizon=4, to="pollutant", size=5)
    assert found.dims == ("chain", "draw", "lag", "pollutant", "area", "source")
    np.testing.assert_allclose(found.isel(one).sel(source="A02"), path, atol=1e-9)
    risk = 0.01 * np.array([path[max(h - 2, 0) : h].sum(axis=0) for h in range(5)])
    found = effects.impulse_response(joint, horizon=4, source="A02", cumulative=True, percent=True)
    expected = 100 * np.expm1(risk.cumsum(axis=0) * fields.FIXED["pm10.innovation.sigma"] / 5)
    np.testing.assert_allclose(found.isel(one).sel(outcome="admissions"), expected, atol=1e-9)
    assert "P(change > 0)" in envepi.summarize(found)


def test_lag_risks_are_for_the_rise_asked_for(joint, tiny):
    found = effects.lag_risk(joint, per=5, cumulative=True).isel(chain=0, draw=0)
    assert list(found["lag"]) == [1, 2]
    np.testing.assert_allclose(found.squeeze(), np.exp([0.05, 0.1]))
    logged = envepi.Fit(models.rebuild(joint.model, log=True), joint.idata, joint.diagnostics, 1)
    np.testing.assert_allclose(effects.lag_risk(logged, per=20, reference=20), 2**0.01)
    ax = plots.lag_risk(logged, per=20, reference=20)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 2**0.01)
    assert ax.lines[0].get_label() == "admissions, pm10 from 20"
    usual = np.exp(np.log(tiny[1].frame["pm10"]).mean())
    assert plots.lag_risk(logged).lines[0].get_label().endswith(f"from {usual:.4g}")
    plt.close("all")


def test_bad_requests_are_refused(fit, joint):
    for function, arguments, words in [
        (effects.lag_risk, {"pollutant": "no2"}, "no pollutant no2"),
        (effects.lag_risk, {"per": "ten"}, "per must be a number"),
        (effects.impulse_response, {"source": "Z"}, "source must be among"),
        (effects.impulse_response, {"horizon": 10**6}, "GB"),
        (effects.forecast, {"steps": 0}, "steps must"),
        (effects.forecast, {"of": "risk"}, "'exposure' or 'outcome'"),
        (effects.area_exposure, {"times": "2011-03-01"}, "among the monitored times"),
    ]:
        with pytest.raises(ValueError, match=words):
            function(joint, **arguments)
    with pytest.raises(ValueError, match=r"needs models\.convolution"):
        effects.lag_risk(fit)


def test_terms_and_logs_carry_over_to_new_places_and_times(tiny):
    """With the field all but switched off, a value is the exponential of its terms."""
    panel, monitors = tiny
    priors = PRIORS | {f"pm10.{name}.sigma": 1e-5 for name in ("innovation", "level")}
    priors |= {"pm10.intercept": 3, "pm10.beta.wind": 0.1, "pm10.beta.ns(t, df=2)": 0.5}
    options = {"pollutants": "pm10", "log": True, "pollutant_terms": "wind + ns(t, df=2)"}
    panel = panel.assign(wind=1 + np.arange(len(panel)) % 5)
    fit = fitted(models.convolution_exposure(monitors, areas=panel, priors=priors, **options), 400)
    table = monitors.variables
    trend, used = bases.ns(df=2).fit(table["t"]), table.dropna(subset="pm10")

    def expected(wind, t):
        centred = trend(np.ravel(t)).sum(axis=1) - trend(used["t"]).sum(axis=1).mean()
        return np.exp(3 + 0.1 * (wind - used["wind"].mean()) + 0.5 * centred)

    def first(draws):
        return draws.isel(chain=0, draw=0, pollutant=0)

    found = first(effects.area_exposure(fit)).T.values.ravel()
    np.testing.assert_allclose(found, expected(panel.frame["wind"], panel.step_index), rtol=1e-3)
    found = first(
        effects.interpolate(fit, NEW.assign(wind=[1, 6]), times="2011-01-03", noise=False)
    )
    np.testing.assert_allclose(found[0], expected(np.array([1, 6]), 2), rtol=1e-3)
    coming = pd.DataFrame(
        {"date": monitors.times[-1] + pd.to_timedelta([1, 2], "D"), "wind": [2, 5]}
    )
    said = r"t from 0 to 115 \(here 116 to 117\)\. .* is extrapolated"
    with pytest.warns(envepi.ExtrapolationWarning, match=said):
        found = first(effects.forecast(fit, steps=2, noise=False, covariates=coming))
    np.testing.assert_allclose(found[:, 3], expected(coming["wind"], [116, 117]), rtol=1e-3)
    with pytest.raises(ValueError, match="need 'wind'"):
        effects.interpolate(fit, NEW)
    with (
        pytest.warns(envepi.ExtrapolationWarning),
        pytest.warns(envepi.DataWarning, match="5 of 15 values of 'pm10' are NaN"),
    ):
        assert effects.forecast(fit, steps=3, covariates=coming).isel(time=2).isnull().all()


def test_one_days_row_for_a_site_does_not_freeze_what_varies(tiny):
    """``height`` is a site's own, ``heat`` is the day's, and ``wind`` varies by both."""
    frame = tiny[1].frame
    monitors = tiny[1].assign(height=frame["site"].factorize()[0], heat=frame["date"].dt.day)
    priors = PRIORS | {f"pm10.{name}.sigma": 1e-5 for name in ("innovation", "level")}
    priors |= {"pm10.intercept": 50, "pm10.beta": 1}
    model = models.convolution_exposure(
        monitors, pollutants="pm10", pollutant_terms="height + heat + wind", priors=priors
    )
    fit, sites = fitted(model, 400), monitors.frame.drop_duplicates("site").iloc[[1, 3]]
    with pytest.raises(ValueError, match="need 'wind'"):
        effects.interpolate(fit, sites)
    wind = pd.DataFrame({"site": sites["site"], "wind": [2, 3]})
    centre = monitors.frame.dropna()[["height", "heat", "wind"]].mean().sum()
    expected = 50 - centre + monitors.times.day.to_numpy()[:, None] + [1 + 2, 3 + 3]
    for table in (sites, sites.drop(columns="date")):
        found = effects.interpolate(fit, table, times=monitors.times, covariates=wind, noise=False)
        np.testing.assert_allclose(found[0, 0, 0], expected, atol=1e-3)
    said = r"'pm10' were fitted on height from 0 to 4 \(here -1 to 9\)\. .* is extrapolated"
    with pytest.warns(envepi.ExtrapolationWarning, match=said):
        effects.interpolate(fit, sites.assign(height=[9, -1]), times="2011-01-02", covariates=wind)


def test_a_level_that_no_reading_has_is_refused(tiny):
    monitors = tiny[1].assign(kind=np.where(tiny[1].frame["site"] < "S3", "urban", "rural"))
    model = models.convolution_exposure(monitors, pollutants="pm10", pollutant_terms="kind")
    mean = fields_in(model)["pm10"].mean
    urban, rural = mean.at(pd.DataFrame({"kind": ["urban", "rural"]}))
    np.testing.assert_allclose(urban - rural, [0, 1])
    with pytest.raises(ValueError, match="kind has a level there that no reading"):
        mean.at(pd.DataFrame({"kind": ["coastal"]}))


def test_the_report_has_the_risks_by_lag(joint):
    table = report.make(joint, per=5, checks=False).tables["relative_risk_by_lag_admissions"]
    np.testing.assert_allclose(table["median"], np.exp([0.05, 0.05]))


def test_the_figures_show_the_effects(joint):
    ax = plots.lag_risk(joint, per=5, cumulative=True)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.exp([0.05, 0.1]))
    draws = effects.area_exposure(joint).sel(area="A01")
    line = plots.series(draws).lines[0].get_ydata()
    np.testing.assert_allclose(np.delete(line, 8), draws.median(("chain", "draw")).squeeze())
    assert np.isnan(line[8])
    ellipse = plots.kernel(joint).patches[0]
    expected = 2 * fields.LENGTH, 2 * fields.LENGTH / fields.RATIO, fields.ANGLE
    np.testing.assert_allclose([ellipse.width, ellipse.height, ellipse.angle], expected)
    mesh = plots.field_map(joint, "2011-01-02", cells=6).collections[0].get_array()
    assert mesh.mean() == pytest.approx(
        float(effects.area_exposure(joint)[:, :, 0, 1].mean()), abs=3
    )
    bar = plots.spread_map(joint, "A02", lag=3).figure.axes[-1]
    assert bar.get_ylabel() == "Percent change in admissions up to lag 3"
    with pytest.raises(ValueError, match=r"Choose with \.sel"):
        plots.series(effects.area_exposure(joint))
    plt.close("all")
