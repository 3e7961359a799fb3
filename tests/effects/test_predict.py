import numpy as np
import pytest
from numpy.testing import assert_allclose

import envepi
import support
from envepi import bases, effects, models


def test_area_effects_follow_the_truth(fit, city):
    estimate = np.log(effects.area_effect(fit)).mean(("chain", "draw")).to_series()
    assert (estimate - city.area_effect).std() < 0.03 < city.area_effect.std()
    with pytest.raises(ValueError, match="'spatial'"):
        effects.area_effect(fit, "other")


def test_missing_outcomes_and_areas_are_predicted(city):
    frame = city.panel.frame.assign(truth=city.expected).query("area != 'A05'")
    hidden = (frame["date"].dt.day == 20).to_numpy()
    frame["deaths"] = frame["deaths"].mask(hidden)
    panel = envepi.Panel(frame, time="date", area="area", geography=city.panel.geography)
    heat = bases.CrossBasis("tmean", 7, exposure_basis=bases.ns(df=4), lag_basis=bases.ns(df=4))
    model = models.dlnm(panel, "deaths ~ C(dow)", heat, spatial="bym2", expected="population")
    fit = envepi.fit(model, seed=1, draws=400, progressbar=False)

    draws = effects.predict(fit)
    assert draws["row"].values.tolist() == np.flatnonzero(hidden).tolist()
    assert draws["area"].values.tolist() == frame["area"][hidden].tolist()
    assert_allclose(draws.mean(("chain", "draw")), frame["truth"][hidden], rtol=0.1)
    spread = np.log(effects.area_effect(fit)).std(("chain", "draw")).to_series()
    assert spread.idxmax() == "A05"


def test_predictions_equal_the_pymc_graph(fit):
    model, draw = fit.model, fit.idata.posterior.to_dataset().isel(chain=0, draw=7)
    rate = model["deaths"].owner.inputs[-1]
    point = {rv: draw[rv.name].values for rv in model.free_RVs}
    known = rate.eval(point, mode="FAST_COMPILE", on_unused_input="ignore")
    every = effects.predict(fit, "all")
    assert_allclose(every[0, 7], known)
    assert_allclose(effects.predict(fit, [300, 20]), every.sel(row=[300, 20]))


@pytest.mark.parametrize(
    ("rows", "message"),
    [(None, "rows="), ([0], "A01 at 2001-06-01"), ([-1], "positions"), ([True], "each of")],
)
def test_bad_rows(fit, rows, message):
    with pytest.raises(ValueError, match=message):
        effects.predict(fit, rows)


def test_predictions_with_area_terms_equal_the_pymc_graph(independent):
    model, draw = independent.model, independent.idata.posterior.to_dataset().isel(chain=0, draw=7)
    point = {rv: draw[rv.name].values for rv in model.free_RVs}
    rate = model["deaths"].owner.inputs[-1]
    known = rate.eval(point, mode="FAST_COMPILE", on_unused_input="ignore")
    assert_allclose(
        effects.predict(
            independent, independent.observations.rows[independent.observations.observed]
        )[0, 7],
        known,
    )


def test_under_strata_predictions_share_out_the_total():
    frame = support.frame(rate=0.4)
    lost = (frame["area"] == "b") & (frame["date"].dt.day_of_week == 0)
    frame["poisson"] = frame["poisson"].mask(lost | (frame["date"].dt.day == 20))
    panel = support.panel(frame)
    model = models.dlnm(panel, "poisson ~ wind", support.PLAIN, design="case_crossover")
    fit = envepi.fit(model, seed=1, draws=200, progressbar=False)
    draw, basis = fit.idata.posterior.to_dataset().isel(chain=0, draw=3), fit._surfaces["temp"]
    eta = (
        basis.crossbasis.matrix(panel.history("temp", range(3))) @ draw["temp.coef"].values.ravel()
    )
    table = panel.variables.assign(rate=np.exp(eta + draw["beta.wind"].item() * frame["wind"]))
    table = table.dropna(subset="rate").assign(counted=lambda t: t["rate"] * t["poisson"].notna())
    sums = table.groupby(["area", "month", "dow"])[["poisson", "counted"]].transform("sum")
    known = table["rate"] * sums["poisson"] / sums["counted"]
    assert (known == 0).any()
    for rows, wanted in (("all", known), (None, known[table["poisson"].isna()])):
        with pytest.warns(envepi.DataWarning, match="b at 2020-06-08"):
            assert_allclose(effects.predict(fit, rows)[0, 3], wanted)
