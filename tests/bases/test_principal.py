"""Principal splines and the first stage, against dense textbook forms and the authors' trend."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special

import support
from envepi import DataWarning, Geography, Panel, area_average, bases
from envepi.bases.trend import usual_df
from envepi.storage._tables import read_geography, write_geography


def projection(columns):
    basis = linalg.orth(columns)
    return basis @ basis.T


def textbook(points, df):
    """The bending energy is a block of the inverse of the interpolation equations."""
    points = points.reshape(len(points), -1) / np.ptp(points)
    r = np.linalg.norm(points[:, None] - points, axis=2)
    kernel = r**3 if points.shape[1] == 1 else special.xlogy(r**2, r)
    flat = np.column_stack([np.ones(len(r)), points])
    system = np.block([[kernel, flat], [flat.T, np.zeros((flat.shape[1],) * 2)]])
    energy = linalg.inv(system)[: len(r), : len(r)]
    return linalg.eigh((energy + energy.T) / 2)[1][:, :df]


def placed(table):
    labels = pd.Index(support.AREAS)
    centres = gpd.GeoSeries.from_xy(*np.random.default_rng(0).uniform(0, 9e3, (2, 9)), index=labels)
    geography = Geography(labels, support.adjacency().to_numpy(), centres.set_crs(32632))
    return Panel(table, time="date", area="area", geography=geography)


def least_squares(panel, space, time_df):
    values = panel.numeric("temp")
    known = ~np.isnan(values)
    time = bases.principal_splines(panel.step_index[known], time_df)
    design = (space[panel.area_index[known], :, None] * time[:, None]).reshape(known.sum(), -1)
    values[known] = design @ linalg.lstsq(design, values[known], cond=1e-9)[0]
    return values


@pytest.mark.parametrize(
    "points",
    [
        np.arange(40.0),
        np.r_[0:250, 400:650.0],
        np.random.default_rng(1).uniform(size=(50, 2)) * [3, 1],
    ],
    ids=["line", "long line with a gap", "plane"],
)
def test_they_are_the_smoothest_eigenvectors_of_the_bending_energy(points):
    columns = bases.principal_splines(points, 9)
    np.testing.assert_allclose(columns.T @ columns, np.eye(9), atol=1e-9)
    np.testing.assert_allclose(projection(columns), projection(textbook(points, 9)), atol=1e-5)


@given(st.integers(0, 99), st.integers(1, 12), st.floats(1e-3, 1e5), st.floats(0, 6))
def test_order_origin_unit_and_bearing_do_not_matter(seed, df, unit, angle):
    rng = np.random.default_rng(seed)
    points, order = rng.normal(size=(12, 2)), rng.permutation(12)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    moved = bases.principal_splines(unit * (points[order] @ turn + 50), df)
    expected = projection(bases.principal_splines(points, df)[order])
    np.testing.assert_allclose(projection(moved), expected, atol=1e-6)


def test_ties_on_a_square_grid_are_settled_and_places_in_a_row_are_a_line():
    grid = np.indices((4, 4)).reshape(2, -1).T.astype(float)
    for df in range(1, 17):
        one, other = (bases.principal_splines(unit * grid, df) for unit in (1, 1234.567))
        np.testing.assert_allclose(one, other, atol=1e-7)
    row = bases.principal_splines(np.outer(np.arange(9), [2, 1]), 4)
    np.testing.assert_allclose(projection(row), projection(textbook(np.arange(9.0), 4)), atol=1e-9)


def test_the_authors_trend_is_reproduced(lombardy):
    trend = bases.exposure_trend(lombardy, "pm25", space_df=60, time_df=30)
    np.testing.assert_allclose(trend, lombardy.frame["pm25_trend"], atol=1e-6)


@pytest.mark.parametrize("space_df", [1, 4, 20])
@pytest.mark.parametrize("holes", [False, True])
def test_the_trend_is_least_squares_on_the_product_basis(space_df, holes):
    table = support.frame()
    if holes:
        table = table[~table.date.between("2020-06-20", "2020-06-29")].sample(400, random_state=1)
        table = table[(table.area != "c") | (table.date < "2020-06-04")]
        table = table.assign(temp=table.temp.mask(table.wind > 6))
    panel = placed(table)
    space = bases.principal_splines(panel.geography.centroids(), min(space_df, 9))
    trend = bases.exposure_trend(panel, "temp", space_df=space_df, time_df=5)
    np.testing.assert_allclose(trend, least_squares(panel, space, 5), atol=1e-6)


def test_without_coordinates_the_graph_serves_and_without_a_map_one_trend():
    panel, w = support.panel(), support.adjacency().to_numpy()
    with pytest.warns(DataWarning, match="graph Laplacian"):
        trend = bases.exposure_trend(panel, "temp", space_df=4)
    space = linalg.eigh(np.diag(w.sum(axis=1)) - w)[1][:, :4]
    np.testing.assert_allclose(trend, least_squares(panel, space, 4))
    with pytest.warns(DataWarning, match="share one trend"):
        trend = bases.exposure_trend(Panel(panel.frame, time="date", area="area"), "temp")
    np.testing.assert_allclose(trend, least_squares(panel, np.ones((9, 1)), 4))
    series = Panel(support.frame(areas=["a"]), time="date")
    np.testing.assert_allclose(
        bases.exposure_trend(series, "temp"), least_squares(series, np.ones((1, 1)), 4)
    )


@pytest.mark.parametrize(
    ("times", "df"),
    [
        (pd.date_range("2018", "2022-12-31"), 20),
        (pd.date_range("2018", "2022-12-31", freq="W"), 20),
        (np.arange(1826), 20),
        (pd.date_range("2018", periods=90), 4),
        (pd.date_range("2018", periods=9), 2),
        (pd.date_range("2006-06", periods=92).append(pd.date_range("2013-06", periods=92)), 6),
    ],
)
def test_the_default_is_four_a_year(times, df):
    panel = Panel(pd.DataFrame({"time": times}), time="time")
    assert usual_df(panel, panel.step_index, 4) == df


def test_bad_input_is_refused():
    panel = placed(support.frame(days=8))
    for options, message in [
        ({"time_df": 9}, "more than the 8 times"),
        ({"time_df": 8, "space_df": 9}, "no local part"),
        ({"space_df": 0}, "space_df must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            bases.exposure_trend(panel, "temp", **options)
    with pytest.raises(ValueError, match="constant or missing"):
        bases.exposure_trend(panel.assign(temp=3.0), "temp")
    with pytest.raises(ValueError, match="2 distinct points"):
        bases.principal_splines([1, 1, 2], 3)


def test_a_map_of_centres_is_saved_but_has_no_ground_to_average_over():
    geography = placed(support.frame(days=2)).geography
    loaded = read_geography(write_geography(geography))
    pd.testing.assert_frame_equal(loaded.centroids(), geography.centroids())
    with pytest.raises(ValueError, match="not polygons"):
        area_average(xr.Dataset(), geography)
