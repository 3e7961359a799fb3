"""``pm.do``, ``pm.observe`` and ``pm.Deterministic`` keep a model's description true."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import envepi
import support
from envepi import assessment, components, effects, models, priors
from envepi.core.imposed import with_own_values
from envepi.core.latent import latent_model
from envepi.core.spec import spec_of
from envepi.inference.engines import choose_engine, fallback_notes

PANEL = support.panel(seed=1, days=30)


def build(family="poisson", panel=PANEL, **options):
    return models.dlnm(panel, crossbasis=support.PLAIN, **support.arguments(family), **options)


def laplace(model):
    return envepi.fit(model, "laplace", seed=1, draws=200, progressbar=False)


def risk(fit):
    return effects.relative_risk(fit, at=22, reference=20)


def elpd(fit):
    with support.heard():
        return assessment.score(fit, "waic").elpd


def assert_same_fit(one, other):
    for name in other.idata["posterior"].data_vars:
        first, second = (fit.idata["posterior"][name] for fit in (one, other))
        np.testing.assert_allclose(first, second, rtol=1e-5, atol=1e-6, err_msg=name)
    assert elpd(one) == pytest.approx(elpd(other))


def graph_note(model):
    (note,) = fallback_notes(model, *choose_engine(model, None, False, {}), True)
    return note


@pytest.fixture(scope="module")
def model():
    return build("negative_binomial", spatial="leroux")


@pytest.mark.parametrize(
    "change", [pm.do, pm.observe, lambda m, values: pm.do(m, values, prune_vars=True)]
)
def test_set_hyperparameters_give_the_fit_of_fixed_ones(model, change):
    values = {"spatial.rho": 0.8, "overdispersion.sigma": 0.4}
    changed = change(model, values)
    fit = laplace(changed)

    assert_same_fit(fit, laplace(models.rebuild(model, priors=values)))
    assert (fit.idata["posterior"]["spatial.rho"] == 0.8).all()
    np.testing.assert_allclose(fit.idata["posterior"]["overdispersion.alpha"], 0.4**-2)
    assert priors.describe(changed).loc["spatial.rho", "prior"] == "fixed at 0.8"
    assert priors.describe(model).loc["spatial.rho", "source"] == "default"


@pytest.mark.parametrize("change", [pm.do, pm.observe])
def test_set_coefficients_give_the_fit_of_fixed_ones(model, change):
    fit = laplace(change(model, {"temp.coef": np.full((2, 2), 0.1)}))
    fixed = laplace(models.rebuild(model, priors={"temp.coef": 0.1}))
    assert_same_fit(fit, fixed)
    xr.testing.assert_allclose(risk(fit), risk(fixed))


@pytest.mark.parametrize("name", ["spatial.effect", "spatial.structured"])
def test_a_set_area_effect_joins_the_offset(name):
    model = build(spatial="bym2")
    values = np.linspace(-0.3, 0.3, 9)
    latent = latent_model(pm.do(model, {name: values}, prune_vars=True))

    data = latent.data
    np.testing.assert_allclose(latent.offset, data.offset + values[data.area_index])
    left = {term.name for term in latent.terms if term.index}
    assert left == (set() if name == "spatial.effect" else {"spatial.unstructured"})


@pytest.mark.parametrize("design", ["time_series", "case_crossover"])
def test_a_new_outcome_gives_the_fit_of_its_panel(design):
    model = build(design=design)
    old = model.rvs_to_values[model["poisson"]].data
    new = old + (old > 5)
    changed = pm.observe(model, {"poisson": new})
    fit = laplace(changed)

    counts = PANEL.numeric("poisson")
    other = build(panel=PANEL.assign(poisson=counts + (counts > 5)), design=design)
    settled = {name: entry.setting for name, entry in spec_of(model).priors.entries.items()}
    expected = laplace(models.rebuild(other, priors=settled))
    np.testing.assert_allclose(risk(fit), risk(expected), rtol=1e-4)
    assert elpd(fit) == pytest.approx(elpd(expected), abs=0.05)
    np.testing.assert_array_equal(fit.idata["observed_data"]["poisson"], new)


@pytest.mark.parametrize("look_between", [True, False])
def test_changes_can_be_chained_and_saved(model, look_between, tmp_path):
    def chain(rho):
        changed = model
        for change, values in (
            (pm.do, {"spatial.rho": 0.2}),
            (pm.observe, {"spatial.sigma": 0.3}),
            (pm.do, {"spatial.rho": rho}),
        ):
            changed = change(changed, values)
            if look_between:
                priors.describe(changed)
        return changed.copy()

    fit = laplace(chain(0.8))
    values = {"spatial.rho": 0.8, "spatial.sigma": 0.3}
    assert_same_fit(fit, laplace(models.rebuild(model, priors=values)))

    path = fit.save(tmp_path / "fit.nc")
    assert_same_fit(envepi.load(path, model=chain(0.8)), fit)
    xr.testing.assert_equal(risk(envepi.load(path)), risk(fit))
    for other in (chain(0.7), model):
        with pytest.raises(ValueError, match="is not the one saved"):
            envepi.load(path, model=other)
    with pytest.raises(ValueError, match="rebuilding would lose that"):
        models.rebuild(fit.model)


def test_set_data_changes_the_next_fit_and_not_the_last(model):
    changed = pm.do(model, {"intercept": -3.0})
    first = laplace(changed)
    before = elpd(first)
    pm.set_data({"intercept": -3.5}, model=changed)

    assert priors.describe(changed).loc["intercept", "prior"] == "fixed at -3.5"
    assert_same_fit(laplace(changed), laplace(models.rebuild(model, priors={"intercept": -3.5})))
    assert elpd(first) == before


def test_a_variable_added_after_a_change_keeps_its_initial_value(model):
    with pm.do(model, {"intercept": -3.0}) as changed:
        pm.Normal("own", initval=2.0)
    for each in (with_own_values(changed), changed):
        assert each.rvs_to_initial_values[each["own"]] == 2.0


def test_effects_of_a_pruned_model_are_still_read():
    model = models.sb_dlnm(PANEL, crossbasis=support.PLAIN, **support.arguments("poisson"))
    whole, pruned = (
        laplace(pm.do(model, {"beta.wind": [0.05]}, prune_vars=prune)) for prune in (False, True)
    )
    xr.testing.assert_allclose(risk(pruned), risk(whole))


def test_what_the_fast_engine_cannot_honour_goes_to_the_graph_with_a_reason(model):
    effect = {"spatial.effect": np.linspace(-0.3, 0.3, 9)}
    tied = {"spatial.rho": pm.math.sigmoid(model["spatial.sigma"])}
    for changed, reason in (
        (pm.observe(model, effect), "observing spatial.effect also informs spatial."),
        (pm.do(model, effect), "prune_vars=True"),
        (pm.do(model, tied), "spatial.rho is set to a function of random variables"),
    ):
        assert reason in graph_note(changed)
        with pytest.raises(ValueError, match="method='laplace' cannot fit"):
            laplace(changed)


@pytest.mark.parametrize(
    ("change", "values", "message"),
    [
        (pm.do, {"spatial.tau": 4.0}, "Set spatial.sigma instead"),
        (pm.do, {"spatial.sigma": -0.3}, "spatial.sigma cannot be set to -0.3"),
        (pm.observe, {"spatial.rho": 1.0}, "between 0 and 1"),
        (pm.do, {"intercept": np.nan}, "not all finite"),
        (pm.observe, {"negative_binomial": np.full(252, -1)}, "impossible"),
    ],
)
def test_a_change_that_makes_no_sense_is_refused(model, change, values, message):
    with pytest.raises(ValueError, match=message):
        laplace(change(model, values))


@pytest.mark.filterwarnings("ignore:Intervention expression references")
def test_a_change_that_cannot_be_followed_loses_the_description_aloud(model):
    changed = pm.do(model, {"temp.coef": 2 * model["temp.coef"]})
    with pytest.warns(envepi.EnvepiWarning, match="counts as a plain PyMC model"):
        assert spec_of(changed).surfaces == {}


def test_own_deterministics_keep_the_fast_engine_and_are_in_the_posterior():
    data = components.observations(PANEL, "poisson ~ wind", expected="people")
    with pm.Model() as model:
        effect = pm.Deterministic("effect", components.spatial_effect(data, "bym2"), dims="area")
        fixed = pm.Deterministic("fixed", components.covariates(data))
        components.likelihood(data, pm.Deterministic("eta", fixed + effect[data.area_index]))
        pm.Deterministic("variance", model["spatial.sigma"] ** 2)

    posterior = laplace(pm.observe(model, {"spatial.sigma": 0.5})).idata["posterior"]
    by_row = posterior["spatial.effect"].to_numpy()[..., data.area_index]
    np.testing.assert_allclose(posterior["eta"], posterior["fixed"].to_numpy() + by_row)
    assert posterior["effect"].dims == ("chain", "draw", "area")
    assert (posterior["variance"] == 0.25).all()
    assert len(latent_model(model).hypers) == 2


def test_a_models_own_sampler_takes_deterministics_but_no_changes():
    with support.heard():
        model = models.sdglmc(PANEL, "poisson ~ 1", exposure="temp", expected="people")
    with model:
        pm.Deterministic("doubled", 2 * model["slope.global"])
    assert choose_engine(model, None, False, {}) == (spec_of(model).engine, "hmc")
    with pytest.raises(ValueError, match=r"has changed slope\.global"):
        choose_engine(pm.do(model, {"slope.global": 0.0}), "hmc", False, {})


def test_a_set_share_of_structural_zeros_gives_the_fit_of_a_fixed_one():
    table = PANEL.frame.assign(poisson=PANEL.frame["poisson"] * (PANEL.frame.index % 4 > 0))
    options = {"family": "zero_inflated_poisson", "expected": "people"}
    model = models.dlnm(support.panel(table), "poisson ~ wind", support.PLAIN, **options)
    values = {"zero_inflation.probability": 0.1}
    fixed = laplace(models.rebuild(model, priors=values))
    assert_same_fit(laplace(pm.do(model, values)), fixed)
