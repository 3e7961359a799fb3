"""A loop over models must not pile up the models or their data."""

import gc
import weakref

import numpy as np
import pymc as pm
import pytest
import two_stages

import factors
import fields
import support
from envepi import components, models
from envepi.core.spec import spec_of
from envepi.priors import Prior

pytestmark = pytest.mark.filterwarnings("ignore::envepi.EnvepiWarning")

# A builder of one panel, and its arguments beside the panel and the outcome.
PANEL_CASES = {
    "dlnm": {"crossbasis": support.PLAIN, "family": "poisson_lognormal"},
    "dlnm, case-crossover": {"crossbasis": support.PLAIN, "design": "case_crossover"},
    "glmm": {"formula": "poisson ~ s(wind) + rw2(t) + spatial(bym2, ar1=True)"},
    "lps_dlnm": {"crossbasis": support.SMOOTH, "priors": "paper"},
    "sb_dlnm": {"crossbasis": support.PLAIN, "design": "time_series"},
    "hierarchical_glm": {"exposure": "temp", "kind": "GLMint", "time_df": 1, "covariance": "full"},
    "sdglmc": {"exposure": "temp"},
}
OTHER_BUILDERS = ["gst_sem", "convolution", "convolution_exposure", "meta"]
BY_HAND = ["walks", "interactions", "autoregressions"]


def walks(data):
    robust = {"second.tau": Prior("RobustGamma", nu=3, a=1, b=1)}
    first = components.random_walk(data)
    second = components.random_walk(data, 2, name="second", priors=robust)
    return (first + second + components.ar1(data, name="third"))[data.time_index]


def interactions(data):
    kinds = ["T1", "T2", "T3", "T4", "T5"]
    effect = sum(components.interaction(data, kind, name=kind) for kind in kinds)
    return effect[data.area_index, data.time_index]


def autoregressions(data):
    times = range(data.time_index.max() + 1)
    seen = np.random.default_rng(0).normal(size=(len(times), 2))
    components.autoregression("seen", times, 1, inputs=seen[:, :1], observed=seen[:, 1:])
    components.autoregression("driver", times, 1)

    model = pm.modelcontext(None)
    components.autoregression("driven", times, 1, inputs=model["driver"])
    return model["driven"][data.time_index, 0]


def build(case):
    """A model, and the panel or monitors that it was built from."""
    if case == "meta":
        estimates = two_stages.estimates()
        return models.meta(estimates, "wind", groups="region"), estimates
    if case == "gst_sem":
        panel, monitors = factors.wrapped(*factors.tables())
        names = {"outcomes": factors.OUTCOMES, "pollutants": factors.POLLUTANTS}
        return models.gst_sem(panel, monitors, expected="people", **names), panel
    if case == "convolution":
        panel, monitors = fields.tiny()
        names = {"outcomes": "admissions", "pollutants": "pm10"}
        return models.convolution(panel, monitors, lag=1, expected="expected", **names), panel
    if case == "convolution_exposure":
        _, monitors = fields.tiny()
        return models.convolution_exposure(monitors, pollutants="pm10"), monitors

    panel = support.panel(seed=1)
    if case in PANEL_CASES:
        builder = getattr(models, case.partition(",")[0])
        return builder(panel, **{"formula": "poisson ~ wind"} | PANEL_CASES[case]), panel

    data = components.observations(panel, "poisson ~ wind")
    with pm.Model() as model:
        components.likelihood(data, components.covariates(data) + globals()[case](data))
    return model, panel


def test_every_builder_has_a_case():
    covered = {case.partition(",")[0] for case in [*PANEL_CASES, *OTHER_BUILDERS]}
    assert covered == set(models.__all__) - {"rebuild"}


@pytest.mark.parametrize("case", [*PANEL_CASES, *OTHER_BUILDERS, *BY_HAND])
def test_a_discarded_model_is_freed_with_its_panel_after_its_density_is_built(case):
    def references():
        model, source = build(case)
        model.logp()
        return weakref.ref(model), weakref.ref(source)

    model, source = references()
    gc.collect()
    assert model() is None
    assert source() is None


@pytest.mark.parametrize("case", PANEL_CASES)
def test_a_discarded_model_frees_its_designs(case):
    def designs():
        model, _ = build(case)
        model.logp()
        terms = spec_of(model).terms.values()
        return [weakref.ref(term.design) for term in terms if term.design is not None]

    held = designs()
    gc.collect()
    assert held
    assert [design() for design in held] == [None] * len(held)
