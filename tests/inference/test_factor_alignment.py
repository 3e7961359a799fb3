"""The factors of a model composed by hand are aligned as far as its density allows."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import support
from envepi import ConvergenceWarning, Fit, components
from envepi.core.posterior import labelled

PANEL = support.panel(seed=1, days=8)
CHAINS = 4
DRAWS = 400


def composed(size, weights=1.0, shift=0.0):
    data = components.observations(PANEL, "poisson ~ 1", expected="people")
    with pm.Model() as model:
        h = components.area_loadings("h", PANEL, ["poisson"], size, priors={"h.rho": 0.5})
        f = components.autoregression("f", data.times, size, selection="normal")
        products = (f[data.time_index] + shift) * h[:, 0, data.area_index].T * weights
        eta = pm.Deterministic("eta", products.sum(axis=1) - 3)
        components.likelihood(data, eta)
    return model


def scattered(model, axes):
    """Independent draws round one point, each chain with its own orthogonal ``axes``."""
    rng = np.random.default_rng(1)
    size = axes.shape[-1]

    def near(*shape):
        return 0.4 * rng.normal(size=shape) + 0.02 * rng.normal(size=(CHAINS, DRAWS, *shape))

    return labelled(
        model,
        {
            "h": np.einsum("cdkva,ckj->cdjva", near(size, 1, 9), axes),
            "f": np.einsum("cdtk,ckj->cdtj", near(8, size), axes),
            "f.ar": np.einsum("cki,cdlkm,cmj->cdlij", axes, near(1, size, size), axes),
            "h.mean": np.einsum("cdkv,ckj->cdjv", near(size, 1), axes),
            "h.sigma": np.einsum("cdkv,ckj->cdjv", np.exp(near(size, 1)), axes**2),
        },
    )


def assert_same_density_and_predictor(model, before, fit):
    after = fit.idata["posterior"].to_dataset()
    xr.testing.assert_allclose(after["eta"], before["eta"])
    logp = support.natural_logp(model)
    for chain in range(CHAINS):
        one, other = (
            logp({rv.name: draws[rv.name].to_numpy()[chain, 7] for rv in model.free_RVs})
            for draws in (before, after)
        )
        assert one == pytest.approx(other)


def test_rotated_chains_agree_in_the_common_frame():
    model = composed(2)
    draws = scattered(model, stats.ortho_group.rvs(2, CHAINS, random_state=2))
    fit = Fit.from_idata(model, draws)

    assert fit.diagnostics.converged
    assert "report f.rotated, h.rotated, f.ar.rotated" in str(fit.diagnostics)
    assert_same_density_and_predictor(model, draws, fit)
    posterior = fit.idata["posterior"]
    assert posterior["h.rotated"].std(("chain", "draw")).max() < 0.03
    products = [
        np.einsum("cdtk,cdkva->cdta", posterior[f"f{end}"], posterior[f"h{end}"])
        for end in ("", ".rotated")
    ]
    np.testing.assert_allclose(*products, atol=1e-12)


@pytest.mark.parametrize("weights", [[1.0], [1.0, 2.0]])
def test_factors_that_keep_their_order_are_aligned_in_sign_alone(weights):
    size = len(weights)
    model = composed(size, np.array(weights))
    signs = np.array([[1, 1], [-1, 1], [1, -1], [-1, -1]])[:, :size]
    draws = scattered(model, signs[:, None] * np.eye(size))
    fit = Fit.from_idata(model, draws)

    assert fit.diagnostics.converged
    assert "h.rotated" not in fit.idata["posterior"]
    assert fit.idata["posterior"]["h"].std(("chain", "draw")).max() < 0.03
    assert_same_density_and_predictor(model, draws, fit)


def test_signs_that_matter_to_the_model_are_left_alone():
    model = composed(1, shift=0.5)
    draws = scattered(model, np.array([1.0, 1, -1, -1]).reshape(CHAINS, 1, 1))
    with pytest.warns(ConvergenceWarning, match="disagree"):
        fit = Fit.from_idata(model, draws)
    xr.testing.assert_equal(fit.idata["posterior"]["h"], draws["h"])
