"""A user's function gets the tools that build a model again."""

import cloudpickle
import numpy as np
import pymc as pm
import pytest

import envepi
import support
from envepi import assessment, components, models
from envepi.core.latent import latent_model
from envepi.inference._batch._job import portable

PANEL = support.panel(seed=1, days=30)
QUICK = {"method": "laplace", "draws": 400, "seed": 1, "workers": 1, "progressbar": False}


def composed(panel, kind="iid", priors="default", **rows):
    data = components.observations(
        panel, "poisson ~ wind", support.PLAIN, expected="people", **rows
    )
    with pm.Model() as model:
        eta = components.covariates(data) + components.crossbasis(data, support.PLAIN)
        eta += components.spatial_effect(data, kind, priors=priors)[data.area_index]
        components.likelihood(data, eta)
    return model


def test_sensitivity_agrees_with_that_of_the_same_built_in_model():
    own = envepi.builder(composed)(PANEL)
    same = models.dlnm(PANEL, "poisson ~ wind", support.PLAIN, expected="people", spatial="iid")
    tight = {"priors": {"spatial.sigma": 0.05}}
    with support.heard():
        first = envepi.sensitivity(own, {"car": {"kind": "leroux"}, "tight": tight}, **QUICK)
        second = envepi.sensitivity(same, {"car": {"spatial": "leroux"}, "tight": tight}, **QUICK)
    np.testing.assert_allclose(first["median"], second["median"], rtol=1e-6)
    np.testing.assert_allclose(first["loo_diff"], second["loo_diff"], atol=1e-4)


def test_cross_validation_hides_outcomes_in_the_panel_as_it_was_given():
    @envepi.builder
    def squared(table):
        return composed(table.assign(wind=table.numeric("wind") ** 2))

    ready = envepi.builder(composed)(PANEL.assign(wind=PANEL.numeric("wind") ** 2))
    scores = [assessment.cross_validate(m, folds=2, **QUICK) for m in (squared(PANEL), ready)]
    assert scores[0].elpd == pytest.approx(scores[1].elpd)


def test_collected_keywords_are_passed_again():
    model = envepi.builder(composed)(PANEL, subset=PANEL.numeric("wind") > 1)
    again = models.rebuild(model, family="negative_binomial")
    assert again.coords["row"] == model.coords["row"]
    assert "overdispersion.sigma" in again.named_vars


def test_a_worker_gets_the_model_as_it_was_built():
    settings = {"kind": "leroux"}
    model = envepi.builder(lambda panel: composed(panel, **settings))(PANEL)
    settings["kind"] = "iid"
    sent = cloudpickle.loads(cloudpickle.dumps(portable(model)))
    assert "spatial.rho" in [hyper.name for hyper in latent_model(sent).hypers]


def test_a_file_does_not_name_a_users_function(tmp_path):
    @envepi.builder
    def dlnm(panel):
        return composed(panel)

    fit = envepi.fit(dlnm(PANEL), "laplace", draws=100, seed=1, progressbar=False)
    path = fit.save(tmp_path / "fit.nc")
    assert not isinstance(envepi.load(path).model, pm.Model)
    assert "dlnm" in envepi.load(path, model=dlnm(PANEL))._repr_html_()


def test_a_tool_says_what_a_function_lacks():
    without_panel = envepi.builder(lambda: composed(PANEL))()
    with pytest.raises(ValueError, match=r"was given no envepi\.Panel"):
        assessment.cross_validate(without_panel, **QUICK)
    with pytest.raises(TypeError, match="has no argument priors"):
        envepi.sensitivity(without_panel, {"a": {"priors": {"spatial.sigma": 1}}}, **QUICK)

    careless = envepi.builder(lambda panel, priors="default": composed(PANEL))(PANEL)
    with pytest.raises(ValueError, match="still uses the outcomes that were hidden"):
        assessment.cross_validate(careless, **QUICK)
    with pytest.raises(ValueError, match=r"does not use the prior given for spatial\.sigma"):
        envepi.sensitivity(careless, {"a": {"priors": {"spatial.tau": 1}}}, **QUICK)

    fewer = composed(PANEL, subset=PANEL.numeric("wind") > 1)
    with pytest.raises(ValueError, match="has no argument subset"):
        assessment.on_common_rows({"all": careless, "fewer": fewer})
    with pytest.raises(TypeError, match="by position alone"):
        envepi.builder(lambda *panels: composed(*panels))
    with pytest.raises(TypeError, match=r"must return its pm\.Model"):
        envepi.builder(lambda: None)()
