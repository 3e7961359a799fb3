"""Adaptive importance sampling with each kind of proposal, against closed forms."""

import numpy as np
import pytest
from scipy import special, stats

from envepi.numerics.importance_sampling import StudentT, adaptive_sample, resample
from envepi.numerics.mixture_proposal import Mixture, at_modes, refined

MEAN = np.array([special.digamma(3), np.sqrt(2 / np.pi)])
SD = np.sqrt([special.polygamma(1, 3), 1 - 2 / np.pi])


def skewed(u):
    """The log of a gamma variable, and a half-normal one."""
    return 3 * u[0] - np.exp(u[0]) - u[1] ** 2 / 2 if u[1] > 0 else -np.inf


def at_each(points):
    return map(skewed, points)


def poor_proposal(kind, rng):
    centre = np.array([-1.0, 2.0])
    if kind == "t":
        return StudentT(centre, 4 * np.eye(2), 6, stats.qmc.Sobol(3, seed=rng))
    return Mixture(np.ones(1), centre[None], 4 * np.eye(2)[None])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["t", "mixture"])
def test_a_poor_proposal_adapts_and_gives_the_targets_moments(kind, seed):
    rng = np.random.default_rng(seed)
    proposal = poor_proposal(kind, rng)
    sample = adaptive_sample(at_each, proposal, lambda _: False, rng, batch=512, most_rounds=8)

    assert len(sample.proposals) == 8
    # Without adapting, a tenth of the points would be effective.
    assert sample.effective_size > 0.4 * len(sample.points)
    mean = sample.weights @ sample.points
    assert (np.abs(mean - MEAN) < 5 * SD / np.sqrt(sample.effective_size)).all()
    np.testing.assert_allclose(np.sqrt(sample.weights @ (sample.points - mean) ** 2), SD, rtol=0.1)


def test_points_are_weighted_against_all_the_proposals():
    rng = np.random.default_rng(0)
    proposal = poor_proposal("t", rng)
    sample = adaptive_sample(
        at_each, proposal, lambda sample: len(sample.points) > 64, rng, batch=64, most_rounds=9
    )

    first, second = (stats.multivariate_t(p.centre, p.shape, df=6) for p in sample.proposals)
    target = np.exp([skewed(point) for point in sample.points])
    ratios = target / (first.pdf(sample.points) + second.pdf(sample.points))
    np.testing.assert_allclose(sample.weights, ratios / ratios.sum())


def test_resampling_keeps_each_points_share():
    chosen = resample(np.array([0.5, 0, 0.125, 0.375]), 8, np.random.default_rng(0))
    assert np.bincount(chosen).tolist() == [4, 0, 1, 3]


def test_a_normal_is_found_exactly_and_its_own_density_is_always_accepted():
    normal = stats.multivariate_normal([1.0, -2.0], [[0.5, 0.02], [0.02, 0.001]])
    mixture = at_modes(normal.logpdf, [np.array([0.8, -2.0]), np.array([1.0, -1.9])])
    assert len(mixture.shares) == 1
    assert normal.logpdf(mixture.means[0]) == pytest.approx(normal.logpdf(normal.mean), abs=0.01)
    np.testing.assert_allclose(mixture.covariances[0], normal.cov, rtol=1e-6)

    same, rate = refined(lambda u: mixture.logp(u[None])[0], mixture, 0.9, np.random.default_rng(0))
    assert same is mixture
    assert rate == pytest.approx(1)


def test_no_mode_is_found_where_there_is_no_density():
    assert at_modes(skewed, [np.array([0.0, -1.0])]) is None
