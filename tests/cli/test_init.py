import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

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

    dates = [f"0{day}/01/2020" for day in range(1, 10)]
    pd.DataFrame({"date": dates, "deaths": 5, "temp": 1.5}).to_csv("table.csv", index=False)
    assert "dayfirst" in run("init", "table.csv").err
    assert written()["data"] == {"file": "table.csv", "time": "date", "computed": {}}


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
        ("init lndmsoadeath.csv", "or its file with --join"),
        ("init lndmsoadeath.csv --join lndtmaxgrid.nc", "with --map"),
        ("init lndmsoadeath.csv --join lndlsoaimd.csv", "holds the ids of 'MSOA Code'"),
        ("fit lndmsoadeath.csv", "`envepi init lndmsoadeath.csv` writes one"),
        ("check", "no analysis file analysis.toml"),
    ],
)
def test_a_newcomers_slips_are_told_what_to_do(raw_london, run, words, message):
    assert message in run(*words.split(), status=1).err


def test_zeros_are_completed_even_if_a_join_needs_mending(write, run):
    table = support.frame(rate=1)
    table.query("poisson > 0")[["area", "date", "poisson"]].to_csv("table.csv", index=False)
    table.loc[[0, *table.index], ["area", "date", "temp"]].to_csv("weather.csv", index=False)
    assert "more than one row" in run("init", "table.csv", "--join", "weather.csv").err
    assert written()["data"]["complete"] == "poisson"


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
