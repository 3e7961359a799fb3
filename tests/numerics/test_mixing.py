import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import signal

from envepi.numerics.mixing import mixing


@pytest.mark.parametrize("length", [20, 101, 400])
def test_the_values_are_those_of_arviz(length):
    rng = np.random.default_rng(length)
    memories = [-0.9, -0.4, 0, 0, 0.3, 0.8, 0.97, 0.999] * 9
    noise = rng.standard_t(3, (len(memories), 3, length))
    x = np.stack([signal.lfilter([1], [1, -a], e) for a, e in zip(memories, noise, strict=True)], 2)
    x[0, :, :8] += 1
    x[:, :, 8:16] = x[:, :, 8:16].round()
    draws = xr.Dataset({"x": (("chain", "draw", "element"), x)})
    expected = az.rhat(draws), az.ess(draws), az.ess(draws, method="tail", prob=(0.05, 0.95))
    np.testing.assert_allclose(mixing(x), [e["x"] for e in expected], rtol=1e-9)


def test_a_stuck_or_missing_element_has_no_rhat():
    x = np.random.default_rng(1).normal(size=(2, 50, 3))
    x[:, :, 0], x[0, 3, 1] = 2.0, np.nan
    assert list(np.isfinite(mixing(x)[0])) == [False, False, True]
