import re

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from bs4 import BeautifulSoup

import envepi
import support
from envepi import bases, components, effects, models, report

pytestmark = pytest.mark.filterwarnings("error:The report leaves out")
ESTIMATES = ["median", "lower", "upper"]


def quick(model, **options):
    fit = envepi.fit(model, "laplace", seed=1, draws=300, progressbar=False, **options)
    assert fit.diagnostics.converged
    return fit


def quantiles(draws):
    return np.quantile(draws, [0.5, 0.025, 0.975])


def test_the_numbers_are_the_posteriors(fit, page):
    risks = page.tables["relative_risk_tmean"].set_index("exposure")
    expected = quantiles(np.exp(support.overall(fit, 26, 18, "tmean")))
    np.testing.assert_allclose(risks.loc[26, ESTIMATES].astype(float), expected)
    assert list(risks["reference"]) == [18, 18]
    shown = BeautifulSoup(page.html, "html.parser").find(attrs={"data-name": "relative_risk_tmean"})
    cells = [float(cell.text) for cell in shown.find_all("tr")[2].find_all("td")]
    np.testing.assert_allclose(cells[:5], [26, 18, *expected], atol=0.005)

    burden = page.tables["attributable_tmean"].set_index(["exposures", "kind"])[ESTIMATES]
    heat = effects.attributable(fit, reference=18, between="heat")
    np.testing.assert_allclose(burden.loc["above the reference", "percent"], 100 * quantiles(heat))
    deaths = page.tables["data"].set_index("column").loc["deaths", "total"]
    assert deaths == fit.observations.panel.frame["deaths"].sum()


def test_parameters_at_their_mode_get_no_interval(fit, page):
    assert page.tables["parameters"].set_index("parameter").loc["spatial.rho"].notna().all()
    table = report.make(quick(fit.model)).tables["parameters"].set_index("parameter")
    assert table.loc["spatial.rho"].isna().tolist() == [False, True, True]
    assert table.loc["intercept"].notna().all()


def test_the_model_and_its_sources_are_named(fit, page):
    words = ["leroux", "lags 0 to 3", "population", "Rutten", "Leone", fit.versions["pymc"]]
    assert [word for word in words if word not in page.html] == []
    uncited = [name for name in models.__all__ if not hasattr(getattr(models, name), "citation")]
    assert uncited == ["dlnm", "glmm", "rebuild"]


def test_an_unconverged_fit_is_marked_everywhere(page, stalled_page):
    assert "NOT CONVERGED" not in page.html
    assert all("warning" not in table for table in page.tables.values())
    assert stalled_page.tables.keys() == page.tables.keys()
    for table in stalled_page.tables.values():
        assert table["warning"].str.startswith("NOT CONVERGED").all()
    figures = BeautifulSoup(stalled_page.html, "html.parser").find_all("figure")
    assert len(figures) == len(page.tables) + 8
    assert all(x.find(["figcaption", "summary"]).text.startswith("NOT CONVERGED") for x in figures)


def test_a_loaded_fit_gives_the_same_tables(fit, page, tmp_path):
    loaded = envepi.load(fit.save(tmp_path / "fit.nc"), rebuild=False)
    again = report.make(loaded, reference=18, at=[22, 26])
    assert set(page.tables) - set(again.tables) == {"checks_deaths"}
    assert again.tables["attributable_tmean"].equals(page.tables["attributable_tmean"])
    assert "Rutten" in again.html


def test_misfit_and_extrapolation_come_before_the_results():
    model = models.dlnm(support.panel(), "negative_binomial ~ 1", support.PLAIN, spatial=None)
    with pytest.warns(envepi.ExtrapolationWarning):
        page = report.make(quick(model), at=[60])
    assert any("spread of the outcome" in line for line in page.cautions)
    assert any("60" in line for line in page.cautions)
    assert page.html.index("spread of the outcome") < page.html.index("<h2>Data")
    assert not any(name.startswith("attributable") for name in page.tables)


def test_omitted_zeros_are_a_caution():
    table = support.frame(rate=1).query("poisson > 0")
    wind = bases.CrossBasis("wind", lag=0)
    with pytest.warns(envepi.DataWarning, match="no zeros"):
        fit = quick(models.dlnm(support.panel(table), "poisson ~ 1", wind))
    with pytest.warns(envepi.DataWarning, match="no zeros"):
        assert "no zeros" in report.make(fit, checks=False).cautions[0]


def test_areas_and_modifiers_of_a_varying_surface():
    table = support.frame(seed=1).assign(kind=lambda t: t["area"].map(lambda a: "xyz"[ord(a) % 3]))
    model = models.sb_dlnm(
        support.panel(table), "poisson ~ 1", support.PLAIN, modifiers=["kind", "people"]
    )
    fit = quick(model)
    tables = report.make(fit, reference_percentile=30, checks=False).tables
    areas = tables["relative_risk_by_area_temp"].set_index("area")
    own = effects.relative_risk(fit, percentiles=99, reference_percentile=30, areas=["c"])
    np.testing.assert_allclose(areas.loc["c", ESTIMATES].astype(float), quantiles(own))
    assert areas.loc["c", "reference"] == own.attrs["reference"]
    assert set(tables["modifier_temp_kind"]["contrast"]) == {"y vs x", "z vs x"}
    assert len(tables["modifier_temp_people"]) == 8


def test_two_surfaces_in_a_composed_model_of_odds(tmp_path):
    both = [bases.CrossBasis("temp", lag=0, name="a b"), bases.CrossBasis("wind", 0, name="A.b")]
    data = components.observations(
        support.panel(),
        **support.arguments("binomial") | {"formula": "binomial ~ 1"},
        crossbasis=both,
    )
    with pm.Model() as model:
        surfaces = [components.crossbasis(data, basis) for basis in both]
        components.likelihood(data, components.covariates(data) + surfaces[0] + surfaces[1])
    fit = quick(model)
    with pytest.raises(ValueError, match="for each by its name"):
        report.make(fit, reference=20)
    loaded = envepi.load(fit.save(tmp_path / "fit.nc"))
    page = report.make(loaded, reference={"a b": 20, "A.b": 3})
    assert "composed by hand" in page.html
    assert set(page.tables["odds_ratio_a_b"]["reference"]) == {20}
    assert set(page.tables["odds_ratio_A_b_2"]["reference"]) == {3}


def test_a_model_in_plain_pymc():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("level", 0, 5), 1, observed=[1.0, 2.0])
    draws = np.random.default_rng(1).normal(1.47, 0.7, (2, 500))
    groups = {"posterior": xr.Dataset({"level": (("chain", "draw"), draws)})}
    fit = envepi.Fit(
        model, xr.DataTree.from_dict(groups), envepi.Diagnostics("nuts", (), (), {}), 1
    )
    page = report.make(fit)
    assert "level ~ Normal(0, 5)" in page.html
    np.testing.assert_allclose(
        page.tables["parameters"].loc[0, ESTIMATES].astype(float), quantiles(draws)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": "14"}, 'a number or "minimum"'),
        ({"reference": 14, "reference_percentile": 50}, "not both"),
        ({"reference": {"tmax": 14}}, "'tmax', but"),
        ({"percentiles": [0.5, 0.99]}, "0 to 100"),
        ({"at": [20, 20]}, "twice"),
        ({"labels": {"tmax": "°C"}}, "'tmax', but"),
        ({"checks": "no"}, "true or false"),
    ],
)
def test_bad_options(fit, options, message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        report.make(fit, **options)


def test_the_tables_of_two_reports_never_mix(fit, page, tmp_path):
    page.save_tables(tmp_path / "tables")
    written = report.make(fit, checks=False).save_tables(tmp_path / "tables")
    assert set(written) == set((tmp_path / "tables").glob("*.csv"))
    assert len(written) < len(page.tables)
