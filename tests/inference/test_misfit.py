"""The verdict's notes on dispersion and on what is left over time."""

import numpy as np
import pytest
from scipy import signal

import envepi
import support
from envepi import bases, models

pytestmark = pytest.mark.filterwarnings("ignore:.*no map")

HEAT = bases.CrossBasis("temp", 0, exposure_basis=bases.bs(percentiles=[75], degree=1))


def notes(table, formula="deaths ~ 1", builder="dlnm", **options):
    panel = envepi.Panel(table, time="date", area="area")
    if builder != "hierarchical_glm":
        options["crossbasis"] = HEAT
    model = getattr(models, builder)(panel, formula, **options)
    fit = envepi.fit(model, "laplace", draws=100, seed=1, progressbar=False)
    assert fit.diagnostics.converged
    return " ".join(note for note in fit.diagnostics.notes if "deaths" in note)


def disturbed(noise, towns=1, rate=30, days=1500, seed=0):
    """Deaths whose log rate has, in every town, the noise that a function of the dates gives."""
    table = support.towns([(12, 9)] * towns, days, rate, seed)
    rng = np.random.default_rng([seed, 1])
    extra = np.tile(noise(rng, table["date"][:days].dt), towns)
    return table.assign(deaths=rng.poisson(rate * np.exp(table["risk"] + extra)))


def gamma(shape):
    return lambda rng, dates: np.log(rng.gamma(shape, 1 / shape, len(dates.day)))


@pytest.mark.parametrize("design", ["time_series", "case_crossover"])
def test_overdispersion_is_measured_and_the_remedy_works(design):
    table = disturbed(gamma(10))
    said = notes(table, design=design)
    ratio = float(said.partition("overdispersed: it has ")[2].split()[0])
    assert ratio == pytest.approx(1 + table["deaths"].mean() / 10, rel=0.15)
    assert "negative_binomial" in said
    assert "residuals" not in said
    assert notes(table, design=design, family="negative_binomial") == ""


def test_other_builders_and_families_are_checked():
    table = disturbed(gamma(10), towns=3, days=300).assign(people=5000)
    assert "overdispersed" in notes(table, builder="sb_dlnm", spatial="iid")
    assert "overdispersed" in notes(table, family="binomial", trials="people")
    options = {"exposure": "temp", "family": "poisson"}
    assert "overdispersed" in notes(table, builder="hierarchical_glm", **options)


def test_a_check_that_fails_does_not_cost_the_fit(monkeypatch):
    def failing(*_):
        raise RuntimeError("a broken graph")

    monkeypatch.setattr("envepi.core.linear_predictor.Predictor.at", failing)
    assert "could not be checked: a broken graph" in notes(support.towns(days=100))


def test_shocks_that_small_areas_share_are_found():
    assert "Added up over the areas" in notes(disturbed(gamma(5), towns=9, rate=0.4))


def test_smoothed_counts_are_underdispersed():
    table = support.towns()
    table["deaths"] = table["deaths"].rolling(3, min_periods=1).mean().round()
    assert "underdispersed" in notes(table)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gaussian"])
def test_a_season_is_found_and_the_remedy_works(family):
    table = disturbed(lambda rng, dates: 0.08 * np.sin(2 * np.pi * dates.day_of_year / 365.25))
    assert "still show a season" in notes(table, family=family)
    assert notes(table, "deaths ~ ns(t, df=28)", family=family) == ""


def test_autocorrelation_is_found():
    table = disturbed(lambda rng, dates: signal.lfilter([1], [1, -0.7], rng.normal(0, 0.1, 1500)))
    assert "autocorrelation (0." in notes(table, family="negative_binomial")


def test_a_slow_drift_is_found():
    table = disturbed(lambda rng, dates: 0.035 * (dates.year - 2012), days=1461)
    assert "autocorrelation" in notes(table)


@pytest.mark.parametrize(("towns", "rate", "days"), [(1, 30, 400), (1, 0.3, 1500), (9, 0.5, 200)])
def test_a_right_model_gets_no_note(towns, rate, days):
    for seed in range(3):
        table = support.towns([(12, 9)] * towns, days, rate, seed)
        assert notes(table) == notes(table, design="case_crossover") == ""
