"""What ``init`` writes must control for the season, at every step."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import envepi
import support
from envepi.bases import Formula
from envepi.cli._analysis import read
from envepi.core.spec import spec_of


def times(frequency, count, months=range(1, 13)):
    every = pd.date_range("2000-01-01", periods=count, freq=frequency)
    return every[every.month.isin(months)]


def season(dates):
    return np.cos(2 * np.pi * (dates.day_of_year.to_numpy() - 15) / 365.25)


def seasonal(dates):
    """Deaths and temperature that follow the season, and have nothing else in common."""
    rng = np.random.default_rng(0)
    temp = 12 - 8 * season(dates) + rng.normal(0, 3, len(dates))
    deaths = rng.poisson(100_000 * np.exp(0.25 * season(dates)))
    return pd.DataFrame({"date": dates, "temp": temp, "deaths": deaths})


@pytest.fixture
def init(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def start(frame, *options):
        frame.to_csv("table.csv", index=False)
        return run("init", "table.csv", *options)

    return start


def unexplained(panel, terms):
    """The share of the season's spread that some terms cannot follow."""
    rows = np.arange(len(panel))
    design = Formula(f"deaths ~ {terms}").design(panel.variables, rows)
    matrix = np.column_stack([np.ones(len(rows)), *(term.matrix for term in design.terms.values())])
    wave = season(pd.DatetimeIndex(panel.frame[panel.time]))
    return (wave - matrix @ np.linalg.lstsq(matrix, wave)[0]).std() / wave.std()


def written(table):
    return tomllib.loads(Path("analysis.toml").read_text())[table]


def built():
    return spec_of(read(Path("analysis.toml")).model).data


CALENDARS = {
    "hours": times("6h", 3000),
    "winters of days": times("D", 1500, [11, 12, 1, 2, 3]),
    "three days": times("3D", 400),
    "half a year of weeks": times("W", 30),
    "summers of weeks": times("W", 400, range(5, 10)),
    "fortnights": times("14D", 130),
    "four weeks": times("28D", 130),
    "thirteen weeks": times("91D", 60),
    "two years of months": times("ME", 24),
    "summers of months": times("MS", 240, range(5, 10)),
    "half years": times("6MS", 40),
}


@pytest.mark.parametrize("calendar", CALENDARS)
def test_the_formula_follows_the_season_and_builds(init, calendar):
    init(seasonal(CALENDARS[calendar]))
    assert unexplained(built().panel, written("model")["formula"].partition("~")[2]) < 0.05


@pytest.mark.parametrize(("frequency", "count"), [("W", 260), ("MS", 240), ("QS", 120)])
def test_a_season_is_not_taken_for_an_effect(init, frequency, count):
    init(seasonal(times(frequency, count)), "--builder", "dlnm")
    model = read(Path("analysis.toml")).model
    fit = envepi.fit(model, method="laplace", seed=1, progressbar=False)
    risk = envepi.effects.relative_risk(fit, percentiles=5, reference_percentile=80)
    assert float(risk.median()) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("builder", ["sb_dlnm", "sdglmc", "hierarchical_glm"])
def test_every_builder_gets_the_season_of_quarters(init, builder):
    frame = seasonal(times("QS", 60))
    towns = [frame.assign(town=town, temp=frame.temp + k) for k, town in enumerate("ab")]
    edges = pd.DataFrame({"from": ["a"], "to": ["b"]})
    edges.to_csv("edges.csv", index=False)
    init(pd.concat(towns), "--builder", builder, "--map", "edges.csv")
    model = written("model")
    assert unexplained(built().panel, model.get("area_terms", model["formula"][8:])) < 0.05


@pytest.mark.parametrize(("frequency", "count"), [("D", 800), ("MS", 120)])
def test_the_tables_own_t_and_month_are_not_taken_for_the_calendar(init, frequency, count):
    frame = seasonal(times(frequency, count)).rename(columns={"date": "month", "temp": "t"})
    init(frame, "--exposure", "t")
    assert unexplained(built().panel, written("model")["formula"].partition("~")[2]) < 0.05


def test_whole_numbers_have_no_season(init):
    frame = seasonal(times("MS", 120)).drop(columns="date").assign(time=range(120))
    assert "the season cannot be known" in init(frame).err
    built()


def test_a_year_and_a_week_are_guessed(init):
    frame = seasonal(times("W", 52)).drop(columns="date").assign(year=2015, week=range(1, 53))
    init(frame, "--weeks", "mmwr")
    assert written("data")["time"] == ["year", "week"]
    assert built().panel.frame.date[0] == pd.Timestamp("2015-01-04")


@pytest.mark.parametrize("frequency", ["D", "W"])
def test_areas_with_unequal_periods_get_knots_at_equal_steps(init, frequency):
    table = seasonal(pd.date_range("2000-01-02", "2005-12-31", freq=frequency))
    late = table[table["date"] >= "2005"]
    init(pd.concat([table.assign(area="a"), *(late.assign(area=name) for name in "bcdefg")]))
    with support.heard() as said:
        data = spec_of(read(Path("analysis.toml")).model).data
    assert said == []
    assert unexplained(data.panel, data.formula.text.partition("~")[2]) < 0.02
