"""The dense and banded factors, against NumPy's dense algebra."""

import numpy as np
import pytest
from scipy import linalg

from envepi.numerics.banded_cholesky import (
    BlockFactor,
    BlockTridiagonal,
    factorise_band,
    solve_band,
)
from envepi.numerics.dense_cholesky import inverse_root, inverted, log_determinant, root


def definite(rng, size):
    """A matrix whose eigenvalues are all above 3."""
    half = rng.normal(size=(size, size))
    return half @ half.T / size + 3 * np.eye(size)


def test_dense_factors_equal_numpys():
    matrix = definite(np.random.default_rng(0), 5)
    lower = np.linalg.cholesky(matrix)
    expected = np.linalg.slogdet(matrix)[1]

    np.testing.assert_allclose(root(matrix), lower)
    np.testing.assert_allclose(inverse_root(matrix) @ lower, np.eye(5), atol=1e-12)
    assert log_determinant(inverse_root(matrix)) == pytest.approx(expected)
    np.testing.assert_allclose(inverted(matrix)[0], np.linalg.inv(matrix))
    assert inverted(matrix)[1] == pytest.approx(expected / 2)
    assert log_determinant(inverse_root(np.empty((0, 0)))) == 0


@pytest.mark.parametrize("bad", [-1.0, np.nan])
def test_a_matrix_that_is_not_definite_is_refused(bad):
    with pytest.raises(np.linalg.LinAlgError):
        root(np.diag([1.0, bad, 1.0]))

    assert np.isnan(factorise_band(np.array([[1.0, 0.0], [bad, 0.0], [1.0, 0.0]]))[1])

    matrix = autoregression(np.random.default_rng(0), size=2, times=6, missing=0)
    matrix.weights[2, 0] = 1e3 * bad
    with pytest.raises(np.linalg.LinAlgError):
        BlockFactor(matrix, np.zeros((6, 2, 1)), np.zeros((6, 3)))


@pytest.mark.parametrize("width", [1, 2, 5])
def test_a_band_factor_is_the_dense_one(width):
    rng = np.random.default_rng(0)
    band = rng.uniform(-1, 1, size=(12, width))
    band[:, 0] = 2 * width
    half = sum(np.diag(band[: 12 - d, d], -d) for d in range(width))
    lower = np.linalg.cholesky(half + np.tril(half, -1).T)

    factor, log_volume = factorise_band(band)

    assert log_volume == pytest.approx(np.log(lower.diagonal()).sum())
    for transposed in (False, True):
        columns = rng.normal(size=(12, 3))
        expected = np.linalg.solve(lower.T if transposed else lower, columns)
        solve_band(factor, columns, transposed)
        np.testing.assert_allclose(columns, expected, atol=1e-12)


def autoregression(rng, size, times, missing):
    """Two runs of times, and a block of another kind part of the way through each."""
    coupling = rng.normal(size=(size, size))
    return BlockTridiagonal(
        blocks=np.array([definite(rng, size), definite(rng, size)]),
        kind=1 * (np.arange(times) % (times // 2) == times // 3),
        weights=2.0 * (rng.random((times, size)) >= missing),
        coupling=coupling / np.linalg.norm(coupling, 2),
        linked=np.arange(times) % (times // 2) > 0,
    )


@pytest.mark.parametrize(
    ("size", "times", "missing"),
    [(1, 6, 0.3), (7, 8, 0.3), (3, 80, 0.0), (3, 80, 0.02), (3, 300, 0.002)],
)
def test_a_block_factor_is_the_dense_one(size, times, missing):
    rng = np.random.default_rng(0)
    matrix = autoregression(rng, size, times, missing)
    columns = rng.normal(size=(times, size, 2))
    above = np.kron(np.diag(matrix.linked[1:], 1), matrix.coupling)
    dense = linalg.block_diag(*matrix.blocks[matrix.kind]) + np.diag(matrix.weights.ravel())
    dense += above + above.T
    design = np.hstack([np.tile(np.eye(size), (times, 1)), columns.reshape(-1, 2)])
    design *= matrix.weights.reshape(-1, 1)

    storage = np.zeros((times, size * (size + 1) // 2))
    factor = BlockFactor(matrix, columns, storage)

    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1], rel=1e-12)
    expected = design.T @ np.linalg.solve(dense, design)
    np.testing.assert_allclose(factor.products, expected, atol=1e-9)

    lower = np.linalg.cholesky(dense)
    for transposed in (False, True):
        x = rng.normal(size=(times, size))
        expected = np.linalg.solve(lower.T if transposed else lower, x.ravel())
        np.testing.assert_allclose(factor.solve(x, transposed).ravel(), expected, atol=1e-11)

    if missing == 0:
        assert storage.any(axis=1).sum() < 0.75 * times
