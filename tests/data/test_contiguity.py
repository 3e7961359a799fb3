"""Maps whose borders do not meet exactly. The truth is the distance between squares of a grid."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_array_equal

from envepi import DataWarning
from envepi.data import Panel, as_geography

pytestmark = pytest.mark.filterwarnings("error::envepi.DataWarning")

CELLS = np.indices((3, 3)).reshape(2, -1).T
TRUTH = {
    name: np.linalg.norm(CELLS[:, None] - CELLS, order, axis=2) == 1
    for name, order in (("queen", np.inf), ("rook", 1))
}


def squares(gap, side=1000.0):
    x, y = side * CELLS.T + [[500_000], [200_000]]
    boxes = shapely.box(x, y, x + side - gap, y + side - gap)
    return gpd.GeoSeries(boxes, pd.Index(list("abcdefghi"), name="id"), crs=27700)


@pytest.mark.parametrize("contiguity", TRUTH)
@pytest.mark.parametrize("gap", [0, 0.001, 0.5, -0.001, -0.5])
@pytest.mark.parametrize("crs", [27700, 4277, "+proj=tmerc +lon_0=-2 +ellps=airy +units=ft"])
def test_gaps_and_overlaps_leave_the_neighbours_as_they_are(contiguity, gap, crs):
    geography = as_geography(squares(gap).to_crs(crs), contiguity=contiguity)
    assert_array_equal(geography.adjacency.toarray(), TRUTH[contiguity])
    assert len(geography.notes) == (gap > 0)


@pytest.mark.parametrize("contiguity", TRUTH)
def test_each_corner_may_be_off_in_its_own_way(contiguity):
    rng = np.random.default_rng(0)
    corners = shapely.get_coordinates(squares(0).to_numpy()).reshape(9, 5, 2)[:, :4]
    for _ in range(10):
        shapes = shapely.polygons(corners + rng.uniform(-0.03, 0.03, corners.shape))
        found = as_geography(gpd.GeoSeries(shapes, crs=27700), contiguity=contiguity)
        assert_array_equal(found.adjacency.toarray(), TRUTH[contiguity])


def test_a_panel_notes_the_joins_of_a_file_or_a_map_without_a_crs(tmp_path):
    squares(0.001).to_file(tmp_path / "map.gpkg")
    for source in (tmp_path / "map.gpkg", squares(0.001).set_crs(None, allow_override=True)):
        panel = Panel(pd.DataFrame({"id": ["a"], "t": 0}), time="t", area="id", geography=source)
        assert any("20 pairs of areas are joined" in note for note in panel.notes)


@pytest.mark.parametrize(("width", "side"), [(3, 1000), (3, 100_000), (0.5, 10)])
@pytest.mark.parametrize("crs", [27700, 4326])
def test_a_river_still_separates(width, side, crs):
    shapes = squares(0.001, side)
    shapes[6:] = shapes[6:].translate(width)
    assert as_geography(shapes.to_crs(crs)).components.tolist() == [0] * 6 + [1] * 3


def test_corners_at_the_ends_of_a_short_border_stay_apart():
    boxes = [(0, 0, 1000, 1000), (1000, 0, 2000, 1000.3), (0, 1000, 1000, 2000)]
    shapes = gpd.GeoSeries(
        shapely.box(*np.array([*boxes, (1000, 1000.3, 2000, 2000)]).T), crs=27700
    )
    for contiguity in TRUTH:
        adjacency = as_geography(shapes, contiguity=contiguity).adjacency
        assert (adjacency[0, 3], adjacency[1, 2]) == (0, 1)


def test_wider_gaps_are_pointed_out_and_the_tolerance_settles_them():
    with pytest.warns(DataWarning, match="9 of the map's 9 areas.*tolerance="):
        assert not as_geography(squares(5)).adjacency.nnz
    assert_array_equal(as_geography(squares(5), tolerance=8).adjacency.toarray(), TRUTH["queen"])
    assert not as_geography(squares(0.001), tolerance=0).adjacency.nnz
    with pytest.raises(ValueError, match="tolerance= must be"):
        as_geography(squares(0), tolerance="1 m")
