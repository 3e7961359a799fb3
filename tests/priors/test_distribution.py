"""One op class serves every distribution of ours, and keeps them apart."""

import gc
import weakref

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.abstract import _logprob
from pymc.model.transform.optimization import freeze_dims_and_data
from scipy import stats

from envepi.priors import Prior
from envepi.priors.distribution import Distribution

FAST = {"mode": "FAST_COMPILE"}


def normal(mean, size):
    return pm.Normal.dist(mean, size=size)


def shifted(by):
    """A distribution in NumPy whose draws differ only in what its function closes over."""

    def draw(rng, mean, size):
        return rng.normal(mean + by, 1e-9, size)

    return Distribution("Shifted", "()->()", draw, lambda x, mean: -x * by, in_numpy=True)


def test_equal_draws_with_different_densities_are_different_ops():
    with pm.Model() as model:
        a = Distribution("Same", "()->()", normal, lambda x, mean: -x).create("a", 0.0)
        b = Distribution("Same", "()->()", normal, lambda x, mean: -2 * x).create("b", 0.0)

    assert type(a.owner.op) is type(b.owner.op)
    assert a.owner.op != b.owner.op
    assert model.copy()["a"].owner.op == a.owner.op
    assert model.compile_logp(sum=False, **FAST)({"a": 1.0, "b": 1.0}) == [-1, -2]


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_draws_in_numpy_share_no_compiled_code():
    for by in (1, 2):
        with pm.Model():
            x = shifted(by).create("x", 0.0)
        assert pm.draw(x, mode="NUMBA") == pytest.approx(by)


def test_a_variable_adds_nothing_to_the_registry_and_pickles_whole():
    before = set(_logprob.registry)
    with pm.Model() as model:
        shifted(3).create("x", 1.0)
    assert set(_logprob.registry) == before

    copy = cloudpickle.loads(cloudpickle.dumps(model))
    assert copy.compile_logp(**FAST)({"x": 2.0}) == -6
    assert pm.draw(copy["x"], **FAST) == pytest.approx(4)


def test_pymc_prints_starts_and_transforms_it():
    with pm.Model() as model:
        tau = Prior("RobustGamma", nu=3, a=1, b=2).create("tau", shape=2)

    assert tau.str_repr() == pm.printing.str_for_dist(tau) == "tau ~ RobustGamma(3, 1, 2)"
    assert r"\operatorname{RobustGamma}" in model.str_repr("latex")
    with pytensor.config.change_flags(**FAST):
        np.testing.assert_array_equal(model.initial_point()["tau_log__"], [0, 0])


@pytest.mark.parametrize("in_numpy", [False, True])
def test_a_resized_variable_keeps_its_parameters_and_density(in_numpy):
    def draw(rng, mean, size):
        return rng.normal(mean, size=size)

    def logp(x, mean):
        return pm.logp(pm.Normal.dist(mean), x)

    distribution = Distribution(
        "N", "()->()", draw if in_numpy else normal, logp, in_numpy=in_numpy
    )
    with pm.Model():
        x = distribution.create("x", [0.0, 100.0])

    more = change_dist_size(x, 3, expand=True)
    values = pm.draw(more, **FAST)
    assert np.unique(values).size == 6
    np.testing.assert_allclose(values, [[0, 100]] * 3, atol=10)
    expected = stats.norm([0, 100]).logpdf(values)
    np.testing.assert_allclose(pm.logp(more, values).eval(**FAST), expected)


def test_a_variable_of_one_shape_refuses_another():
    fixed = Distribution("Fixed", "()->()", lambda mean, _: normal(mean, None), lambda x, _: -x)
    with pm.Model():
        x = fixed.create("x", 0.0)
    with pytest.raises(NotImplementedError, match="cannot be resized"):
        change_dist_size(x, 3)


def test_a_copy_keeps_the_distribution_and_nothing_else_does():
    distribution = Distribution("N", "()->()", normal, lambda x, mean: mean - x)
    reference = weakref.ref(distribution)
    with pm.Model(coords={"k": range(2)}) as model:
        distribution.create("x", pm.Normal("mean"), dims="k")
    copy = freeze_dims_and_data(pm.do(model.copy(), {"mean": 3.0}))

    del model, distribution
    gc.collect()
    assert copy.compile_logp(**FAST)({"x": np.ones(2)}) == 4

    del copy
    gc.collect()
    assert reference() is None
