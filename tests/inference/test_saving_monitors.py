import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from envepi import Monitors
from envepi.storage import netcdf
from envepi.storage.arguments import read_argument, write_argument


@pytest.mark.parametrize(
    ("coords", "crs"), [(("x", "y"), 4326), (("x", "y"), "km"), ("geometry", None)]
)
def test_monitors_come_back_as_they_were(tmp_path, coords, crs):
    frame = pd.DataFrame({"site": ["02", "01", "01"], "x": [16.0, 17, 17], "y": [41.0, 40, 40]})
    frame = frame.assign(date=["2022-01-01", "2022-01-01", "2022-01-02"], no2=[1, np.nan, 3])
    points = gpd.points_from_xy(frame["x"], frame["y"], crs=4326).to_crs(32633)
    frame = gpd.GeoDataFrame(frame, geometry=points)
    monitors = Monitors(frame, time="date", site="site", coords=coords, crs=crs)
    netcdf.write(tmp_path / "file.nc", {"argument": write_argument(monitors)}, xr.DataTree())
    loaded = read_argument(netcdf.read(tmp_path / "file.nc")[0]["argument"])
    pd.testing.assert_frame_equal(loaded.frame, monitors.frame)
    assert (repr(loaded), loaded.crs, loaded.coords) == (repr(monitors), monitors.crs, coords)
    np.testing.assert_array_equal(loaded.matrix("no2"), [[np.nan, 1], [3, np.nan]])
    np.testing.assert_array_equal(loaded.coordinates, monitors.coordinates)
    sites = frame[[*np.atleast_1d(coords)]].iloc[[1, 0]]
    np.testing.assert_allclose(loaded.locate(sites)[1], monitors.coordinates)
