"""Calls that would give a wrong curve without a word: each is put right, or warned of."""

import warnings

import numpy as np
import pytest

import envepi
import support
from envepi import DataWarning, bases, effects, models, simulation

PERCENTILES = bases.CrossBasis("temp", 1, exposure_basis=bases.ns(percentiles=[50, 90]))
LINEAR = bases.CrossBasis("temp", 0)


def unridged():
    made = simulation.city(seed=3, areas=12, summers=3)
    lags = bases.ns(knots=bases.log_knots(7, 2))
    heat = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ps(df=9), lag_basis=lags)
    options = {"expected": "population", "priors": "paper"}
    return made, models.lps_dlnm(made.panel, "deaths ~ C(dow)", heat, **options)


def test_the_papers_priors_without_a_ridge_do_not_flatten_the_curve():
    made, model = unridged()
    fit = envepi.fit(model, "laplace", seed=1, progressbar=False)
    assert fit.diagnostics.converged
    found = envepi.summarize(effects.relative_risk(fit, at=[14, 26], reference=18))
    truth = np.exp(np.asarray(made.log_rr([14, 26], reference=18)))
    assert np.all((found["lower"] < truth) & (truth < found["upper"]))


def test_a_fit_saved_with_delta_on_the_unreached_shapes_opens(tmp_path, monkeypatch):
    def with_delta(penalties):
        return [(m + 1e-12 * np.eye(len(m)), weight) for m, weight in penalties]

    with monkeypatch.context() as patch:
        patch.setattr("envepi.components.coefficients._definite", with_delta)
        priors = {"temp.coef": envepi.priors.Prior("Flat")}
        priors |= {"temp.lambda_exposure": 1, "temp.lambda_lag": 1}
        model = models.dlnm(support.panel(), "poisson ~ 1", support.SMOOTH, priors=priors)
        fit = envepi.fit(model, "laplace", draws=20, seed=1, progressbar=False)
        path = fit.save(tmp_path / "fit.nc")
    risks = [effects.relative_risk(f, at=24, reference=20) for f in (fit, envepi.load(path))]
    np.testing.assert_array_equal(*risks)


def year():
    table = support.frame(days=400, areas=["a", "b"])
    table["temp"] += 10 * np.cos(2 * np.pi * (table["date"].dt.day_of_year - 200) / 365)
    panel = envepi.Panel(table, time="date", area="area")
    return panel, panel.frame["date"].between("2020-06-10", "2020-08-31").to_numpy()


def test_knots_that_a_subset_moves_are_warned_of():
    panel, summer = year()
    with pytest.warns(DataWarning, match="knots of 'temp' are placed on all the panel's rows"):
        models.dlnm(panel, "poisson ~ 1", PERCENTILES, subset=summer)
    given = bases.CrossBasis("temp", 1, exposure_basis=bases.ns(knots=[28, 33]))
    with warnings.catch_warnings(action="error", category=DataWarning):
        models.dlnm(panel, "poisson ~ 1", given, subset=summer)
        models.dlnm(panel, "poisson ~ 1", PERCENTILES, subset=np.arange(len(panel)) % 3 > 0)


def test_a_season_whose_knots_lie_outside_the_subset_is_warned_of():
    panel, _ = year()
    season = panel.frame["date"].between("2020-08-15", "2021-04-15").to_numpy()
    with pytest.warns(DataWarning, match="knots of the usual area terms"):
        models.sb_dlnm(
            *(panel, "poisson ~ 1", LINEAR),
            design="time_series",
            spatial="iid",
            subset=season & (panel.frame["date"].dt.year == 2020).to_numpy(),
        )


def test_a_column_called_t_that_is_not_time_is_warned_of():
    panel = support.panel()
    with pytest.warns(DataWarning, match="own column 't' for time"):
        models.sb_dlnm(
            panel.assign(t=panel.frame["wind"]), "poisson ~ 1", LINEAR, design="time_series"
        )
    with warnings.catch_warnings(action="error", category=DataWarning):
        counted = panel.assign(t=panel.step_index + 1)
        models.sb_dlnm(counted, "poisson ~ 1", LINEAR, design="time_series")


def test_an_exposure_in_the_area_terms_is_warned_of():
    heat = bases.CrossBasis("temp", (1, 2))
    with pytest.warns(DataWarning, match="'temp' is in area_terms as well"):
        models.sb_dlnm(
            support.panel(), "poisson ~ 1", heat, design="time_series", area_terms="temp"
        )


def test_a_calendar_column_that_changes_the_usual_strata_is_warned_of():
    panel = support.panel()
    with pytest.warns(DataWarning, match="own month, which group the days otherwise"):
        models.sb_dlnm(panel.assign(month=1), "poisson ~ 1", LINEAR)
    with warnings.catch_warnings(action="error", category=DataWarning):
        named = panel.assign(month=panel.frame["date"].dt.month_name())
        models.sb_dlnm(named, "poisson ~ 1", LINEAR)
