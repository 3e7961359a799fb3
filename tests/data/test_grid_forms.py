"""Grids as climate archives deliver them: calendars, files, cells, people and labels."""

import zipfile

import cftime
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from shapely import box

from envepi import DataWarning
from envepi.data import Panel, area_average
from envepi.storage._tables import read_panel, write_panel

pytestmark = pytest.mark.filterwarnings("error::envepi.DataWarning")

AREA = gpd.GeoSeries([box(0, 0, 2000, 2000)], crs=27700)
AXES = {"y": [500.0, 1500], "x": [500.0, 1500]}


def average(grid, **options):
    return area_average(grid, AREA, crs=27700, **options)


def counting(times, first=0, name="tas"):
    cells = np.add.outer(first + np.arange(len(times)), np.zeros((2, 2)))
    return xr.Dataset({name: (("time", "y", "x"), cells)}, {"time": times, **AXES})


def modelled(calendar, start, periods, freq="D"):
    return xr.date_range(start, periods=periods, freq=freq, calendar=calendar, use_cftime=True)


@pytest.mark.parametrize("year", [2019, 2299])
@pytest.mark.parametrize(
    ("calendar", "days"), [("noleap", 730), ("360_day", 720), ("all_leap", 732), ("standard", 730)]
)
def test_a_models_calendar_comes_out_on_real_dates_without_holes(tmp_path, calendar, days, year):
    days += calendar == "standard" and year == 2019
    counting(modelled(calendar, f"{year}-01-01", days)).to_netcdf(tmp_path / "a.nc")
    table = average(tmp_path / "a.nc")
    real = pd.date_range(f"{year}-01-01", f"{year + 1}-12-31", unit="us")
    assert_array_equal(table["time"], real)
    # No value moves by over a day from its share of the two years.
    assert np.abs(table["tas"] - np.linspace(0, days - 1, len(real))).max() < 1.5
    assert table["tas"].nunique() == min(days, len(real))
    assert len(table.attrs["notes"]) >= (days != len(real))


def test_a_missing_leap_day_repeats_the_day_before_and_true_gaps_stay():
    times = modelled("noleap", "2020-02-27", 24, "6h").delete(range(12, 16))
    table = average(counting(times)).set_index("time")["tas"]
    assert table["2020-02-29"].tolist() == table["2020-02-28"].tolist() == [4, 5, 6, 7]
    assert table["2020-03-01"].tolist() == [8, 9, 10, 11]
    assert table["2020-03-02":"2020-03-02"].empty


@pytest.mark.parametrize(("freq", "real"), [("D", "D"), ("MS", "MS")])
def test_bounds_in_a_models_calendar(tmp_path, freq, real):
    edges = modelled("360_day", "2021-01-01", 13, freq).to_numpy()
    grid = counting(edges[1:])
    grid["time_bnds"] = ("time", "nv"), np.column_stack([edges[:-1], edges[1:]])
    grid["time"].attrs["bounds"] = "time_bnds"
    grid["time"].encoding["units"] = "days since 2000-01-01"
    grid.to_netcdf(tmp_path / "a.nc")
    assert isinstance(edges[0], cftime.Datetime360Day)
    assert_array_equal(
        average(tmp_path / "a.nc")["time"], pd.date_range("2021", periods=12, freq=real)
    )


@pytest.mark.parametrize("form", ["list", "zip", "folder", "pattern"])
def test_several_files_are_one_series(tmp_path, form):
    folder = tmp_path / "grids"
    folder.mkdir()
    counting(modelled("noleap", "2020-03-01", 31), 28).to_netcdf(folder / "a.dat", engine="scipy")
    counting(modelled("noleap", "2020-02-01", 28)).to_netcdf(folder / "b.dat", engine="h5netcdf")
    counting(modelled("noleap", "2020-02-01", 28), 99, "pr").to_netcdf(folder / "c.dat")
    grids = sorted(folder.iterdir())
    (folder / "readme.dat").write_text("Made up.")
    with zipfile.ZipFile(tmp_path / "download.nc", "w") as archive:
        for file in folder.iterdir():
            archive.write(file, file.name)

    source = {"list": grids, "zip": tmp_path / "download.nc", "folder": folder}
    source = source.get(form, str(folder / "*.dat"))
    table = average(source, variable="tas")
    assert_array_equal(table["time"], pd.date_range("2020-02-01", "2020-03-31"))
    assert table["tas"].tolist() == [*range(28), 27, *range(28, 59)]
    with pytest.raises(ValueError, match=r"\['tas', 'pr'\]. Choose"):
        average(source)


def test_parts_that_do_not_belong_together_are_refused():
    first, second = (
        counting(pd.date_range(day, periods=3)) for day in ("2020-01-01", "2020-01-04")
    )
    with pytest.raises(ValueError, match="overlap at 2020-01-01"):
        average([first, first])
    with pytest.raises(ValueError, match="differ in their units"):
        average([first, second.tas.assign_attrs(units="K")])
    with pytest.raises(ValueError, match="differ in their calendars"):
        average([first, counting(modelled("noleap", "2021-01-01", 3))])


def two_columns(x, **attrs):
    return xr.Dataset({"tas": (("y", "x"), [[0.0, 1]] * 2)}, {"y": AXES["y"], "x": ("x", x, attrs)})


def test_cells_end_at_their_bounds(tmp_path):
    grid = two_columns([250.0, 1250], bounds="edges")
    grid["edges"] = ("x", "nv"), [[0.0, 500], [2000, 500]]
    grid.to_netcdf(tmp_path / "a.nc")
    assert_allclose(average(tmp_path / "a.nc").tas, 0.75)
    assert_allclose(average(grid.assign_coords(x=("x", AXES["x"], grid.x.attrs)) * 1).tas, 0.75)
    assert_allclose(
        average(two_columns(AXES["x"]).assign(x_bnds=grid["edges"].variable / 1000)).tas, 0.5
    )


@pytest.mark.parametrize("units", ["km", "KM", "kilometre", "kilometers", " Kilometres", "1000 m"])
def test_any_spelling_of_km(units):
    assert_allclose(average(two_columns([0.5, 1.5], units=units)).tas, 0.5)


@pytest.mark.parametrize("east", ["degrees_east", "degree_E", "degreesE"])
def test_axes_are_known_by_their_units(east):
    axes = {
        "a": ("i", [0.5, 1.5], {"units": east}),
        "j": ("j", [50.5, 51.5], {"units": "degrees_N"}),
    }
    grid = xr.Dataset({"tas": (("i", "j"), [[1.0, 2], [3, 4]])}, axes)
    assert area_average(grid, gpd.GeoSeries([box(1, 50, 2, 51)], crs=4326)).tas.item() == 3


def test_weights_of_population_at_another_resolution():
    fine = np.arange(250.0, 2000, 500)
    people = xr.DataArray([[1.0, 2, -9999, 3]] * 4, {"y": fine, "x": fine})
    grid = two_columns(AXES["x"])
    shapes = gpd.GeoSeries(
        [box(0, 0, 2000, 2000), box(750, 0, 2000, 500), box(1000, 0, 1500, 9)], crs=27700
    )
    with pytest.warns(DataWarning, match="nobody in '?2"):
        table = area_average(grid, shapes, crs=27700, population=people)
    assert_allclose(table.tas, [3 / 6, 3 / 4, 1])


@pytest.mark.parametrize(("units", "share"), [("people", 0.5), ("people km-2", 0.75)])
def test_population_as_counts_or_densities(units, share):
    # Equal values in a cell of 500 m and one of 1,500 m.
    people = two_columns([250.0, 1250]).assign(
        tas=lambda grid: (0 * grid.tas + 7).assign_attrs(units=units)
    )
    edges = {"x_bnds": (("x", "nv"), [[0.0, 500], [500, 2000]])}
    grid = two_columns([250.0, 1250]).assign(edges)
    assert_allclose(average(grid, population=people.assign(edges)).tas, share)


def test_population_in_another_coordinate_system():
    place = gpd.GeoSeries.from_xy([1600], [700], crs=27700).to_crs(4326)
    axes = {
        "lat": place.y[0] + 1e-3 * np.arange(-40, 41),
        "lon": place.x[0] + 1e-3 * np.arange(-40, 41),
    }
    people = xr.DataArray(np.pad([[50.0]], 40), axes)
    assert_allclose(average(two_columns(AXES["x"]), population=people).tas, 1)


def test_a_label_follows_its_column_until_the_units_change():
    grid = counting(pd.date_range("2020", periods=5), 280)
    grid["tas"].attrs = {"long_name": "Air temperature", "units": "K"}
    table = average(grid, name="temp")
    labels = {"temp": "Air temperature (K)"}
    panel = Panel(table, time="time")
    assert panel.labels == read_panel(write_panel(panel)).labels == labels
    deaths = Panel(table[["time"]].assign(deaths=3).rename_axis(None), time="time")
    assert deaths.complete("deaths", exposure=table.drop(columns="area")).labels == labels

    assert Panel(table.assign(temp=table["temp"] - 273.15), time="time").labels == {}
    assert panel.assign(temp=panel.frame["temp"] - 273.15).labels == {}
    assert Panel(table, time="time", labels={"temp": "Heat"}).labels == {"temp": "Heat"}
    with pytest.raises(ValueError, match="no column 'tas'"):
        Panel(table, time="time", labels={"tas": "Heat"})
