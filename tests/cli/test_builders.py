"""The builders without a cross-basis, from files to a report. All the data are simulated."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import envepi
from envepi import simulation

RESULTS = Path("analysis-results")


def table(name):
    return pd.read_csv(RESULTS / "tables" / f"{name}.csv")


def edit(changes):
    text = (path := Path("analysis.toml")).read_text()
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    path.write_text(text)


@pytest.mark.parametrize(
    ("builder", "fitting"), [("hierarchical_glm", 'method = "laplace"'), ("sdglmc", "chains = 2")]
)
def test_a_slope(write, run, builder, fitting):
    panel = simulation.districts(seed=1, areas=9, days=60).panel
    panel.frame.drop(columns="pm25_trend").to_csv("table.csv", index=False)
    panel.geography.shapes.reset_index().to_file("map.gpkg")
    run("init", "table.csv", "--map", "map.gpkg", "--builder", builder)
    edit({"[fit]": f"[fit]\n{fitting}", "[report]": "[report]\nper = 5"})
    said = run("fit")
    assert "Percent change in risk for 5 more pm25" in said.out
    assert "leaves out" not in said.err

    fit = envepi.load(RESULTS / "fit.nc")
    expected = envepi.effects.percent_change(fit, per=5, by="area").median(("chain", "draw"))
    np.testing.assert_allclose(table("percent_change_by_area")["median"], expected)
    names = {path.stem for path in (RESULTS / "tables").iterdir()}
    assert ("percent_change_by_time" in names) == (builder == "sdglmc")
    assert ("time_effect_intercept_time" in names) == (builder == "sdglmc")
    # A part of the slope is not a relative risk.
    assert not any("slope" in name for name in names)
