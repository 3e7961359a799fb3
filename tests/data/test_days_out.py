"""Dates that could come out a day wrong: local midnights held in UTC, and MMWR weeks."""

import contextlib

import numpy as np
import pandas as pd
import pytest

from envepi import DataWarning, Monitors, Panel, read_monitors, read_panel
from envepi.data import read_table

pytestmark = pytest.mark.filterwarnings("error::envepi.DataWarning")

EAST = ["Europe/London", "Europe/Madrid", "Asia/Kolkata", "Asia/Tokyo", "Australia/Adelaide"]
EAST += ["Asia/Kathmandu", "Asia/Tehran", "Pacific/Auckland"]
WEST = ["America/New_York", "America/St_Johns", "America/Bogota", "Pacific/Honolulu"]
FORMS = {
    "aware": lambda times: times,
    "naive": lambda times: times.tz_localize(None),
    "text": lambda times: times.strftime("%Y-%m-%dT%H:%M:%SZ"),
}


def days(frequency="D"):
    return pd.date_range("2010-01-01", "2010-12-31", freq=frequency)


def midnights(zone, frequency="D"):
    local = days(frequency).tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    return local.tz_convert("UTC")


def table(times):
    return pd.DataFrame({"date": times, "deaths": 1, "site": "a", "x": 0.0, "y": 0.0})


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("frequency", ["D", "W", "MS"])
def test_midnights_give_the_local_date_or_one_warning(form, frequency):
    for zone in WEST:
        panel = Panel(table(FORMS[form](midnights(zone, frequency))), time="date")
        assert panel.frame.date.tolist() == days(frequency).tolist()
    for zone in EAST:
        frame = table(FORMS[form](midnights(zone, frequency)))
        # Around Greenwich, the dates may also be refused as repeated or irregular.
        with pytest.warns(DataWarning, match="tz_convert") as said, contextlib.suppress(ValueError):
            Panel(frame, time="date")
        assert len(said) == 1


def monitors(times):
    return Monitors(table(times), time="date", site="site", coords=("x", "y"), crs="km")


def clean():
    return Panel(table(days())[["date", "deaths"]], time="date")


@pytest.mark.parametrize(
    "use",
    [
        lambda times: Panel.from_events(pd.DataFrame({"date": times}), time="date"),
        lambda times: clean().complete("deaths", times=times),
        lambda times: clean().complete("deaths", exposure=pd.DataFrame({"date": times, "x": 1})),
        lambda times: monitors(days()).matrix("deaths", times),
        monitors,
    ],
)
def test_every_way_in_warns_and_the_remedy_ends_it(use):
    with pytest.warns(DataWarning, match="a day out") as said:
        use(midnights("Europe/Madrid"))
    assert len(said) == 1
    use(midnights("Europe/Madrid").tz_convert("Europe/Madrid"))


def test_other_times_of_day_pass():
    minutes = pd.to_timedelta(np.random.default_rng(0).integers(0, 1440, 365), "min")
    Panel.from_events(pd.DataFrame({"date": days() + minutes}), time="date")
    for clock in ("09:00:00", "12:00:00", "23:59:59"):
        Panel(table(days() + pd.Timedelta(clock)), time="date")


@pytest.mark.parametrize("form", ["naive", "text"])
@pytest.mark.parametrize("zone", [*EAST, WEST[0]])
def test_a_file_gives_the_dates_of_its_time_zone(tmp_path, form, zone):
    table(FORMS[form](midnights(zone))).to_csv(tmp_path / "a.csv", index=False)
    panel = read_panel(tmp_path / "a.csv", time="date", timezone=zone)
    assert panel.frame.date.tolist() == days().tolist()


def test_a_file_warns_once_unless_its_dates_are_said_to_be_utcs(tmp_path):
    table(FORMS["text"](midnights("Pacific/Auckland"))).to_csv(tmp_path / "a.csv", index=False)
    keys = {"time": "date", "site": "site", "coords": ("x", "y"), "crs": "km"}
    with pytest.warns(DataWarning, match="timezone=") as said:
        read_monitors(tmp_path / "a.csv", **keys)
    assert len(said) == 1
    read_monitors(tmp_path / "a.csv", timezone="UTC", **keys)


# The first days of these weeks in the CDC's calendars.
MMWR = {(2014, 53): "2014-12-28", (2015, 1): "2015-01-04", (2016, 1): "2016-01-03"}
MMWR |= {(2019, 1): "2018-12-30", (2020, 53): "2020-12-27", (2023, 1): "2023-01-01"}


def read_weeks(folder, weeks, names, /, **options):
    rows = weeks if len(names) == 2 else [f"{year}-W{week:02}" for year, week in weeks]
    pd.DataFrame(list(rows), columns=names).assign(n=1).to_csv(folder / "a.csv", index=False)
    read = read_table(folder / "a.csv", time=names, **options)
    return read[read.attrs["time"]].astype(str).tolist()


@pytest.mark.parametrize(
    ("names", "options"),
    [
        (["MMWR Year", "MMWR Week"], {}),
        (["mmwr_year", "week"], {}),
        (["year", "CDC wk"], {}),
        (["MMWRweek"], {}),
        (["year", "week"], {"weeks": "mmwr"}),
        (["week"], {"weeks": "mmwr"}),
    ],
)
def test_mmwr_weeks_are_known_by_name_or_by_option(tmp_path, names, options):
    assert read_weeks(tmp_path, MMWR, names, **options) == list(MMWR.values())


def test_a_panel_knows_mmwr_weeks_by_name():
    panel = Panel(pd.DataFrame({"mmwr_week": ["2014-W53", "2015-W01"]}), time="mmwr_week")
    assert panel.frame.mmwr_week[1] == pd.Timestamp("2015-01-04")


def test_weeks_in_doubt_name_the_option(tmp_path):
    with pytest.warns(DataWarning, match="read as MMWR weeks.*weeks='iso'"):
        assert read_weeks(tmp_path, [(2015, 1)], ["year", "EpiWeek"]) == ["2015-01-04"]
    assert read_weeks(tmp_path, [(2015, 1)], ["year", "EpiWeek"], weeks="iso") == ["2014-12-29"]
    with pytest.warns(DataWarning, match="week 53 of 2015 is absent.*weeks='mmwr'"):
        read_weeks(tmp_path, [(2015, 52), (2016, 1)], ["year", "week"])
    for names in (["year", "week"], ["week"]):
        with pytest.raises(ValueError, match="weeks='mmwr'"):
            read_weeks(tmp_path, MMWR, names)
    with pytest.raises(ValueError, match="weeks= must be"):
        read_weeks(tmp_path, MMWR, ["week"], weeks="us")


@pytest.mark.parametrize(
    ("midnights", "shown"), [("UTC", "America/New_York"), ("Europe/Athens", "Europe/London")]
)
def test_midnights_shown_in_a_zone_further_west_are_warned_of(midnights, shown):
    dates = pd.date_range("2010-05-01", periods=50, tz=midnights).tz_convert(shown)
    with pytest.warns(DataWarning, match="a day out"):
        Panel(pd.DataFrame({"date": dates, "deaths": 1}), time="date")
