"""What every builder promises, under every method. A new builder needs a line in CASES."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import envepi
import support
from envepi import assessment, effects, models
from envepi.core.spec import spec_of
from envepi.priors import Prior

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(no coordinates|too optimistic|at the mode|See the table)"
)

# A builder, its arguments beside the panel and the outcome, and the methods to fit it by.
CASES = {
    "dlnm": ("dlnm", {"crossbasis": support.PLAIN}, ["laplace", "nuts"]),
    "dlnm, case-crossover": (
        "dlnm",
        {"crossbasis": support.PLAIN, "design": "case_crossover"},
        ["laplace"],
    ),
    "lps_dlnm": ("lps_dlnm", {"crossbasis": support.SMOOTH}, ["laplace", "nuts"]),
    "sb_dlnm, case-crossover": ("sb_dlnm", {"crossbasis": support.PLAIN}, ["laplace", "nuts"]),
    "sb_dlnm, time series": (
        "sb_dlnm",
        {"crossbasis": support.PLAIN, "design": "time_series", "area_terms": "t"},
        ["laplace"],
    ),
    "hierarchical_glm": (
        "hierarchical_glm",
        {"exposure": "temp", "kind": "dummy", "time_df": 1},
        ["laplace", "nuts"],
    ),
    "sdglmc": ("sdglmc", {"exposure": "temp", "interaction": "T2"}, ["hmc"]),
}
OPTIONS = {
    "hmc": {"draws": 1500, "chains": 2},
    "laplace": {"draws": 400},
    "nuts": {"draws": 2000, "chains": 2, "target_accept": 0.9},
}
# How far each may be from LOO, as a share of its effective parameters. Without its penalty, or
# with it twice, a criterion would be out by 1.
CRITERIA = {"loo": 0, "waic": 0.05, "dic": 0.15, "dic_variance": 0.6}


def build(case):
    builder, arguments, _ = CASES[case]
    return getattr(models, builder)(
        support.panel(seed=1), **support.arguments("poisson"), **arguments
    )


@cache
def fitted(case, method):
    return support.converged(build(case), method, **OPTIONS[method])


def risk(fit):
    if spec_of(fit.model).slope is not None:
        return effects.percent_change(fit)
    return effects.relative_risk(fit, at=[16, 25], reference=20)


@pytest.fixture(scope="module", params=CASES)
def model(request):
    return build(request.param)


@pytest.fixture(
    scope="module",
    params=[(case, method) for case, (*_, methods) in CASES.items() for method in methods],
    ids=", ".join,
)
def fit(request):
    return fitted(*request.param)


def test_every_builder_has_a_case():
    builders = set(models.__all__) - {"rebuild", "builder"}
    # These take monitors, and keep the same promises in their own files in models/.
    builders -= {"convolution", "convolution_exposure", "gst_sem"}
    assert builders == {builder for builder, *_ in CASES.values()}


def test_priors_are_described_and_can_be_replaced(model):
    assert isinstance(model, pm.Model)
    table = envepi.priors.describe(model)
    assert (table["meaning"] != "").all()
    prior = Prior("Normal", mu=0, sigma=0.25)
    changed = envepi.priors.describe(models.rebuild(model, priors={"beta.wind": prior}))
    assert list(changed.loc["beta.wind", ["prior", "source"]]) == [str(prior), "user"]
    pd.testing.assert_frame_equal(changed.drop("beta.wind"), table.drop("beta.wind"))
    with pytest.raises(ValueError, match=r"beta\.wind"):
        models.rebuild(model, priors={"unknown": 1})


def test_the_prior_predictive_is_centred_on_no_effect(model):
    table = envepi.summarize(assessment.prior_predictive(model, draws=100, seed=1))
    column = "P(RR > 1)" if spec_of(model).slope is None else "P(change > 0)"
    assert table[column].between(0.3, 0.7).all()


@pytest.mark.parametrize("case", CASES)
def test_refitting_tools_work(case):
    method = CASES[case][2][0]
    fit = fitted(case, method)
    options = {"method": method, "seed": 1, "progressbar": False, "workers": 1, **OPTIONS[method]}
    table = envepi.sensitivity(fit.model, {"no wind": {"priors": {"beta.wind": 0}}}, **options)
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


def test_criteria_agree_with_pymc_and_with_each_other(fit):
    scores = {name: assessment.score(fit, name) for name in CRITERIA}
    loo = scores["loo"]
    for name, score in scores.items():
        assert score.p > 0
        assert score.elpd == pytest.approx(loo.elpd, abs=CRITERIA[name] * loo.p)
    few = envepi.Fit(fit.model, fit.idata.isel(chain=[0], draw=slice(30)), fit.diagnostics, 1)
    options = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False}
    values = pm.compute_log_likelihood(few.idata.copy(), model=fit.model, **options)
    values = values["log_likelihood"]["poisson"].values[0]
    expected = np.log(np.exp(values).mean(axis=0)) - values.var(axis=0, ddof=1)
    np.testing.assert_allclose(assessment.score(few, "waic").pointwise["elpd"], expected, atol=1e-9)


def test_checks_pass_on_data_like_the_models(fit):
    assert [note for note in fit.diagnostics.notes if "poisson" in note] == []
    for check in (assessment.p_values, assessment.pit, assessment.moran):
        assert check(fit)["p"].between(0.005, 0.995).all()
    assert assessment.autocorrelation(fit, 2)["p"].between(0.005, 0.995).all()
    table = assessment.power_scaling(fit).xs("beta.wind", level="scaled")
    assert (table["diagnosis"] == "insensitive").all()


def test_a_rebuilt_model_is_the_same_model(fit):
    again = envepi.Fit(models.rebuild(fit.model), fit.idata, fit.diagnostics, fit.seed)
    xr.testing.assert_identical(risk(again), risk(fit))
    assert (envepi.compare({"first": fit, "again": again}, "dic")["dse"] == 0).all()


def test_a_loaded_fit_gives_the_same_results(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = envepi.load(tmp_path / "fit.nc")
    xr.testing.assert_allclose(risk(loaded), risk(fit))
    table = envepi.compare({"fit": fit, "loaded": loaded})
    np.testing.assert_allclose(table[["elpd_diff", "dse"]], 0, atol=1e-8)
    pd.testing.assert_frame_equal(assessment.p_values(loaded), assessment.p_values(fit))
