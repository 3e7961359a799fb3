"""The small models that calibration.py simulates from and refits.

Each keeps its default priors, but for those named here. Levels are narrowed so that counts stay
plausible, and a prior that the builder would scale by the outcome is given in absolute terms.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from envepi import bases, effects, models, simulation
from envepi.components.formula_terms import terms_of
from envepi.core.spec import spec_of
from envepi.priors import Prior


def normal(mu, sigma):
    return Prior("Normal", mu=mu, sigma=sigma)


def about(median, sigma=0.3):
    return Prior("LogNormal", mu=np.log(median), sigma=sigma)


@dataclass(frozen=True)
class Case:
    """`adjust` changes the priors of a replicate's model; `parameters` picks those to rank.

    Fits that fail the verdict are run again with the multiples of the draws in `longer`.
    """

    model: Callable
    effects: Callable
    options: dict
    adjust: Callable | None = None
    parameters: Callable = field(default=lambda name: True)
    exact: bool = True
    longer: tuple = (1, 2, 5)


def city(areas=6, days=60):
    return simulation.city(seed=1, areas=areas, summers=1, days=days, deaths_per_day=4).panel


LEVELS = {"intercept": normal(1.5, 0.3), "beta": Prior("ScaledNormal", sigma=0.1)}
CURVE = {"tmean.coef": Prior("ScaledNormal", sigma=0.2)}
PLAIN = bases.CrossBasis("tmean", 2, exposure_basis=bases.ns(df=2), lag_basis=bases.poly(degree=1))
SMOOTH = bases.CrossBasis("tmean", 4, exposure_basis=bases.ps(df=5), lag_basis=bases.ps(df=4))


def dlnm():
    priors = LEVELS | CURVE
    return models.dlnm(city(), "deaths ~ t", PLAIN, family="negative_binomial", priors=priors)


def lps_dlnm():
    return models.lps_dlnm(city(areas=9), "deaths ~ t", SMOOTH, priors=LEVELS)


def case_crossover():
    return models.sb_dlnm(city(), "deaths ~ 1", PLAIN, priors=CURVE)


def time_series():
    priors = CURVE | {"intercept": normal(1.5, 0.3), "area_terms.intercept": normal(0, 0.3)}
    priors |= {"area_terms.mean": normal(0, 0.3)}
    options = {"design": "time_series", "area_terms": "t", "priors": priors}
    return models.sb_dlnm(city(), "deaths ~ 1", PLAIN, **options)


def risks(fit):
    where = {"percentiles": [5, 95], "reference_percentile": 50}
    return {
        "overall risk": effects.relative_risk(fit, **where),
        "risk by lag": effects.relative_risk(fit, lag="all", **where),
        "attributable fraction": effects.attributable(fit, reference=18),
    }


def grouped():
    """Six areas in two regions, over the two halves of 20 days."""
    panel = city(days=20)
    return panel.assign(region=panel.area_index // 3, half=panel.step_index // 10)


def glmm():
    terms = "s(tmean, df=4) + (1 | region) + rw2(t) + spatial(leroux, ar1=True)"
    priors = {"intercept": normal(2, 0.3), "s.tmean.linear": Prior("ScaledNormal", sigma=0.1)}
    priors |= {f"{name}.sigma": about(0.15, 0.5) for name in ("s.tmean", "iid.region", "spatial")}
    priors |= {"rw2.t.sigma": about(0.03, 0.5), "rw2.t.trend": normal(0, 0.3)}
    return models.glmm(grouped(), f"deaths ~ {terms}", priors=priors)


def dlnm_with_terms():
    terms = "rw1(dow, cyclic=True, by=region) + ar1(t) + spatial(bym2, by=half) + interaction(T4)"
    priors = CURVE | {"intercept": normal(2, 0.3), "interaction.sigma": about(0.1, 0.5)}
    priors |= {f"{name}.sigma": about(0.2, 0.5) for name in ("rw1.dow", "ar1.t", "spatial")}
    return models.dlnm(grouped(), f"deaths ~ {terms}", PLAIN, priors=priors)


def zero_inflated():
    priors = LEVELS | CURVE | {"zero_inflation.probability": Prior("Beta", alpha=3, beta=9)}
    return models.dlnm(city(), "deaths ~ t", PLAIN, family="zinb", priors=priors)


def term_effects(fit):
    names = [term.name for term in terms_of(fit.observations)]
    return {name: effects.term_effect(fit, name) for name in names}


def curve_and_terms(fit):
    where = {"percentiles": [5, 95], "reference_percentile": 50}
    return {"risk": effects.relative_risk(fit, term="tmean", **where)} | term_effects(fit)


def risks_and_terms(fit):
    return risks(fit) | term_effects(fit)


def districts():
    panel = simulation.districts(areas=6, days=30, seed=1).panel
    return panel, "deaths ~ 1"


def sdglmc():
    priors = {"intercept": normal(2.5, 0.3), "slope.global": Prior("ScaledNormal", sigma=0.1)}
    priors["overdispersion.sigma"] = Prior("Exponential", scale=0.1)
    return models.sdglmc(*districts(), exposure="pm25", trend="pm25_trend", priors=priors)


def hierarchical_glm():
    priors = LEVELS | {"slope.mean": Prior("ScaledNormal", sigma=0.1)}
    priors["area_terms.intercept"] = normal(0, 0.3)
    priors["area_terms.deviation"] = Prior("ScaledNormal", sigma=0.1)
    priors["overdispersion.sigma"] = Prior("Exponential", scale=0.1)
    return models.hierarchical_glm(*districts(), exposure="pm25", time_df=1, priors=priors)


def percent_changes(fit):
    return {
        "overall change": effects.percent_change(fit, by=None),
        "change by area and time": effects.percent_change(fit),
    }


def gst_sem():
    sizes = {"outcomes": 1, "pollutants": 2, "outcome_factors": 1, "pollutant_factors": 1}
    made = simulation.region(areas=6, sites=12, days=30, seed=1, **sizes)
    priors = {"y1.intercept": normal(3, 0.3), "y1.overdispersion.sigma": about(0.2)}
    for name in ("x1", "x2"):
        priors |= {f"{name}.intercept": normal(0, 1), f"{name}.sigma": about(1.0, 0.5)}
    for side, size in (("pollutant", 1.0), ("outcome", 0.3)):
        priors[f"{side}_loadings.mean"] = normal(0, size / 2)
        priors[f"{side}_loadings.sigma"] = about(size)
        priors[f"{side}_factors.initial"] = 1
    priors["pollutant_loadings.regression"] = normal(0, 0.5)
    model = models.gst_sem(
        made.panel,
        made.monitors,
        outcomes="y1",
        pollutants=["x1", "x2"],
        outcome_lags=1,
        pollutant_lags=1,
        effect_lags=1,
        priors=priors,
    )
    return models.rebuild(model, priors=priors | absolute_slabs(model))


def absolute_slabs(model):
    """Spike and slab are multiples of a pilot's standard error, which depends on the data."""
    return {
        f"{block.name}.{part}": size / block.errors.mean()
        for block, _ in spec_of(model).engine.system.blocks()
        for part, size in (("spike", 0.02), ("slab", 0.3))
    }


def without_a_sign(name):
    return name.endswith((".sigma", ".range", ".rho", ".ar", ".intercept", ".regression"))


def responses(fit):
    options = {"shock": "pollutant", "horizon": 2}
    return {
        "response of risk": effects.impulse_response(fit, **options),
        "cumulative response": effects.impulse_response(fit, cumulative=True, **options),
    }


def network():
    return simulation.network(seed=1, areas=3, sites=5, days=25, events_per_day=20)


FIELD = {
    "pm10.intercept": normal(50, 5),
    "pm10.innovation.sigma": about(8),
    "pm10.innovation.range": about(100, 0.5),
    "pm10.noise.sigma": about(3),
    "pm10.level.sigma": about(3),
}


def convolution():
    made = network()
    priors = FIELD | {
        "admissions.intercept": normal(2.5, 0.3),
        "admissions.area": normal(0, 0.3),
        "admissions.innovation.sigma": about(0.1),
        "coef": normal(0, 0.005),
    }
    names = {"outcomes": "admissions", "pollutants": "pm10"}
    return models.convolution(made.panel, made.monitors, lag=1, priors=priors, **names)


def convolution_exposure():
    made = network()
    options = {"pollutants": "pm10", "areas": made.panel, "priors": FIELD}
    return models.convolution_exposure(made.monitors, **options)


def exposures(fit):
    return {"district exposure": effects.area_exposure(fit)}


def lag_risks(fit):
    return exposures(fit) | {
        "risk by lag": effects.lag_risk(fit),
        "cumulative risk": effects.lag_risk(fit, cumulative=True),
    }


def too_narrow(model):
    """A prior for the surface with a tenth of the scale that the truths are drawn with."""
    return {"tmean.coef": Prior("ScaledNormal", sigma=0.02)}


NUTS = {"method": "nuts", "chains": 2, "draws": 700, "tune": 200}
# With many terms, the shorter chains often just miss the verdict, and run again.
LONGER_NUTS = NUTS | {"draws": 1100}
INTEGRATED = {"method": "laplace", "integrate": True, "draws": 1000}
DEFAULT = {"draws": 1000}
GIBBS = {"chains": 2, "draws": 700, "tune": 60}
CASES = {
    "dlnm": Case(dlnm, risks, NUTS),
    "dlnm-default": Case(dlnm, risks, DEFAULT),
    "lps_dlnm": Case(lps_dlnm, risks, NUTS),
    "lps_dlnm-default": Case(lps_dlnm, risks, DEFAULT),
    "lps_dlnm-integrated": Case(lps_dlnm, risks, INTEGRATED, exact=False),
    "lps_dlnm-plug-in": Case(lps_dlnm, risks, {"method": "laplace", "draws": 1000}, exact=False),
    "sb_dlnm-case-crossover": Case(case_crossover, risks, NUTS),
    "sb_dlnm-time-series": Case(time_series, risks, NUTS),
    "glmm": Case(glmm, curve_and_terms, LONGER_NUTS),
    "glmm-default": Case(glmm, curve_and_terms, DEFAULT),
    "glmm-integrated": Case(glmm, curve_and_terms, INTEGRATED, exact=False),
    "dlnm-terms": Case(dlnm_with_terms, risks_and_terms, LONGER_NUTS),
    "dlnm-terms-integrated": Case(dlnm_with_terms, risks_and_terms, INTEGRATED, exact=False),
    "zero-inflated": Case(zero_inflated, risks, NUTS),
    "zero-inflated-integrated": Case(zero_inflated, risks, INTEGRATED, exact=False),
    "sdglmc": Case(sdglmc, percent_changes, {"chains": 2, "draws": 700}),
    "hierarchical_glm": Case(hierarchical_glm, percent_changes, NUTS),
    "hierarchical_glm-default": Case(hierarchical_glm, percent_changes, DEFAULT),
    "hierarchical_glm-plug-in": Case(
        hierarchical_glm, percent_changes, {"method": "laplace", "draws": 1000}, exact=False
    ),
    # This sampler runs on by itself until it converges.
    "gst_sem": Case(gst_sem, responses, GIBBS, absolute_slabs, without_a_sign, longer=(1,)),
    "convolution": Case(convolution, lag_risks, GIBBS),
    "convolution_exposure": Case(convolution_exposure, exposures, GIBBS),
    "wrong-prior": Case(dlnm, risks, {"method": "laplace", "draws": 1000}, too_narrow, exact=False),
}
