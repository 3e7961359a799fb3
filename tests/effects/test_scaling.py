"""Attributable numbers where some rows cannot be used, against the number on complete data."""

import numpy as np
import pytest

import envepi
import support
from envepi import bases, effects, models

pytestmark = pytest.mark.filterwarnings("ignore:Many rows drop out")


def heat_deaths(table, lag=0, time="date", **options):
    """The attributable number at the true slope, so that only the rows differ; and any warnings."""
    heat = bases.CrossBasis(
        "temp", lag, exposure_basis=bases.threshold(knots=[20]), lag_basis=bases.strata(df=1)
    )
    panel = envepi.Panel(table, time=time, area="area")
    slope = envepi.priors.Prior("Normal", mu=0.03 / (lag + 1), sigma=1e-9)
    model = models.dlnm(panel, "deaths ~ 1", heat, priors={"temp.coef": slope})
    fit = envepi.fit(model, "laplace", draws=4, seed=1, progressbar=False)
    assert fit.diagnostics.converged
    with support.heard() as said:
        draws = effects.attributable(fit, reference=20, **{"kind": "number", **options})
    return draws.mean(("chain", "draw")).to_numpy(), said


def by_hand(table):
    return (table["deaths"] * (1 - np.exp(-0.03 * (table["temp"] - 20).clip(0)))).sum()


@pytest.mark.parametrize("perspective", ["backward", "forward"])
@pytest.mark.parametrize("time", ["date", "day"])
def test_summer_is_not_scaled_up_to_the_year(time, perspective):
    table = support.towns().assign(day=lambda t: np.arange(len(t)))
    summer = table.assign(temp=table["temp"].where(table["date"].dt.month.between(5, 9)))
    number, (said,) = heat_deaths(summer, time=time, perspective=perspective)
    assert number == pytest.approx(by_hand(summer), rel=1e-6)
    assert f"{table['deaths'][summer['temp'].isna()].sum():,.0f} events" in said
    assert "not in this fraction" in heat_deaths(summer, time=time, kind="fraction")[1][0]
    assert heat_deaths(summer, time=time, scale_up=False)[1] == []


def test_nor_is_one_month_of_each_year():
    table = support.towns()
    holed = table.assign(temp=table["temp"].mask(table["date"].dt.month == 2))
    number, said = heat_deaths(holed)
    assert number == pytest.approx(by_hand(table), rel=1e-6)
    assert len(said) == 1


def test_one_whole_year_does_not_make_the_other_winters_like_summers():
    table = support.towns()
    known = table["date"].dt.month.between(5, 9) | (table["date"].dt.year == 2010)
    number, said = heat_deaths(table.assign(temp=table["temp"].where(known)))
    assert number == pytest.approx(by_hand(table), rel=0.02)
    assert said == []


def test_high_summers_that_are_missing_do_not_get_the_years_fraction():
    table = support.towns(days=2922)
    gone = table["date"].dt.month.between(7, 8) & table["date"].dt.year.isin([2011, 2014])
    number, _ = heat_deaths(table.assign(temp=table["temp"].mask(gone)))
    assert number == pytest.approx(by_hand(table), rel=0.03)


def test_a_cold_area_with_holes_gets_no_heat_deaths():
    table = support.towns([(12, 9), (-5, 9), (12, 9)])
    holes = (table["area"] == "b") & (table["date"].dt.day <= 2)
    numbers, said = heat_deaths(table.assign(temp=table["temp"].mask(holes)), by="area")
    assert (numbers[1], said) == (0, [])


def test_the_first_weeks_of_each_summer_do_not_get_high_summers_fraction():
    table = support.towns(days=3650)
    whole, _ = heat_deaths(table, lag=21)
    summers = table[table["date"].dt.month.between(5, 9)]
    number, said = heat_deaths(summers, lag=21)
    overall = heat_deaths(summers, lag=21, kind="fraction")[0] * summers["deaths"].sum()
    # Early May is still a little cooler than late May, whose fraction it takes.
    assert abs(number / whole - 1) < 0.05 < 0.1 < overall / whole - 1
    assert said == []


def test_an_area_does_not_get_the_others_fraction():
    table = support.towns([(8, 9), (18, 9), (18, 9), (18, 9)], days=3650)
    halved = (table["area"] == "b") & (table["date"].dt.year % 2 == 0)
    holed = table.assign(temp=table["temp"].mask(halved | (table["area"] == "d")))
    numbers, (said,) = heat_deaths(holed, by="area")
    wanted = [by_hand(town) for _, town in table.groupby("area")]
    np.testing.assert_allclose(numbers, wanted[:3], rtol=0.05)
    assert ", in d," in said
    assert heat_deaths(holed)[0] == pytest.approx(numbers.sum())


def test_days_missing_at_random_are_scaled_up_as_in_r():
    table = support.towns()
    known = np.random.default_rng(0).random(len(table)) > 0.3
    number, said = heat_deaths(table.assign(temp=table["temp"].where(known)))
    fraction = by_hand(table[known]) / table["deaths"][known].sum()
    assert number == pytest.approx(fraction * table["deaths"].sum(), rel=1e-6)
    assert said == []
