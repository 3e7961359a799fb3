"""The pooled curve of areas that have their own knots, in climates that hardly overlap."""

import numpy as np
import pandas as pd
import pytest

import envepi
import support
from envepi import assessment, bases, effects, models, plots, report

CLIMATES = [(0, 8), (8, 12), (15, 5), (27, 3), (20, 7), (35, 4)]
HEAT = bases.CrossBasis("temp", 0, exposure_basis=bases.bs(percentiles=[50, 75, 90], degree=1))
AT = {"percentiles": 99, "reference_percentile": 50}


@pytest.fixture(scope="module")
def fit():
    table = support.towns(CLIMATES, rate=200)
    # The last town has exposures but no outcomes, and the map has three more without rows.
    table.loc[table["area"] == "f", "deaths"] = np.nan
    table["coast"] = table["area"].isin(list("ace"))
    options = {"design": "time_series", "area_terms": "1", "spatial": "iid", "modifiers": "coast"}
    model = models.sb_dlnm(support.panel(table), "deaths ~ 1", HEAT, **options)
    result = envepi.fit(model, "laplace", draws=400, seed=1, progressbar=False)
    assert result.diagnostics.converged
    return result


def log_risk(draws):
    return np.log(draws).mean(("chain", "draw")).to_numpy().squeeze()


def mean_percentiles(fit, ranks):
    towns = fit.observations.panel.frame.dropna().groupby("area", observed=True)
    each = [np.percentile(town["temp"], ranks) for _, town in towns]
    return np.average(each, axis=0, weights=towns["deaths"].sum())


def test_it_is_the_truth_at_the_mean_of_the_areas_percentiles(fit):
    pooled = effects.relative_risk(fit, pooled=True, **AT)
    assert log_risk(pooled) == pytest.approx(0.3, abs=0.02)
    found = pooled["exposure"].item(), pooled.attrs["reference"]
    np.testing.assert_allclose(found, mean_percentiles(fit, [99, 50]))
    by_default = effects.relative_risk(fit, pooled=True, percentiles=99)
    np.testing.assert_allclose(by_default, pooled)


def test_areas_without_outcomes_get_the_usual_risk_at_their_own_percentiles(fit):
    each = effects.relative_risk(fit, **AT)
    np.testing.assert_allclose(log_risk(each), 0.3, atol=0.04)
    own = fit.observations.panel.frame.query("area == 'f'")["temp"]
    assert each["exposure"].sel(area="f").item() == pytest.approx(np.percentile(own, 99))


def test_all_that_reads_it_agrees(fit):
    low, warm, hot, high = mean_percentiles(fit, [0, 75, 99, 100])
    least = effects.minimum_risk(fit, pooled=True)
    assert least["search_to"].item() == pytest.approx(hot)
    assert least.max() <= warm + 0.05
    np.testing.assert_allclose(
        log_risk(effects.modifier_curves(fit, "coast", **AT)), 0.3, atol=0.03
    )
    assert log_risk(assessment._effect.extremes(fit))[1] == pytest.approx(0.3, abs=0.02)

    x, y = plots.exposure_response(fit).lines[0].get_data()
    np.testing.assert_allclose(x[[0, -1]], [low, high])
    assert np.log(np.interp(hot, x, y)) == pytest.approx(0.3, abs=0.02)
    table = report.make(fit, checks=False).tables["relative_risk_temp"].set_index("percentile")
    assert np.log(table.loc[99, "median"]) == pytest.approx(0.3, abs=0.02)


def test_england_and_wales_agree_with_two_stages_in_r(public_data):
    table = pd.read_csv(public_data / "england_wales/regEngWales.csv", parse_dates=["date"])
    heat = bases.CrossBasis(
        "tmean",
        lag=21,
        exposure_basis=bases.bs(percentiles=[10, 75, 90], degree=2),
        lag_basis=bases.ns(knots=bases.log_knots(21, 3)),
    )
    options = {"design": "time_series", "spatial": "iid", "area_terms": "C(dow) + ns(t, df=112)"}
    panel = envepi.Panel(table, time="date", area="regnames")
    model = models.sb_dlnm(panel, "death ~ 1", heat, **options)
    fit = envepi.fit(model, "laplace", draws=400, seed=1, progressbar=False)
    assert fit.diagnostics.converged
    found = effects.relative_risk(fit, percentiles=[1, 99], reference_percentile=90, pooled=True)
    # dlnm 2.4.10 and mixmeta 1.2.0, by REML.
    np.testing.assert_allclose(np.exp(log_risk(found)), [1.372, 1.110], rtol=0.01)
