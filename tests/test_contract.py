"""What every builder promises, under every method. A new builder needs a line in CASES."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import two_stages
import xarray as xr

import envepi
import fields
import support
from envepi import assessment, effects, models, simulation
from envepi.priors import Prior

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(no coordinates|too optimistic|at the mode|flatters|See the table)"
)


def areas():
    panel = support.panel(seed=1)
    halves = np.where(panel.step_index < 30, "June", "July")
    return {"panel": panel.assign(half=halves), **support.arguments("poisson")}


def mixed():
    """The same areas, for a model that has no cross-basis to be its default effect."""
    return areas()


@cache
def network(factors=False):
    """Simulated districts and their monitors. Wind raises the counts and lowers the readings.

    With ``factors``, all districts share a daily shock, and so do all monitors.
    """
    made = simulation.network(seed=1, areas=6, sites=5, days=30)
    rng = np.random.default_rng(1 if factors else 2)
    wind = rng.gamma(3, size=len(made.panel))
    shocks = rng.normal(size=(2, 30))
    risk = 0.08 * wind + factors * 0.3 * shocks[0, made.panel.step_index]
    panel = made.panel.assign(wind=wind, poisson=rng.poisson(15 * np.exp(risk)))

    frame = made.monitors.frame.assign(wind=rng.gamma(3, size=len(made.monitors.frame)))
    if factors:
        frame["pm10"] = rng.normal(50 + 5 * shocks[1, pd.factorize(frame["date"], True)[0]], 5)
    frame["pm10"] -= 3 * frame["wind"]
    return panel, fields.with_frame(made.monitors, frame)


def readings(factors=False):
    return {"monitors": network(factors)[1], "pollutants": "pm10", "pollutant_terms": "wind"}


def pooled():
    """First-stage estimates of 30 simulated towns, on which wind acts."""
    return {"estimates": two_stages.estimates(areas=30, slope=0.1)}


def districts(factors=False):
    counts = {"panel": network(factors)[0], "outcomes": "poisson", "outcome_terms": "wind"}
    return counts | readings(factors)


@dataclass(frozen=True)
class Case:
    """A builder with its arguments, the methods to fit it by, and the effect to read from it.

    ``wind`` is the prior of a covariate that matters, and ``calm`` the arguments that remove it.
    """

    builder: str
    arguments: dict
    methods: list
    effect: Callable
    data: Callable = areas
    outcome: str = "poisson"
    wind: str = "beta.wind"
    calm: dict = field(default_factory=lambda: {"priors": {"beta.wind": 0}})

    def build(self):
        return getattr(models, self.builder)(**self.data() | self.arguments)


PLAIN = {"crossbasis": support.PLAIN}
BOTH = ["laplace", "nuts"]
RISK = partial(effects.relative_risk, at=[16, 25], reference=20)
# Five monitors say little of these, and fixing them keeps the chains short.
KNOWN_FIELD = {
    "kernel.scale": 10,
    "kernel.stretch_east": 1,
    "kernel.stretch_northeast": 1,
    "innovation.range": 20,
    "level.range": 20,
    "level.local": 0.5,
    "pm10.noise.sigma": 3,
}
SMALL_EFFECT = {"poisson.pm10.coef": Prior("Normal", mu=0, sigma=0.001)}
CALM = {"outcome_terms": "1"}
CASES = {
    "dlnm": Case("dlnm", PLAIN, BOTH, RISK),
    "dlnm, case-crossover": Case("dlnm", PLAIN | {"design": "case_crossover"}, ["laplace"], RISK),
    "lps_dlnm": Case("lps_dlnm", {"crossbasis": support.SMOOTH}, BOTH, RISK),
    "dlnm, structured terms": Case(
        "dlnm",
        PLAIN
        | {"formula": "poisson ~ wind + (1 | area) + rw2(dow, cyclic=True) + interaction(T4)"},
        ["laplace"],
        RISK,
    ),
    "glmm": Case(
        "glmm",
        {"formula": "poisson ~ wind + s(temp, df=4) + spatial(bym2) + ar1(t)"},
        ["laplace"],
        partial(RISK, term="temp"),
        data=mixed,
    ),
    "sb_dlnm, case-crossover": Case("sb_dlnm", PLAIN, BOTH, RISK),
    "sb_dlnm, time series": Case(
        "sb_dlnm", PLAIN | {"design": "time_series", "area_terms": "t"}, ["laplace"], RISK
    ),
    "hierarchical_glm": Case(
        "hierarchical_glm",
        {"exposure": "temp", "kind": "dummy", "time_df": 1},
        BOTH,
        effects.percent_change,
    ),
    "sdglmc": Case(
        "sdglmc", {"exposure": "temp", "interaction": "T2"}, ["hmc"], effects.percent_change
    ),
    "gst_sem": Case(
        "gst_sem",
        {"family": "poisson", "outcome_lags": 0, "pollutant_lags": 1, "effect_lags": 0}
        | {"priors": {"pm10.sigma": 5}},
        ["gibbs"],
        partial(effects.impulse_response, horizon=0, shock="pollutant"),
        data=partial(districts, factors=True),
        wind="poisson.beta",
        calm=CALM,
    ),
    "convolution": Case(
        "convolution",
        {"lag": 1, "spatial": None, "priors": KNOWN_FIELD | SMALL_EFFECT},
        ["gibbs"],
        effects.lag_risk,
        data=districts,
        wind="poisson.beta.wind",
        calm=CALM,
    ),
    "dlnm, by a factor": Case(
        "dlnm",
        {"crossbasis": replace(support.PLAIN, by="half"), "formula": "poisson ~ wind + C(half)"},
        BOTH,
        RISK,
    ),
    "meta": Case(
        "meta",
        {"terms": "wind"},
        ["nuts"],
        partial(RISK, pooled=True),
        data=pooled,
        outcome="estimates",
    ),
    "convolution_exposure": Case(
        "convolution_exposure",
        {"priors": KNOWN_FIELD},
        ["gibbs"],
        lambda fit: fit.idata["posterior"]["pm10.beta.wind"],
        data=readings,
        outcome="pm10",
        wind="pm10.beta.wind",
    ),
}
# The promises about rows and their residuals are for models of a health outcome.
OF_HEALTH = [name for name, case in CASES.items() if case.outcome == "poisson"]
OPTIONS = {
    "gibbs": {"draws": 700, "chains": 2, "tune": 50, "cores": 1},
    "hmc": {"draws": 1500, "chains": 2},
    "laplace": {"draws": 400},
    "nuts": {"draws": 2000, "chains": 2, "target_accept": 0.9},
}
# How far each may be from LOO, as a share of its effective parameters. Without its penalty, or
# with it twice, a criterion would be out by 1.
CRITERIA = {"loo": 0, "waic": 0.05, "dic": 0.15, "dic_variance": 0.6}


@cache
def built(name):
    return CASES[name].build()


@cache
def fitted(name, method):
    return support.converged(built(name), method, **OPTIONS[method])


def each_fit(names):
    pairs = [(name, method) for name in names for method in CASES[name].methods]
    return pytest.mark.parametrize(("name", "method"), pairs)


def test_every_builder_has_a_case():
    assert set(models.__all__) - {"rebuild"} == {case.builder for case in CASES.values()}


@pytest.mark.parametrize("name", CASES)
def test_priors_are_described_and_can_be_replaced(name):
    model = built(name)
    wind = CASES[name].wind
    assert isinstance(model, pm.Model)
    table = envepi.priors.describe(model)
    assert (table["meaning"] != "").all()

    prior = Prior("Normal", mu=0, sigma=0.25)
    priors = CASES[name].arguments.get("priors", {}) | {wind: prior}
    changed = envepi.priors.describe(models.rebuild(model, priors=priors))
    assert list(changed.loc[wind, ["prior", "source"]]) == [str(prior), "user"]
    pd.testing.assert_frame_equal(changed.drop(wind), table.drop(wind))
    with pytest.raises(ValueError, match=re.escape(wind)):
        models.rebuild(model, priors={"unknown": 1})


@pytest.mark.parametrize("name", CASES)
def test_the_prior_predictive_is_centred_on_no_effect(name):
    case = CASES[name]
    effect = None if case.data is areas else case.effect
    draws = assessment.prior_predictive(built(name), effect, draws=100, seed=1)
    null = 1 if draws.attrs.get("measure") == "relative_risk" else 0
    assert abs(effects.exceedance(draws, null) - 0.5).max() <= 0.2


@pytest.mark.parametrize("name", OF_HEALTH)
def test_refitting_tools_work(name):
    case = CASES[name]
    method = case.methods[0]
    fit = fitted(name, method)
    options = {"method": method, "seed": 1, "progressbar": False, "workers": 1, **OPTIONS[method]}
    effect = None if case.data is areas else case.effect
    table = envepi.sensitivity(fit.model, {"no wind": case.calm}, effect, **options)
    assert (table.xs("no wind", level="model")["loo_diff"] < 0).all()

    held_out = assessment.cross_validate(fit.model, folds=2, blocks=6, **options)
    if not held_out.converged:
        # Half the data leave a scale vaguer, and its chains may fall just short.
        options["draws"] *= 3
        held_out = assessment.cross_validate(fit.model, folds=2, blocks=6, **options)
    assert held_out.converged
    # Learning from half the data costs about one more unit for each effective parameter.
    within = assessment.score(fit, "loo")
    assert -2 * within.p < held_out.elpd - within.elpd < 0.5 * within.p


@each_fit(OF_HEALTH)
def test_criteria_agree_with_each_other(name, method):
    scores = {kind: assessment.score(fitted(name, method), kind) for kind in CRITERIA}
    loo = scores["loo"]
    # WAIC leaves out terms of the second order in each row's share of the parameters.
    shares = CRITERIA | {"waic": max(CRITERIA["waic"], 0.4 * loo.p / len(loo.pointwise))}
    for kind, score in scores.items():
        assert score.p > 0
        assert score.elpd == pytest.approx(loo.elpd, abs=shares[kind] * loo.p)


@each_fit(CASES)
def test_the_pointwise_likelihood_is_that_of_pymc(name, method):
    fit = fitted(name, method)
    few = envepi.Fit(fit.model, fit.idata.isel(chain=[0], draw=slice(30)), fit.diagnostics, 1)
    outcome = CASES[name].outcome
    options = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False}
    values = pm.compute_log_likelihood(
        few.idata.copy(), model=fit.model, var_names=[outcome], **options
    )
    values = values["log_likelihood"][outcome].values[0]
    expected = np.log(np.exp(values).mean(axis=0)) - values.var(axis=0, ddof=1)
    np.testing.assert_allclose(assessment.score(few, "waic").pointwise["elpd"], expected, atol=1e-9)


@each_fit(OF_HEALTH)
def test_checks_pass_on_data_like_the_models(name, method):
    fit = fitted(name, method)
    assert [note for note in fit.diagnostics.notes if "poisson" in note] == []
    for check in (assessment.p_values, assessment.pit, assessment.moran):
        assert check(fit)["p"].between(0.005, 0.995).all()
    assert assessment.autocorrelation(fit, 2)["p"].between(0.005, 0.995).all()


@each_fit(CASES)
def test_a_weak_prior_is_seen_not_to_matter(name, method):
    case = CASES[name]
    effect = None if case.data is areas else case.effect
    table = assessment.power_scaling(fitted(name, method), effect).xs(case.wind, level="scaled")
    assert (table["diagnosis"] == "insensitive").all()


@each_fit(CASES)
@pytest.mark.parametrize("remake", [models.rebuild, pm.Model.copy])
def test_a_rebuilt_or_copied_model_is_the_same_model(name, method, remake):
    fit = fitted(name, method)
    effect = CASES[name].effect
    again = envepi.Fit(remake(fit.model), fit.idata, fit.diagnostics, fit.seed)
    xr.testing.assert_identical(effect(again), effect(fit))
    pd.testing.assert_frame_equal(*(envepi.priors.describe(f.model) for f in (again, fit)))
    assert (envepi.compare({"first": fit, "again": again}, "dic")["dse"] == 0).all()


@each_fit(CASES)
def test_a_loaded_fit_gives_the_same_results(name, method, tmp_path):
    fit = fitted(name, method)
    loaded = envepi.load(fit.save(tmp_path / "fit.nc"))
    xr.testing.assert_allclose(CASES[name].effect(loaded), CASES[name].effect(fit))
    table = envepi.compare({"fit": fit, "loaded": loaded})
    np.testing.assert_allclose(table[["elpd_diff", "dse"]], 0, atol=1e-8)
    if name in OF_HEALTH:
        pd.testing.assert_frame_equal(assessment.p_values(loaded), assessment.p_values(fit))
