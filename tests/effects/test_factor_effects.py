"""The GST-SEM's effects at given draws, against direct simulation and dense kriging."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import envepi
import factors
from envepi import bases, effects, plots
from envepi.models.gst_sem_model.effects._covariates import design_at
from envepi.models.gst_sem_model.effects.kriging import grid_in, regressed

DATA = factors.tables()


def unrotated(model, values):
    """A fit whose common frame is the draws' own."""
    fit = factors.fit_at(model, values)
    for side in factors.system_of(model).sides:
        name, size = side.factors.name, side.factors.size
        turns = np.tile(np.eye(size), (1, len(values[name]), 1, 1))
        fit.idata["posterior"][f"{name}.rotation"] = xr.DataArray(
            turns, dims=("chain", "draw", f"{name}.factor", f"{name}.aligned")
        )
    return fit


def simulated(v, f_x, f_y, steps, shock=None):
    """Equations 3 and 4 run on from the given past, with no innovation but one shock."""
    f_x, f_y = list(f_x), list(f_y)
    for t in range(steps):
        new = sum(d @ f_x[-1 - i] for i, d in enumerate(v["pollutant_factors.ar"]))
        f_x.append(new + (np.eye(2)[shock] if t == 0 and shock is not None else 0))
        new = sum(b @ f_y[-1 - i] for i, b in enumerate(v["outcome_factors.ar"]))
        f_y.append(new + sum(c @ f_x[-1 - i] for i, c in enumerate(v["outcome_factors.input"])))
    return np.array(f_x[-steps:]), np.array(f_y[-steps:])


@pytest.fixture(scope="module")
def model():
    return factors.build(DATA, outcome_factors=2, effect_lags=3, log="no2", pollutant_terms="wind")


@pytest.fixture(scope="module")
def one(model):
    """One draw, and a fit that repeats it."""
    values = factors.arbitrary(model, 1)
    values["pollutant_loadings"] += 0.3
    values["pollutant_loadings.range"][:] = np.exp(2.4)
    return {k: x[0] for k, x in values.items()}, unrotated(
        model, {k: x[[0] * 2000] for k, x in values.items()}
    )


@pytest.mark.parametrize("shock", [0, 1])
def test_responses_equal_a_direct_simulation_of_a_shock(one, shock):
    v, fit = one
    f_x, f_y = simulated(v, np.zeros((3, 2)), np.zeros((3, 2)), 9, shock)

    def response(**options):
        return effects.impulse_response(fit, horizon=8, **options).isel(chain=0, shock=shock)

    np.testing.assert_allclose(response(to="factor")[0], np.hstack([f_x, f_y]), atol=1e-12)
    risks = np.einsum("tk,kva->tva", f_y, v["outcome_loadings"])
    np.testing.assert_allclose(response()[0], np.exp(risks))
    np.testing.assert_allclose(response(cumulative=True)[0], np.exp(risks.cumsum(axis=0)))
    events = DATA[0].groupby("area")["old"].sum()
    np.testing.assert_allclose(
        response(pooled=True)[0, :, 1], np.exp(risks[:, 1] @ events / events.sum())
    )

    h = v["pollutant_loadings"]
    means = np.column_stack([h[:, 0].mean(axis=1), h[:, 1, :5].mean(axis=1)])
    scales = np.array([np.log(1.01), 1]) / means[shock]
    percent = response(percent=True)
    np.testing.assert_allclose(percent[0], 100 * np.expm1(risks[..., None] * scales))
    assert list(percent["per"].values) == ["1%", "1 unit"]
    level = np.exp(np.log(DATA[1]["no2"]).mean())
    pooled = response(to="pollutant", pooled=True)[0]
    np.testing.assert_allclose(pooled[:, 0], level * np.expm1(f_x @ means[:, 0]))
    np.testing.assert_allclose(pooled[:, 1], f_x @ means[:, 1])


def test_a_pollutants_own_shock_raises_it_by_one_unit(one):
    draws = effects.impulse_response(one[1], to="pollutant", shock="pollutant", pooled=True)
    first = draws.isel(chain=0, draw=0, lag=0)
    assert first.sel(pollutant="pm", shock="pm") == pytest.approx(1)
    assert first[0, 0] == pytest.approx(0.01 * np.exp(np.log(DATA[1]["no2"]).mean()))


def kriged(v, k, points):
    """The mean and covariance of one factor's loadings at new points, from the joint normal."""
    sigma, slope = v["pollutant_loadings.sigma"][k], v["pollutant_loadings.regression"][k, 0]
    mixing = np.array([[1, 0], [slope, 1]]) * sigma
    every = np.vstack([factors.SITES, points])
    joint = np.kron(mixing @ mixing.T, np.exp(-cdist(every, every) / np.exp(2.4)))
    old = np.tile(np.arange(len(every)) < 6, 2)
    weights = np.linalg.solve(joint[old][:, old], joint[old][:, ~old]).T
    mean = v["pollutant_loadings.mean"][k][:, None]
    centre = mean + (weights @ (v["pollutant_loadings"][k] - mean).ravel()).reshape(2, -1)
    return centre, joint[~old][:, ~old] - weights @ joint[old][:, ~old]


def test_loadings_are_kriged_as_the_joint_normal_says(one):
    v, fit = one
    points = np.array([[5.0, 5], [7, 5], [21, 6]])
    draws = effects.interpolate(fit, points, of="loading", seed=1).sel(shock=2).values[0]
    mean, covariance = kriged(v, 1, points)
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.04)
    np.testing.assert_allclose(
        np.cov(draws.reshape(2000, -1).T), covariance, atol=0.1 * covariance.max()
    )
    np.testing.assert_allclose(draws[0, :, 2], v["pollutant_loadings"][1, :, 3], atol=0.01)


def test_a_pollutants_response_is_averaged_over_each_area(one):
    v, fit = one
    draws = effects.impulse_response(fit, to="pollutant", horizon=0)
    draws = draws.sel(pollutant="pm", area="b", shock=1).values.ravel()
    axis = np.linspace(0.25, 9.75, 20)
    mean, covariance = kriged(v, 0, np.array([[10 + x, y] for x in axis for y in axis]))
    assert draws.mean() == pytest.approx(mean[1].mean(), abs=0.025)
    assert draws.var() == pytest.approx(covariance[400:, 400:].mean(), rel=0.25)
    assert len(grid_in(factors.AREAS["a"].buffer(-4.99))) >= 1


def test_forecasts_run_the_equations_on(one):
    v, fit = one
    f_x, f_y = simulated(v, v["pollutant_factors"], v["outcome_factors"], 3)
    path = effects.forecast(fit, steps=3, of="factor", seed=1)
    assert list(path["time"].values) == list(pd.date_range("2020-04-11", periods=3))
    np.testing.assert_allclose(path.mean(["chain", "draw"]), np.hstack([f_x, f_y]), atol=0.09)
    impact = np.block([[np.eye(2), np.zeros((2, 2))], [v["outcome_factors.input"][0], np.eye(2)]])
    np.testing.assert_allclose(np.cov(path[0, :, 0].T), impact @ impact.T, atol=0.12)
    risks = np.einsum("dtk,kva->dtva", path[0, :, :, 2:], v["outcome_loadings"])
    np.testing.assert_allclose(effects.forecast(fit, steps=3, of="risk", seed=1)[0], np.exp(risks))

    with pytest.raises(ValueError, match="need wind, unknown for some sites at 2020-04-11"):
        effects.forecast(fit, steps=3)
    coming = pd.DataFrame({"date": path["time"], "wind": [1.0, 5, 9]})
    readings = effects.forecast(fit, steps=3, seed=1, covariates=coming)
    mean = v["no2.intercept"] + np.outer(coming["wind"] - DATA[1]["wind"].mean(), v["no2.beta"])
    noise = (
        np.log(readings[0, ..., 0])
        - mean
        - path.values[0, :, :, :2] @ v["pollutant_loadings"][:, 0]
    )
    np.testing.assert_allclose(noise.mean("draw"), 0, atol=0.07)
    np.testing.assert_allclose(noise.std(["draw", "time"]), v["no2.sigma"], rtol=0.05)
    assert readings.sel(site="z", pollutant="pm").isnull().all()


def test_imputed_readings_are_those_of_the_measurement_equation(one):
    v, fit = one
    draws, sites = effects.impute(fit, seed=1), DATA[1]
    assert draws.sizes["reading"] == sites[factors.POLLUTANTS].isna().sum().sum() - 40
    row = sites[sites["pm"].isna()].iloc[0]
    site, t = "uvwxyz".index(row["site"]), 3 + (row["date"] - sites["date"].min()).days
    mean = v["pm.intercept"][site] + v["pm.beta"][site, 0] * (row["wind"] - sites["wind"].mean())
    mean += v["pollutant_factors"][t] @ v["pollutant_loadings"][:, 1, site]
    own = draws.sel(reading=("pm", row["site"], row["date"]))
    assert own.mean() == pytest.approx(mean, abs=0.05)
    assert own.std() == pytest.approx(v["pm.sigma"][site], rel=0.06)
    assert envepi.summarize(draws).index.names == ["pollutant", "site", "time"]


def test_levels_at_new_sites_are_calibrated_and_use_their_neighbours():
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 100, (41, 2))
    field = 0.85 * np.exp(-cdist(points, points) / 50) + 0.15 * np.eye(41)
    truth = 7 + 3 * rng.multivariate_normal(np.zeros(41), field, 300)
    draws = regressed(np.repeat(truth[:, 1:], 60, axis=0), points[1:], points[:1], rng)
    draws = draws.reshape(300, 60)
    assert 0.85 < np.std((draws.mean(axis=1) - truth[:, 0]) / draws.std(axis=1)) < 1.15
    plain = truth[:, 1:].mean(axis=1)
    assert np.std(draws.mean(axis=1) - truth[:, 0]) < 0.9 * np.std(plain - truth[:, 0])


def test_later_designs_keep_the_fitted_knots_and_running_means():
    areas, sites = factors.tables()
    sites["wind"] = np.tile(sites["wind"][:40], 6)
    terms = "C(dow) + ns(t, df=3) + running_mean(wind, 1)"
    system = factors.system_of(factors.build((areas, sites), pollutant_terms=terms))
    coming = pd.DataFrame({"date": pd.date_range("2020-04-11", periods=2), "wind": [1.0, 2]})
    with pytest.warns(envepi.ExtrapolationWarning, match="t from 1 to 39"):
        design = design_at(system, np.arange(1, 42), pd.Index(["new"]), coming)[0]
    np.testing.assert_allclose(design[:39], system.pollutants.series.design[0, 3:], atol=1e-12)
    raw = design[:, 1:] + system.pollutants.series.terms.centres
    np.testing.assert_allclose(
        raw[:, 6:9],
        bases.ns(df=3).fit(sites["date"].rank(method="dense") - 1)(np.arange(1, 42)),
        atol=1e-12,
    )
    np.testing.assert_allclose(raw[-2:, -1], [(sites["wind"][39] + 1) / 2, 1.5])
    np.testing.assert_allclose(raw[-2:, :6], raw[-9:-7, :6], atol=1e-12)


def test_explosive_dynamics_are_said_aloud(model):
    values = factors.arbitrary(model)
    values["pollutant_factors.ar"][:, 0] += 1.3 * np.eye(2)
    with pytest.warns(envepi.EnvepiWarning, match="explosive"):
        effects.impulse_response(factors.fit_at(model, values), to="factor")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: effects.impulse_response(fit, to="deaths"), "to must be"),
        (lambda fit: effects.impulse_response(fit, horizon=-1), "horizon must be"),
        (lambda fit: effects.impulse_response(fit, to="pollutant", percent=True), "unlike pm"),
        (lambda fit: effects.forecast(fit, steps=0), "steps must be"),
        (lambda fit: effects.interpolate(fit, [(5, 5)]), "Give covariates="),
        (lambda fit: effects.interpolate(fit, [(5, 5)], times="2020-06-01"), "effects.forecast"),
        (lambda fit: plots.loading_map(fit, "ozone"), "no 'ozone'"),
        (lambda fit: plots.loading_map(fit, "pm", factor=0), "from 1 to 2"),
    ],
)
def test_bad_requests_are_named(one, call, message):
    with pytest.raises(ValueError, match=message):
        call(one[1])


def test_the_plots_show_the_medians(one):
    import matplotlib.pyplot as plt

    v, fit = one
    draws = effects.impulse_response(fit, horizon=4)
    line = plots.impulse_response(draws.sel(outcome="old", area="b", shock=1)).lines[0]
    np.testing.assert_allclose(line.get_ydata(), draws[0, 0, :, 1, 1, 0])
    ax = plots.impulse_response(fit, horizon=4, cumulative=True)
    assert [t.get_text() for t in ax.get_legend().get_texts()][:2] == [
        "young, shock 1",
        "young, shock 2",
    ]
    expected = np.exp(np.log(draws[0, 0, :, 0, :, 0]).mean("area").cumsum())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected)
    mesh = plots.loading_map(fit, "pm", factor=2).collections[0]
    corners, values = mesh.get_coordinates(), mesh.get_array()
    centre = (corners[4, 10] + corners[5, 11]) / 2
    assert values[4, 10] == pytest.approx(kriged(v, 1, centre[None])[0][1, 0], abs=0.1)
    assert "old" in plots.loading_map(fit, "old").figure.axes[1].get_ylabel()
    change = effects.impulse_response(fit, horizon=0, shock="pollutant", percent=True)
    ax = plots.area_map(fit, change.sel(outcome="old", shock="pm"))
    assert ax.figure.axes[1].get_ylabel() == "Percent change in risk after an impulse"
    plt.close("all")
