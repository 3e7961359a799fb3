"""Weekly and monthly counts as sums of daily rates."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

import envepi
import support
from envepi import Panel, assessment, bases, effects, models, report

HEAT = bases.CrossBasis("temp", lag=1, exposure_basis=bases.threshold(knots=[22]))


@cache
def days():
    """Two simulated towns from a Monday. Each degree above 22 adds 0.04, for two days."""
    table = support.frame(days=7 * 150, areas=["a", "b"])[["area", "date", "temp"]]
    excess = (table["temp"] - 22).clip(0).groupby(table["area"])
    risk = 0.04 * excess.rolling(2, min_periods=1).sum().to_numpy()
    return table.assign(deaths=np.random.default_rng(1).poisson(40 * np.exp(risk)))


def daily():
    return Panel(days().drop(columns="deaths"), time="date", area="area")


def summed(period="W-SUN"):
    table = days().assign(date=days()["date"].dt.to_period(period).dt.start_time)
    table = table.groupby(["area", "date"], as_index=False).agg({"deaths": "sum", "temp": "mean"})
    return Panel(table, time="date", area="area")


def built(weekly=None, formula="deaths ~ 1", **options):
    options = {"spatial": None, "fine": daily()} | options
    return models.dlnm(weekly or summed(), formula, HEAT, **options)


@cache
def fitted():
    return support.converged(built())


def test_laplace_is_at_the_maximum_of_the_weeks_likelihood():
    excess = (daily().history("temp", HEAT.lags) - 22).clip(0).sum(axis=1).reshape(-1, 7)
    whole = ~np.isnan(excess).any(axis=1)
    y = summed().counts("deaths")[whole]

    def means(theta):
        return np.exp(theta[0] + theta[1] * excess[whole]).sum(axis=1)

    def loss(theta):
        return -stats.poisson.logpmf(y, means(theta)).sum()

    best = optimize.minimize(loss, [3.7, 0.04], method="Nelder-Mead", tol=1e-9).x
    slopes = optimize.approx_fprime(best, means, 1e-7)
    error = np.sqrt(np.linalg.inv(slopes.T / means(best) @ slopes)[1, 1])
    fit = support.converged(built(priors="paper"), "laplace")
    draws = fit.idata["posterior"]["temp.coef"]
    assert draws.mean().item() == pytest.approx(best[1], abs=0.01 * error)
    assert draws.std().item() == pytest.approx(error, rel=0.01)
    np.testing.assert_allclose(effects.predict(fit, "all").mean("draw")[0], means(best), rtol=1e-3)


@pytest.mark.parametrize(
    ("period", "method", "family"),
    [
        ("W-SUN", None, "poisson"),
        ("W-SUN", "nuts", "poisson"),
        ("W-SUN", None, "negative_binomial"),
        ("W-SUN", None, "quasi_poisson"),
        ("M", None, "poisson"),
    ],
)
def test_the_daily_truth_is_recovered(period, method, family):
    fit = support.converged(built(summed(period), family=family, spatial="iid"), method)
    draws = fit.idata["posterior"]["temp.coef"]
    assert abs(draws.mean() - 0.04) < 4 * draws.std() < 0.02
    assert not any("fine=" in note for note in fit.diagnostics.notes)


def test_the_graph_has_the_same_pointwise_likelihood():
    fit = fitted()
    draw = {rv.name: fit.idata["posterior"][rv.name].values[0, 0] for rv in fit.model.free_RVs}
    weekly = effects.predict(fit, "all")
    y = summed().counts("deaths")[weekly["row"]]
    means = fit.model["deaths"].owner.inputs[-1]
    found = means.eval({fit.model[k]: v for k, v in draw.items()}, mode="FAST_COMPILE")
    np.testing.assert_allclose(found, weekly[0, 0])
    terms = stats.poisson.logpmf(y, weekly.values[0])
    expected = np.log(np.exp(terms).mean(axis=0)) - terms.var(axis=0, ddof=1)
    np.testing.assert_allclose(assessment.score(fit, "waic").pointwise["elpd"], expected)


def test_the_burden_is_that_of_the_daily_counts(tmp_path):
    fit = fitted()
    options = {"reference": 22, "kind": "number"}
    weekly = effects.attributable(fit, **options)
    known = Panel(days(), time="date", area="area")
    assert weekly.mean().item() == pytest.approx(
        effects.attributable(fit, on=known, **options).mean().item(), rel=0.01
    )
    for rebuild in (True, False):
        loaded = envepi.load(fit.save(tmp_path / "fit.nc"), rebuild=rebuild)
        xr.testing.assert_allclose(effects.attributable(loaded, **options), weekly)


def test_checks_and_the_report_are_of_the_weeks():
    with support.heard() as said:
        page = report.make(fitted(), reference=22)
    assert said == []
    assert "Basagaña" in page.html
    options = {"seed": 1, "workers": 1, "progressbar": False, "method": "laplace"}
    held_out = assessment.cross_validate(fitted().model, folds=2, **options)
    assert held_out.elpd == pytest.approx(assessment.score(fitted()).elpd, abs=10)


def test_groups_share_the_days_and_weeks_may_be_missing():
    table = summed().frame.drop(columns="temp")
    both = pd.concat([table.assign(sex="f"), table.assign(sex="m").drop(index=[5, 200])])
    both["deaths"] = both["deaths"].mask(both.index == 9)
    weekly = Panel(both, time="date", area="area", group="sex")
    fit = support.converged(built(weekly, "deaths ~ C(sex)"), "laplace")
    assert fit.idata["observed_data"].sizes["row"] == len(both) - 4 - 2
    assert effects.predict(fit).sizes["row"] == 2
    found, expected = (f.idata["posterior"]["temp.coef"] for f in (fit, fitted()))
    assert abs(found.mean() - expected.mean()) < 0.5 * expected.std()


def test_a_model_of_weekly_means_says_what_it_may_miss():
    fit = support.converged(models.dlnm(summed(), "deaths ~ 1", bases.CrossBasis("temp", 0)))
    assert any("hides their peaks" in note for note in fit.diagnostics.notes)


def test_mistakes_are_named():
    table = summed().frame
    by_last_day = table.assign(date=table["date"] + pd.Timedelta(days=6))
    with pytest.raises(ValueError, match="dated by their last day"):
        built(Panel(by_last_day, time="date", area="area"))
    with pytest.warns(envepi.DataWarning, match="dated by their last day"):
        built(Panel(by_last_day.drop(columns="temp"), time="date", area="area"))

    one_town = Panel(daily().frame.query("area == 'a'"), time="date", area="area")
    for options, message in (
        ({"formula": "deaths ~ C(dow)"}, "such as the weekday"),
        ({"design": "case_crossover"}, "time_series"),
        ({"family": "gaussian"}, "adds up rates"),
        ({"fine": summed()}, "panel of days"),
        ({"fine": one_town}, "no days for the areas 'b'"),
    ):
        with pytest.raises(ValueError, match=message):
            built(**options)
