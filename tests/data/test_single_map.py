"""A panel without times, from its table to the checks of a fit."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import envepi
from envepi import DataWarning, Panel, assessment, bases, components, effects, models
from support import heard

ZONES = 120
CHAIN = [(k, k + 1) for k in range(ZONES - 1)]
SMOKE = bases.CrossBasis("smoke", lag=0, exposure_basis=bases.poly(degree=1))


def table(scale=30.0, seed=0):
    rng = np.random.default_rng(seed)
    expected = scale * rng.uniform(0.5, 1.5, ZONES)
    smoke = rng.normal(size=ZONES)
    cases = rng.poisson(expected * np.exp(0.2 * smoke)).astype(float)
    return pd.DataFrame(
        {"zone": np.arange(ZONES), "cases": cases, "expected": expected, "smoke": smoke}
    )


def one_map(frame=None, **options):
    frame = table() if frame is None else frame
    return Panel(frame, time=None, area="zone", geography=CHAIN, **options)


def regression(panel, crossbasis=SMOKE, spatial=None, **options):
    return models.dlnm(
        panel, "cases ~ 1", crossbasis, expected="expected", spatial=spatial, **options
    )


@pytest.fixture(scope="module")
def fit():
    frame = table()
    frame.loc[7, "cases"] = np.nan
    with heard() as said:
        fit = envepi.fit(regression(one_map(frame), spatial="leroux"), seed=1, progressbar=False)
    assert not said
    assert fit.diagnostics.converged
    return fit


def test_rows_are_sorted_and_gain_no_calendar():
    panel = one_map(table().sample(frac=1, random_state=1))
    pd.testing.assert_frame_equal(panel.variables, table())
    assert repr(panel).startswith("Panel: 120 rows, a single map of 120 areas\n")
    assert panel.notes == ()
    with pytest.raises(ValueError, match=r"has -1: see 3\. Correct"):
        panel.assign(cases=np.where(np.arange(ZONES) == 3, -1, 2)).counts("cases")


def test_a_file_is_read_as_a_single_map(tmp_path):
    table().to_csv(tmp_path / "zones.csv", index=False, sep=";", decimal=",")
    panel = envepi.read_panel(tmp_path / "zones.csv", time=None, area="zone", geography=CHAIN)
    assert panel.time is None
    np.testing.assert_allclose(panel.frame, table())
    with pytest.raises(ValueError, match="time= must name"):
        envepi.read_panel(tmp_path / "zones.csv", time=None)
    with pytest.raises(ValueError, match="time= must name"):
        envepi.read_monitors(
            tmp_path / "zones.csv", time=None, site="zone", coords=("expected", "smoke")
        )


def test_bad_tables_are_refused():
    with pytest.raises(ValueError, match=r"more than one row for 4, 9\. With time=None"):
        one_map(pd.concat([table(), table().iloc[[9, 4]]]))
    with pytest.raises(ValueError, match="column of area ids with area="):
        Panel(table(), time=None)
    with pytest.raises(ValueError, match="no time step"):
        one_map(step="1 day")
    with pytest.raises(ValueError, match="time= must name"):
        envepi.Monitors(table(), time=None, site="zone", coords=("expected", "smoke"), crs="km")


def test_areas_without_events_are_missed_and_restored():
    whole = table(scale=1.5)
    some = one_map(whole.loc[whole["cases"] > 0, ["zone", "cases"]])
    with pytest.warns(DataWarning, match="If areas without events were left out"):
        some.warn_if_zeros_omitted("cases")
    others = whole.drop(columns="cases").iloc[::-1]
    events = whole.loc[whole.index.repeat(whole["cases"]), ["zone"]]
    with heard() as said:
        completed = some.complete("cases", exposure=others)
        counted = Panel.from_events(
            events, time=None, area="zone", geography=CHAIN, name="cases", exposure=others
        )
        completed.warn_if_zeros_omitted("cases")
    assert not said
    np.testing.assert_array_equal(completed.frame, whole)
    np.testing.assert_array_equal(counted.frame, whole)


def test_suppressed_counts_are_named():
    counts = pd.Series(np.random.default_rng(0).poisson(5, 400))
    panel = Panel(counts.where(counts >= 5).reset_index(name="cases"), time=None, area="index")
    with pytest.warns(DataWarning, match="stop short below 5"):
        panel.warn_if_zeros_omitted("cases")


def _walk(panel):
    with pm.Model():
        components.random_walk(components.observations(panel, "cases ~ 1"))


@pytest.mark.parametrize(
    "use",
    [
        lambda panel: panel.history("smoke", [0, 1]),
        lambda panel: panel.complete("cases", times=[1, 2]),
        lambda panel: regression(panel, bases.CrossBasis("smoke", lag=3)),
        lambda panel: regression(panel, design="case_crossover"),
        lambda panel: regression(panel, design="case_crossover", strata="smoke"),
        lambda panel: bases.exposure_trend(panel, "smoke"),
        _walk,
    ],
)
def test_what_needs_time_says_so(use):
    with pytest.raises(ValueError, match=r"needs times, but the panel is a single map"):
        use(one_map())


def test_a_fit_predicts_and_is_saved(fit, tmp_path):
    predicted = effects.predict(fit)
    assert predicted["area"].to_numpy().tolist() == [7]
    assert "time" not in predicted.coords
    truth = table().eval("expected * exp(0.2 * smoke)")[7]
    assert float(predicted.median()) == pytest.approx(truth, rel=0.25)

    fit.save(tmp_path / "fit.nc")
    loaded = envepi.load(tmp_path / "fit.nc")
    assert repr(loaded.observations.panel) == repr(fit.observations.panel)
    np.testing.assert_allclose(effects.predict(loaded), predicted)


def test_checks_and_criteria_are_by_area(fit):
    areas = pd.Index(np.delete(np.arange(ZONES), 7), name="area")
    pd.testing.assert_index_equal(assessment.residuals(fit).index, areas)
    assert assessment.moran(fit).index.tolist() == ["area_totals"]
    with pytest.raises(ValueError, match="Autocorrelation needs times"):
        assessment.autocorrelation(fit)

    means = effects.predict(fit, areas).to_numpy().reshape(-1, len(areas))
    logs = stats.poisson.logpmf(table()["cases"][areas].to_numpy(), means)
    elpd = special.logsumexp(logs, axis=0, b=1 / len(logs)) - logs.var(axis=0)
    with heard():
        score = assessment.score(fit, "waic")
    pd.testing.assert_index_equal(score.pointwise.index, areas)
    np.testing.assert_allclose(score.pointwise["elpd"], elpd, rtol=1e-3)


def test_cross_validation_hides_areas():
    model = regression(one_map())
    with pytest.raises(ValueError, match=r"no times to hide.*by='area'"):
        assessment.cross_validate(model)
    score = assessment.cross_validate(
        model, by="area", folds=3, seed=1, workers=1, progressbar=False
    )
    frame = table()
    truth = stats.poisson.logpmf(frame["cases"], frame.eval("expected * exp(0.2 * smoke)"))
    assert np.corrcoef(score.pointwise["elpd"], truth)[0, 1] > 0.9
