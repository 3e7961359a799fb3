"""Grids' missing values and time bounds."""

import geopandas as gpd
import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from shapely import box

from envepi import DataWarning
from envepi.data import Panel, area_average

pytestmark = pytest.mark.filterwarnings("error::envepi.DataWarning")

AREA = gpd.GeoSeries([box(0, 0, 2, 2)], crs=27700)
AXES = {"y": [0.5, 1.5], "x": [0.5, 1.5]}


def average(grid, **options):
    return area_average(grid, AREA, crs=27700, **options)


def over_time(times, values=1.0):
    cells = np.broadcast_to(values, (len(times), 2, 2)).copy()
    return xr.Dataset({"tas": (("time", "y", "x"), cells)}, {"time": times, **AXES})


PACKED = {"scale_factor": np.float32(0.1), "add_offset": np.float32(8)}
FILLS = {"i1": -127, "i2": -32767, "i4": -(2**31) + 1, "i8": -(2**63) + 2, "f4": 9.96921e36}
FILLS |= {"u1": 255, "u2": 65535, "u4": 2**32 - 1, "u8": 2**64 - 2, "f8": 9.969209968386869e36}


@pytest.mark.parametrize(
    ("dtype", "good", "bad", "attrs"),
    [
        *((dtype, 10, fill, {}) for dtype, fill in FILLS.items()),
        *((dtype, 20, fill, PACKED) for dtype, fill in FILLS.items()),
        ("f4", 10, -999, {"valid_range": [-80.0, 10.0]}),
        ("f4", 10, 9.9, {"valid_min": 10}),
        ("f8", 10, 61, {"valid_max": "60"}),
        ("i2", 20, 21, {**PACKED, "valid_range": np.int16([-20, 20])}),
        ("i2", 20, 19, {**PACKED, "valid_min": np.int16(20)}),
        ("i2", -100, -101, {"scale_factor": -0.1, "valid_min": np.int16(-100)}),
        ("i2", 20, 900, {**PACKED, "valid_range": np.float32([-50, 12])}),
        ("i1", -56, -5, {"scale_factor": 0.05, "_Unsigned": "true", "valid_max": np.int8(-6)}),
        ("f4", 10, -999.9, {"missing_value": -999.9}),
        ("f4", 10, -999, {"missing_value": "-999"}),
        ("i2", 20, -999, {**PACKED, "missing_value": np.int16(-999)}),
    ],
)
def test_a_missing_cell_is_left_out_of_the_mean(tmp_path, dtype, good, bad, attrs):
    path = tmp_path / "grid.nc"
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {"y": 2, "x": 2}
        for name, centres in AXES.items():
            file.create_variable(name, (name,), data=centres)
        values = np.array([[good, good], [good, bad]], dtype)
        file.create_variable("tas", ("y", "x"), data=values).attrs.update(attrs)
    assert_allclose(average(path).tas, 10, rtol=1e-6)
    with xr.open_dataset(path, mask_and_scale=False) as undecoded:
        assert_allclose(average(undecoded).tas, 10, rtol=1e-6)


def test_a_range_in_other_units_does_not_blank_the_grid():
    grid = over_time([0], [[1.0, 2], [3, 4]]).tas.assign_attrs(valid_range=[150, 350])
    with pytest.warns(DataWarning, match="Every value lies outside"):
        assert_allclose(average(grid).tas, 2.5)


@pytest.mark.parametrize("code", [-999, 9999.9])
def test_an_undeclared_code_in_one_cell_is_named(code):
    values = np.random.default_rng(0).normal(15, 5, (9000, 2, 2))
    values[40, 1, 0] = code
    grid = over_time(pd.date_range("2000-01-01", periods=9000), values)
    with pytest.warns(DataWarning, match=f"is {code}, .* at 2000-02-10 .*missing="):
        average(grid)
    assert average(grid, missing=code).tas[40] == pytest.approx(values[40].flat[[0, 1, 3]].mean())


def test_coverage_is_judged_at_each_time_in_one_warning():
    grid = over_time(pd.date_range("2010-01-01", periods=9))
    grid.tas[3:5] = np.nan
    with pytest.warns(DataWarning, match=r"2010-01-04, 2010-01-05 \(2 of 9") as caught:
        assert average(grid).tas.count() == 7
    assert len(caught) == 1


def bounded(edges, place):
    starts, ends = edges[:-1], edges[1:]
    grid = over_time(starts + place * (ends - starts))
    grid["limits"] = ("time", "nv"), np.column_stack([starts, ends])
    grid.time.attrs["bounds"] = "limits"
    grid.time.encoding["units"] = "minutes since 2000-01-01"
    return grid


@pytest.mark.parametrize("place", [0, 0.5, 1])
@pytest.mark.parametrize(
    ("frequency", "hours"), [("h", 0), ("D", 0), ("D", 9), ("D", -9), ("7D", 0), ("MS", 0)]
)
def test_a_time_is_the_start_of_its_bounds(tmp_path, place, frequency, hours):
    edges = pd.date_range("2010-01-01", periods=6, freq=frequency)
    grid = bounded(edges + pd.Timedelta(hours=hours), place)
    grid.to_netcdf(tmp_path / "grid.nc")
    for source in (grid, tmp_path / "grid.nc"):
        assert average(source).time.tolist() == edges[:-1].tolist()


def test_bounds_that_were_left_behind_are_missed():
    with pytest.warns(DataWarning, match="a step late. Pass the file"):
        average(bounded(pd.date_range("2010-01-01", periods=6), 1).tas)


def test_local_midnights_without_bounds_need_the_time_zone():
    days = pd.date_range("2010-01-01", periods=5)
    grid = over_time(days.tz_localize("Asia/Kolkata").tz_convert(None))
    with pytest.warns(DataWarning, match="timezone="):
        Panel(average(grid), time="time")
    panel = Panel(average(grid, timezone="Asia/Kolkata"), time="time")
    assert panel.frame.time.tolist() == days.tolist()
