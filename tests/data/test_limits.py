import numpy as np
import pandas as pd
import pytest

from envepi import Monitors, Panel
from envepi.data import _limits, read_table


@pytest.mark.parametrize(
    "times",
    [
        ["2013-06-01", "2013-06-02", "20130-06-03"],
        np.array(["2013-06-01", "2013-06-02", "20130-06-03"], "datetime64[s]"),
        [20130601, 20130602, 201300603],
        [1, 2, 20130603],
        pd.to_datetime(
            [
                "2013-06-01 00:00:01",
                "2013-06-01 00:00:02",
                "2013-06-01 00:00:03",
                "2031-06-01 00:00:00",
            ]
        ),
    ],
)
def test_a_mistyped_time_is_refused_and_named(times):
    frame = pd.DataFrame({"time": times, "site": "a", "x": 0, "y": 0, "deaths": 1})
    message = r"(?=.*limit).*(20130-06-03|201300603|20130603|2031-06-01)"
    with pytest.raises(ValueError, match=message):
        Panel(frame, time="time", complete="deaths")
    with pytest.raises(ValueError, match=message):
        Monitors(frame, time="time", site="site", coords=("x", "y"), crs="km")


def test_a_short_table_cannot_ask_for_a_vast_one():
    n = np.arange(25_000)
    frame = pd.DataFrame({"time": n, "site": n, "x": n / 100, "y": 0, "deaths": 1})
    with pytest.raises(ValueError, match="completed table would have 625,000,000 rows"):
        Panel(frame, time="time", area="site", complete="deaths")
    monitors = Monitors(frame, time="time", site="site", coords=("x", "y"), crs="km")
    with pytest.raises(ValueError, match="every time would have 625,000,000 rows"):
        monitors.matrix("deaths")


@pytest.mark.parametrize("kind", ["csv", "excel", "parquet", "stata"])
@pytest.mark.parametrize("unit", ["rows", "columns", "cells"])
def test_files_past_the_limits(tmp_path, monkeypatch, kind, unit):
    frame = pd.DataFrame(np.ones((9, 9), int), columns=list("abcdefghi"))
    getattr(frame, f"to_{kind}")(tmp_path / "a.xlsx")
    monkeypatch.setattr(_limits, unit.upper(), 5)
    with pytest.raises(ValueError, match=f"{unit}, and the limit is 5"):
        read_table(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match=f"{unit}, and the limit is 5"):
        Panel(frame, time="a")
