import re
import shutil
import tomllib
import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from shapely import box

import support
from envepi.cli._analysis import read
from envepi.core.spec import spec_of


@pytest.fixture
def raw_london(public_data, write):
    for path in (public_data / "london").iterdir():
        shutil.copyfile(path, path.name)


def written():
    return tomllib.loads(Path("analysis.toml").read_text())


@pytest.mark.parametrize("builder", ["dlnm", "lps_dlnm", "sb_dlnm", "sdglmc", "hierarchical_glm"])
def test_the_file_builds_its_model(write, run, builder):
    names = {"poisson": 'Deaths "all"', "people": "Population", "temp": "Temp. °C", "area": "Code"}
    table = support.frame().rename(columns=names)
    table[["wind", "date", *names.values()]].to_csv("table.csv", sep=";", decimal=",", index=False)
    run("init", "table.csv", "--map", "edges.csv", "--builder", builder)
    described = spec_of(read(Path("analysis.toml")).model)
    assert described.recipe.name == builder
    assert described.data.formula.outcome == 'Deaths "all"'
    assert described.data._size_column == "Population"
    assert (
        described.slope.exposure if described.slope else next(iter(described.surfaces))
    ) == "Temp. °C"

    # The options that it lists in comments are the defaults, and are valid.
    head, _, rest = Path("analysis.toml").read_text().partition("defaults:")
    options, _, tail = rest.partition("\n\n")
    Path("all.toml").write_text(f"{head}{options.replace('# ', '')}\n{tail}")
    assert set(read(Path("all.toml")).model.named_vars) == described.recipe.variables


def test_an_existing_file_is_kept(write, run):
    before = write().read_text()
    assert "exists already" in run("init", "table.csv", status=1).err
    assert Path("analysis.toml").read_text() == before


def test_what_cannot_be_guessed_is_asked_for(write, run):
    table = support.frame()
    table.drop(columns="date").to_csv("table.csv", index=False)
    assert "--time" in run("init", "table.csv", status=1).err
    table.loc[table.index.repeat(2)].to_csv("table.csv", index=False)
    assert "--events" in run("init", "table.csv", status=1).err
    assert not Path("analysis.toml").exists()

    firsts = pd.date_range("2010", periods=96, freq="MS").strftime("%d/%m/%Y")
    table.head(96).assign(date=firsts)[["date", "poisson", "temp"]].to_csv("table.csv", index=False)
    assert "--dayfirst or --no-dayfirst" in run("init", "table.csv", status=1).err
    assert not Path("analysis.toml").exists()
    run("init", "table.csv", "--dayfirst")
    assert spec_of(read(Path("analysis.toml")).model).data.panel.step.unit == "month"


@pytest.fixture
def decoys():
    """Numbers that are neither an outcome nor an exposure, and then one of each."""
    table = support.frame()
    place = pd.factorize(table["area"])[0]
    day = pd.factorize(table["date"], sort=True)[0]
    rng = np.random.default_rng(1)
    columns = {
        "case_id": rng.permutation(10**6)[: len(table)],
        "row": np.arange(len(table)),
        "hospital": 100 + place,
        "DeathYear": 2020 + day // 20,
        "period": 7 + day // 3,
        "residents65": 5000.0 * (1 + place) + day,
        "total_pop": 5000 + rng.random(len(table)),
        "temp_station_code": rng.integers(1, 9, len(table)),
        "lat": 51.5 + place / 7,
        "altitude": 10.5 * place,
    }
    return table[["area", "date"]].assign(**columns, y=table["poisson"], v=table["temp"])


def test_no_id_code_year_or_population_is_taken(write, run, decoys):
    decoys.to_csv("table.csv", index=False)
    run("init", "table.csv", "--area", "area")
    model = written()["model"]
    assert (model["formula"][:3], model["crossbasis"][0]["exposure"]) == ("y ~", "v")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.drop(columns="y"), "which column holds the counts"),
        (lambda table: table.drop(columns="v"), "which column holds the exposure"),
        (lambda table: table.assign(z=table["y"][::-1].to_numpy()), "'y', 'z' holds the counts"),
        (lambda table: table.assign(w=table["v"] ** 2), "'v', 'w' holds the exposure"),
        (lambda table: table.assign(expected=-1.0), "would be refused.*'expected' is negative"),
    ],
)
def test_nothing_is_written_that_is_a_toss_up_or_would_be_refused(
    write, run, decoys, change, message
):
    change(decoys).to_csv("table.csv", index=False)
    assert re.search(message, run("init", "table.csv", "--area", "area", status=1).err)
    assert not Path("analysis.toml").exists()


def test_groups_and_wide_tables(write, run):
    table = support.frame()
    table[["area", "date", "temp"]].to_csv("weather.csv", index=False)
    ages = pd.concat(
        [table[["area", "date", "poisson"]].assign(age=age) for age in ("old", "young")]
    )
    ages.to_csv("table.csv", index=False)
    assert "--group" in run("init", "table.csv", "--join", "weather.csv", status=1).err
    run("init", "table.csv", "--join", "weather.csv", "--group", "age", "--output", "ages.toml")
    assert len(spec_of(read(Path("ages.toml")).model).data.panel) == len(ages)

    table.pivot(index="date", columns="area", values="poisson").to_csv("table.csv")
    keys = "--time", "date", "--area", "area"
    run("init", "table.csv", "--wide", "deaths", *keys, "--join", "weather.csv")
    frame = spec_of(read(Path("analysis.toml")).model).data.panel.frame
    np.testing.assert_array_equal(frame["deaths"], table["poisson"])


def test_london_gets_a_title_and_labels(raw_london, run):
    files = "--join", "lndtmaxgrid.nc", "--map", "lndmsoashp.zip"
    run("init", "lndmsoadeath.csv", "--outcome", "0-74", "75+", *files)
    assert written()["report"] == {
        "title": "Maximum temperature and deaths",
        "labels": {"lndtmaxgrid": "Maximum temperature", "total": "deaths"},
    }


def test_chicago(public_data, write, run):
    run("init", public_data / "chicago" / "chicagoNMMAPS.rda")
    model = written()["model"]
    assert model["formula"] == "death ~ C(dow) + ns(t, df=98)"
    assert (model["crossbasis"][0]["exposure"], model["crossbasis"][0]["lag"]) == ("temp", 21)


def test_the_manuals_file_gives_london_from_the_raw_files(raw_london, london):
    manual = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")
    Path("london.toml").write_text(re.search("```toml\n(.*?)```", manual, re.S)[1], "utf-8")
    frame = spec_of(read(Path("london.toml")).model).data.panel.frame
    np.testing.assert_array_equal(frame["MSOA Code"], london.frame["msoa"])
    np.testing.assert_array_equal(frame["deaths"], london.frame["deaths"])
    np.testing.assert_allclose(frame["tmean"], london.frame["tmean"], atol=1e-3)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("init lndmsoadeath.csv", "which of '0-74', '75+' holds the counts"),
        ("init lndmsoadeath.csv --outcome 75+", "or its file with --join"),
        ("init lndmsoadeath.csv --outcome 75+ --join lndtmaxgrid.nc", "with --map"),
        (
            "init lndmsoadeath.csv --outcome 75+ --join lndlsoaimd.csv",
            "holds the ids of 'MSOA Code'",
        ),
        ("fit lndmsoadeath.csv", "`envepi init lndmsoadeath.csv` writes one"),
        ("check", "no analysis file analysis.toml"),
    ],
)
def test_a_newcomers_slips_are_told_what_to_do(raw_london, run, words, message):
    assert message in run(*words.split(), status=1).err


def test_a_join_that_needs_mending_stops_it(write, run):
    table = support.frame(rate=1)
    table.query("poisson > 0")[["area", "date", "poisson"]].to_csv("table.csv", index=False)
    table.loc[[0, *table.index], ["area", "date", "temp"]].to_csv("weather.csv", index=False)
    assert "more than one row" in run("init", "table.csv", "--join", "weather.csv", status=1).err
    assert not Path("analysis.toml").exists()


def test_a_date_in_three_columns_is_pointed_out(write, run):
    pd.DataFrame({"Day": [1, 2], "Month": 6, "Year": 2020}).to_csv("table.csv", index=False)
    assert (
        "time=['Year', 'Month', 'Day']" in run("check", write({'area = "area"': ""}), status=1).err
    )


def test_one_row_for_each_death(write, run):
    table = support.frame(rate=1)
    deaths = table.loc[table.index.repeat(table["poisson"]), ["area", "date"]]
    deaths.to_csv("table.csv", index=False)
    table[["area", "date", "temp"]].to_csv("weather.csv", index=False)
    run("init", "table.csv", "--events", "--area", "area", "--join", "weather.csv")
    frame = spec_of(read(Path("analysis.toml")).model).data.panel.frame
    np.testing.assert_array_equal(frame["deaths"], table["poisson"])


def test_a_sheet_can_be_chosen_and_a_density_is_no_population(write, run):
    with pd.ExcelWriter("book.xlsx") as book:
        pd.DataFrame({"note": ["simulated"], "by": ["support"]}).to_excel(book, sheet_name="Notes")
        table = support.frame()[["area", "date", "poisson", "temp"]].assign(pop_density=3.5)
        table.to_excel(book, sheet_name="Data", index=False)
    run("init", "book.xlsx", "--sheet", "Data", "--outcome", "poisson", "--builder", "dlnm")
    assert written()["data"]["sheet"] == "Data"
    assert "expected" not in written()["model"]
    run("check", "analysis.toml")


def test_a_zip_of_grids_brings_its_label_and_takes_weights(write, run):
    table = support.frame(areas=["a", "b"])
    table[["area", "date", "poisson"]].to_csv("table.csv", index=False)
    shapes = [box(0, 0, 2, 2), box(2, 0, 4, 2)]
    gpd.GeoDataFrame({"area": ["a", "b"]}, geometry=shapes, crs=27700).to_file("map.gpkg")

    series = table.pivot(index="date", columns="area", values="temp")
    cells = np.repeat(series.to_numpy(), 2, axis=1) + np.array([1, -1, 1, -1])
    axes = {"y": [0.5, 1.5], "x": [0.5, 1.5, 2.5, 3.5]}
    attrs = {"long_name": "Air temperature", "units": "degC"}
    coords = {"time": pd.DatetimeIndex(series.index).to_numpy(), **axes}
    grid = xr.DataArray(np.stack([cells] * 2, axis=1), coords, name="tas", attrs=attrs)
    with zipfile.ZipFile("download.zip", "w") as archive:
        for name, part in (("early", grid[:10]), ("late", grid[10:])):
            part.to_netcdf(name)
            archive.write(name)
    xr.DataArray([[5.0, 0, 5, 0]] * 2, axes, name="people").to_netcdf("people.nc")

    run("init", "table.csv", "--map", "map.gpkg", "--join", "download.zip", "--crs", "27700")
    assert written()["report"]["labels"]["tas"] == "Air temperature (°C)"
    text = Path("analysis.toml").read_text("utf-8")
    weighted = text.replace('"download.zip"', '["late", "early"]\npopulation = "people.nc"')
    for content, shift in ((text, 0), (weighted, 1)):
        Path("analysis.toml").write_text(content, "utf-8")
        panel = spec_of(read(Path("analysis.toml")).model).data.panel
        np.testing.assert_allclose(panel.frame["tas"], table["temp"] + shift)
        assert panel.labels == {"tas": "Air temperature (°C)"}
