"""Two stages, groups, weekly counts and projections, from an analysis file."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import two_stages
from two_stages import LINE

import envepi
from envepi import effects, models

RESULTS = Path("analysis-results")
DATA = """\
[data]
file = "ages.csv"
time = "date"
area = "area"
group = "age"
"""
CROSSBASIS = """\
crossbasis = [{ exposure = "temp", lag = 2 }]
"""
REST = """\
[fit]
seed = 1

[report]
reference = 20
at = [25]
checks = false
"""
FIRST_STAGE = f"""\
[first_stage]
formula = "deaths ~ 1"
family = "quasi_poisson"
folder = "first"
{CROSSBASIS}
[model]
builder = "meta"
terms = "age"
"""
BY_AGE = f"""\
[model]
builder = "dlnm"
formula = "deaths ~ C(age)"
spatial = "none"
{CROSSBASIS.replace("lag = 2", 'lag = 2, by = "age"')}
"""


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = two_stages.ages(days=210, areas="abc").astype({"age": str})
    rows.to_csv("ages.csv", index=False)
    return rows


def written(*parts):
    Path("analysis.toml").write_text("\n".join(parts), encoding="utf-8")
    return "analysis.toml"


def result(name):
    return pd.read_csv(RESULTS / "tables" / f"{name}.csv")


def test_both_stages_run_and_their_estimates_are_pooled_again_without_the_data(table, run):
    path = written(DATA, FIRST_STAGE, REST)
    assert "Only the first stage was fitted" in run("check", path).out
    assert len(list(Path("first").glob("*.json"))) == 9
    run("fit", path)
    first = envepi.first_stage(
        two_stages.by_age(table), "deaths ~ 1", LINE, family="quasi_poisson", progressbar=False
    )
    shared = envepi.Estimates.read_csv(RESULTS / "estimates.csv")
    np.testing.assert_allclose(shared.coef, first.coef, atol=1e-9)
    risks = result("relative_risk_by_area_temp")

    Path("ages.csv").unlink()
    (RESULTS / "estimates.csv").rename("shared.csv")
    alone = '[estimates]\nfile = ["shared.csv"]\n[model]\nbuilder = "meta"\nterms = "age"'
    run("fit", written(alone, REST))
    again = result("relative_risk_by_area_temp")
    np.testing.assert_allclose(again["median"], risks["median"], rtol=0.01)


def test_init_writes_both_stages(table, run):
    table.query("age == 'old'").drop(columns="age").to_csv("old.csv", index=False)
    run("init", "old.csv", "--builder", "meta")
    assert "Only the first stage was fitted" in run("check").out


def test_estimates_from_r_get_their_basis_and_predictors_from_the_file(table, run):
    estimates = two_stages.estimates(slope=0.3)
    bare = envepi.Estimates(estimates.coef, estimates.vcov, areas=estimates.areas)
    bare.to_csv("r.csv", layout="mixmeta")
    estimates.covariates[::-1].to_csv("towns.csv")
    two_stages.EXPOSURES.to_csv("percentiles.csv", header=["temp"], index_label="percentile")
    text = """\
        [estimates]
        file = "r.csv"
        covariates = "towns.csv"
        exposure = "temp"
        exposures = "percentiles.csv"
        basis = "ns(percentiles=[60])"

        [model]
        builder = "meta"
        terms = "wind"
    """
    run("fit", written(text, REST))
    fit = envepi.fit(models.meta(estimates, "wind"), seed=1, progressbar=False)
    expected = envepi.summarize(effects.relative_risk(fit, at=25, reference=20, pooled=True))
    np.testing.assert_allclose(result("relative_risk_temp")["median"], expected["median"], 1e-4)


def test_groups_are_completed_joined_and_projected(table, run):
    table.loc[[5, 300], "deaths"] = 0
    table.query("deaths > 0")[["area", "date", "age", "deaths"]].to_csv("ages.csv", index=False)
    weather = table.drop_duplicates(["area", "date"])[["area", "date", "temp"]]
    weather.to_csv("weather.csv", index=False)
    table.drop_duplicates("age")[["age", "people"]].to_csv("people.csv", index=False)
    future = {name: table.assign(temp=table["temp"] + x) for name, x in (("mild", 1), ("hot", 2))}
    for name, rows in future.items():
        rows.to_csv(f"{name}.csv", index=False)
    joins = """\
        complete = "deaths"
        join = [
            { file = "weather.csv", time = "date", area = "area" },
            { file = "people.csv", group = "age" },
        ]
    """
    projection = """\
        population = "people"

        [projection]
        by = "age"
        extrapolate = "log_linear"
        on.mild = { file = "mild.csv", time = "date", area = "area", group = "age" }
        on.hot = { file = "hot.csv", time = "date", area = "area", group = "age" }
    """
    run("fit", written(DATA, joins, BY_AGE, REST, projection))

    basis = replace(LINE, by="age")
    model = models.dlnm(two_stages.by_age(table), "deaths ~ C(age)", basis, spatial=None)
    fit = envepi.fit(model, seed=1, progressbar=False)
    expected = envepi.summarize(effects.relative_risk(fit, at=25, reference=20))
    np.testing.assert_allclose(result("relative_risk_temp")["median"], expected["median"], 1e-4)
    on = {name: two_stages.by_age(rows) for name, rows in future.items()}
    heat = effects.attributable(
        fit, on=on, reference=20, between="heat", by="age", kind="number", extrapolate="log_linear"
    )
    found = result("attributable_projected_temp").query("exposures == 'above the reference'")
    np.testing.assert_allclose(found["median"], envepi.summarize(heat)["median"], rtol=1e-3)


def test_weekly_counts_take_their_days_from_another_table(table, run):
    days = table.query("age == 'old'")
    days[["area", "date", "temp"]].to_csv("days.csv", index=False)
    week = pd.Grouper(key="date", freq="7D")
    days.groupby(["area", week])["deaths"].sum().to_csv("weeks.csv")
    text = f"""\
        data = {{ file = "weeks.csv", time = "date", area = "area" }}
        fine = {{ file = "days.csv", time = "date", area = "area" }}

        [model]
        builder = "dlnm"
        formula = "deaths ~ 1"
        {CROSSBASIS}
    """
    run("fit", written(text, REST))
    risk = result("relative_risk_temp")["median"].item()
    assert np.log(risk) == pytest.approx(5 * two_stages.AGES["old"], abs=0.04)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ((DATA, '[model]\nbuilder = "meta"'), "[data] and [first_stage], or else [estimates]"),
        ((DATA, BY_AGE, '[estimates]\nfile = "x.csv"'), "no use for the table [estimates]"),
        ((DATA, FIRST_STAGE.replace("family", "famly")), "[first_stage]"),
        ((DATA, BY_AGE, REST, "[projection]\nkind = 'number'"), "needs other exposures"),
        ((DATA, BY_AGE, "[projection]\nexposure = 2"), "needs a reference"),
        ((DATA, BY_AGE, REST, "[projection]\nexposure = 2\nkind = 'count'"), "kind must be"),
        ((DATA, BY_AGE, REST, "[projection]\nexposure = 2\nby = 'decade'"), "decade"),
        ((DATA, BY_AGE, REST, "[projection]\nexposure = 2\nby = 'year'\nbaseline = 1"), "2015"),
        ((DATA, BY_AGE, REST, "[projection]\nexposure = 2\nkind = 'rate'"), "population"),
    ],
)
def test_mistakes_are_named_before_a_fit(table, run, parts, message):
    assert message in run("check", written(*parts), status=1).err
