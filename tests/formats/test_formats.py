"""Every released format version still opens whole. make.py wrote the files, from simulated data."""

import json
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import envepi
from envepi import effects
from envepi.inference._format._netcdf import FORMAT


@pytest.mark.parametrize("rebuild", [True, False])
@pytest.mark.parametrize("builder", ["lps_dlnm", "sb_dlnm", "sb_dlnm_penalised"])
@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_saved_fit_gives_the_effects_that_it_gave(version, builder, rebuild):
    path = Path(__file__).with_name(f"v{version}-{builder}.nc")
    expected = json.loads(path.with_suffix(".json").read_text())
    fit = envepi.load(path, rebuild=rebuild)
    risks = effects.relative_risk(fit, at=expected["at"], reference=expected["reference"])
    np.testing.assert_allclose(risks.mean(("chain", "draw")), expected["mean_relative_risk"], 1e-10)
    np.testing.assert_allclose(risks.isel(chain=0, draw=-1), expected["last_relative_risk"], 1e-10)
    assert envepi.priors.describe(fit.model)["source"].to_dict() == expected["prior_sources"]
    assert isinstance(fit.model, pm.Model) == rebuild
    assert (fit.seed, fit.method, fit.diagnostics.converged) == (1, "laplace", True)


@pytest.mark.parametrize("builder", ["sdglmc", "hierarchical_glm", "gst_sem", "convolution"])
@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_saved_fit_without_a_surface_is_rebuilt_with_its_effect(version, builder):
    path = Path(__file__).with_name(f"v{version}-{builder}.nc")
    expected, fit = json.loads(path.with_suffix(".json").read_text()), envepi.load(path)
    values = getattr(effects, expected["effect"])(fit).isel(chain=0, draw=-1)
    np.testing.assert_allclose(values.to_numpy().ravel()[:40], expected["last"], 1e-8)
    assert isinstance(fit.model, pm.Model)
    assert fit.diagnostics.converged
