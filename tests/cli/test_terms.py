"""Structured terms, glmm and a single map, from files. All the data are simulated."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import envepi
from envepi import simulation
from envepi.cli import _analysis
from envepi.core.spec import spec_of


@pytest.fixture
def single_map(tmp_path, monkeypatch):
    """Counts in 36 zones, their map, and a second table with the pollution that raises them."""
    monkeypatch.chdir(tmp_path)
    geography = simulation.districts(seed=1, areas=36, days=30).panel.geography
    geography.shapes.rename_axis("zone").reset_index().to_file("map.gpkg")

    rng = np.random.default_rng(1)
    table = pd.DataFrame({"zone": geography.labels, "expected": rng.uniform(200, 400, 36)})
    table["pm10"] = rng.uniform(5, 25, 36)
    risk = np.exp(0.03 * (table["pm10"] - 15) + rng.normal(0, 0.1, 36))
    table["cases"] = rng.poisson(table["expected"] * risk)
    table.drop(columns="pm10").to_csv("table.csv", index=False)
    table[["zone", "pm10"]][::-1].to_csv("air.csv", index=False)


def test_a_single_map_from_files_to_a_report(single_map, run):
    said = run("init", "table.csv", "--builder", "glmm", "--map", "map.gpkg", "--join", "air.csv")
    assert 'time = "none"' in said.out
    assert "cases ~ pm10 + spatial('bym2')" in said.out
    assert "a single map of 36 areas" in run("check").out

    run("fit")
    fit = envepi.load("analysis-results/fit.nc")
    slope = fit.idata["posterior"]["beta.pm10"]
    assert abs(slope.mean() - 0.03) < 4 * slope.std() < 0.03
    assert "spatial" in Path("analysis-results/report.html").read_text()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('time = "none"', "", 'write time = "none"'),
        ('time = "none"', 'time = "none"\nhistory = 3', "no meaning for a single map"),
        ("spatial('iid')", "spatial('iid', ar1=True)", "ar1=True needs times"),
        ("[data.computed]", '[data.computed]\nx = "expected / 0"', "it is infinite at A01"),
    ],
)
def test_what_a_single_map_cannot_have(single_map, run, old, new, cause):
    run("init", "table.csv", "--builder", "glmm", "--time", "none")
    path = Path("analysis.toml")
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    assert cause in run("check", status=1).err


def test_events_are_counted_on_a_single_map(single_map, run):
    pd.DataFrame({"zone": ["a", "b", "a", "c", "a"]}).to_csv("events.csv", index=False)
    run("init", "events.csv", "--builder", "glmm", "--events", "--area", "zone")
    panel = spec_of(_analysis.read(Path("analysis.toml")).model).data.panel
    assert panel.frame["deaths"].tolist() == [3, 1, 1]


def test_terms_and_their_priors_in_a_file(write):
    changes = {"~ wind": "~ wind + rw1(dow, cyclic=TRUE) + spatial(leroux, by=month)"}
    changes['spatial = "bym2"'] = "priors = { rw1.dow.sigma = 0.1 }"
    table = envepi.priors.describe(_analysis.read(write(changes)).model)
    assert table.loc["rw1.dow.sigma", "prior"] == "fixed at 0.1"
    assert "spatial.rho" in table.index
