"""Each family's pointwise likelihood, moments, cdf and draws against SciPy's distributions."""

import numpy as np
import pytest
from scipy import special, stats

from envepi.core.family_names import CONDITIONAL, FAMILIES

Y = np.array([0.0, 3, 1, 12, 2, 0, 5, 4])
STRATUM = np.array([0, 0, 0, 0, 1, 2, 2, 2])
ETA = np.random.default_rng(0).normal(0.5, 0.7, (8, 3))
PHI = np.array([0.6, 4.0, 300.0])
LENGTH, TOTAL = np.bincount(STRATUM)[STRATUM, None], np.bincount(STRATUM, Y)[STRATUM, None]
SHARE = np.vstack([special.softmax(ETA[s == STRATUM], axis=0) for s in range(3)])
CASES = {
    "poisson": (FAMILIES["poisson"](Y), stats.poisson(np.exp(ETA))),
    "negative_binomial": (
        FAMILIES["negative_binomial"](Y),
        stats.nbinom(PHI, PHI / (PHI + np.exp(ETA))),
    ),
    "binomial": (FAMILIES["binomial"](Y, np.full(8, 12.0)), stats.binom(12, special.expit(ETA))),
    "gaussian": (FAMILIES["gaussian"](Y), stats.norm(ETA, PHI**-0.5)),
    "multinomial": (CONDITIONAL["poisson"](Y, stratum=STRATUM), stats.binom(TOTAL, SHARE)),
    "dirichlet_multinomial": (
        CONDITIONAL["negative_binomial"](Y, stratum=STRATUM),
        stats.betabinom(TOTAL, PHI * LENGTH * SHARE, PHI * LENGTH * (1 - SHARE) + 1e-13),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_each_row_has_scipys_distribution(name):
    family, margin = CASES[name]
    mean, variance = family.moments(ETA, PHI)
    np.testing.assert_allclose(mean, margin.mean())
    np.testing.assert_allclose(variance, margin.var(), atol=1e-9)
    for y in (Y[:, None], np.floor(Y[:, None] * [0, 0.5, 1])):
        np.testing.assert_allclose(family.cdf(y, ETA, PHI), margin.cdf(y), atol=1e-9)
    many = 20_000
    drawn = family.draw(np.tile(ETA[:, 1:2], many), np.full(many, PHI[1]), np.random.default_rng(1))
    below = (drawn <= Y[:, None]).mean(axis=1)
    np.testing.assert_allclose(below, margin.cdf(Y[:, None])[:, 1], atol=0.015)
    np.testing.assert_allclose(drawn.var(axis=1), variance[:, 1], rtol=0.08, atol=1e-9)


@pytest.mark.parametrize("name", [name for name in CASES if name in FAMILIES])
def test_pointwise_is_normalised(name):
    family, margin = CASES[name]
    expected = (margin.logpmf if family.discrete else margin.logpdf)(Y[:, None])
    np.testing.assert_allclose(family.pointwise(ETA, PHI), expected)
    np.testing.assert_allclose(family.take(slice(2, 5)).pointwise(ETA[2:5], PHI), expected[2:5])


@pytest.mark.parametrize("name", ["multinomial", "dirichlet_multinomial"])
def test_the_unit_under_strata_is_the_stratum(name):
    family, expected = CASES[name][0], np.empty((3, 3))
    for s, d in np.ndindex(3, 3):
        y, share = Y[s == STRATUM].astype(int), SHARE[s == STRATUM, d]
        expected[s, d] = (
            stats.multinomial.logpmf(y, y.sum(), share)
            if name == "multinomial"
            else stats.dirichlet_multinomial.logpmf(y, PHI[d] * len(y) * share, y.sum())
        )
    np.testing.assert_allclose(family.pointwise(ETA + 900, PHI), expected, atol=1e-9)
    rows = np.flatnonzero(STRATUM != 1)
    np.testing.assert_allclose(family.take(rows).pointwise(ETA[rows], PHI), expected[[0, 2]])
    drawn = family.draw(ETA, PHI, np.random.default_rng(2))
    assert (np.add.reduceat(drawn, [0, 4, 5]) == np.bincount(STRATUM, Y)[:, None]).all()
