"""Structured terms and fitted risks: their draws, figures and report. The data are simulated."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import envepi
from envepi import effects, models, plots, report, simulation
from support import converged

FORMULA = (
    "y ~ pm10 + C(sex) + log(income) + s(heat, df=5) + iid(ward) + rw1(dow, by=sex) "
    "+ spatial('leroux', by=sex) + interaction('T2')"
)
FIXED = {"spatial.rho": 0.5, "interaction.sigma": 0.03, "spatial.sigma": 0.2, "rw1.dow.sigma": 0.1}


@pytest.fixture(scope="module")
def fit():
    panel = simulation.city(seed=1, areas=6, summers=1, days=28).panel
    rng = np.random.default_rng(0)
    rows = len(panel)
    columns = {
        "pm10": rng.uniform(5, 30, rows),
        "heat": rng.uniform(0, 30, rows),
        "income": rng.uniform(1, 9, rows),
        "sex": rng.choice(["f", "m"], rows),
        "ward": rng.integers(1, 6, rows),
        "e": rng.uniform(50, 150, rows),
    }
    eta = 0.02 * (columns["pm10"] - 17) + ((columns["heat"] - 15) / 25) ** 2 + 0.1 * columns["ward"]
    panel = panel.assign(**columns, y=rng.poisson(columns["e"] * np.exp(eta - 0.4)))
    return converged(models.glmm(panel, FORMULA, expected="e", priors=FIXED), "laplace", draws=200)


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def stored(fit, name):
    return fit.idata["posterior"][f"{name}.effect"]


def test_a_term_is_its_draws_on_either_scale(fit):
    risk = effects.term_effect(fit, "rw1.dow")
    np.testing.assert_allclose(risk, np.exp(stored(fit, "rw1.dow")))
    table = envepi.summarize(risk)
    assert table.index.names == ["dow", "sex"]
    raised = (stored(fit, "rw1.dow") > 0).mean(("chain", "draw"))
    np.testing.assert_allclose(table["P(RR > 1)"], raised.to_numpy().ravel())

    link = effects.term_effect(fit, "interaction", scale="link")
    assert np.shares_memory(link.to_numpy(), stored(fit, "interaction").to_numpy())
    assert effects.exceedance(link).attrs["event"] == "effect > 0"


def test_cells_are_selected_by_label(fit):
    times = fit.observations.times
    chosen = {"date": [str(times[3].date()), str(times[1].date())]}
    risk = effects.term_effect(fit, "interaction", select=chosen)
    np.testing.assert_allclose(risk, np.exp(stored(fit, "interaction")[..., [3, 1]]))


def test_a_spline_agrees_with_its_relative_risks(fit):
    curve = effects.term_effect(fit, "s.heat", select={"heat": [10, 25]}).to_numpy()
    risk = effects.relative_risk(fit, term="heat", at=25, reference=10)
    np.testing.assert_allclose(risk[..., 0], curve[..., 1] / curve[..., 0])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("rw1", {}, "no structured term 'rw1'. It has .*'rw1.dow'"),
        ("rw1.dow", {"select": {"area": 1}}, "the dimensions are 'dow', 'sex'"),
        ("rw1.dow", {"select": {"sex": "x"}}, "There is no sex 'x'"),
        ("s.heat", {"select": {"heat": 99}}, "must give values of heat from"),
        ("s.heat", {"scale": "log"}, "scale must be"),
    ],
)
def test_bad_requests_are_refused(fit, name, options, message):
    with pytest.raises(ValueError, match=message):
        effects.term_effect(fit, name, **options)


def test_a_numbers_levels_can_be_compared(fit):
    risk = effects.relative_risk(fit, term="ward", at=5, reference=2)
    levels = stored(fit, "iid.ward")
    np.testing.assert_allclose(risk[..., 0], np.exp(levels.sel(ward=5) - levels.sel(ward=2)))
    with pytest.raises(ValueError, match=r"iid\.ward has no value where ward is 2\.5"):
        effects.relative_risk(fit, term="ward", at=2.5, reference=2)


def test_fitted_risks_are_the_predictions_over_the_expected_counts(fit):
    frame = fit.observations.panel.frame
    fitted = pd.DataFrame(effects.predict(fit, "all")[0].to_numpy().T)
    plain = fitted.groupby(frame["area"]).sum().div(frame.groupby("area")["e"].sum(), axis=0)
    risk = effects.fitted_risk(fit)
    np.testing.assert_allclose(risk[0].T, plain)
    assert "P(RR > 1)" in envepi.summarize(risk)

    cells = effects.fitted_risk(fit, ["area", "time"])
    assert cells.dims == stored(fit, "interaction").dims
    np.testing.assert_allclose(cells[0].to_numpy().reshape(200, -1), fitted.T / frame["e"])


def test_against_a_population_the_fitted_risk_is_a_rate(fit):
    panel = fit.observations.panel.assign(people=1e5)
    rate = effects.fitted_risk(converged(models.glmm(panel, "y ~ 1", expected="people")), None)
    assert envepi.summarize(rate).columns.tolist() == ["median", "lower", "upper"]
    assert rate.median() == pytest.approx(panel.frame["y"].mean() / 1e5, rel=0.005)


def test_each_term_is_drawn_to_suit_it(fit):
    walks = plots.term_effect(fit, "rw1.dow")
    assert [ax.get_title() for ax in walks] == ["sex f", "sex m"]
    medians = np.exp(stored(fit, "rw1.dow").median(("chain", "draw")))
    np.testing.assert_allclose(walks[1].lines[0].get_ydata(), medians.sel(sex="m"))

    levels = plots.term_effect(fit, "iid.ward")
    assert [text.get_text() for text in levels.get_yticklabels()] == list("12345")
    assert levels.lines[0].get_linestyle() == "None"

    maps = plots.term_effect(fit, "spatial", threshold=1)
    assert [ax.axison for ax in maps] == [False, False]
    assert maps[0].figure.axes[-1].get_ylabel() == "P(RR > 1)"
    assert len(plots.term_effect(fit, "interaction", along="date")) == 6


def test_maps_share_one_scale(fit):
    times = fit.observations.times[:2]
    maps = plots.fitted_risk(fit, ["area", "time"], select={"time": times})
    medians = effects.fitted_risk(fit, ["area", "time"])[..., :2].median(("chain", "draw"))
    reach = np.abs(np.log(medians)).max().item()
    for k, ax in enumerate(maps):
        colours = plt.get_cmap("RdBu_r")(0.5 + np.log(medians[:, k].to_numpy()) / reach / 2)
        np.testing.assert_allclose(ax.collections[0].get_facecolor(), colours, atol=0.02)


def test_the_report_gives_the_covariates_and_every_term(fit, monkeypatch):
    # The figures are tested above, and take most of a report's time.
    monkeypatch.setattr(report.parts.Section, "picture", lambda *_: None)
    tables = report.make(fit, per={"pm10": 10}, reference={"heat": 15}, checks=False).tables
    posterior = fit.idata["posterior"]

    rows = tables["relative_risk_covariates"].set_index(["covariate", "contrast"])["median"]
    assert rows["pm10", "+10"] == pytest.approx(np.exp(10 * posterior["beta.pm10"]).median())
    assert rows["C(sex)", "m against f"] == pytest.approx(np.exp(posterior["beta.C(sex)"]).median())
    assert "income" not in rows
    assert {"relative_risk_income", "relative_risk_heat", "attributable_heat"} < set(tables)
    assert {"term_iid_ward", "term_spatial", "term_interaction", "fitted_risk_by_area"} < {*tables}

    walk = envepi.summarize(effects.term_effect(fit, "rw1.dow"))
    np.testing.assert_allclose(tables["term_rw1_dow"][walk.columns], walk, rtol=1e-3)
    with pytest.raises(ValueError, match="the model's covariates are 'pm10'"):
        report.make(fit, per={"pm25": 10})
