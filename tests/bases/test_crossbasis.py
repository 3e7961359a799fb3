"""Cross-bases against their definition."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from envepi import bases
from envepi.bases import CrossBasis

X = np.random.default_rng(2).integers(0, 12, 300).astype(float)
KINDS = st.sampled_from(
    [
        bases.ns(3),
        bases.bs(4),
        bases.ps(10),
        bases.cr(9),
        bases.cc(4),
        bases.poly(2),
        bases.lin(),
        bases.strata(2),
        bases.threshold(),
        bases.integer(),
    ]
)
LONDON = CrossBasis("tmean", lag=7, exposure_basis=bases.ps(df=9), lag_basis=bases.ps(df=10))


@given(KINDS, KINDS, st.sampled_from([0, 7, (2, 9), (3, 3)]))
def test_matrix_is_the_sum_over_lags_for_any_basis_on_either_axis(exposure, lag_basis, lag):
    cross = CrossBasis("x", lag, exposure_basis=exposure, lag_basis=lag_basis).fit(X)
    history = np.random.default_rng(3).choice(X, (5, cross.lags.size))
    history[1, -1] = np.nan
    expected = [
        sum(
            np.kron(cross.exposure_basis(x)[0], cross.lag_basis(step)[0])
            for x, step in zip(row, cross.lags, strict=True)
        )
        for row in history
    ]
    np.testing.assert_allclose(cross.matrix(history), expected, atol=1e-12)
    assert np.isnan(cross.matrix(history)[1]).all()
    assert CrossBasis.from_dict(json.loads(json.dumps(cross.to_dict()))) == cross


def test_long_histories_equal_one_dense_product():
    cross = LONDON.fit(X)
    history = np.random.default_rng(4).uniform(0, 11, (20_000, 8))
    expanded = cross.exposure_basis(history.ravel()).reshape(-1, 8, 9)
    expected = np.einsum("nlj,lk->njk", expanded, cross.lag_matrix).reshape(-1, 90)
    np.testing.assert_allclose(cross.matrix(history), expected, atol=1e-12)


def test_penalties_are_sums_of_squares_along_each_axis():
    cross = LONDON.fit(X)
    assert (cross.shape, cross.lag_matrix.shape) == ((9, 10), (8, 10))
    surface = np.random.default_rng(5).normal(size=cross.shape)
    with_dropped_row = np.vstack([np.zeros(10), surface])
    expected = {
        "exposure": np.sum(np.diff(with_dropped_row, 2, axis=0) ** 2),
        "lag": np.sum(np.diff(surface, 2, axis=1) ** 2),
        "ridge": np.sum((surface * np.arange(10)) ** 2),
    }
    theta = surface.ravel()
    actual = {name: theta @ S @ theta for name, S in cross.penalties(ridge=True).items()}
    assert actual == pytest.approx(expected)
    assert list(cross.penalties()) == ["exposure", "lag"]
    assert CrossBasis("x", 7, lag_basis=bases.ns(3)).fit(X).penalties(ridge=True) == {}


def test_a_single_lag_leaves_the_exposure_basis():
    cross = CrossBasis("x", 0, exposure_basis=bases.ps(5), lag_basis=bases.ps(10)).fit(X)
    np.testing.assert_allclose(cross.matrix(X[:, None]), bases.ps(5).fit(X)(X))
    assert list(cross.penalties(ridge=True)) == ["exposure"]


def test_defaults():
    cross = CrossBasis("x", 2, name=None)
    assert (cross.name, cross.fitted) == ("x", False)
    np.testing.assert_allclose(cross.fit(X).matrix([[1, 2, 4]]), [[7]])


def test_a_lag_basis_may_decline_its_intercept():
    cross = CrossBasis("x", 3, lag_basis=bases.lin(intercept=False)).fit(X)
    np.testing.assert_array_equal(cross.lag_matrix, [[0], [1], [2], [3]])


def test_errors_name_the_exposure_and_the_axis():
    with pytest.raises(ValueError, match=r"Exposure 'tmean'.*constant"):
        LONDON.fit(np.ones(9))
    with pytest.raises(ValueError, match=r"Lags 0 to 2 of 'x'.*5 columns"):
        CrossBasis("x", 2, lag_basis=bases.ns(5)).fit(X)
    with pytest.raises(ValueError, match="collinear at whole lags"):
        CrossBasis("x", 9, lag_basis=bases.bs(knots=[0.2, 0.4, 0.6], degree=1)).fit(X)
    with pytest.raises(ValueError, match=r"shape \(rows, 8\)"):
        LONDON.fit(X).matrix(np.ones((8, 3)))
    with pytest.raises(TypeError, match="lag_basis must be a basis"):
        CrossBasis("x", 2, lag_basis="ns")


@pytest.mark.parametrize("lag", [-1, 2.5, (4, 2), (0, 1, 2)])
def test_impossible_lags(lag):
    with pytest.raises(ValueError, match="lag must be"):
        CrossBasis("x", lag)
