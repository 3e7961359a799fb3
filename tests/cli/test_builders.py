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
    ("builder", "fitting"),
    [("hierarchical_glm", 'method = "laplace"'), ("sdglmc", "chains = 2\ndraws = 1500")],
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


def with_monitors(run, study, builder):
    """Start an analysis. Its chains are far too short: the models' own tests judge their draws."""
    panel, monitors = study.panel, study.monitors
    panel.frame.to_csv("table.csv", index=False)
    panel.geography.shapes.reset_index().to_file("map.gpkg")
    monitors.frame.to_csv("monitors.csv", index=False)
    words = ["--map", "map.gpkg", "--monitors", "monitors.csv", "--builder", builder]
    assert "Give --crs" in run("init", "table.csv", *words, status=1).err
    crs = monitors.crs if isinstance(monitors.crs, str) else monitors.crs.to_string()
    run("init", "table.csv", *words, "--crs", crs)
    edit({"[fit]": "[fit]\nchains = 2\ncores = 1\ntune = 10\ndraws = 20"})


def unconverged(run):
    assert "leaves out" not in run("fit", status=3).err
    assert all(b"NOT CONVERGED" in path.read_bytes() for path in (RESULTS / "tables").glob("*.csv"))
    return envepi.load(RESULTS / "fit.nc")


@pytest.mark.filterwarnings("ignore::envepi.EnvepiWarning")
def test_latent_factors(write, run):
    sizes = {"outcomes": 1, "outcome_factors": 1, "pollutant_factors": 1}
    with_monitors(run, simulation.region(areas=5, sites=6, days=80, seed=1, **sizes), "gst_sem")
    edit({f"# {side}_lags = 4": f"{side}_lags = 1" for side in ("outcome", "pollutant", "effect")})
    edit({"[fit]": "[fit]\nthin = 1"})
    fit = unconverged(run)
    summed = {"shock": "pollutant", "percent": True, "cumulative": True, "pooled": True}
    expected = envepi.effects.impulse_response(fit, **summed).sel(lag=14).median(("chain", "draw"))
    np.testing.assert_allclose(table("response")["median"], expected.values.ravel())
    assert set(table("response")["per"]) == {"1 unit"}
    assert len(table("response_by_area")) == 5 * 2
    assert len(table("monitors")) == 2
    assert "Gamerman" in (RESULTS / "report.html").read_text()

    with pytest.warns(envepi.EnvepiWarning, match="need the model"):
        envepi.report.make(envepi.load(RESULTS / "fit.nc", rebuild=False))


@pytest.mark.filterwarnings("ignore::envepi.ConvergenceWarning")
def test_latent_fields(write, run):
    with_monitors(run, simulation.network(areas=5, sites=6, days=60, seed=1), "convolution")
    lags = {"# lag = 6": "lag = 3", '# lag_basis = "none"': 'lag_basis = "poly(degree=1)"'}
    edit(lags | {"[report]": "[report]\nper = { pm10 = 5 }"})
    fit = unconverged(run)
    expected = envepi.effects.lag_risk(fit, per=5, cumulative=True).sel(lag=3).median().item()
    (line,) = table("relative_risk_admissions").itertuples()
    assert (line.median, line.per) == pytest.approx((expected, 5))
    assert len(table("kernel")) == 4

    text = Path("analysis.toml").read_text()
    alone = '[model]\nbuilder = "convolution_exposure"\npollutants = "pm10"\n'
    alone += 'areas = { file = "map.gpkg", area = "area" }\n'
    Path("alone.toml").write_text(text[text.index("[monitors]") : text.index("[model]")] + alone)
    assert "convolution_exposure" in run("check", "alone.toml").out
