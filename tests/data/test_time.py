import numpy as np
import pandas as pd
import pytest

from envepi.data import Panel

pytestmark = pytest.mark.filterwarnings("error::envepi.common.messages.DataWarning")


def make(times, **options):
    return Panel(pd.DataFrame({"when": times}), time="when", **options)


def dates(start, freq="D", **options):
    return pd.date_range(start, periods=8, freq=freq, **options)


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (dates("2020-02-26"), "1 day"),
        (dates("1969-12-28 12:00"), "1 day"),
        (dates("2020-02-26").date, "1 day"),
        (dates("2020-02-26").strftime(" %Y-%m-%d"), "1 day"),
        (dates("2020-02-26").strftime("%Y%m%d").astype(int), "1 day"),
        (pd.Categorical(dates("2020-02-26")), "1 day"),
        (dates("2020-02-26 09:00") + pd.to_timedelta([0, 5, 1, 9, 2, 0, 7, 3], "h"), "1 day"),
        (dates("2020-03-26", tz="Europe/London"), "1 day"),
        (dates("2020-10-22", tz="Europe/London").astype(str), "1 day"),
        (dates("2020-10-24 22:00", "h", tz="Europe/London"), "1 hour"),
        (dates("2020-01-01", "30min"), "30 minutes"),
        (dates("2020-03-01", "W", tz="Europe/Rome"), "1 week"),
        (dates("2020-12-01", "W").strftime("%G-W%V"), "1 week"),
        (dates("2020-01-01", "28D"), "4 weeks"),
        (dates("2020-01-01", "MS"), "1 month"),
        (dates("2020-01-01", "ME"), "1 month"),
        (dates("2020-01-01", "MS").strftime("%Y-%m"), "1 month"),
        (pd.period_range("2020-01", periods=8, freq="Q"), "3 months"),
        (dates("2000-01-01", "YS"), "1 year"),
        (np.arange(1990.0, 1998), "1"),
        (np.arange(-7, 49, 7), "7"),
        (np.arange(5, 13).astype(str), "1"),
    ],
)
def test_the_step_is_inferred_and_a_hole_stays_a_hole(times, step):
    panel = make(times[[7, 0, 1, 2, 3, 4, 6]])
    assert str(panel.step) == step
    assert step in panel.notes[0]
    assert panel.step_index.tolist() == [0, 1, 2, 3, 4, 6, 7]


def test_dates_are_local():
    panel = make(dates("2020-06-01", tz="Asia/Tokyo"))
    assert panel.variables.dow[0] == "Monday"
    assert panel.frame.when[0] == pd.Timestamp("2020-06-01")


def test_a_given_step_overrides():
    assert make(dates("2020-01-01", "2D"), step="day").step_index[-1] == 14
    assert make([202001, 202002], step=1).step_index.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("times", "step", "message"),
    [
        (["01/02/2020", "02/02/2020"], None, "'01/02/2020'.*never guessed"),
        (["20-01-02", "20-01-03"], None, "never guessed"),
        (["2021-02-28", "2021-02-29"], None, "do not exist: '2021-02-29'"),
        ([202011, 202012, 202101], None, "year followed by"),
        ([1.0, 1.5], None, r"1\.5"),
        ([*dates("2020-01-06", "7D"), pd.Timestamp("2020-03-03")], None, "2020-03-03 fall between"),
        ([*dates("2020-01-01"), pd.Timestamp("2020-01-02 12:00")], None, "more than one row"),
        ([*dates("2020-01-01", "MS"), pd.Timestamp("2020-09-09")], None, "about a month"),
        (dates("2020-01-01"), "1 week", "whole number of steps"),
        (dates("2020-01-01"), 1, "holds dates"),
        (dates("2020-01-01"), "fortnight", "not understood"),
    ],
)
def test_unclear_times_are_errors(times, step, message):
    with pytest.raises(ValueError, match=message):
        make(times, step=step)
