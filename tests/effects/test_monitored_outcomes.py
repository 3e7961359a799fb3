"""Burden, forecasts, predictions and cross-validation of the monitor models' outcomes."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal, stats

import envepi
import factors
import fields
import support
from envepi import assessment, effects, models, simulation
from envepi.priors import Prior

pytestmark = pytest.mark.filterwarnings("ignore::envepi.ExtrapolationWarning")
QUICK = {"chains": 2, "tune": 60}


@cache
def network():
    """Simulated. Wind raises visits a day later, and by more in the later areas."""
    made = simulation.network(seed=2, areas=6, sites=7, days=90, log_rr=[0.004, 0.002, 0.001])
    rng = np.random.default_rng(2)
    table = made.panel.frame
    area = made.panel.area_index
    table = table.assign(wind=rng.normal(size=len(table)), poverty=np.cos(2.0 * area), beds=400)
    earlier = table.groupby("area")["wind"].shift(1).fillna(0)
    chance = 0.1 * np.exp(0.1 * area * earlier + 0.5 * table["poverty"])
    table["visits"] = rng.binomial(400, chance / (1 + chance))
    panel = envepi.Panel(table, time="date", area="area", geography=made.panel.geography)
    known = {k: x for k, x in made.parameters.items() if "pm10" in k and "intercept" not in k}
    return panel, made.monitors, known


def convolution(**options):
    panel, monitors, known = network()
    usual = {"outcomes": ["admissions", "visits"], "pollutants": "pm10", "lag": (1, 2)}
    usual |= {"family": {"visits": "binomial"}, "trials": "beds", "expected": "expected"}
    usual |= {"outcome_terms": {"visits": "poverty"}, "area_terms": {"visits": "lag(wind, 1)"}}
    return models.convolution(panel, monitors, spatial=None, priors=known, **usual | options)


@cache
def convolved():
    return support.converged(convolution(), **QUICK)


def flat(draws):
    return draws.to_numpy().reshape(-1, *draws.shape[2:])


def test_an_areas_covariate_and_its_own_lagged_slopes_are_recovered():
    posterior = convolved().idata["posterior"]
    poverty = flat(posterior["visits.beta.poverty"])
    assert abs(poverty.mean() - 0.5) < 4 * poverty.std() < 0.2
    slopes = flat(posterior["visits.beta.wind[lag 1]"]) + flat(posterior["visits.by_place"])[..., 0]
    assert (abs(slopes.mean(axis=0) - 0.1 * np.arange(6)) < 4 * slopes.std(axis=0)).all()
    assert slopes.std(axis=0).max() < 0.03


def test_sites_own_slopes_are_recovered_and_widen_the_intervals_elsewhere():
    _, monitors, known = network()
    frame = monitors.frame
    slopes = np.linspace(-12, 12, 7)
    frame = frame.assign(wind=np.random.default_rng(1).normal(size=len(frame)))
    earlier = frame.groupby("site")["wind"].shift(1)
    frame["pm10"] += slopes[pd.factorize(frame["site"], sort=True)[0]] * earlier.fillna(0)
    model = models.convolution_exposure(
        fields.with_frame(monitors, frame),
        pollutants="pm10",
        site_terms="lag(wind, 1)",
        priors=known | {"pm10.by_place.wind[lag 1].sigma": Prior("HalfNormal", sigma=10)},
    )
    fit = support.converged(model, **QUICK)
    posterior = fit.idata["posterior"]
    found = flat(posterior["pm10.beta.wind[lag 1]"]) + flat(posterior["pm10.by_place"])[..., 0]
    assert (abs(found.mean(axis=0) - slopes) < 4 * found.std(axis=0)).all()
    assert found.std(axis=0).max() < 2

    def elsewhere(wind):
        table = pd.DataFrame({"date": monitors.times, "wind": wind})
        site = frame[["x", "y"]].iloc[:1] + 3
        return effects.interpolate(fit, site, times=monitors.times[5], covariates=table, seed=1)

    change = elsewhere(1.0) - elsewhere(0.0)
    shared = posterior["pm10.beta.wind[lag 1]"]
    spread = np.sqrt(shared.var() + (posterior["pm10.by_place.wind[lag 1].sigma"] ** 2).mean())
    assert change.std().item() == pytest.approx(spread.item(), rel=0.1)
    with support.heard():
        ahead = effects.forecast(fit, steps=1, noise=False)
    assert np.isfinite(ahead).all()


@pytest.mark.parametrize("between", [None, "above"])
def test_the_convolutions_burden_takes_each_draws_own_exposures(between):
    fit = convolved()
    panel = fit.observations.panel
    exposure = flat(effects.area_exposure(fit))[:, 0]
    reference = float(np.median(exposure))
    excess = (exposure - reference).clip(0 if between else None)
    slopes = flat(np.log(effects.lag_risk(fit, per=1, outcome="admissions")))[:, 0, 0]
    log_risk = slopes[:, :1, None] * excess[:, 1:-1] + slopes[:, 1:, None] * excess[:, :-2]
    y = panel.numeric("admissions").reshape(6, -1).T[2:]
    expected = (y * -np.expm1(-log_risk[:, -len(y) :])).sum(axis=1)

    options = {"reference": reference, "between": between, "kind": "number", "scale_up": False}
    found = effects.attributable(fit, outcome="admissions", by="area", **options)
    np.testing.assert_allclose(flat(found), expected, atol=1e-7)
    assert "lasting level" in found.attrs["assumption"]
    risk = effects.relative_risk(fit, at=reference + 10, reference=reference, outcome="admissions")
    np.testing.assert_allclose(np.log(flat(risk))[:, 0], 10 * slopes.sum(axis=1))


def test_each_outcome_has_its_own_link_and_must_be_named():
    fit = convolved()
    assert effects.odds_ratio(fit, at=40, reference=30, outcome="visits").name == "odds_ratio"
    with pytest.raises(ValueError, match="logit link"):
        effects.attributable(fit, reference=30, outcome="visits")
    for call in (effects.predict, lambda fit: effects.attributable(fit, reference=30)):
        with pytest.raises(ValueError, match="Choose one with outcome="):
            call(fit)
    fitted = effects.predict(fit, "all", outcome="visits").mean(("chain", "draw"))
    observed = fit.observations.panel.numeric("visits")[fitted["row"]]
    assert np.mean((observed - fitted) ** 2 / (fitted * (1 - fitted / 400))) == pytest.approx(
        1, 0.3
    )


def test_a_forecast_of_counts_is_the_prediction_of_a_hidden_day():
    panel, monitors, known = network()
    last = panel.frame["date"] == panel.frame["date"].max()
    hidden = panel.assign(**{k: panel.frame[k].mask(last) for k in ("admissions", "visits")})
    earlier = fields.with_frame(monitors, monitors.frame.query("date < date.max()"))
    model = models.rebuild(convolution(), panel=hidden, monitors=earlier, priors=known)
    fit = support.converged(model, **QUICK)
    means = effects.forecast(fit, steps=1, of="outcome", noise=False).isel(time=0)
    assert means["time"] == panel.frame["date"].max()
    for name in ("admissions", "visits"):
        np.testing.assert_allclose(means.sel(outcome=name), effects.predict(fit, outcome=name))

    counts = effects.forecast(fit, steps=1, of="outcome", outcome="admissions").squeeze()
    rates = means.sel(outcome="admissions")
    assert (counts % 1 == 0).all()
    assert ((counts - rates) ** 2 / rates).mean().item() == pytest.approx(1, abs=0.08)
    with pytest.raises(ValueError, match="needs 'wind'"):
        effects.forecast(fit, steps=3, of="outcome")
    coming = pd.DataFrame({"date": pd.date_range(panel.frame["date"].max(), periods=3), "wind": 0})
    assert np.isfinite(effects.forecast(fit, steps=3, of="outcome", covariates=coming)).all()
    with pytest.raises(ValueError, match="'wnd'"):
        effects.forecast(fit, of="outcome", covariates=coming.assign(wnd=1))


def test_cross_validation_hides_all_outcomes_and_scores_each():
    model = convolution()
    options = {"folds": 2, "blocks": 18, "seed": 1, "workers": 1, "progressbar": False}
    score = assessment.cross_validate(model, **options, **QUICK)
    assert score.converged
    each = score.pointwise["elpd"].groupby("outcome").sum()
    for name in ("admissions", "visits"):
        loo = assessment.score(convolved(), outcome=name)
        assert -4 * loo.p < each[name] - loo.elpd < 10
    folds = score.pointwise["fold"].unstack("outcome")
    assert (folds["admissions"] == folds["visits"]).all()


def test_a_saved_fit_gives_the_same_burden(tmp_path):
    fit = convolved()
    loaded = envepi.load(fit.save(tmp_path / "fit.nc"))
    options = {"reference": 30, "outcome": "admissions"}
    xr.testing.assert_allclose(*(effects.attributable(f, **options) for f in (fit, loaded)))


def factor_fit(data=None, **options):
    model = factors.build(data, **options)
    values = factors.arbitrary(model, draws=4)
    values["pollutant_loadings"] += 1
    return factors.fit_at(model, values), values


@pytest.mark.parametrize("log", [False, True])
def test_a_factor_models_burden_is_that_of_its_transfer_function(log):
    areas, sites = factors.tables()
    sites = sites.assign(no2=sites["no2"].fillna(20))
    fit, v = factor_fit((areas, sites), pollutant_factors=1, log=log)
    scale = np.log if log else np.asarray
    x = scale(sites["no2"].to_numpy()).reshape(6, -1).mean(axis=0) - scale(20)
    y = areas["young"].to_numpy().reshape(4, -1)
    options = {"reference": 20, "term": "no2", "outcome": "young", "scale_up": False}
    found = effects.attributable(fit, kind="number", by="area", **options)
    for d in range(4):
        inputs = v["outcome_factors.input"][d].ravel()
        own = [1, *-v["outcome_factors.ar"][d].ravel()]
        lags = signal.lfilter(inputs, own, np.eye(15)[0]) / v["pollutant_loadings"][d, 0, 0].mean()
        log_risk = np.outer(v["outcome_loadings"][d, 0, 0], np.convolve(x, lags, "valid"))
        np.testing.assert_allclose(found[0, d], (y[:, 14:] * -np.expm1(-log_risk)).sum(axis=1))
    assert "mean over the monitors" in found.attrs["assumption"]


def test_a_factor_models_counts_are_its_risks_times_its_terms():
    terms = {"young": "lag(wind, 1)", "old": "C(dow)"}
    fit, v = factor_fit(outcome_terms=terms, family="poisson")
    wind = factors.tables()[0]["wind"].to_numpy().reshape(4, -1)
    risk = effects.forecast(fit, steps=1, of="risk", outcome="young", seed=1)
    means = effects.forecast(fit, steps=1, of="outcome", noise=False, seed=1)
    eta = v["young.intercept"] + v["young.beta"][..., 0] * (wind[:, -1] - wind[:, :-1].mean())
    expected = risk.values[0, :, 0, 0] * np.exp(eta) * [80, 100, 120, 150]
    np.testing.assert_allclose(means.sel(outcome="young")[0, :, 0], expected)
    counts = effects.forecast(fit, steps=1, of="outcome", seed=1)
    assert 0.0001 < stats.poisson.cdf(counts.sum(), means.sum()) < 0.9999


def test_altitude_reaches_a_new_site():
    areas, sites = factors.tables()
    sites["height"] = np.sin(sites["site"].map(ord))
    fit, v = factor_fit((areas, sites), pollutant_terms="height")
    low, high = (
        effects.interpolate(fit, pd.DataFrame({"east": [5], "north": 5, "height": x}), seed=1)
        for x in (0, 0.5)
    )
    change = (high - low).sel(pollutant="no2")[0, :, :, 0]
    np.testing.assert_allclose(change, np.tile(0.5 * v["no2.intercept.beta"], 40))
    with pytest.raises(ValueError, match="height"):
        effects.interpolate(fit, pd.DataFrame({"east": [5], "north": 5}))
