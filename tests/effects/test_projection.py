"""Burden on other series, and the table that papers print, against sums written out by hand."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import envepi
import support
from envepi import Panel, bases, effects, models, report

HEAT = bases.CrossBasis("temp", lag=2, exposure_basis=bases.bs(degree=2, percentiles=[75]))
NUMBER = {"reference": 15, "kind": "number"}
FORWARD = NUMBER | {"perspective": "forward"}


@cache
def fitted():
    table = support.towns([(12, 9), (14, 7)], days=3 * 365, rate=100, start="2001-01-01")
    panel = Panel(table.assign(people=50_000), time="date", area="area")
    model = models.sb_dlnm(panel, "deaths ~ 1", HEAT, spatial="iid", strata=["year"])
    return support.converged(model, "laplace", draws=200)


def warmer(degrees, **columns):
    table = fitted().observations.panel.frame[["area", "date", "temp", "people"]]
    table = table.assign(temp=table["temp"] + degrees, **columns)
    return Panel(table, time="date", area="area")


def log_risks(panel, reference=15):
    """Draws × rows, each on its own area's overall curve."""
    with support.heard():
        found = [
            effects.relative_risk(fitted(), at=rows["temp"], reference=reference, areas=area)
            for area, rows in panel.frame.groupby("area")
        ]
    return np.log(np.hstack([each.values[0, :, 0] for each in found]))


def quietly(**options):
    with support.heard():
        return effects.attributable(fitted(), **options)


def test_baseline_events_stay_fixed_and_the_extrapolated_share_is_reported():
    future = warmer(3, usual=np.linspace(90.5, 110.5, 2 * 3 * 365))
    with pytest.warns(envepi.ExtrapolationWarning):
        found = effects.attributable(fitted(), on=future, events="usual", between="heat", **FORWARD)
    x = future.numeric("temp")
    terms = future.numeric("usual") * (1 - np.exp(-log_risks(future))) * (x >= 15)
    np.testing.assert_allclose(found[0], terms.sum(axis=1))
    hottest = warmer(0).frame.groupby("area")["temp"].transform("max")
    share = terms[:, x > hottest].sum() / terms.sum()
    assert found.attrs["extrapolated_share"] == pytest.approx(share)
    assert found["extrapolated"].item() == pytest.approx(share)
    assert found.attrs["convention"] == "fixed"


def test_without_events_each_day_of_the_year_has_its_mean():
    table = fitted().observations.panel.variables
    usual = table.groupby(["area", "doy"])["deaths"].transform("mean")
    np.testing.assert_allclose(
        quietly(on=warmer(1), **FORWARD),
        quietly(on=warmer(1, usual=usual), events="usual", **FORWARD),
    )


@pytest.mark.parametrize("perspective", ["backward", "forward"])
def test_the_two_conventions(perspective):
    options = NUMBER | {"perspective": perspective, "between": "heat"}
    panel = fitted().observations.panel
    np.testing.assert_allclose(quietly(on=panel, **options), quietly(**options))
    fixed = quietly(exposure=2, convention="fixed", **options)
    np.testing.assert_allclose(
        fixed, quietly(on=warmer(2, deaths=panel.frame["deaths"]), **options)
    )
    rescaled = quietly(exposure=2, **options)
    assert rescaled.attrs["convention"] == "rescaled"
    assert (rescaled > fixed).all()


@pytest.mark.parametrize("perspective", ["backward", "forward"])
def test_log_linear_extrapolation_follows_the_tangent(perspective):
    hottest = warmer(0).frame.query("area == 'a'")["temp"].max()

    def town(temp):
        dates = pd.date_range("2050-01-01", periods=3)
        table = pd.DataFrame({"area": "a", "date": dates, "temp": temp, "usual": 1.0})
        return Panel(table, time="date", area="area")

    edge, inside = log_risks(town([hottest, hottest - 1e-6, 15]))[:, :2].T
    options = {"events": "usual", "reference": 15, "perspective": perspective}
    with support.heard() as said:
        found = effects.attributable(
            fitted(), on=town(hottest + 5), extrapolate="log_linear", **options
        )
    assert said == []
    np.testing.assert_allclose(-np.log1p(-found[0]), edge + 5 * (edge - inside) / 1e-6, atol=1e-4)
    assert abs(found - quietly(on=town(hottest + 5), **options)).mean() > 0.005


def test_intervals_cover_the_climate_models_and_changes_are_within_each():
    models_ = {"mild": warmer(0), "hot": warmer(np.tile(np.linspace(0, 4, 3 * 365), 2))}
    options = FORWARD | {"between": "heat", "by": "year"}
    both = quietly(on=models_, **options)
    each = [quietly(on=panel, **options) for panel in models_.values()]
    np.testing.assert_allclose(both.sel(climate_model="hot"), each[1])
    table = envepi.summarize(both)
    expected = np.quantile(np.concatenate(each, axis=1)[0], [0.5, 0.025, 0.975], axis=0)
    np.testing.assert_allclose(table[["median", "lower", "upper"]].T, expected)

    change = quietly(on=models_, baseline=2001, **options)
    np.testing.assert_allclose(change, both - both.sel(year=2001, drop=True))
    uneven = np.where(warmer(0).variables["year"] == 2001, "then", "now")
    with pytest.warns(envepi.DataWarning, match="unequal length"):
        effects.attributable(fitted(), baseline="then", **FORWARD | {"by": uneven})

    projection = {"on": models_, "by": "year", "baseline": 2001, "extrapolate": "log_linear"}
    page = report.make(fitted(), reference=15, checks=False, projection=projection)
    assert len(page.tables["attributable_projected_temp"]) == 3 * 3
    assert "2 climate models" in page.html


def test_a_rate_is_for_each_100000_person_years():
    number = quietly(by="area", **NUMBER)
    rate = quietly(by="area", reference=15, kind="rate", population="people")
    np.testing.assert_allclose(rate, 1e5 * number / (50_000 * 3 * 365 / 365.25))


def test_the_table_is_its_parts():
    fit = fitted()
    table = effects.burden_table(fit, population="people")
    least = effects.minimum_risk(fit).median(("chain", "draw")).to_series()
    np.testing.assert_allclose(table["minimum_risk", "median"][:-1], least)

    def agrees(name, draws, scale=1):
        expected = scale * envepi.summarize(draws)[["median", "lower", "upper"]].to_numpy()
        rows = table[name][:-1] if len(expected) > 1 else table[name][-1:]
        np.testing.assert_allclose(rows, expected)

    agrees("rr_99", effects.relative_risk(fit, percentiles=99, reference=least))
    options = {"reference": least, "perspective": "forward"}
    hot = fit.observations.panel.frame.groupby("area")["temp"].quantile(0.975)
    for by in (None, "area"):
        agrees(
            "total_percent",
            quietly(by=by, kind="number", **options)
            / xr.DataArray(
                table["events", "median"][:-1] if by else table["events", "median"].iloc[-1]
            ),
            100,
        )
        agrees("cold_number", quietly(by=by, kind="number", between="cold", **options))
        rate = {"kind": "rate", "population": "people", "between": (hot, None)}
        agrees("extreme_heat_rate", quietly(by=by, **rate, **options))
    assert (
        table.loc["total", ("events", "median")] == fit.observations.panel.numeric("deaths").sum()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"on": warmer(0, usual=-1), "events": "usual"}, "negative"),
        (lambda: {"on": Panel(warmer(0).frame[:900], time="date")}, "as area="),
        (lambda: {"on": Panel(warmer(0).frame[:900:7], time="date")}, "step of 1 week"),
        (lambda: {"on": warmer(0), "convention": "rescaled"}, "exposure=, which is not given"),
        (lambda: {"kind": "rate"}, "needs population="),
        (lambda: {"kind": "rate", "population": 1000}, "for a single series"),
        (lambda: {"baseline": 2001}, "dimension of by="),
        (lambda: {"by": "year", "baseline": 1990}, "levels of 'year'"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        effects.attributable(fitted(), reference=15, **options())
