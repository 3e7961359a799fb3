import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from pyproj import Geod
from scipy.spatial.distance import pdist

from envepi import DataWarning, Monitors, Panel
from envepi.data import as_geography

PLACES = {"a": (-74.0, 40.7), "b": (-73.8, 40.9), "c": (-73.9, 40.6)}
DAYS = pd.date_range("2020-06-01", periods=30)


def table(times=DAYS):
    """The reading at site k on day d is 100 k + d + 1. Only site a measures ozone."""
    rows = [
        (site, time, *place, 100.0 * k + d + 1, 5.0 if site == "a" else np.nan)
        for k, (site, place) in enumerate(PLACES.items())
        for d, time in enumerate(times)
    ]
    return pd.DataFrame(rows, columns=["site", "date", "lon", "lat", "PM2.5", "o3"])


def make(frame=None, **options):
    defaults = {"time": "date", "site": "site", "coords": ("lon", "lat"), "crs": 4326}
    return Monitors(table() if frame is None else frame, **defaults | options)


def as_points(crs=4326):
    frame = table()
    points = gpd.points_from_xy(frame.pop("lon"), frame.pop("lat"), crs=4326)
    return gpd.GeoDataFrame(frame, geometry=points).to_crs(crs)


def squares(crs=4326, shift=0):
    boxes = [shapely.box(x + shift, 40.5, x + shift + 0.2, 41) for x in (-73.95, -74.15)]
    return as_geography(gpd.GeoSeries(boxes, index=["east", "west"], crs=4326).to_crs(crs))


def test_gaps_and_row_order():
    monitors = make(table().drop([3, 40]).sample(frac=1, random_state=0))
    expected = np.arange(1.0, 31)[:, None] + [0, 100, 200]
    expected[3, 0] = expected[10, 1] = np.nan
    np.testing.assert_array_equal(monitors.matrix("PM2.5"), expected)
    np.testing.assert_array_equal(monitors.matrix("PM2.5", log=True), np.log(expected))
    np.testing.assert_array_equal(monitors.coordinates, make().coordinates)
    assert np.isfinite(monitors.matrix("o3")).sum(axis=0).tolist() == [29, 0, 0]
    assert {"dow", "doy", "month", "year", "t"} <= set(monitors.variables)
    assert "88 rows, 3 sites, 2020-06-01 to 2020-06-30" in repr(monitors)


@pytest.mark.parametrize("crs", [4326, 32618, 2263, 3857], ids=["degrees", "m", "feet", "mercator"])
def test_distances_are_geodesic_in_any_crs(crs):
    a, b, c = PLACES.values()
    truth = [Geod(ellps="WGS84").inv(*p, *q)[2] / 1000 for p, q in [(a, b), (a, c), (b, c)]]
    points = as_points(crs)
    columns = pd.DataFrame(points).assign(x=points.geometry.x, y=points.geometry.y)
    for monitors in (
        make(points, coords="geometry", crs=None),
        make(columns, coords=["x", "y"], crs=crs),
    ):
        np.testing.assert_allclose(pdist(monitors.coordinates), truth, rtol=1e-3)
        shapes = monitors.shapes(squares(5070))
        assert shapes.contains(shapely.Point(monitors.coordinates[0])).tolist() == [False, True]
        true_area = Geod(ellps="WGS84").geometry_area_perimeter(squares().shapes["east"])[0]
        assert shapes.area["east"] == pytest.approx(abs(true_area) / 1e6, rel=2e-3)
        labels, placed = monitors.locate(PLACES, crs=4326)
        assert labels.tolist() == list(PLACES)
        np.testing.assert_allclose(placed, monitors.coordinates, atol=3e-3)


def test_sites_across_the_date_line_are_close():
    frame = table().assign(lon=lambda f: f["site"].map({"a": 179.9, "b": -179.9, "c": 180.0}))
    assert pdist(make(frame).coordinates).max() < 40


def test_a_plain_plane():
    frame = table().assign(lon=lambda f: (f["lon"] + 74) * 1e4, lat=lambda f: f["lat"] * 1e4)
    with pytest.warns(DataWarning, match="taken as metres"):
        monitors = make(frame, crs=None)
    np.testing.assert_allclose(monitors.coordinates, [[0, 407], [2, 409], [1, 406]])
    np.testing.assert_allclose(make(crs="km").coordinates, list(PLACES.values()))
    square = gpd.GeoSeries([shapely.box(0, 405e3, 3e3, 410e3)])
    assert monitors.shapes(square).area.tolist() == [15]
    with pytest.raises(ValueError, match="Give both a coordinate system"):
        monitors.shapes(squares())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (None, {"crs": None}, "could be degrees.*crs=4326"),
        (None, {"crs": 27700}, "look like degrees"),
        (None, {"crs": "miles"}, "not a coordinate system"),
        (None, {"coords": ("lat", "lon")}, "east before north"),
        (None, {"coords": "lon"}, "holds no points"),
        (None, {"coords": ("lon", "lats")}, "Did you mean 'lat'"),
        (lambda f: f.assign(lat=f["lat"] * 3), {}, "not a longitude and a latitude"),
        (lambda f: f.assign(lat=f["lat"].mask(f.index == 31, 40.91)), {}, r"'b' \(1.11 km apart"),
        (lambda f: f.assign(lat=f["lat"].mask(f["site"] == "c")), {}, "'c' have no coordinates"),
        (lambda f: f.assign(site=f["site"].mask(f.index == 2)), {}, "site column 'site'.*rows 2"),
        (lambda f: pd.concat([f, f[:1]]), {}, "a at 2020-06-01.*pivot"),
        (lambda f: as_points(2263), {"coords": "geometry"}, "but crs= says WGS 84"),
    ],
)
def test_bad_tables(change, options, message):
    with pytest.raises(ValueError, match=message):
        make(change(table()) if change else None, **options)


def test_doubtful_positions_are_named():
    with pytest.warns(DataWarning) as caught:
        make(table().assign(lon=lambda f: f["lon"].mask(f["site"] == "b", 73.8)))
    assert any("sites 'b' are" in str(warning.message) for warning in caught)
    twins = make(table().replace({-73.8: -74.0, 40.9: 40.7}))
    assert "share their position with another: a, b" in repr(twins)


def test_logarithms_need_positive_readings():
    monitors = make().assign(o3=lambda f: f["PM2.5"] - 2)
    with pytest.raises(ValueError, match=r"'o3'.*\(-1, 0\): see a at 2020-06-01, a at 2020-06-02"):
        monitors.matrix("o3", log=True)
    assert monitors.matrix("o3", DAYS[2:], log=True)[0, 0] == 0
    with pytest.raises(ValueError, match="places the readings"):
        monitors.assign(lon=0)


def test_alignment_is_by_local_date():
    monitors = make(table((DAYS + pd.Timedelta(hours=22)).tz_localize("America/New_York")))
    wanted = ["2020-06-03", "2020-05-31", "2020-06-01", "2020-06-03"]
    np.testing.assert_array_equal(monitors.matrix("PM2.5", wanted)[:, 0], [3, np.nan, 1, 3])
    assert monitors.steps(wanted).tolist() == [2, -1, 0, 2]
    panel = Panel(pd.DataFrame({"date": pd.date_range("2020-06-29", periods=3)}), time="date")
    np.testing.assert_array_equal(monitors.matrix("PM2.5", panel)[:, 0], [29, 30, np.nan])


def test_hourly_readings_are_matched_by_the_instant():
    hours = pd.date_range("2020-06-01", periods=60, freq="h", tz="UTC")
    monitors = make(table(hours))
    assert monitors.matrix("PM2.5", hours[5:7].tz_convert("Asia/Tokyo"))[:, 0].tolist() == [6, 7]
    with pytest.raises(ValueError, match="tz_localize"):
        monitors.matrix("PM2.5", hours.tz_localize(None))
    with pytest.raises(ValueError, match=r"1 hour, but the times .* are whole days"):
        monitors.matrix("PM2.5", DAYS[:2])


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (DAYS[::7], "7 steps apart"),
        (pd.date_range("2020-01-01", periods=12, freq="MS"), "steps apart"),
        (pd.date_range("2020-06-01", periods=9, freq="h"), "fall in one step"),
        ([1, 2, 3], "are dates, but .* whole numbers"),
        (Panel(pd.DataFrame({"date": DAYS[::7]}), time="date"), "the panel's is 1 week"),
        (Panel(pd.DataFrame({"date": DAYS.shift(99)}), time="date"), "no row at any"),
    ],
)
def test_times_that_do_not_align(times, message):
    with pytest.raises(ValueError, match=message):
        make().matrix("PM2.5", times)


def test_readings_every_third_day():
    with pytest.raises(ValueError, match="step='1 day'"):
        make(table(DAYS[::3])).matrix("PM2.5", DAYS)
    monitors = make(table(DAYS[::3]), step="1 day")
    np.testing.assert_array_equal(monitors.matrix("PM2.5", DAYS)[:4, 0], [1, np.nan, np.nan, 2])
    assert monitors.matrix("PM2.5", monitors.times).shape == (10, 3)


def test_new_sites_in_every_form():
    monitors = make()
    once = table().drop_duplicates("site")
    forms = [once, once[["lon", "lat"]].to_numpy(), as_points(2263).drop_duplicates("site")]
    for points in [*forms, forms[2].geometry]:
        np.testing.assert_allclose(monitors.locate(points)[1], monitors.coordinates, atol=3e-3)
    assert monitors.locate(once)[0].tolist() == ["a", "b", "c"]
    with pytest.warns(DataWarning, match="from every monitor"):
        monitors.locate([(40.7, -74.0)])
    with pytest.raises(ValueError, match="label of its own"):
        monitors.locate(table())
    with pytest.raises(ValueError, match="have no position"):
        monitors.locate([(np.nan, 40.0)])


def test_maps_that_cannot_be_placed():
    with pytest.raises(ValueError, match=r"nearest monitor is \d+ km from the map"):
        make().shapes(squares(shift=5))
    with pytest.raises(ValueError, match="set_crs"):
        make().shapes(squares().shapes.set_crs(None, allow_override=True))
    with pytest.raises(ValueError, match="not a graph"):
        make().shapes([("a", "b")])


def test_monitors_can_be_sent_to_a_worker():
    copy = pickle.loads(pickle.dumps(make()))
    np.testing.assert_array_equal(copy.locate(PLACES)[1], make().coordinates)
