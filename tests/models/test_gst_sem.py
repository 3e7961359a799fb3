"""The GST-SEM's builder, and one fit of it from end to end."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import signal

import envepi
import factors
import support
from envepi import assessment, effects, models, simulation
from envepi.assessment._declared import log_prior
from envepi.core.linear_predictor import Draws
from envepi.core.model_summary import facts
from envepi.core.spec import spec_of
from envepi.priors import Prior

pytestmark = pytest.mark.filterwarnings("ignore:.*(too optimistic|Pareto)")
FAST = {"compile_kwargs": {"mode": "FAST_COMPILE"}}


def first_draws(model, sweeps=5):
    with pytest.warns(envepi.ConvergenceWarning):
        return envepi.fit(model, draws=sweeps, tune=2, chains=1, seed=1, progressbar=False)


@pytest.fixture(scope="module")
def fitted():
    """The common-factor model, with one site and some readings held out.

    The paper's simulated factors are measured with less noise, so that short chains suffice.
    """
    sizes = {"pollutants": 1, "outcome_factors": 1, "pollutant_factors": 1}
    data, rng = (
        simulation.region(areas=10, sites=21, days=90, seed=2, **sizes),
        np.random.default_rng(0),
    )
    x, y = (
        np.einsum(
            "kvn,tk->vnt", data.truth[f"{side}_loadings"], data.truth[f"{side}_factors"]
        ).reshape(count, -1)
        for side, count in (("pollutant", 1), ("outcome", 2))
    )
    y1, y2 = rng.poisson(200 * np.exp(rng.normal(y, 0.08)))
    data = replace(data, monitors=data.monitors.assign(x1=rng.normal(30 + x[0], 0.5)))
    full = data.monitors.frame
    hidden = (rng.random(len(full)) < 0.15) | (full["site"] == "S21")
    model = models.gst_sem(
        data.panel.assign(y1=y1, y2=y2),
        data.monitors.assign(x1=full["x1"].mask(hidden)),
        outcomes=["y1", "y2"],
        pollutants="x1",
        pollutant_lags=2,
        outcome_lags=1,
        effect_lags=2,
    )
    fit = support.converged(model, chains=2, tune=100, cores=1)
    assert fit.method == "gibbs"
    return data, fit


def test_the_true_responses_and_effects_are_recovered(fitted):
    data, fit = fitted
    truth = data.response(fit, horizon=6).to_numpy().ravel()
    draws = effects.impulse_response(fit, to="factor", horizon=6).sel(factor="outcome 1")
    table = envepi.summarize(draws, 0.8)
    assert np.corrcoef(truth, table["median"])[0, 1] > 0.95
    # The size is what these 90 days say, as least squares on the true factors finds it.
    x, y = (data.truth[f"{side}_factors"].values[:, 0] for side in ("pollutant", "outcome"))
    (b, *c), left_y = np.linalg.lstsq(np.c_[y[1:-1], x[2:], x[1:-1], x[:-2], np.ones(88)], y[2:])[
        :2
    ]
    d, left_x = np.linalg.lstsq(np.c_[x[1:-1], x[:-2], np.ones(88)], x[2:])[:2]
    known = signal.lfilter(c[:3], np.convolve([1, -b], [1, *-d[:2]]), np.eye(7)[0])
    known *= np.sign(truth[0]) * np.sqrt(left_x / left_y)
    assert np.all((table["lower"] < known) & (known < table["upper"]))
    chosen = effects.inclusion(fit)["median_model"]
    assert list(chosen["outcome_factors.input"]) == [True, True, False]


def test_held_out_readings_are_covered(fitted):
    data, fit = fitted
    full = data.monitors.frame.set_index(["site", "date"])
    table = envepi.summarize(effects.impute(fit, seed=1)).loc["x1"]
    assert 0.9 < full["x1"][table.index].between(table["lower"], table["upper"]).mean() < 0.99
    place = {"new": tuple(full.loc["S21", ["east", "north"]].iloc[0])}
    table = envepi.summarize(effects.interpolate(fit, place, seed=1))
    truth = full["x1"]["S21"].to_numpy()
    assert np.mean((table["lower"] < truth) & (truth < table["upper"])) > 0.88
    assert (table["upper"] - table["lower"]).mean() < 6


def test_pymc_gives_the_same_likelihood_and_predicts(fitted):
    fit = fitted[1]
    few = envepi.Fit(fit.model, fit.idata.isel(chain=[0], draw=slice(30)), fit.diagnostics, 1)
    options = {"model": fit.model, "progressbar": False, **FAST}
    values = pm.compute_log_likelihood(few.idata.copy(), **options)["log_likelihood"]
    total = 0
    for name in ("y1", "y2", "pollutants"):
        own = values[name].values[0]
        expected = np.log(np.exp(own).mean(axis=0)) - own.var(axis=0, ddof=1)
        found = assessment.score(few, "waic", outcome=name).pointwise["elpd"]
        np.testing.assert_allclose(found, expected, atol=1e-4)
        total += expected.sum()
        if name == "y2":
            assert envepi.compare({"one": few}, "waic")["elpd"].item() == pytest.approx(total)
    table = envepi.compare({"one": few}, "waic", outcome=["y1", "y2", "pollutants"])
    assert table["elpd"].item() == pytest.approx(total)
    new = pm.sample_posterior_predictive(few.idata, random_seed=1, **options)[
        "posterior_predictive"
    ]
    for name, seen in fit.idata["observed_data"].data_vars.items():
        assert new[name].values.mean() == pytest.approx(seen.values.mean(), rel=0.05)
    prior = pm.sample_prior_predictive(20, model=fit.model, random_seed=1, **FAST)
    assert np.isfinite(prior["prior_predictive"]["pollutants"]).all()


def test_a_loaded_fit_gives_the_same_results(fitted, tmp_path):
    fit = replace(fitted[1], idata=fitted[1].idata.isel(draw=slice(100)))
    loaded = envepi.load(fit.save(tmp_path / "fit.nc"))
    xr.testing.assert_identical(effects.impulse_response(loaded), effects.impulse_response(fit))
    xr.testing.assert_allclose(effects.forecast(loaded, seed=1), effects.forecast(fit, seed=1))
    assert (envepi.compare({"fit": fit, "loaded": loaded}, "dic")["dse"] == 0).all()
    with pytest.raises(ValueError, match="without rebuild=False"):
        effects.impute(envepi.load(tmp_path / "fit.nc", rebuild=False))


def test_results_depend_on_neither_units_nor_row_order():
    areas, sites = factors.tables()
    other = sites.assign(pm=1000 * sites["pm"] + 273, wind=3.6 * sites["wind"])
    other = areas.sample(frac=1, random_state=0), other.sample(frac=1, random_state=0)
    fits = [
        first_draws(factors.build(data, pollutant_terms="wind")) for data in ((areas, sites), other)
    ]
    with pytest.warns(envepi.ConvergenceWarning):
        risks = [effects.impulse_response(fit, horizon=2) for fit in fits]
    xr.testing.assert_allclose(*risks, rtol=1e-5)


def test_seasons_restart_short_gaps_are_bridged_and_unused_readings_counted():
    areas, sites = factors.tables(days=90)
    day = (areas["date"] - areas["date"].min()).dt.days
    model = factors.build((areas[~day.between(30, 59) & (day != 70)], sites))
    timeline = factors.system_of(model).timeline
    assert list(timeline.steps) == [*range(-2, 30), *range(58, 90)]
    assert list(timeline.steps[timeline.lead]) == [-2, -1, 58, 59]
    assert timeline.labels[0] == pd.Timestamp("2020-02-29")
    unused = sites[~sites["date"].isin(timeline.labels)][factors.POLLUTANTS].count().sum()
    assert f"{unused} readings are at times that the panel lacks" in str(
        first_draws(model).diagnostics
    )


def test_pollutants_can_be_fitted_alone_and_among_many(tmp_path):
    monitors = factors.wrapped(*factors.tables())[1]
    one = models.gst_sem(None, monitors, pollutants=factors.POLLUTANTS, log=True, pollutant_lags=0)
    both = {"one": one, "two": models.rebuild(one, pollutant_factors=2, priors="paper")}
    options = {"draws": 15, "tune": 20, "chains": 2, "workers": 1, "progressbar": False}
    with pytest.warns(envepi.ConvergenceWarning):
        fits = envepi.fit_many(both, seed=1, folder=tmp_path, **options)
    assert [fit.idata["posterior"].sizes["pollutant_factors.factor"] for fit in fits.values()] == [
        1,
        2,
    ]
    with pytest.raises(ValueError, match="pollutants alone"):
        effects.impulse_response(fits["one"])


def test_priors_are_described_and_can_be_replaced():
    model = factors.build(outcome_terms="wind")
    table = envepi.priors.describe(model)
    assert {rv.name for rv in model.free_RVs if "sigma" in rv.name} <= set(table.index)
    prior = Prior("Normal", mu=0, sigma=0.25)
    changed = envepi.priors.describe(models.rebuild(model, priors={"old.beta": prior}))
    assert list(changed.loc["old.beta", ["prior", "source"]]) == [str(prior), "user"]
    pd.testing.assert_frame_equal(changed.drop("old.beta"), table.drop("old.beta"))
    paper = envepi.priors.describe(models.rebuild(model, priors="paper"))["prior"]
    assert paper["pollutant_loadings.mean"] == "fixed at 0"
    for name in ("no2.tau", "outcome_loadings.tau", "old.overdispersion.tau"):
        assert paper[name] == "Gamma(alpha=2, beta=1)"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pollutants": ["no2", "ozone"]}, "ozone"),
        ({"pollutants": ["no2", "no2"]}, "name of its own"),
        ({"outcomes": []}, "both a panel and its outcomes"),
        ({"log": ["wind"]}, "not among the pollutants"),
        ({"pollutant_factors": 12}, "too many"),
        ({"outcome_factors": 0}, "outcome_factors must be"),
        ({"effect_lags": 30}, "fewer factors or lags"),
        ({"effect_lags": 0, "contemporaneous": False}, "1 or more"),
        ({"family": "gaussian"}, "are counts"),
        ({"expected": {"old": "people"}}, "for each outcome"),
        ({"outcome_terms": "old ~ wind"}, "right side"),
        ({"outcome_terms": "0 + wind"}, "keep the intercept"),
        ({"pollutant_terms": "wind + I(2 * wind)"}, "collinear"),
        ({"pollutant_terms": "running_mean(wind)"}, "longest lag"),
        ({"structure": "diagonal"}, "no structure"),
        ({"spatial": "bym2"}, "'car' or 'iid'"),
        ({"priors": {"spatial.rho": 0.5}}, "no parameter"),
        ({"priors": {"outcome_loadings.mean": 1}}, "sign is arbitrary"),
        ({"priors": {"no2.sigma": Prior("Exponential", lam=[1, 2])}}, "one number, or 6"),
    ],
)
def test_bad_input_is_named_before_sampling(options, message):
    with pytest.raises(ValueError, match=message):
        factors.build(**options)


def test_the_simulator_follows_the_papers_equations():
    data = simulation.region(areas=4, sites=5, days=3000, seed=1)
    truth = data.truth
    f_x, f_y = truth["pollutant_factors"].values, truth["outcome_factors"].values
    design = np.hstack([f_y[2:-1], f_x[3:], f_x[2:-1], f_x[1:-2], f_x[:-3]])
    expected = [
        [0.5, 0, 0.75, 0, 0, 0.75, 1.5, 0.5, 0, -0.5, -1.5, 0, 0, 0],
        [0, 0.5, 1.5, 0, 0, 0.5, 0, 0, 0, 0.5, 0, -0.5, 0, 0],
    ]
    np.testing.assert_allclose(np.linalg.lstsq(design, f_y[3:])[0].T, expected, atol=0.1)
    assert np.std(f_x[2:] - 0.5 * f_x[1:-1] - 0.2 * f_x[:-2]) == pytest.approx(1, abs=0.03)
    noise = data.monitors.matrix("x2") - 30 - f_x @ truth["pollutant_loadings"].values[:, 1]
    assert np.mean(noise**2) == pytest.approx(4, abs=0.15)
    np.testing.assert_allclose(data.response(horizon=1)[1], [[1.5, 1.5, 0.5], [2, 0, 0]])


def test_the_general_checks_read_the_fit(fitted):
    fit = replace(fitted[1], idata=fitted[1].idata.isel(draw=slice(100)))
    assert assessment.p_values(fit, outcome="y2")["p"].between(0.005, 0.995).all()
    assert "1 factor" in dict(facts(fit.model))["Pollutants"]


def test_power_scaling_sees_each_prior_as_the_graph_has_it():
    model = factors.build(pollutant_terms="wind + t")
    fit, entries = factors.fit_at(model, factors.arbitrary(model)), spec_of(model).priors.entries
    for name in ("pm.beta", "pollutant_loadings.sigma"):
        found = log_prior(model, name, entries[name].setting, Draws(fit))
        expected = [
            pm.logp(model[name], x).eval(mode="FAST_COMPILE").sum() for x in Draws(fit)[name]
        ]
        np.testing.assert_allclose(np.diff(found), np.diff(expected))
