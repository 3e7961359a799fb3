import shutil

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from libpysal.graph import Graph
from numpy.testing import assert_array_equal
from pyproj import Geod
from shapely import box

from envepi.common.messages import DataWarning
from envepi.data import Panel, as_geography

pytestmark = pytest.mark.filterwarnings("error::envepi.common.messages.DataWarning")

# a-b share a side, b-c a corner, d-e a side; f is an island.
IDS = list("abcdef")
PAIRS = [("a", "b"), ("b", "c"), ("d", "e")]
TRUTH = pd.DataFrame(0, index=IDS, columns=IDS)
for one, other in PAIRS:
    TRUTH.loc[one, other] = TRUTH.loc[other, one] = 1


def polygons(ids=IDS):
    corners = [(0, 0), (1, 0), (2, 1), (5, 0), (5, 1), (9, 9)]
    boxes = [box(x, y, x + 1, y + 1) for x, y in corners]
    return gpd.GeoDataFrame({"id": ids}, geometry=boxes, crs=27700).iloc[[3, 0, 5, 2, 1, 4]]


def graph():
    return Graph.build_contiguity(polygons().set_index("id"), rook=False)


def panel(ids, geography):
    return Panel(pd.DataFrame({"id": ids, "t": 0}), time="t", area="id", geography=geography)


FORMS = {
    "column": polygons,
    "index": lambda: polygons().set_index("id").rename_axis(None),
    "series": lambda: polygons().set_index("id").geometry,
    "other column": lambda: polygons().rename(columns={"id": "code"}),
    "graph": graph,
    "row-standardised": lambda: graph().transform("r"),
    "W": lambda: graph().to_W(),
    "pairs": lambda: [*PAIRS, ("f", "f")],
    "edge table": lambda: pd.DataFrame([*PAIRS, *(p[::-1] for p in PAIRS), ("f", None)]),
    "mapping": lambda: dict(graph().neighbors),
    "table": lambda: TRUTH.loc[list("fbadce"), list("cabfed")],
    "table with id column": TRUTH.reset_index,
    "table with header only": lambda: TRUTH.reset_index(drop=True),
    "table with diagonal": lambda: TRUTH + np.eye(6),
    "geography": lambda: as_geography(TRUTH),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_graph(form):
    geography = panel(list("ecadb"), FORMS[form]()).geography
    assert geography.labels.tolist() == IDS
    assert_array_equal(geography.adjacency.toarray(), TRUTH)
    assert geography.components.tolist() == [0, 0, 0, 1, 1, 2]
    assert geography.islands.tolist() == ["f"]


def test_a_zipped_shapefile(tmp_path):
    polygons().to_file(tmp_path / "map")
    path = shutil.make_archive(tmp_path / "zipped", "zip", tmp_path / "map")
    geography = as_geography(path, area="id")
    assert_array_equal(geography.adjacency.toarray(), TRUTH)
    assert geography.centroids().loc["c"].tolist() == [2.5, 1.5]


@given(st.sets(st.tuples(st.integers(0, 4), st.integers(0, 4)), min_size=1), st.booleans())
def test_contiguity_of_squares_follows_from_their_distance(cells, rook):
    cells = np.array(list(cells))
    shapes = gpd.GeoSeries(box(*c, *(c + 0.1)) for c in cells * 0.1)  # with rounding errors
    distance = np.linalg.norm(cells[:, None] - cells, 1 if rook else np.inf, axis=2)
    found = as_geography(shapes, contiguity="rook" if rook else "queen")
    assert_array_equal(found.adjacency.toarray(), distance == 1)


def test_borders_need_no_common_vertex_and_may_overlap():
    shapes = gpd.GeoSeries([box(0, 0, 1, 3), box(1, 1, 2, 2), box(1.99, 0, 3, 3)])
    assert as_geography(shapes).adjacency.sum(axis=0).tolist() == [1, 2, 1]


def test_islands_components_and_areas_without_data_are_named():
    made = panel(list("abdef"), polygons())
    notes = " ".join(made.notes)
    assert "no neighbour: f." in notes
    assert "3 areas (a, b, c), 2 areas (d, e)" in notes
    assert "without data, kept in it: c." in notes
    assert made.area_index.tolist() == [0, 1, 3, 4, 5]


def test_the_map_follows_ordered_categories():
    made = panel(pd.Categorical(["a", "e"], ["e", "c", "a"], ordered=True), polygons())
    order = list("ecabdf")
    assert made.areas.tolist() == made.geography.shapes.index.tolist() == order
    assert_array_equal(made.geography.adjacency.toarray(), TRUTH.loc[order, order])
    assert made.geography.shapes["e"].bounds == (5, 1, 6, 2)


@pytest.mark.parametrize("ids", [[3, 1], [3.0, 1.0], [" 03", "1 "], ["003", 1]])
def test_ids_are_matched_however_they_are_typed(ids):
    made = panel(ids, polygons(["01", "02", "03 ", "04", "05", "06"]))
    assert made.frame.id.tolist() == ["01", "03"]
    assert made.area_index.tolist() == [0, 2]
    assert "other spellings" in " ".join(made.notes)


@pytest.mark.parametrize(
    ("ids", "geography", "message"),
    [
        (["a", "z"], polygons(), "not on the map: 'z'"),
        ([1], polygons(["01", "001", *"cdef"]), "one to one with '001', '01'"),
        (["1", "01"], polygons(range(6)), "one to one"),
        (["a"], polygons(list("aacdef")), "more than one shape for 'a'"),
        ([1, 2], polygons([5, 4, 3, 2, 1, 0]).rename(columns={"id": "n"}), "all occur in 'n'"),
        (["a"], polygons().set_geometry(polygons().centroid), "not polygons"),
        (["a"], TRUTH.replace(0, np.nan), "missing, negative"),
        (["a"], TRUTH.rename(columns={"f": "g"}), "one side only"),
        (["a"], {"a": ["b"]}, "no entry of their own"),
    ],
)
def test_unusable_maps(ids, geography, message):
    with pytest.raises(ValueError, match=message):
        panel(ids, geography)


def test_nothing_is_matched_by_position_in_silence():
    with pytest.raises(TypeError, match="without labels"):
        as_geography(TRUTH.to_numpy())
    with pytest.warns(DataWarning, match="numbers in its index"):
        panel([1, 2], polygons().drop(columns="id"))


@pytest.mark.parametrize(
    ("table", "option", "word"),
    [(TRUTH * np.tri(6), "symmetrize", "asymmetric"), (TRUTH * 2.5, "binarize", "weighted")],
)
def test_asymmetry_and_weights_are_converted_only_on_request(table, option, word):
    with pytest.raises(ValueError, match=f"{word}.*{option}=True"):
        as_geography(table)
    geography = as_geography(table, **{option: True})
    assert_array_equal(geography.adjacency.toarray(), TRUTH)
    assert word in geography.notes[0]


@pytest.mark.parametrize(("west", "east"), [(10, 12), (179, -179)])
def test_degrees_are_projected(west, east):
    shapes = gpd.GeoSeries([box(x - 0.1, 59.9, x + 0.1, 60.1) for x in (west, east)], crs=4326)
    a, b = as_geography(shapes).centroids().to_numpy()
    geodesic = Geod(ellps="WGS84").inv(west, 60, east, 60)[2]
    assert np.linalg.norm(a - b) == pytest.approx(geodesic, rel=1e-3)
    with pytest.warns(DataWarning, match="could be degrees"):
        as_geography(gpd.GeoSeries(list(shapes))).centroids()
