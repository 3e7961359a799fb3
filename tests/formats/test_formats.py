"""Fits saved by every release still open whole. All are of simulated data.

make.py wrote each release's folder. The ``v1-`` files are of format 1 as it was first written.
"""

import json
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import envepi
import support
from envepi import effects, models
from envepi.priors import Prior, PriorSet
from formats.make import by_hand
from formats.results import EFFECTS, criteria_of, effects_of

RELEASED = sorted(Path(__file__).parent.glob("*/*.nc"))


def test_every_released_builder_has_a_saved_fit():
    unreleased = {"glmm", "meta"}
    builders = {*models.__all__, "components"} - {"rebuild"} - unreleased
    assert {path.stem.partition("-")[0] for path in RELEASED} == set(EFFECTS) == builders


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_released_fit_gives_the_effects_and_criteria_that_it_gave(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    with support.heard() as said:
        fit = envepi.load(path)
    assert said == []
    assert (fit.method, str(fit.diagnostics)) == (expected["method"], expected["verdict"])
    priors = envepi.priors.describe(fit.model)[["prior", "source"]]
    assert priors.to_dict("index") == expected["priors"]
    for label, values in effects_of(path.stem, fit).items():
        np.testing.assert_allclose(values, expected["effects"][label], 1e-7, err_msg=label)

    # A file holds no code, so a model composed by hand comes back without its graph.
    assert isinstance(fit.model, pm.Model) == (path.stem != "components")
    if isinstance(fit.model, pm.Model) and expected["criteria"]:
        for name, values in criteria_of(fit).items():
            np.testing.assert_allclose(values, expected["criteria"][name], 1e-7, err_msg=name)


@pytest.mark.parametrize("name", ["dlnm", "lps_dlnm", "sb_dlnm-time-series", "hierarchical_glm"])
def test_a_released_fit_is_rebuilt_with_the_original_priors(name):
    def priors(model):
        return envepi.priors.describe(model)["prior"].to_dict()

    saved = envepi.load(Path(__file__).parent / "82b0c8b" / f"{name}.nc").model
    assert priors(models.rebuild(saved)) == priors(saved)
    own = {"spatial.rho": Prior("Beta", alpha=2, beta=2)} if name == "lps_dlnm" else {}
    assert priors(models.rebuild(saved, priors=PriorSet("original", own))) == priors(saved)
    assert priors(models.rebuild(saved, priors="default")) != priors(saved)


def test_a_composed_fit_takes_the_model_that_the_same_code_builds_under_new_defaults():
    path = Path(__file__).parent / "82b0c8b" / "components.nc"
    panel = envepi.load(path).observations.panel
    with support.heard() as said:
        fit = envepi.load(path, model=by_hand(panel))
    (warning,) = said
    assert "'beta.wind': Prior('ScaledNormal', sigma=2.5)" in warning
    assert np.isfinite(effects.predict(fit, rows="all")).all()

    other = panel.assign(poisson=2 * panel.numeric("poisson"))
    with pytest.raises(ValueError, match="differs in panel"):
        envepi.load(path, model=by_hand(other))


@pytest.mark.parametrize("rebuild", [True, False])
@pytest.mark.parametrize("builder", ["lps_dlnm", "sb_dlnm", "sb_dlnm_penalised"])
def test_a_saved_fit_gives_the_effects_that_it_gave(builder, rebuild):
    path = Path(__file__).with_name(f"v1-{builder}.nc")
    expected = json.loads(path.with_suffix(".json").read_text())
    fit = envepi.load(path, rebuild=rebuild)
    risks = effects.relative_risk(fit, at=expected["at"], reference=expected["reference"])
    np.testing.assert_allclose(risks.mean(("chain", "draw")), expected["mean_relative_risk"], 1e-10)
    np.testing.assert_allclose(risks.isel(chain=0, draw=-1), expected["last_relative_risk"], 1e-10)
    assert envepi.priors.describe(fit.model)["source"].to_dict() == expected["prior_sources"]
    assert isinstance(fit.model, pm.Model) == rebuild
    assert (fit.seed, fit.method, fit.diagnostics.converged) == (1, "laplace", True)


@pytest.mark.parametrize("builder", ["sdglmc", "hierarchical_glm", "gst_sem", "convolution"])
def test_a_saved_fit_without_a_surface_is_rebuilt_with_its_effect(builder):
    path = Path(__file__).with_name(f"v1-{builder}.nc")
    expected, fit = json.loads(path.with_suffix(".json").read_text()), envepi.load(path)
    values = getattr(effects, expected["effect"])(fit).isel(chain=0, draw=-1)
    np.testing.assert_allclose(values.to_numpy().ravel()[:40], expected["last"], 1e-8)
    assert isinstance(fit.model, pm.Model)
    assert fit.diagnostics.converged
