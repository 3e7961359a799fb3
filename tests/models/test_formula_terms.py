"""Structured terms in the formulas of the builders. All the data are simulated."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import envepi
import support
from envepi import components, effects, models, simulation
from envepi.core.spec import spec_of

QUIET = {"seed": 1, "progressbar": False, "draws": 200}
SERIES = {"design": "time_series", "area_terms": "t"}
BUILDERS = {
    "glmm": (models.glmm, {}),
    "dlnm": (models.dlnm, {"crossbasis": support.PLAIN}),
    "lps_dlnm": (models.lps_dlnm, {"crossbasis": support.SMOOTH}),
    "sb_dlnm": (models.sb_dlnm, {"crossbasis": support.PLAIN} | SERIES),
    "sb_dlnm, case-crossover": (models.sb_dlnm, {"crossbasis": support.PLAIN}),
    "hierarchical_glm": (
        models.hierarchical_glm,
        {"exposure": "temp", "time_df": 0, "family": "poisson"},
    ),
}


@cache
def panel():
    table = support.frame(days=28)
    table["region"] = np.where(table["area"] < "e", "north", "south")
    table["week"] = (table["date"] - table["date"].min()).dt.days // 7
    return support.panel(table)


def build(builder, right, **changes):
    function, arguments = BUILDERS[builder]
    arguments = {"panel": panel(), "expected": "people"} | arguments | changes
    return function(formula=f"poisson ~ {right}", **arguments)


def priors_of(model):
    return set(envepi.priors.describe(model).index)


@pytest.mark.parametrize(
    ("text", "component", "arguments"),
    [
        ("(1 | region)", components.iid_term, {"group": "region"}),
        ("rw1(dow, cyclic=TRUE)", components.rw1_term, {"x": "dow", "cyclic": True}),
        ("rw2(t, by=region)", components.rw2_term, {"x": "t", "by": "region"}),
        ("ar1(week, name='drift')", components.ar1_term, {"x": "week", "name": "drift"}),
        ("s(wind, df=5)", components.smooth_term, {"x": "wind", "df": 5}),
        ("spatial(bym2, by=week)", components.spatial_term, {"kind": "bym2", "by": "week"}),
        ("spatial(ar1=True)", components.spatial_term, {"ar1": True}),
        ("interaction(2)", components.interaction_term, {"kind": "T2"}),
    ],
)
def test_a_term_is_its_component(text, component, arguments):
    data = components.observations(panel(), "poisson ~ temp", expected="people")
    with pm.Model() as by_hand:
        components.likelihood(data, components.covariates(data) + component(data, **arguments))
    model = build("glmm", f"temp + {text}")

    pd.testing.assert_frame_equal(*map(envepi.priors.describe, (model, by_hand)))
    assert model.named_vars_to_dims == by_hand.named_vars_to_dims
    assert spec_of(model).descriptions == spec_of(by_hand).descriptions


def test_random_levels_are_those_of_the_closed_form():
    table = panel().frame
    priors = {"iid.area.sigma": 0.8, "residual.sigma": 3.0, "intercept": 50.0}
    model = models.glmm(panel(), "gaussian ~ (1 | area)", family="gaussian", priors=priors)
    draws = envepi.fit(model, seed=1, progressbar=False).idata["posterior"]["iid.area.effect"]

    precision = 28 / 3.0**2 + 1 / 0.8**2
    mean = (table["gaussian"] - 50).groupby(table["area"]).sum() / 3.0**2 / precision
    np.testing.assert_allclose(draws.mean(("chain", "draw")), mean, atol=0.12 * precision**-0.5)
    np.testing.assert_allclose(draws.std(("chain", "draw")), precision**-0.5, rtol=0.08)


@pytest.mark.parametrize("builder", BUILDERS)
def test_every_builder_fits_a_walk_and_keeps_it_in_a_file(builder, tmp_path):
    wave = 0.6 * np.sin(np.arange(28) / 3)
    mean = 0.3 * panel().frame["people"] * np.exp(wave[panel().step_index])
    waved = panel().assign(poisson=np.random.default_rng(1).poisson(mean))
    model = build(
        builder, "rw1(t)", panel=waved, **{"area_terms": "1"} if builder == "sb_dlnm" else {}
    )
    fit = envepi.fit(model, "laplace", **QUIET)
    assert fit.diagnostics.converged

    walk = fit.idata["posterior"]["rw1.t.effect"].mean(("chain", "draw"))
    assert np.corrcoef(walk, wave[-len(walk) :])[0, 1] > 0.85
    loaded = envepi.load(fit.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(*(envepi.priors.describe(f.model) for f in (loaded, fit)))
    assert np.allclose(envepi.compare({"fit": fit, "loaded": loaded}, "dic")["elpd_diff"], 0)


@pytest.mark.parametrize("builder", ["dlnm", "lps_dlnm"])
def test_an_area_effect_in_the_formula_takes_the_place_of_the_default(builder):
    def own(right, **changes):
        return {n for n in priors_of(build(builder, right, **changes)) if re.match("spa|iid", n)}

    assert own("spatial(bym2, by=week)") == {"spatial.sigma", "spatial.phi"}
    assert own("(1 | area)") == {"iid.area.sigma"}
    assert own("(1 | region)") >= {"iid.region.sigma", "spatial.sigma"}
    assert own("(1 | area)", spatial="icar") == {"iid.area.sigma", "spatial.sigma"}
    with pytest.raises(ValueError, match="a second effect of that name"):
        build(builder, "spatial(bym2)", spatial="leroux")
    with pytest.raises(ValueError, match="are the same effect"):
        build(builder, "iid(area)", spatial="iid")


@pytest.mark.parametrize("builder", ["sb_dlnm", "hierarchical_glm"])
def test_the_areas_have_one_level_each(builder):
    assert "area_terms.intercept" not in priors_of(build(builder, "spatial(bym2)"))
    assert "area_terms.intercept" in priors_of(build(builder, "spatial(bym2, by=week)"))


def test_a_map_and_a_varying_surface_have_their_own_priors(tmp_path):
    model = build("sb_dlnm", "spatial(leroux)", priors={"spatial.rho": 0.3})
    table = envepi.priors.describe(model)
    assert list(table.loc[["spatial.rho", "spatial.temp.rho"], "source"]) == ["user", "default"]

    fit = envepi.fit(model, "laplace", **QUIET)
    loaded = envepi.load(fit.save(tmp_path / "fit.nc"))
    xr.testing.assert_allclose(
        *(effects.relative_risk(f, at=22, reference=20) for f in (fit, loaded))
    )
    assert fit.idata["posterior"]["spatial.effect"].dims == ("chain", "draw", "area")


def test_a_missing_level_drops_its_row_but_a_level_without_outcomes_does_not():
    table = panel().frame.copy()
    table.loc[3, "region"] = None
    table["poisson"] = table["poisson"].where(table["week"] < 3)
    model = build("glmm", "iid(region) + ar1(week)", panel=support.panel(table))

    data = spec_of(model).data
    assert data.dropped == {"have region missing": 1, "have no poisson": 63}
    assert len(data.rows) == len(table) - 1
    assert model.coords["week"] == (0, 1, 2, 3)


@pytest.mark.parametrize(
    ("builder", "right", "cause"),
    [
        ("glmm", "spatial(leroox)", "term spatial(leroox): There is no spatial prior"),
        ("glmm", "rw1(region)", "term rw1(region): A walk"),
        ("glmm", "iid(region, name='beta')", "choose another name"),
        ("sb_dlnm, case-crossover", "spatial(bym2)", "constant within each stratum"),
        ("sb_dlnm, case-crossover", "s(people, df=3)", "constant within each stratum"),
        ("dlnm", "iid(region, name='spatial')", "a second effect of that name"),
        ("glmm", "0", "nothing to estimate"),
        ("hierarchical_glm", "s(temp)", "leave it out of the formula"),
    ],
)
def test_a_term_that_cannot_be_built_is_named(builder, right, cause):
    with pytest.raises(ValueError, match=re.escape(cause)):
        build(builder, right)


def test_no_other_formula_ignores_a_structured_term():
    made = simulation.network(seed=1, areas=4, sites=5, days=20)
    both = {"panel": made.panel, "monitors": made.monitors}
    both |= {"outcomes": "admissions", "pollutants": "pm10"}
    refused = r"cannot take rw1\(t\)|rw1\(t\) cannot be used here"
    for function, arguments in [
        (models.sdglmc, {"panel": panel(), "formula": "poisson ~ rw1(t)", "exposure": "temp"}),
        (build, {"builder": "sb_dlnm", "right": "1", "area_terms": "rw1(t)"}),
        (models.gst_sem, both | {"outcome_terms": "rw1(t)"}),
        (models.gst_sem, both | {"pollutant_terms": "rw1(t)"}),
        (models.convolution, both | {"outcome_terms": "rw1(t)"}),
        (models.convolution, both | {"pollutant_terms": "rw1(t)"}),
    ]:
        with pytest.raises(ValueError, match=refused):
            function(**arguments)
