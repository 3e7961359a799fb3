"""A model that the library does not have, with its own effect and sampler, from public names alone.

Risk rises in a line above an unknown threshold, and halves with each day of lag. No cross-basis
can hold that, since it is not linear in the threshold.
"""

import ast
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import ModuleType

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import envepi
from envepi import assessment, bases, components, core, effects, models, numerics, plots, report

TRUTH = {"intercept": 3.0, "slope": 0.06, "threshold": 22.0}


@dataclass(frozen=True)
class HockeyStick:
    exposure: str
    lags: range
    by_area = False

    def log_risk(self, fit, area):
        posterior = fit.idata["posterior"]
        slope = posterior["slope"].to_numpy()[:, :, None]
        threshold = posterior["threshold"].to_numpy()[:, :, None, None]
        return lambda exposures, lags: slope * (np.maximum(exposures - threshold, 0) @ 0.5**lags)


class SliceChain:
    """Each parameter in turn. The slope is shifted with the threshold, as the two go together."""

    def __init__(self, history, counts, rng):
        self.history = history
        self.counts = counts
        self.rng = rng
        self.point = np.array([np.log(counts.mean()), rng.uniform(0, 0.1), rng.uniform(18, 26)])

    def log_density(self, direction, step):
        intercept, slope, threshold = self.point + step * direction
        excess = np.maximum(self.history - threshold, 0) @ 0.5 ** np.arange(self.history.shape[1])
        eta = intercept + slope * excess
        prior = (intercept / 10) ** 2 + (slope / 0.1) ** 2 + ((threshold - 22) / 3) ** 2
        return self.counts @ eta - np.exp(eta).sum() - prior / 2

    def step(self, tuning):
        for direction in np.array([[0.1, 0, 0], [0, 0.03, 0], [0.04, 0.02, 2]]):
            along = partial(self.log_density, direction)
            self.point = self.point + numerics.slice_step(along, 0.0, 1.0, self.rng) * direction

    def variables(self):
        return dict(zip(TRUTH, self.point, strict=True))


@dataclass(frozen=True)
class SliceEngine:
    history: np.ndarray
    counts: np.ndarray
    methods = ("slice",)

    def refusal(self, model, method):
        return None

    def sample(self, model, method, *, draws, seed, progress, chains=4):
        start = partial(SliceChain, self.history, self.counts)
        idata = numerics.run_chains(
            start, draws=draws or 1500, seed=seed, progress=progress, chains=chains, tune=100
        )
        idata["posterior"] = core.labelled(model, idata["posterior"].to_dataset())
        return idata, core.judge_chains(idata, TRUTH, method)


@core.builder
def hockey_stick(panel, outcome, exposure, *, lag=2, subset=None, priors="default"):
    needed = bases.CrossBasis(exposure, lag=lag)
    data = components.observations(panel, f"{outcome} ~ 1", needed, subset=subset)
    with pm.Model() as model:
        history = core.add_effect(data, HockeyStick(exposure, range(lag + 1)))
        threshold = pm.Normal("threshold", 22, 3)
        excess = pm.math.maximum(history - threshold, 0) @ 0.5 ** np.arange(lag + 1)
        eta = pm.Normal("intercept", 0, 10) + pm.Normal("slope", 0, 0.1) * excess
        components.likelihood(data, eta)

        counts = panel.counts(outcome)[data.rows]
        core.add_engine(SliceEngine(history[data.observed], counts[data.observed]))
    return model


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(1)
    temp = rng.normal(21, 4, 400)
    excess = np.convolve(np.maximum(temp - TRUTH["threshold"], 0), [1, 0.5, 0.25])[:400]
    deaths = rng.poisson(np.exp(TRUTH["intercept"] + TRUTH["slope"] * excess))
    dates = pd.date_range("2020-01-01", periods=400)
    return envepi.Panel(pd.DataFrame({"date": dates, "temp": temp, "deaths": deaths}), time="date")


@pytest.fixture(scope="module")
def fit(panel):
    return envepi.fit(hockey_stick(panel, "deaths", "temp"), seed=1, progressbar=False)


def excess(fit, exposure):
    """The log risk at lag 0, by chain and draw."""
    posterior = fit.idata["posterior"]
    return posterior["slope"] * np.maximum(exposure - posterior["threshold"], 0)


def test_this_file_uses_public_names_alone():
    tree = ast.parse(Path(__file__).read_text(encoding="utf-8"))
    used = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
    assert [node.attr for node in used if node.attr[0] == "_" and node.attr[1] != "_"] == []
    for node in used:
        package = globals().get(getattr(node.value, "id", None))
        if isinstance(package, ModuleType) and package.__name__.startswith("envepi"):
            assert node.attr in package.__all__


def test_its_own_sampler_is_the_default_and_recovers_the_truth(fit):
    assert fit.method == "slice"
    assert fit.diagnostics.converged, fit.diagnostics
    for name, value in TRUTH.items():
        draws = fit.idata["posterior"][name]
        assert abs(draws.mean() - value) < 4 * draws.std()


def test_risks_follow_its_own_formula(fit):
    expected = excess(fit, 28) - excess(fit, 23)
    overall = effects.relative_risk(fit, at=[28], reference=23)
    np.testing.assert_allclose(np.log(overall.sel(exposure=28)), 1.75 * expected, atol=1e-12)
    by_lag = effects.relative_risk(fit, at=[28], reference=23, lag="all")
    np.testing.assert_allclose(np.log(by_lag.sel(exposure=28, lag=2)), expected / 4, atol=1e-12)
    # Below the threshold all risks are equal, and the lowest exposure is taken.
    assert (effects.minimum_risk(fit, between=(15, 30)) == 15).all()


@pytest.mark.parametrize(
    ("reference", "between"), [(20, None), (23, "heat"), ("minimum", (24, 27))]
)
def test_the_burden_is_the_sum_over_days(fit, panel, reference, between):
    history = xr.DataArray(panel.history("temp", [0, 1, 2])[2:], dims=("day", "lag"))
    low, high = {None: (-99, 99), "heat": (23, 99)}.get(between, between)
    against = effects.minimum_risk(fit) if reference == "minimum" else reference
    risks = (excess(fit, history) - excess(fit, against)) * ((history >= low) & (history <= high))
    summed = (risks * xr.DataArray([1, 0.5, 0.25], dims="lag")).sum("lag")
    expected = (1 - np.exp(-summed.transpose(..., "day"))).to_numpy() @ panel.counts("deaths")[2:]

    options = {"reference": reference, "between": between, "kind": "number", "scale_up": False}
    np.testing.assert_allclose(effects.attributable(fit, **options), expected, atol=1e-8)


def test_criteria_prefer_it_to_no_effect(fit, panel):
    data = components.observations(panel, "deaths ~ 1", bases.CrossBasis("temp", lag=2))
    with pm.Model() as null:
        components.likelihood(data, components.covariates(data))
    table = envepi.compare({"null": envepi.fit(null, "laplace", progressbar=False), "own": fit})
    assert list(table.index) == ["own", "null"]
    assert 2 < table.loc["own", "p"] < 4.5
    assert assessment.p_values(fit)["p"].between(0.001, 0.999).all()


def test_it_is_saved_and_opened_with_its_model(fit, panel, tmp_path):
    path = fit.save(tmp_path / "fit.nc")
    loaded = envepi.load(path, model=hockey_stick(panel, "deaths", "temp"))
    xr.testing.assert_allclose(effects.relative_risk(loaded), effects.relative_risk(fit))
    with pytest.raises(ValueError, match="not the one saved"):
        envepi.load(path, model=models.rebuild(fit.model, lag=1))
    with pytest.warns(envepi.EnvepiWarning, match="temp is defined by code"):
        assert envepi.load(path).method == "slice"


def test_it_gets_plots_and_a_report(fit):
    curve = plots.exposure_response(fit, reference=15).lines[0]
    assert (curve.get_ydata()[curve.get_xdata() < 19] == 1).all()
    assert curve.get_ydata()[-1] > 2
    plt.close("all")

    page = report.make(fit, reference=20, at=[28])
    assert page.converged
    expected = envepi.summarize(effects.relative_risk(fit, at=[28], reference=20))["median"]
    assert page.tables["relative_risk_temp"]["median"].item() == pytest.approx(expected.item())
    assert {"attributable_temp", "checks_deaths", "parameters"} <= set(page.tables)
    assert page.html.count("data:image/png") >= 4


def test_its_sampler_is_passed_over_once_the_model_grows(panel):
    with hockey_stick(panel, "deaths", "temp") as model:
        pm.Potential("doubt", -model["slope"])
    with pytest.raises(ValueError, match=r"gained doubt.*Use method='nuts'"):
        envepi.fit(model, "slice")


def test_an_effect_of_the_wrong_form_is_refused(fit, panel):
    class Unsummed(HockeyStick):
        def log_risk(self, fit, area):
            return lambda exposures, lags: exposures

    data = components.observations(panel, "deaths ~ 1", bases.CrossBasis("temp", lag=2))
    with pm.Model() as model:
        with pytest.raises(ValueError, match="must be consecutive"):
            core.add_effect(data, HockeyStick("temp", range(0, 3, 2)))
        with pytest.raises(ValueError, match="lack the history"):
            core.add_effect(data, HockeyStick("temp", range(5)))
        with pytest.raises(TypeError, match="log_risk"):
            core.add_effect(data, "temp")
        core.add_effect(data, Unsummed("temp", range(3)))
    with pytest.raises(ValueError, match="chain × draw × rows"):
        effects.relative_risk(envepi.Fit(model, fit.idata, fit.diagnostics, 1))
