"""The report's first screen, its control for time, and its methods. The data are simulated."""

import re

import numpy as np
import pandas as pd
import pytest
from bs4 import BeautifulSoup
from numpy.testing import assert_allclose

import envepi
from envepi import bases, effects, models, report

HEAT = bases.CrossBasis("tmean", lag=1, exposure_basis=bases.ns(df=3), lag_basis=bases.integer())
LABELS = {"tmean": "Mean temperature (°C)", "n": "deaths"}


def said(page, kind):
    return " ".join(p.text for p in BeautifulSoup(page.html, "html.parser").select(f"p.{kind}"))


def numbers(text):
    return [float(x.replace(",", "")) for x in re.findall(r"(?<![\d.])-?\d[\d,]*(?:\.\d+)?", text)]


@pytest.fixture(scope="module")
def panel():
    """Four towns over four years, with more deaths in winter than the cold explains."""
    rng = np.random.default_rng(1)
    dates = pd.date_range("2010", "2013-12-31")
    frame = pd.MultiIndex.from_product([[*"abcd"], dates], names=["town", "date"]).to_frame(False)
    winter = np.cos(2 * np.pi * frame["date"].dt.day_of_year / 365.25)
    frame["tmean"] = 12 - 8 * winter + rng.normal(0, 3, len(frame))
    frame["n"] = rng.poisson(40 * np.exp(0.002 * (frame["tmean"] - 15) ** 2 + 0.3 * winter))
    return envepi.Panel(frame, time="date", area="town", labels=LABELS)


def fitted(panel, df):
    model = models.dlnm(panel, f"n ~ ns(t, df={df})", HEAT, spatial=None)
    return envepi.fit(model, "laplace", seed=1, progressbar=False)


@pytest.fixture(scope="module")
def fit(panel):
    return fitted(panel, 12)


@pytest.fixture(scope="module")
def page(fit):
    return report.make(fit, reference=15)


def test_the_first_sentences_hold_the_fits_own_figures(fit, page):
    assert page.title == "Mean temperature and deaths"
    hot, cold, least, burden = re.split(r"\. (?=[A-Z])", said(page, "answer"))
    assert hot.startswith("On a hot day")
    assert hot.endswith("than at 15 °C")
    risks = envepi.summarize(effects.relative_risk(fit, percentiles=[99, 1], reference=15))
    changes = 100 * (risks[["median", "lower", "upper"]].to_numpy() - 1)
    assert_allclose(np.array(numbers(hot))[[2, 4, 5]], changes[0], atol=0.51)
    assert_allclose(np.array(numbers(cold))[[2, 4, 5]], changes[1], atol=0.51)
    assert_allclose(numbers(least), envepi.summarize(effects.minimum_risk(fit)).iloc[0], atol=0.051)

    table = page.tables["attributable_tmean"].set_index(["exposures", "kind"]).iloc[:, :3]
    found = np.array(numbers(burden))
    assert_allclose(found[1:4], table.loc["above the reference", "number"], atol=51)
    assert_allclose(found[5:8], table.loc["below the reference", "number"], atol=51)
    assert_allclose(found[4], table.loc["above the reference", "percent"]["median"], atol=0.051)


def test_without_a_reference_a_temperature_is_read_against_its_least_risk(fit):
    least = float(effects.minimum_risk(fit).median())
    answer = said(report.make(fit, checks=False), "answer")
    assert f"than at {least:.3g} °C" in answer
    assert "attributable to heat" in answer


def test_other_exposures_get_no_words_of_weather(panel):
    frame = panel.frame.rename(columns={"tmean": "dust"})
    dust = bases.CrossBasis("dust", lag=0, exposure_basis=bases.ns(df=2))
    model = models.dlnm(envepi.Panel(frame, time="date", area="town"), "n ~ 1", dust, spatial=None)
    page = report.make(envepi.fit(model, "laplace", seed=1, progressbar=False), checks=False)
    assert said(page, "answer").startswith("Against dust at")
    assert not re.search("hot|cold|heat|attributable", said(page, "answer"))


def test_control_for_time_is_one_df_a_year_either_way(panel, page):
    table = page.tables["time_control_tmean"].query("percentile == 1").set_index("spline")
    assert table.index.tolist() == [f"ns(t, df={df})" for df in (8, 12, 16)]
    for df in (8, 16):
        risk = effects.relative_risk(fitted(panel, df), percentiles=1, reference=15).median()
        assert_allclose(table["median"][f"ns(t, df={df})"], risk, rtol=0.005)
    # Two df a year leave the winter to pass for cold.
    assert table["median"].iloc[0] > 1.05 * table["median"].iloc[-1]
    assert "with more control for season and trend" in said(page, "text")


def test_two_stages_run_the_first_again(panel):
    def pooled(df):
        first = envepi.first_stage(panel, f"n ~ ns(t, df={df})", HEAT, progressbar=False)
        model = models.meta(first.assign(size=[1.0, 2, 3, 5]), "size")
        return envepi.fit(model, seed=1, progressbar=False)

    page = report.make(pooled(12), reference=15)
    table = page.tables["time_control_tmean"].set_index(["control", "percentile"])
    risk = effects.relative_risk(pooled(8), percentiles=1, reference=15, pooled=True).median()
    assert_allclose(table["median"]["less", 1], risk, rtol=0.01)
    assert "n ~ ns(t, df=12)" in said(page, "methods")
    assert "meta-regression on size" in said(page, "methods")


def test_a_slope_is_summed_up_and_refitted(panel):
    model = models.hierarchical_glm(panel, "n ~ 1", exposure="tmean", time_df=12, family="poisson")
    page = report.make(envepi.fit(model, "laplace", seed=1, progressbar=False), per=5)
    assert said(page, "answer").startswith("With 5 °C more mean temperature, the risk of death is")
    assert page.tables["time_control_tmean"]["spline"].tolist() == ["8 df", "12 df", "16 df"]


def test_the_methods_say_what_was_fitted(panel):
    priors = {"intercept": envepi.priors.Prior("Normal", mu=3, sigma=2)}
    model = models.dlnm(panel, "n ~ C(dow)", HEAT, family="negative_binomial", priors=priors)
    fit = envepi.fit(model, "laplace", draws=300, seed=1, progressbar=False)
    text = said(report.make(fit, checks=False), "methods")
    for part in (
        f"{len(panel) - 4:,} records of deaths in 4 areas",
        "between 2010-01-01 and 2013-12-31",
        "negative binomial",
        "C(dow)",
        "mean temperature over lags 0 to 1",
        "except for intercept ~ Normal(mu=3, sigma=2)",
        "300 draws from a Laplace approximation",
        f"envepi {envepi.__version__}",
    ):
        assert part in text
