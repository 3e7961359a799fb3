"""Risks per area, minimum risk and modifiers, against the coefficients read by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import envepi
from envepi import bases, effects
from envepi.effects import _reading

LAGS = bases.ns(df=2, intercept=True).fit(range(4))(range(4))


def seen(panel, area):
    """The exposures within three days of a count."""
    frame = panel.frame[panel.frame["area"] == area]
    return frame["tmax"][frame["date"].dt.strftime("%m%d") >= "0529"].to_numpy()


def by_hand(fit, area, x):
    """Chain × draw × exposure of an area's overall curve, on knots placed afresh."""
    frame = fit.observations.panel.frame
    basis = bases.ns(percentiles=[50, 90]).fit(frame["tmax"][frame["area"] == area])
    coefficients = fit.idata.posterior["tmax.area_coef"].sel(area=area).values
    return np.einsum("xj,cdjk,lk->cdx", basis(x), coefficients, LAGS)


def test_each_area_has_its_own_basis_and_percentiles(varying, town):
    rr = effects.relative_risk(varying, percentiles=[30, 99], reference_percentile=30)
    assert rr.dims == ("chain", "draw", "area", "percentile")
    assert rr.attrs["reference"] == "each area's percentile 30"
    for area in town.panel.areas:
        x, own = np.percentile(seen(town.panel, area), [30, 99]), rr.sel(area=area)
        curve = by_hand(varying, area, x)
        assert_allclose(own["exposure"], x)
        assert_allclose(own["reference"], x[0])
        assert_allclose(np.log(own), curve - curve[..., :1], atol=1e-12)
    assert (effects.exceedance(rr).sel(percentile=30) == 0).all()
    assert "P(RR > 1)" in envepi.summarize(rr.sel(area="A03"))


@pytest.mark.parametrize("which", ["varying", "independent"])
def test_the_truth_is_recovered(request, which, town):
    asked = {"percentiles": 99, "reference_percentile": 30}
    draws = np.log(effects.relative_risk(request.getfixturevalue(which), **asked))
    error = draws.mean(("chain", "draw")) - town.log_rr(**asked)
    assert error.size == 8
    assert (abs(error) < 3.5 * draws.std(("chain", "draw"))).all()


def test_choosing_areas_and_references(varying, fit):
    every = effects.relative_risk(varying, at=[25, 30], lag="all")
    assert every.dims == ("chain", "draw", "area", "exposure", "lag")
    some = effects.relative_risk(varying, at=[25, 30], lag="all", areas=["A05", "A02"])
    assert_allclose(some, every.sel(area=["A05", "A02"]))
    assert "area" not in effects.relative_risk(varying, pooled=True).dims
    given = {"A02": 30, "A05": 25, "A01": 0}
    own = effects.relative_risk(varying, at=[25, 30], areas=["A05", "A02"], reference=given)
    assert ((own == 1).all(("chain", "draw")) == np.eye(2)).all()
    common = effects.relative_risk(fit, at=24, reference=18)
    assert_allclose(effects.relative_risk(fit, at=24, reference=18, pooled=False)[:, :, 4], common)


def test_extrapolation_is_judged_in_each_area(varying, town, recwarn):
    tops = pd.Series({area: seen(town.panel, area).max() for area in town.panel.areas})
    effects.relative_risk(varying)
    effects.relative_risk(varying, at=tops.max(), areas=tops.idxmax())
    assert not recwarn.list
    with pytest.warns(envepi.ExtrapolationWarning, match=f"in area {tops.idxmin()}"):
        effects.relative_risk(varying, at=tops.max(), areas=tops.idxmin())


def test_an_enormous_default_is_refused(varying, monkeypatch):
    monkeypatch.setattr(_reading, "_LARGEST_DEFAULT", 10_000)
    with pytest.raises(ValueError, match="pooled=True"):
        effects.relative_risk(varying)


def test_minimum_risk_is_the_least_on_a_fine_grid(varying, town):
    least = effects.minimum_risk(varying)
    for area in ("A01", "A06"):
        x = np.linspace(*np.percentile(seen(town.panel, area), [1, 99]), 5000)
        assert_allclose(least.sel(area=area), x[by_hand(varying, area, x).argmin(-1)], atol=0.01)
    rr = effects.relative_risk(varying, at=[24, 28], reference=least)
    assert_allclose(rr, effects.relative_risk(varying, at=[24, 28], reference="minimum"))
    curve = by_hand(varying, "A06", [28, least.sel(area="A06")[0, 9].item()])[0, 9]
    assert_allclose(np.log(rr.sel(area="A06", exposure=28)[0, 9]), curve[0] - curve[1])
    hot = effects.minimum_risk(varying, between=(31, 33), pooled=True)
    assert (hot.dims, hot["at_limit"], hot.max()) == (("chain", "draw"), 1, 31)


def test_modifiers(varying):
    asked = {"at": 32, "reference": 25}
    surface, posterior = varying._surfaces["tmax"], varying.idata.posterior
    deaths = varying.observations.panel.frame.groupby("area", observed=True)["deaths"].sum()
    own = [basis.knots + basis.boundary for basis in surface.area_bases[: len(deaths)]]
    *knots, low, high = np.average(own, axis=0, weights=deaths)
    pooled = bases.ns(knots=knots).fit(np.linspace(low, high))
    row = np.kron(np.subtract(*pooled([32, 25])), LAGS.sum(axis=0))
    ratio = effects.modifier_contrast(varying, "deprivation", levels=(-0.5, 1), **asked)
    assert_allclose(np.log(ratio), 1.5 * posterior["tmax.by_deprivation"].values @ row)
    assert "P(ratio > 1)" in envepi.summarize(ratio)
    ratio = effects.modifier_contrast(varying, "side", levels=("west", "north"), **asked)
    slopes = posterior["tmax.by_side"].values @ row
    assert_allclose(np.log(ratio[..., 0]), slopes[..., 0] - slopes[..., 1])
    assert ratio.attrs["contrast"] == "north vs west"

    curves = effects.modifier_curves(varying, "side", **asked)
    assert_allclose(curves.sel(level="north") / curves.sel(level="west"), ratio)
    deaths = varying.observations.panel.frame.groupby("side")["deaths"].sum()
    average = np.log(curves.values[..., 0]) @ (deaths / deaths.sum()).to_numpy()
    assert_allclose(average, np.log(effects.relative_risk(varying, pooled=True, **asked)[..., 0]))
    with pytest.warns(envepi.ExtrapolationWarning, match="deprivation runs"):
        effects.modifier_curves(varying, "deprivation", levels=[0, 50], **asked)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (effects.relative_risk, {"areas": ["A01", "Z"]}, "no areas 'Z'"),
        (effects.relative_risk, {"areas": "A01", "pooled": True}, "all areas"),
        (effects.relative_risk, {"reference": {"A01": 25}}, "no value for the areas 'A02'"),
        (effects.relative_risk, {"reference": {"A01": 25}, "pooled": True}, "pooled=False"),
        (effects.relative_risk, {"reference": 25, "reference_percentile": 30}, "not both"),
        (effects.relative_risk, {"reference_percentile": 0.3}, "0 to 100"),
        (effects.relative_risk, {"reference": "mmt"}, "'minimum'"),
        (effects.minimum_risk, {"percentiles": (99, 1)}, "low, high"),
        (effects.modifier_contrast, {"modifier": "side"}, "two levels"),
        (effects.modifier_contrast, {"modifier": "age"}, "'deprivation', 'side'"),
        (effects.modifier_curves, {"modifier": "side", "levels": ["up"]}, "'east'"),
        (effects.area_effect, {}, "no area effect"),
    ],
)
def test_bad_arguments(varying, function, options, message):
    with pytest.raises(ValueError, match=message):
        function(varying, **options)
