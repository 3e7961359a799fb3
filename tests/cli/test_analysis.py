"""Reading an analysis file."""

import inspect
import typing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import envepi
import support
from envepi import bases, models
from envepi.cli._analysis import read
from envepi.core.spec import spec_of

MODEL, DATA = 'builder = "dlnm"', 'geography = "edges.csv"'


def arguments(path):
    return spec_of(read(path).model).recipe.arguments


def test_bases_priors_and_options(write):
    priors = """
        [model.priors]
        base = "paper"
        beta.wind = "Normal(mu=-0.5, sigma=2)"
        "temp.coef" = 0
        [fit]"""
    changes = {
        "lag = 2": "lag = [1, 8]",
        "ns(df=2)": "bs(degree=2, percentiles=c(10, 90))",
        "poly(degree=1)": "ns(knots=log_knots((1, 8), 1), intercept=FALSE)",
        '"bym2"': '"none"\nridge = { temp = false }\nsubset = ["month == 7", "area != \'a\'"]',
        "[fit]": priors,
    }
    model = read(write(changes)).model
    given = spec_of(model).recipe.arguments
    curve = bases.bs(degree=2, percentiles=[10, 90])
    lags = bases.ns(knots=bases.log_knots((1, 8), 1), intercept=False)
    assert given["crossbasis"] == [
        bases.CrossBasis("temp", (1, 8), exposure_basis=curve, lag_basis=lags)
    ]
    assert (given["spatial"], given["ridge"], given["subset"].sum()) == (None, {"temp": False}, 240)
    table = envepi.priors.describe(model)
    assert table.loc["beta.wind", "prior"] == "Normal(mu=-0.5, sigma=2)"
    assert table.loc["temp.coef", "prior"] == "fixed at 0"
    assert table.loc["intercept", "source"] == "paper"


def test_every_builders_types_are_known():
    """Values are checked against them, so that "false" cannot pass for true."""
    for build in (getattr(models, name) for name in models.__all__ if name != "rebuild"):
        assert set(typing.get_type_hints(build)) >= set(inspect.signature(build).parameters)


def test_separate_files_give_the_whole_table(write):
    whole = support.frame(rate=1, days=80).assign(rain=lambda t: t["date"].dt.day / 7)
    study = whole[whole["date"].between("2020-06-11", "2020-08-09")]
    study.query("poisson > 0")[["area", "date", "poisson"]].to_csv("table.csv", index=False)
    weather = whole.assign(ID=whole["area"].str.upper(), day=whole["date"].dt.strftime("%d/%m/%Y"))
    weather["kelvin"] = weather["temp"] + 273.15
    weather[["ID", "day", "kelvin", "wind"]].sample(frac=1, random_state=1).to_csv(
        "w.csv", sep=";", index=False
    )
    whole.query("area == 'a'")[["date", "rain"]].to_parquet("rain.parquet")
    whole.groupby("area")["people"].first()[::-1].to_csv("people.csv")
    joins = """
        complete = "poisson"
        periods = [[2020-06-11, "2020-08-09"]]
        join = [
            { file = "people.csv", area = "area" },
            { file = "w.csv", time = "day", area = "ID" },
            { file = "rain.parquet", time = "date" },
        ]
        computed = { temp = "kelvin - 273.15" }"""
    frame = arguments(write({DATA: DATA + joins}))["panel"].frame
    expected = whole[whole["date"].between("2020-06-09", "2020-08-09")]
    expected = expected.assign(poisson=study["poisson"]).reset_index(drop=True)
    names = ["area", "date", "poisson", "temp", "wind", "rain", "people"]
    pd.testing.assert_frame_equal(frame[names], expected[names], check_dtype=False)


def test_one_row_for_each_death(write):
    whole = support.frame()
    whole.drop(columns="poisson").to_csv("weather.csv", index=False)
    whole.loc[whole.index.repeat(whole["poisson"]), ["area", "date"]].to_csv(
        "table.csv", index=False
    )
    events = '\nevents = "poisson"\njoin = { file = "weather.csv", time = "date", area = "area" }'
    frame = arguments(write({DATA: DATA + events}))["panel"].frame
    np.testing.assert_array_equal(frame["poisson"], whole["poisson"])


def test_omitted_zeros_are_told_in_the_files_terms(write, run):
    support.frame(rate=1).query("poisson > 0").to_csv("table.csv", index=False)
    assert 'complete = "poisson" under [data]' in run("check", write()).err


CODE = "__import__('pathlib').Path('ran').touch()"


@pytest.mark.parametrize(
    "changes",
    [
        {"ns(df=2)": CODE},
        {"ns(df=2)": f"ns(df={CODE})"},
        {"ns(df=2)": "open('ran', 'w')"},
        {"ns(df=2)": "ns(**{'df': 2})"},
        {"ns(df=2)": "ns(df=2).fit([1, 2, 3])"},
        {"~ wind": f"~ {CODE}"},
        {"~ wind": "~ open('ran', 'w')"},
        {"~ wind": "~ np.save('ran', wind)"},
        {MODEL: 'builder = "rebuild"'},
        {MODEL: 'builder = "__builtins__"'},
        {MODEL: f"{MODEL}\nsubset = \"open('ran', 'w')\""},
        {MODEL: f'{MODEL}\npriors.intercept = "{CODE}"'},
        {MODEL: f"{MODEL}\npriors.intercept = \"open(file='ran', mode='w')\""},
        {DATA: f"{DATA}\ncomputed.x = \"wind.to_csv('ran')\""},
        {"seed = 1": 'zarr_store = "ran"'},
    ],
)
def test_nothing_in_a_file_runs(write, run, changes):
    (line,) = run("fit", write(changes), status=1).err.splitlines()
    assert line.startswith("envepi: error: ")
    assert "--debug" not in line
    assert not list(Path().glob("ran*"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"[fit]": "[fitt]"}, "no key 'fitt'. Did you mean 'fit'?"),
        ({"spatial =": "spatail ="}, "[model]: there is no key 'spatail'. Did you mean 'spatial'?"),
        ({'formula = "poisson ~ wind"': ""}, "a value is needed for formula"),
        ({MODEL: f'{MODEL}\nridge = "false"'}, "ridge must be true or false"),
        ({"lag = 2": 'lag = "2"'}, "lag must be a whole number, or a list of 2"),
        ({"lag = 2": "lag = 2\nreference = 3"}, "no key 'reference'"),
        ({"ns(df=2)": "ns(df=2"}, "Check its brackets"),
        ({"ns(df=2)": "ns(dg=2)"}, "dg"),
        ({"ns(df=2)": "log_knots(3, 1)"}, "is not a basis"),
        ({'"dlnm"': "dlnm"}, "builder = dlnm. Text needs quotes"),
        ({'"table.csv"': '"C:\\data\\table.csv"'}, "Write paths with /"),
        ({'"table.csv"': '"absent.csv"'}, "[data]: there is no file at"),
        ({'"edges.csv"': '"absent.zip"'}, "geography: there is no file at"),
        ({'time = "date"': 'time = "day"'}, "'day'"),
        ({DATA: f'{DATA}\ndayfirst = "no"'}, "dayfirst must be"),
        ({DATA: f'{DATA}\ncomputed.temp = "wind"'}, "has that column already"),
        ({DATA: f'{DATA}\ncomputed.x = "1 / (wind - wind)"'}, "infinite"),
        ({DATA: f'{DATA}\njoin.file = "table.csv"'}, "join 1: give time, area or both"),
        ({DATA: DATA + '\njoin = { file = "table.csv", area = "area" }'}, "several rows for 'a'"),
        ({DATA: f"{DATA}\nperiods = [[2020-06-01, 2020-06-09]]"}, "goes with complete"),
        ({DATA: f'{DATA}\ncomplete = "poisson"\nperiods = [[2020-06-01, 2020-06-09]]'}, "outside"),
        ({MODEL: f'{MODEL}\nsubset = "wind"'}, "not a comparison"),
        ({MODEL: f'{MODEL}\npriors.intercept = "Normal(0, 1)"'}, "name the parameters"),
        ({MODEL: f"{MODEL}\npriors.spatial.rho = 0.5"}, "no parameter 'spatial.rho'"),
        ({"[fit]": '[monitors]\nfile = "x"\n[fit]'}, "no use for the table [monitors]"),
        ({"seed = 1": 'method = "mcmc"'}, "[fit]: There is no method 'mcmc'"),
        ({"seed = 1": "chains = 2.5"}, "chains must be a whole number"),
        ({"reference = 20": 'reference = "20"'}, "[report]: reference must be a number"),
        ({"reference = 20": "per = 10"}, "per is for a model with a slope"),
    ],
)
def test_a_mistake_is_one_message_before_any_fit(write, run, changes, message):
    said = run("fit", write(changes), status=1)
    (line,) = said.err.splitlines()
    assert message in line
    assert said.out == ""
    assert not Path("analysis-results").exists()


@pytest.mark.parametrize(
    "condition", ["date >= 2020-07-01", "date >= '2020-07-01'", "2020-6-30 < date"]
)
def test_a_date_in_a_condition_is_a_date(write, condition):
    model = read(write({MODEL: f'{MODEL}\nsubset = "{condition}"'})).model
    data = spec_of(model).data
    assert data.times[0] == pd.Timestamp("2020-07-01")
    assert len(data.rows) == 9 * 30


@pytest.mark.parametrize("condition", ["date <= 20200710", "date > 2019", "date > 1/7/2020"])
def test_another_number_is_no_date(write, run, condition):
    said = run("check", write({MODEL: f'{MODEL}\nsubset = "{condition}"'}), status=1)
    assert "Write a date as" in said.err


def test_neighbours_without_a_header_are_refused(write, run):
    Path("edges.csv").write_text(Path("edges.csv").read_text().partition("\n")[2])
    assert "pair of areas" in run("check", write(), status=1).err
