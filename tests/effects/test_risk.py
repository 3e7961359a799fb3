import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import expit

import envepi
from envepi import bases, effects, models


def laplace(*args, **options):
    return envepi.fit(models.dlnm(*args, **options), seed=1, draws=400, progressbar=False)


@pytest.fixture(scope="module")
def series():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 1500))
    frame = pd.DataFrame({"day": np.arange(1500), "x": x, "z": z, "n": 50})
    frame["y"] = 2 * x - z + rng.normal(0, 0.1, 1500)
    frame["cases"] = rng.binomial(50, expit(0.5 * x))
    frame["level"] = np.arange(1500) % 4
    return envepi.Panel(frame, time="day")


def test_the_truth_is_recovered(fit, city):
    at = [15, 22, 26]
    for lag in (None, [0, 3]):
        draws = np.log(effects.relative_risk(fit, at=at, reference=18, lag=lag))
        error = draws.mean(("chain", "draw")) - city.log_rr(at, 18, lag)
        assert (abs(error) < 3.5 * draws.std(("chain", "draw"))).all()
        assert abs(error).max() < 0.08


def test_lags_add_up(fit):
    def risk(**options):
        return effects.relative_risk(fit, at=[16, 25], reference=18, **options)

    specific, cumulative = risk(lag="all"), risk(cumulative=True)
    assert specific.dims == ("chain", "draw", "exposure", "lag")
    assert_allclose(specific.cumprod("lag"), cumulative)
    assert_allclose(cumulative.sel(lag=7), risk())
    assert_allclose(risk(lag=[5, 2], cumulative=True), cumulative.sel(lag=[5, 2]))
    assert_allclose(risk(lag=3), specific.sel(lag=[3]))


def test_lags_that_start_after_zero(series):
    fit = laplace(series, "y ~ z", bases.CrossBasis("x", (2, 4)), family="gaussian")
    sums = effects.difference(fit, at=1, reference=0, cumulative=True)
    assert sums["lag"].values.tolist() == [2, 3, 4]
    assert_allclose(sums.sel(lag=4), 3 * sums.sel(lag=2))


def test_defaults_are_stated(fit, city):
    rr, seen = effects.relative_risk(fit), city.panel.frame["tmean"]
    assert (rr.attrs["reference"], rr.attrs["reference_is"]) == (seen.median(), "median")
    assert rr["exposure"].values[[0, -1]].tolist() == [seen.min(), seen.max()]
    assert 24 in rr["exposure"]
    ranked = effects.relative_risk(fit, percentiles=[50, 99])
    assert_allclose(ranked["exposure"], seen.quantile([0.5, 0.99]))
    assert (ranked.isel(exposure=0) == 1).all()


def test_an_integer_basis_has_defaults_at_its_levels(series):
    basis = bases.CrossBasis("level", 0, exposure_basis=bases.integer())
    draws = effects.difference(laplace(series, "y ~ x", basis, family="gaussian"))
    assert draws["exposure"].values.tolist() == [0, 1, 2, 3]
    assert draws.attrs["reference"] == 1


@pytest.mark.parametrize("options", [{"at": [20, 45, 50]}, {"at": 20, "reference": -5}])
def test_extrapolation_warns_once(fit, city, options):
    top = city.panel.frame["tmean"].max()
    with pytest.warns(envepi.ExtrapolationWarning, match=f"to {top:g}") as caught:
        effects.relative_risk(fit, **options)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lag": 8}, "0 to 7"),
        ({"lag": 1.5}, "whole"),
        ({"lag": (0, 3)}, "range"),
        ({"at": [np.nan]}, "finite"),
        ({"at": 20, "percentiles": 50}, "not both"),
        ({"percentiles": 0.99}, "0 to 100"),
        ({"reference": [1, 2]}, "one exposure"),
        ({"term": "ozone"}, "'tmean'"),
    ],
)
def test_bad_arguments(fit, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        effects.relative_risk(fit, **options)


def test_differences_and_several_terms(series):
    terms = [bases.CrossBasis("x", 0), bases.CrossBasis("z", 0)]
    fit = laplace(series, "y ~ 1", terms, family="gaussian")
    with pytest.raises(ValueError, match=r"effects\.difference"):
        effects.relative_risk(fit, term="x")
    with pytest.raises(ValueError, match="'x', 'z'"):
        effects.difference(fit)
    table = envepi.summarize(effects.difference(fit, at=1, reference=0, term="z"))
    assert table.loc[1, "median"] == pytest.approx(-1, abs=0.01)
    assert table.loc[1, "P(difference > 0)"] == 0


def test_odds_ratios_and_expected_cases(series):
    fit = laplace(series, "cases ~ 1", bases.CrossBasis("x", 0), family="binomial", trials="n")
    table = envepi.summarize(effects.odds_ratio(fit, at=1, reference=0))
    assert table.loc[1, "median"] == pytest.approx(np.exp(0.5), rel=0.03)
    assert table.loc[1, "P(OR > 1)"] == 1
    mean = effects.predict(fit, "all").mean(("chain", "draw"))
    assert_allclose(mean, 50 * expit(0.5 * series.frame["x"]), atol=0.6)


def test_summaries_equal_numpy(fit):
    rr = effects.relative_risk(fit, at=[25, 16], reference=18, lag=[0, 4])
    table, one = envepi.summarize(rr, prob=0.8), rr.sel(exposure=16, lag=4).values
    assert table.index.names == ["exposure", "lag"]
    assert_allclose(table.loc[(16, 4)], [*np.quantile(one, [0.5, 0.1, 0.9]), (one > 1).mean()])
    assert_allclose(effects.exceedance(rr, 1.002).sel(exposure=16, lag=4), (one > 1.002).mean())
    assert "P(RR > 1)" in envepi.summarize(rr.sel(exposure=25, lag=0))
    plain = envepi.summarize(fit.idata.posterior["intercept"])
    assert (list(plain.index), list(plain)) == (["intercept"], ["median", "lower", "upper"])
    with pytest.raises(ValueError, match=r"0\.95 for 95%"):
        envepi.summarize(rr, prob=95)


@pytest.mark.parametrize(
    "change", [np.log, lambda rr: 100 * (rr - 1), np.sqrt, lambda rr: rr.sum("exposure")]
)
def test_transformed_risks_are_not_risks(fit, change):
    changed = change(effects.relative_risk(fit, at=[22, 26], reference=18))
    assert list(envepi.summarize(changed)) == ["median", "lower", "upper"]
    with pytest.raises(ValueError, match="threshold="):
        effects.exceedance(changed)


def test_risks_survive_a_file(fit, tmp_path):
    rr = effects.relative_risk(fit, at=25, reference=18)
    rr.to_netcdf(tmp_path / "rr.nc")
    assert envepi.summarize(xr.load_dataarray(tmp_path / "rr.nc")).equals(envepi.summarize(rr))


def test_unconverged_is_said_on_everything(fit, unconverged):
    makers = effects.area_effect, lambda f: effects.predict(f, [20]), effects.relative_risk
    for make in makers:
        with pytest.warns(envepi.ConvergenceWarning):
            draws = make(unconverged)
        assert not draws.attrs["converged"]
        for result in (draws, np.log(draws), make(fit) / draws):
            with pytest.warns(envepi.ConvergenceWarning):
                assert "NOT CONVERGED" in envepi.summarize(result).to_csv()
    with pytest.warns(envepi.ConvergenceWarning):
        assert not effects.exceedance(draws).attrs["converged"]
