"""The slice and Hamiltonian steps, and the tuning of a step size, against known distributions."""

import arviz as az
import numpy as np
import pytest
from scipy import special, stats

from envepi.numerics import run_chains, slice_step
from envepi.numerics.hamiltonian import HamiltonianChain, hamiltonian_step
from envepi.numerics.slice_sampling import PrincipalSlices
from envepi.numerics.step_size import StepSize, acceptance_probability


def assert_mean(draws, expected):
    """Within five Monte Carlo errors, which chance passes once in a million. Chains × draws."""
    draws = np.atleast_2d(draws).astype(float)
    assert az.ess(draws, method="mean") > 200
    assert abs(draws.mean() - expected) < 5 * az.mcse(draws)


@pytest.mark.parametrize("width", [6.0, 500.0])
@pytest.mark.parametrize("outside", [-np.inf, np.nan])
def test_slices_follow_a_gamma_at_any_width(width, outside):
    def log_density(x):
        return 2 * np.log(x) - x if x > 0 else outside

    rng = np.random.default_rng(0)
    draws = [3.0]
    for _ in range(10_000):
        draws.append(slice_step(log_density, draws[-1], width, rng))
    for share in (0.05, 0.5, 0.95):
        assert_mean(np.array(draws) < stats.gamma(3).ppf(share), share)


def test_a_slice_with_nowhere_to_go_stays_and_a_bad_width_is_refused():
    rng = np.random.default_rng(0)
    assert slice_step(lambda x: -np.inf, 1e9, 1.0, rng) == 1e9
    for width in (0, -1, np.nan, np.inf):
        with pytest.raises(ValueError, match="width must be"):
            slice_step(lambda x: 0.0, 0.0, width, rng)


def test_principal_slices_learn_a_ridge_and_return_what_was_found_at_their_point():
    covariance = np.array([[1.0, 0.99], [0.99, 1.0]])
    precision = np.linalg.inv(covariance)

    def log_density(point):
        if point[0] > 8:
            raise np.linalg.LinAlgError
        return -0.5 * point @ precision @ point, point

    rng = np.random.default_rng(0)
    slices = PrincipalSlices(2)
    point = np.zeros(2)
    current = log_density(point)
    draws = []
    for k in range(3300):
        point, current = slices.sweep(log_density, point, current, rng)
        np.testing.assert_array_equal(current[1], point)
        if k < 300:
            slices.adapt(point)
        else:
            draws.append(point)
    x, y = np.transpose(draws)
    assert_mean(x * y, 0.99)
    assert_mean((x - y) ** 2, 0.02)


@pytest.mark.parametrize("step_size", [0.1, 0.9, 2.0])
def test_a_unit_normal_is_followed_exactly_whatever_its_mean(step_size):
    rng = np.random.default_rng(0)
    mean, z = 3 * rng.normal(size=(2, 50))

    def density(z):
        return -0.5 * (z - mean) @ (z - mean), mean - z, z.copy()

    new, found, found_stats = hamiltonian_step(density, z, density(z), step_size, rng)
    assert found_stats["acceptance_rate"] == pytest.approx(1, abs=1e-9)
    assert not np.allclose(new, z)
    np.testing.assert_array_equal(found[2], new)


@pytest.mark.parametrize("value", [-np.inf, np.nan, -1e6])
def test_a_divergent_trajectory_is_refused(value):
    z = np.zeros(3)
    current = 0.0, np.zeros(3), None
    new, found, found_stats = hamiltonian_step(
        lambda z: (value, np.zeros(3), None), z, current, 0.5, np.random.default_rng(0)
    )
    assert found_stats["diverging"]
    assert found is current
    assert not new.any()


class LogGammas:
    """The logs of gamma variables: skewed, off centre, and of unequal scales."""

    shapes = np.array([2.0, 5.0, 60.0])
    size = adapted = 3

    def __call__(self, x):
        return self.shapes @ x - np.exp(x).sum(), self.shapes - np.exp(x)

    def record(self, position, fresh):
        return {"x": position}


@np.errstate(over="ignore", invalid="ignore")
def test_hamiltonian_chains_follow_a_skewed_target():
    idata = run_chains(
        lambda rng: HamiltonianChain(LogGammas(), rng, 300, 0.9), draws=1500, tune=300, seed=0
    )
    x = idata["posterior"]["x"].to_numpy()
    for k, shape in enumerate(LogGammas.shapes):
        deviation = x[..., k] - special.digamma(shape)
        assert_mean(deviation, 0)
        assert_mean(deviation**2, special.polygamma(1, shape))


def test_step_sizes_find_the_rate_of_a_random_walk():
    """On a normal with deviation σ, steps of size s are accepted at the rate 2/π atan(2σ/s)."""
    rng = np.random.default_rng(0)
    sigma = np.repeat([0.01, 30.0], 200)
    step_size = StepSize(np.ones(400), 0.4)
    for _ in range(500):
        x = sigma * rng.standard_normal(400)
        new = x + step_size.value(True) * rng.standard_normal(400)
        step_size.adapt(acceptance_probability((x**2 - new**2) / (2 * sigma**2)))
    rates = 2 / np.pi * np.arctan(2 * sigma / step_size.value(False))
    # Each rate rests on some 150 proposals, which gives it an error of about 0.03.
    assert np.abs(rates.reshape(2, -1).mean(axis=1) - 0.4).max() < 0.02
    assert rates.std() < 0.05


def test_a_step_size_settles_at_its_largest_despite_some_refusals():
    step_size = StepSize(1.0, 0.6, largest=1.0)
    for k in range(200):
        step_size.adapt(float(k % 10 != 9))
    assert step_size.value(False) == 1.0
