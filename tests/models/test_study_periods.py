"""Areas whose study periods differ, and years that hold only lag history."""

import numpy as np
import pandas as pd
import pytest

import envepi
import support
from envepi import bases, components, effects, models
from envepi.core.spec import spec_of
from envepi.models.calendar_terms import usual_terms

pytestmark = pytest.mark.filterwarnings("ignore:.*no map")

HEAT = bases.CrossBasis("temp", 1, lag_basis=bases.strata(df=1))


def seasonal(towns=6, days=2922):
    """Deaths that peak in winter, and on which temperature has no effect."""
    table = support.towns([(12, 9)] * towns, days)
    season = np.cos(2 * np.pi * table["date"].dt.day_of_year / 365.25)
    return table.assign(deaths=np.random.default_rng(1).poisson(100 * np.exp(0.2 * season)) * 1.0)


def shortened(table):
    return table[(table["area"] == "a") | (table["date"] >= "2017")]


def panel_of(table):
    return envepi.Panel(table, time="date", area="area")


def laplace(model):
    fit = envepi.fit(model, "laplace", draws=200, seed=1, progressbar=False)
    assert fit.diagnostics.converged
    return fit


def own_surfaces(table, **options):
    options = {"design": "time_series", "spatial": None, **options}
    return models.sb_dlnm(panel_of(table), "deaths ~ 1", HEAT, **options)


def log_risk(fit):
    draws = effects.relative_risk(fit, at=5, reference=15, areas=["a"])
    return float(np.log(draws).mean())


def test_an_area_gets_what_it_would_get_alone():
    table = seasonal()
    with support.heard() as said:
        cut = log_risk(laplace(own_surfaces(shortened(table))))
    assert said == []
    alone = envepi.Panel(table[table["area"] == "a"], time="date", area="area")
    wanted = log_risk(laplace(models.dlnm(alone, "deaths ~ C(dow) + ns(t, df=56)", HEAT)))
    assert cut == pytest.approx(wanted, abs=0.003)


def test_the_usual_terms_suit_each_pattern_of_periods():
    table = seasonal()
    month, year, first = table["date"].dt.month, table["date"].dt.year, table["area"] == "a"

    def terms(table):
        return usual_terms(components.observations(panel_of(table), "deaths ~ 1"))

    assert terms(table) == "C(dow) + ns(t, df=56)"
    assert terms(shortened(table)) == "C(dow) + cr(t, df=56)"
    assert terms(table[np.where(first, year <= 2011, year >= 2016)]).endswith("(t, df=28)")
    assert terms(table[year.isin([2010, 2011, 2015, 2016])]) == "C(dow) + ns(t, df=28)"
    with pytest.warns(envepi.DataWarning, match="whole years, but b, c, d, e, f only seasons"):
        mixed = terms(table[np.where(first, year == 2010, month.between(6, 8))])
    assert mixed == f"C(dow) + cr(t, df={round(7 * (365 + 7 * 92) / 365.25)})"
    longer_season = np.where(first, month.between(4, 10), month == 7)
    assert terms(table[longer_season]) == "C(dow) + t + cr(doy, df=4):C(year)"
    late = table.assign(deaths=table["deaths"].where(year >= 2016))
    assert terms(late) == "C(dow) + cr(t, df=14, boundary=c(2191, 2921))"


@pytest.mark.parametrize(
    "spline", ["ns(t, df=56)", "bs(day, df=20)", "ns(date, 20)", "ns(own, 20)"]
)
def test_a_users_spline_of_time_is_warned_of_in_every_builder(spline):
    table = shortened(seasonal())
    table = table.assign(day=(table["date"] - pd.Timestamp(0)).dt.days)
    panel = panel_of(table.assign(own=table.groupby("area").cumcount()))
    formula = f"deaths ~ {spline}"
    for build in (
        lambda: models.dlnm(panel, formula, HEAT),
        lambda: own_surfaces(panel.frame, area_terms=spline),
        lambda: components.observations(panel, formula),
    ):
        with support.heard() as said:
            build()
        assert len(said) == 1
        assert "unequal periods, and the knots of " + spline.partition(",")[0] in said[0]


def test_other_splines_are_not():
    table = seasonal()
    scattered = table[np.random.default_rng(0).random(len(table)) > 0.05]
    with support.heard() as said:
        components.observations(panel_of(scattered), "deaths ~ ns(t, df=56)")
        for terms in ["cr(t, df=56)", "ns(t, knots=c(900, 1800))", "ns(doy, 4) + ns(temp, 4)"]:
            components.observations(panel_of(shortened(table)), f"deaths ~ {terms}")
    assert said == []


def test_a_fit_saved_with_knots_at_quantiles_of_the_rows_keeps_them(tmp_path, monkeypatch):
    table = seasonal(towns=3, days=800)
    table = table[(table["area"] == "a") | (table["date"] >= "2011-06")]
    with monkeypatch.context() as patch, support.heard():
        patch.setattr("envepi.core.time_splines.knot_stretch", lambda *_: None)
        fit = laplace(own_surfaces(table))
    assert "ns(t, df=15)[1]" in fit.model.coords["area_terms.column"]
    loaded = envepi.load(fit.save(tmp_path / "fit.nc"))
    twice = envepi.load(loaded.save(tmp_path / "again.nc"))
    np.testing.assert_allclose(effects.predict(twice, [5, 900]), effects.predict(fit, [5, 900]))


@pytest.mark.parametrize("start", ["2009-12-20", "2008-01-01"])
def test_years_of_history_alone_need_no_coefficients(start):
    table = support.towns([(12, 9)] * 2, days=1461, start=start)
    table["deaths"] = table["deaths"].where(table["date"] >= "2010")
    # R's users would cut the table down to this.
    trimmed = table[table["date"] >= "2009-12-31"]
    fits = [laplace(models.dlnm(panel_of(t), "deaths ~ C(year)", HEAT)) for t in (table, trimmed)]
    assert log_risk(fits[0]) == pytest.approx(log_risk(fits[1]), abs=1e-9)
    with pytest.raises(ValueError, match="cannot predict"):
        effects.predict(fits[0], rows=[5])
    with pytest.raises(ValueError, match="has no coefficient"):
        effects.predict(fits[0])

    summers = table.assign(deaths=table["deaths"].where(table["date"].dt.month.between(6, 8)))
    for model in (
        own_surfaces(table),
        own_surfaces(summers),
        own_surfaces(table, area_terms="ns(doy, df=3):C(year)"),
        models.hierarchical_glm(panel_of(table), "deaths ~ 1", exposure="temp"),
        models.sdglmc(panel_of(table), "deaths ~ C(year):C(dow)", exposure="temp"),
    ):
        used = spec_of(model).data
        assert used.panel.frame["date"][used.rows[used.observed]].dt.year.min() == 2010
