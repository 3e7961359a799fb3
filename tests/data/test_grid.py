import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pyproj import CRS
from shapely import box

from envepi.common.messages import DataWarning
from envepi.data import area_average

pytestmark = pytest.mark.filterwarnings("error::envepi.common.messages.DataWarning")


def grid():
    values = [[[1, 2], [3, 4]], [[np.nan, 2], [3, 4]]]
    coords = {"time": pd.date_range("2020-01-01", periods=2), "y": [500, 1500], "x": [500, 1500]}
    return xr.DataArray(values, coords, name="temp")


def shapes():
    return gpd.GeoSeries({"a": box(0, 0, 1500, 1000), "b": box(500, 500, 1500, 1500)}, crs=27700)


EXPECTED = [4 / 3, 2, 2.5, 3]


@pytest.mark.parametrize(
    "field",
    [
        grid(),
        grid().isel(y=[1, 0], x=[1, 0]).transpose("x", "time", "y"),
        grid().assign_coords({a: (a, [0.5, 1.5], {"units": "km"}) for a in "xy"}),
    ],
)
def test_weights_are_shared_surface_among_cells_with_data(field):
    with pytest.warns(DataWarning, match=r"half of 'a' at 2020-01-02 \(1 of 4"):
        table = area_average(field, shapes(), crs=27700)
    assert table.columns.tolist() == ["area", "time", "temp"]
    assert table.area.tolist() == list("aabb")
    assert_allclose(table.temp, EXPECTED)


def test_a_file_states_its_crs_and_polygons_are_brought_to_it(tmp_path):
    data = grid().assign_attrs(grid_mapping="osgb").to_dataset()
    data.assign(osgb=((), 0, CRS(27700).to_cf())).to_netcdf(tmp_path / "grid.nc")
    with pytest.warns(DataWarning, match="less than half"):
        table = area_average(tmp_path / "grid.nc", shapes().to_crs(4277))
    assert_allclose(table.temp, EXPECTED, rtol=1e-3)


def test_degrees_are_weighted_on_the_sphere_and_wrap_round():
    values = np.zeros((2, 360))
    values[1, -1] = 1
    field = xr.DataArray(values, {"lat": [15, 45], "lon": np.arange(360) + 0.5})
    table = area_average(field, gpd.GeoSeries([box(-1, 0, 1, 60)], crs=4326))
    assert table.value[0] == pytest.approx((1 - 0.5 / np.sin(np.pi / 3)) / 2)


@pytest.mark.parametrize(
    ("shift", "message", "mean"), [(1600, "less than half of 'a'", 2), (9000, "NaN", np.nan)]
)
def test_polygons_off_the_grid(shift, message, mean):
    moved = shapes()
    moved["a"] = box(shift, 0, shift + 1000, 1000)
    with pytest.warns(DataWarning, match=message):
        assert_allclose(area_average(grid(), moved, crs=27700).temp, [mean, mean, 2.5, 3])


def test_what_is_unclear_is_an_error():
    with pytest.raises(ValueError, match="crs="):
        area_average(grid(), shapes())
    with pytest.raises(ValueError, match="No polygon overlaps"):
        area_average(grid(), shapes().translate(1e5), crs=27700)
    with pytest.raises(ValueError, match="variable="):
        area_average(xr.Dataset({"a": grid(), "b": grid()}), shapes(), crs=27700)
    with pytest.raises(ValueError, match="x="):
        area_average(grid().rename(x="i"), shapes(), crs=27700)
