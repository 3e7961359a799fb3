"""Codes, slips and suppressed counts are named; real extremes are not."""

import warnings

import numpy as np
import pandas as pd
import pytest

import support
from envepi import DataWarning, Panel, datasets


def named(values, areas=1):
    """The warnings that reading a column gives."""
    days = len(values) // areas
    table = pd.DataFrame({"day": np.tile(np.arange(days), areas), "x": values})
    panel = Panel(table.assign(area=np.repeat(np.arange(areas), days)), time="day", area="area")
    with support.heard() as said:
        panel.numeric("x")
    return said


def ordinary(kind, seed, days=1500):
    rng = np.random.default_rng(seed)
    season = np.cos(2 * np.pi * np.arange(days) / 365.25)
    temperature = (12 - 9 * season + rng.normal(0, 3, days)).round(1)
    return {
        "temperature": temperature,
        "kelvin": temperature + 273.15,
        "fahrenheit": (1.8 * temperature + 32).round(),
        "pm10": rng.lognormal(3.2, 0.5, days).round(1),
        "rain": (rng.gamma(0.6, 8, days) * (rng.random(days) < 0.3)).round(1),
        "deaths": rng.poisson(30 * np.exp(0.15 * season)),
        "deaths near 99": rng.poisson(90, days),
        "rare deaths": rng.poisson(0.15, days),
        "holiday": rng.random(days) < 0.03,
    }[kind].astype(float)


@pytest.mark.parametrize(
    ("kind", "rows", "wrong"),
    [
        ("temperature", [100, 101, 700], 9999.9),
        ("temperature", slice(200, 231), 999.9),
        ("temperature", slice(0, 900), 999.9),
        ("temperature", slice(0, 400), 3276.7),
        ("temperature", slice(0, 1500, 4), -6999),
        ("temperature", [200], 253),
        ("temperature", [200], -253),
        ("temperature", [200, 900], 99.9),
        ("temperature", [5], -99),
        ("temperature", [5], 1e20),
        ("temperature", slice(200, 231), 295.15),
        ("kelvin", [200], 0),
        ("pm10", [200], 999),
        ("pm10", [200, 201], -999),
        ("pm10", [200], 2530),
        ("rain", slice(200, 231), 999.9),
        ("deaths", [200], 9999),
        ("deaths", [200], 300),
        ("rare deaths", [200], 99),
        ("holiday", [200], 999),
    ],
)
def test_a_code_or_slip_is_named_once_with_its_rows(kind, rows, wrong):
    for seed in range(3):
        values = ordinary(kind, seed)
        values[rows] = wrong
        (said,) = named(values)
        places = np.arange(len(values))[rows]
        assert f"is {wrong:.7g}, far" in said
        assert f"0 at {places[0]}" in said
        assert (f"and {len(places) - 5:,} more" in said) == (len(places) > 5)


def test_several_kinds_at_both_ends_are_named_together():
    values = ordinary("temperature", 0)
    values[[10, 300, 600, 900, 1200]] = 153, 253, 312, 9999.9, -999
    (said,) = named(values)
    assert "is -999, 153, 253, 312, 9999.9, unlike" in said


@pytest.mark.parametrize(
    ("rows", "convert"),
    [
        (slice(365, 730), lambda x: x + 273.15),
        (slice(365, 730), lambda x: 10 * x),
        (slice(182, 213), lambda x: 1.8 * x + 32),
    ],
    ids=["kelvin", "tenths", "fahrenheit"],
)
def test_a_stretch_in_other_units_is_named(rows, convert):
    for seed in range(3):
        values = ordinary("temperature", seed)
        values[rows] = convert(values[rows])
        (said,) = named(values)
        assert rows.start <= int(said.partition("for 0 at ")[2].partition(",")[0]) < rows.stop


def test_two_codes_that_are_both_common_are_both_named():
    values = ordinary("pm10", 0)
    values[:1200:10], values[1:1200:10] = 999.9, 9999.9
    assert "is 999.9, 9999.9, far above" in named(values)[0]


def test_a_revised_population_and_quiet_weekends_pass():
    assert named(np.repeat([*range(251_000, 251_900, 100), 244_246.0], 365)) == []
    admissions = np.random.default_rng(0).poisson(np.where(np.arange(1500) % 7 < 5, 200, 10))
    assert named(admissions) == []


def test_a_code_among_real_values_is_known_by_its_frequency():
    pressure = np.random.default_rng(0).normal(1010, 10, 1500).round(1)
    assert named(pressure) == named(pressure.round()) == []
    pressure[200:260] = 999.9
    assert "is 999.9, unlike" in named(pressure)[0]


def test_single_precision_does_not_hide_a_code():
    values = ordinary("pm10", 0).astype("float32")
    values[:400] = 999.9
    assert "999.9" in named(values)[0]


@pytest.mark.parametrize(
    "kind",
    ["temperature", "fahrenheit", "pm10", "rain", "deaths", "deaths near 99", "rare deaths"],
)
def test_ordinary_data_pass(kind):
    for seed in range(10):
        assert named(ordinary(kind, seed)) == []
        assert named(ordinary(kind, seed, days=6000), areas=30) == []


def test_real_episodes_pass():
    smog, deaths = ordinary("pm10", 0), ordinary("deaths", 0)
    smog[500:507] = 140, 290, 480, 610, 520, 330, 150
    deaths[500:507] = 55, 90, 150, 210, 170, 95, 50
    assert named(smog) == named(deaths) == []


def test_a_big_city_is_no_slip_and_hides_none_in_a_small_town():
    rng = np.random.default_rng(0)
    deaths = rng.poisson(np.repeat([*[3] * 19, 1000], 300)).astype(float)
    assert named(deaths, areas=20) == []
    assert named(np.repeat([*range(1000, 1019), 9e6], 300), areas=20) == []
    deaths[310] = 999
    (said,) = named(deaths, areas=20)
    assert "is 999, unlike its other values, for 1 at 10." in said


def test_one_city_may_have_a_season_of_smog():
    season = np.cos(2 * np.pi * np.arange(1500) / 365.25)
    smoggy = np.random.default_rng(0).lognormal(4.2 + season, 0.15)
    assert named(np.append(ordinary("pm10", 0, days=13_500), smoggy), areas=10) == []


def test_a_count_of_days_may_jump_over_years():
    assert named(np.append(np.arange(950.0), 9000 + np.arange(50))) == []


def test_the_public_data_pass(chicago, london, lombardy):
    assert chicago.frame["death"].max() == 411
    summers = Panel(chicago.frame.query("6 <= date.dt.month <= 8"), time="date")
    with warnings.catch_warnings(action="error", category=DataWarning):
        for panel in (chicago, summers, london, lombardy, datasets.apulia()._readings):
            for column in panel.frame.select_dtypes("number"):
                panel.assign(copy=panel.frame[column]).numeric("copy")


def suppression(counts, drop=False):
    table = pd.DataFrame({"day": np.arange(len(counts)), "y": counts})
    with support.heard() as said:
        Panel(table.dropna() if drop else table, time="day").warn_if_zeros_omitted("y")
    return " ".join(said)


@pytest.mark.parametrize(("rate", "threshold"), [(11, 10), (16, 10), (4, 5), (4, 3), (60, 50)])
def test_counts_hidden_below_a_threshold_are_said_to_be_suppressed(rate, threshold):
    y = np.random.default_rng(rate).poisson(rate, 1500).astype(float)
    small = y < threshold
    for said in (
        suppression(np.where(small, np.nan, y)),
        suppression(np.where(small, np.nan, y), drop=True),
        suppression(np.where(small & (y > 0), np.nan, y)),
    ):
        assert f"stop short below {threshold}: small counts look suppressed" in said
        assert "towards 1" in said
    assert "away from 1" in suppression(np.where(small, 0, y))


def test_so_they_are_with_a_stray_count_or_in_later_years_only():
    y = np.random.default_rng(0).poisson(11, 6000).astype(float)
    hidden = np.where(y < 10, np.nan, y)
    for counts in (np.append(hidden, 3), np.append(y[:2000], hidden[2000:])):
        assert "stop short below 10: small counts look suppressed" in suppression(counts)


def test_so_are_counts_of_which_little_but_the_zeros_is_left():
    y = np.random.default_rng(0).poisson(0.9, 1500).astype(float)
    assert 0 < np.count_nonzero(y >= 5) < 8
    assert "suppressed" in suppression(np.where((y > 0) & (y < 5), np.nan, y))


@pytest.mark.parametrize("rate", [0.2, 3, 11, 40, 300])
def test_counts_missing_at_random_or_rounded_are_not(rate):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        y = np.where(rng.random(1500) < 0.2, np.nan, rng.poisson(rate, 1500))
        assert "suppressed" not in suppression(y)
        # Zeros, gaps and a few fives are just what suppression would leave of rare events.
        if rate > 1:
            assert "suppressed" not in suppression(5 * np.round(y / 5))
