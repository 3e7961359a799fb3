import shutil
import zipfile
from pathlib import Path

import geopandas as gpd
import libpysal
import pytest
import shapely

from envepi import DataWarning
from envepi.data import as_geography

IDS = ["01", "NA", "São", "04"]
SHAPES = gpd.GeoDataFrame(
    {"code": IDS}, geometry=[shapely.box(x, 40, x + 1, 41) for x in (0, 1, 2, 5)], crs=4326
)
GAL = "0 4 map code\n01 1\nNA\nNA 2\n01 São\n04 0\n\nSão 1\nNA\n"


def check(geography):
    assert geography.labels.tolist() == ["01", "04", "NA", "São"]
    assert [*zip(*geography.adjacency.nonzero(), strict=True)] == [(0, 2), (2, 0), (2, 3), (3, 2)]


@pytest.mark.parametrize("name", ["map.shp", "map.gpkg", "map.geojson"])
def test_polygons_in_files(tmp_path, name):
    SHAPES.to_file(tmp_path / name)
    check(as_geography(tmp_path / name, area="code"))


def test_shapefiles_in_the_folders_of_an_archive(tmp_path):
    def archive(*stems):
        with zipfile.ZipFile(tmp_path / "maps.ZIP", "w") as file:
            for stem in stems:
                for part in tmp_path.glob("map.*"):
                    file.write(part, f"maps 2011/{stem}{part.suffix}")
            file.writestr("__MACOSX/maps 2011/._areas.shp", "")
        return tmp_path / "maps.ZIP"

    SHAPES.to_file(tmp_path / "map.shp")
    check(as_geography(archive("areas"), area="code"))
    with pytest.raises(ValueError, match=r"layers 'areas', 'regions'.*layer="):
        as_geography(archive("areas", "regions"), area="code")
    check(as_geography(tmp_path / "maps.ZIP", area="code", layer="regions"))
    (tmp_path / "map.dbf").unlink()
    with pytest.raises(ValueError, match=r"lacks map\.dbf"):
        as_geography(tmp_path / "map.shp", area="code")


def test_a_geopackage_of_several_layers(tmp_path):
    SHAPES[:2].to_file(tmp_path / "map.gpkg", layer="old")
    SHAPES.to_file(tmp_path / "map.gpkg", layer="new")
    with pytest.raises(ValueError, match="layer="):
        as_geography(tmp_path / "map.gpkg", area="code")
    check(as_geography(tmp_path / "map.gpkg", area="code", layer="new"))


def test_geojson_that_breaks_its_rules(tmp_path):
    path, text = tmp_path / "map.json", SHAPES.to_json(ensure_ascii=False)
    path.write_text(text, "utf-16")
    check(as_geography(path, area="code"))
    path.write_text(text.replace('"Feature"', '"feature "', 1), "utf-8")
    with pytest.raises(ValueError, match="features numbered 1 lack"):
        as_geography(path, area="code")
    path.write_text(SHAPES.to_crs(3857).set_crs(None, allow_override=True).to_json())
    with pytest.warns(DataWarning, match="too large"):
        assert as_geography(path, area="code").shapes.crs is None


def test_gal_ids_stay_as_written(tmp_path):
    (tmp_path / "map.GAL").write_text(GAL, "utf-8-sig")
    check(as_geography(tmp_path / "map.GAL"))


def test_a_gal_file_from_libpysal(tmp_path):
    graph = libpysal.graph.Graph.build_contiguity(SHAPES.reset_index(drop=True), rook=False)
    graph.to_gal(tmp_path / "map.gal")
    with pytest.warns(DataWarning, match="row numbers"):
        geography = as_geography(tmp_path / "map.gal")
    assert (geography.adjacency != as_geography(graph).adjacency).nnz == 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0 4", "0 5", "promises 5 areas, and has 4"),
        ("NA 2", "NA 3", "line 4 promises 3 neighbours, and 2 follow"),
        ("04 0", "01 0", "'01' a second time"),
        ("01 São", "01 04", "asymmetric"),
        ("01 São", "01 05", "'05' are named as neighbours"),
    ],
)
def test_broken_gal_files(tmp_path, old, new, message):
    (tmp_path / "map.gal").write_text(GAL.replace(old, new), "utf-8")
    with pytest.raises(ValueError, match=message):
        as_geography(tmp_path / "map.gal")


R_FILES = Path(__file__).parent / "files"


def check_zones(geography):
    """The map of files/make_maps.R."""
    assert geography.labels.tolist() == ["01", "04", "NA", "São"]
    assert [*zip(*geography.adjacency.nonzero(), strict=True)] == [(0, 2), (0, 3), (2, 0), (3, 0)]
    shapes = geography.shapes
    areas = (shapes if shapes.crs is None else shapes.to_crs(27700)).area
    assert areas.tolist() == pytest.approx([80_000, 40_000, 10_000, 92_400], rel=1e-4)
    assert not shapes.has_z.any()


def test_an_sf_map_with_holes_and_parts_is_known_by_its_content(tmp_path):
    geography = as_geography(shutil.copy(R_FILES / "zones.rds", tmp_path / "zones"), area="code")
    check_zones(geography)
    assert geography.shapes.crs.to_epsg() == 27700
    assert geography.shapes["04"].bounds == (535_000, 180_000, 535_200, 180_200)
    assert as_geography(R_FILES / "zones.rds").islands.tolist() == [4]  # R counts from 1


@pytest.mark.parametrize(
    ("layer", "area", "epsg"),
    [
        ("degrees", "code", 4326),
        ("heights", "code", 27700),
        ("old", "code", 27700),
        ("plain", None, None),
    ],
)
def test_the_forms_of_an_sf_map(layer, area, epsg):
    geography = as_geography(R_FILES / "maps.rda", area=area, layer=layer)
    check_zones(geography)
    assert (geography.shapes.crs and geography.shapes.crs.to_epsg()) == epsg


@pytest.mark.parametrize(
    ("name", "layer", "message"),
    [
        ("maps.rda", None, r"maps\.rda: It has the maps 'degrees', 'heights'.*layer="),
        ("maps.rda", "table", "It has the maps 'degrees'"),
        ("maps.rda", "centres", "'01', 'NA', 'São', '04' are empty or are not polygons"),
        ("maps.rda", "hollow", "shapes of 'NA' are empty"),
        ("deaths.rds", None, "is an sf data frame.*st_as_sf"),
    ],
)
def test_r_files_without_one_map_of_polygons(name, layer, message):
    with pytest.raises(ValueError, match=message):
        as_geography(R_FILES / name, area="code", layer=layer)


def test_an_sf_map_that_is_cut_short(tmp_path):
    (tmp_path / "cut.rds").write_bytes((R_FILES / "zones.rds").read_bytes()[:-200])
    with pytest.raises(ValueError, match=r"cut\.rds.*damaged"):
        as_geography(tmp_path / "cut.rds", area="code")
