import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

from envepi.numerics.sparse_cholesky import Entries, Factor, Pattern


@given(st.integers(2, 150), st.integers(1, 3), st.integers(0, 12), st.integers(0, 10**6))
def test_factor_equals_dense_algebra(nodes, width, constrained, seed):
    rng = np.random.default_rng(seed)
    points = rng.random((nodes, 2))
    near = linalg.norm(points[:, None] - points, axis=-1) < 1.3 / np.sqrt(nodes)
    size, stored = nodes * width, np.kron(near, np.ones((width, width))) > 0
    matrix = rng.normal(size=(size, size))
    matrix = (matrix + matrix.T) * stored
    matrix += np.diag(np.abs(matrix).sum(axis=1) + 0.1)
    # Constraints of every reach, which overlap. Each has an unknown to itself.
    constrained = min(constrained, size - 1)
    rows = rng.normal(size=(constrained, size))
    rows *= rng.random(rows.shape) < rng.random((constrained, 1)) ** 4
    rows[:, :constrained] = np.eye(constrained)
    free = linalg.null_space(rows) if constrained else np.eye(size)
    covariance = free @ linalg.inv(free.T @ matrix @ free) @ free.T

    pattern = Pattern(
        sparse.csr_array(near * 1.0), width, sparse.csr_array(rows) if constrained else None
    )
    flat, entries = np.zeros(pattern.size), Entries.of(sparse.csr_array(matrix), pattern)
    entries.add_to(flat)
    factor = Factor(pattern, flat)

    determinants = (np.linalg.slogdet(m)[1] for m in (free.T @ matrix @ free, rows @ rows.T))
    assert factor.log_determinant == pytest.approx(sum(determinants))
    np.testing.assert_allclose(factor.solve(np.eye(size)), covariance, atol=1e-10)
    coloured = factor.colour(np.eye(size))
    np.testing.assert_allclose(coloured @ coloured.T, covariance, atol=1e-10)
    selected = factor.covariance()
    np.testing.assert_allclose(
        selected[pattern.locate(*np.nonzero(stored))], covariance[stored], atol=1e-10
    )
    assert entries.trace(selected) == pytest.approx(size - len(rows))


def test_storage_for_a_map_is_far_from_dense():
    line = sparse.diags_array([np.ones(99), np.ones(99)], offsets=[-1, 1])
    assert Pattern(sparse.csr_array(sparse.kronsum(line, line))).size < 0.02 * 10_000**2


def test_a_constraint_on_each_of_many_walks_keeps_the_factor_sparse():
    line = sparse.diags_array([np.ones(11), np.ones(11)], offsets=[-1, 1])
    walks = sparse.kron(sparse.eye_array(2000), line, format="csr")
    sums = sparse.kron(sparse.eye_array(2000), np.ones((1, 12)), format="csr")
    assert Pattern(walks, 1, sums).size < 150 * walks.shape[0]
