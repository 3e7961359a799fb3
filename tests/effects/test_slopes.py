"""Risks, burden and contrasts of the models that are linear in one exposure or several."""

from functools import cache

import numpy as np
import pytest
import xarray as xr

import envepi
import support
from envepi import bases, effects, models, plots, report, simulation

SLOPES = {"pm25": 0.004, "no2": -0.003}


@cache
def panel():
    """Simulated. The trend of pm25 has three times its local effect, and areas' slopes differ."""
    made = simulation.districts(seed=1, areas=6, days=120).panel
    rng = np.random.default_rng(1)
    trend = 25 + 12 * np.sin(made.step_index / 4)
    local, no2 = rng.normal(0, 8, (2, len(made)))
    own = SLOPES["pm25"] + 0.001 * (made.area_index - 2.5)
    deaths = rng.poisson(300 * np.exp(own * local + 0.012 * trend + SLOPES["no2"] * no2))
    return made.assign(pm25=trend + local, trend=trend, no2=30 + no2, level=30.0, deaths=deaths)


@cache
def regression(kind="JDZ", exposure="pm25"):
    formula = "deaths ~ no2" if exposure == "pm25" else "deaths ~ trend"
    options = {"kind": kind, "trend": {"pm25": "trend"}, "family": "poisson", "time_df": 0}
    model = models.hierarchical_glm(panel(), formula, exposure=exposure, **options)
    return support.converged(model)


@cache
def dynamic(exposure="pm25"):
    trend = "trend" if exposure == "pm25" else {"pm25": "trend", "no2": None}
    options = {"trend": trend, "interaction": None, "family": "poisson"}
    return support.converged(models.sdglmc(panel(), "deaths ~ trend", exposure=exposure, **options))


@pytest.mark.parametrize("fitted", [dynamic, regression, lambda: regression("GLMint")])
@pytest.mark.parametrize("between", [None, "above"])
def test_the_burden_takes_each_rows_own_slope(fitted, between):
    fit = fitted()
    slopes = np.log1p(effects.percent_change(fit, per=1) / 100).transpose(..., "area", "time")
    x, y = (panel().numeric(name).reshape(6, -1) for name in ("pm25", "deaths"))
    excess = (x - 15).clip(0 if between else None)
    expected = (y * -np.expm1(-slopes * excess)).sum("time")
    for perspective in ("backward", "forward"):
        found = effects.attributable(
            fit, reference=15, between=between, kind="number", by="area", perspective=perspective
        )
        np.testing.assert_allclose(found, expected)


def test_a_relative_risk_is_the_areas_percent_change():
    fit = dynamic()
    risk = effects.relative_risk(fit, at=25, reference=15, outcome="deaths").squeeze("exposure")
    np.testing.assert_allclose(100 * (risk - 1), effects.percent_change(fit, by="area"))
    with pytest.raises(ValueError, match="'admissions'"):
        effects.attributable(fit, reference=15, outcome="admissions")


def test_the_two_scales_and_the_areas_deviations_are_recovered():
    fit = regression()
    for draws, truth in (
        (effects.scale_contrast(fit), [0.012, 0.004, 0.008]),
        (effects.percent_change(fit, by="area", deviation=True), 0.001 * (np.arange(6) - 2.5)),
    ):
        slopes = np.log1p(draws / 100) / 10
        spread = slopes.std(("chain", "draw"))
        assert (abs(slopes.mean(("chain", "draw")) - truth) < 4 * spread).all()
        assert (spread < 0.0008).all()
    assert "above the mean" in (
        plots.percent_change_map(fit, deviation=True, probability=True).figure.axes[-1].get_ylabel()
    )
    assert {"scale_contrast", "deviation_by_area"} <= report.make(fit, checks=False).tables.keys()
    with pytest.raises(ValueError, match="JDZ"):
        effects.scale_contrast(dynamic())


@pytest.mark.parametrize("fitted", [dynamic, lambda names: regression("GLMadj", names)])
def test_several_exposures_each_have_their_slope(fitted, tmp_path):
    fit = fitted(tuple(SLOPES))
    for name, truth in SLOPES.items():
        slope = np.log1p(effects.percent_change(fit, per=1, by=None, term=name) / 100)
        assert abs(slope.mean() - truth) < 4 * slope.std() < 0.002
    with pytest.raises(ValueError, match="Choose one with term="):
        effects.percent_change(fit)
    for rebuild in (True, False):
        loaded = envepi.load(fit.save(tmp_path / "fit.nc"), rebuild=rebuild)
        both = (effects.attributable(each, reference=20, term="no2") for each in (fit, loaded))
        xr.testing.assert_allclose(*both)
    tables = report.make(fit, checks=False).tables
    assert {"percent_change_pm25", "percent_change_no2"} <= tables.keys()


def test_sensitivity_sets_one_effect_side_by_side_across_builders():
    model = regression().model
    lagless = models.dlnm(panel(), "deaths ~ no2 + trend", bases.CrossBasis("pm25", lag=0))
    options = {"seed": 1, "workers": 1, "progressbar": False, "criteria": ()}
    table = envepi.sensitivity(model, {"dlnm": lagless}, **options)
    assert table.index.get_level_values("model").tolist() == ["baseline", "dlnm"]
    assert len(table.index.unique("effect")) == 1
    np.testing.assert_allclose(np.log(table["median"]), 10 * SLOPES["pm25"], atol=0.005)
    other = models.dlnm(panel(), "deaths ~ 1", bases.CrossBasis("no2", lag=0))
    with pytest.raises(ValueError, match="say which effect"):
        envepi.sensitivity(model, {"dlnm": other}, **options)
