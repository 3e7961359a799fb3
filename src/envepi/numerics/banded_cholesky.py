"""Cholesky factors of banded matrices, by LAPACK (Rue and Held 2005, chapter 2).

A narrow band goes to LAPACK's band routines whole. A block tridiagonal matrix goes to its dense
routines a block at a time, because the band routines solve for one column after another: with 50
columns and blocks of 50, they take 2.6 times as long.
"""

import ctypes
from typing import Any, NamedTuple

import numpy as np
from numba.extending import get_cython_function_address
from scipy.linalg import lapack

from envepi.numerics.jit import compiled

# Successive roots that agree to this share of their first entry have reached the steady state.
_STEADY = 1e-13
# And the panel of the identity, which nears its limit half as fast, once it changes by this share.
_SETTLED = 1e-9


def factorise_band(band: np.ndarray) -> tuple[np.ndarray, float]:
    """Factorise a band, overwriting it. ``band[j, d]`` is the entry ``d`` below diagonal ``j``.

    Returns the lower factor in the same layout, and the log of its determinant, which is NaN
    unless the matrix is positive definite.
    """
    factor, failed = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
    return factor.T, np.nan if failed else float(np.log(factor[0]).sum())


def solve_band(factor: np.ndarray, columns: np.ndarray, transposed: bool) -> None:
    """Divide columns in place by a factor from :func:`factorise_band`, or by its transpose."""
    columns[:] = lapack.dtbtrs(factor.T, columns, uplo="L", trans="T" if transposed else "N")[0]


class BlockTridiagonal(NamedTuple):
    """A symmetric matrix with a row of blocks for each time, as an autoregression's precision.

    The block on the diagonal is ``blocks[kind[t]] + diag(weights[t])``. The block above that is
    ``coupling`` where ``linked[t]``, and zero elsewhere. All arrays are in C order.
    """

    blocks: np.ndarray
    kind: np.ndarray
    weights: np.ndarray
    coupling: np.ndarray
    linked: np.ndarray


class _Pass(NamedTuple):
    """What a pass over the times carries from one to the next.

    A time's ``panel`` is the coupling and ``X``, divided by its ``root``. The ``update`` loses the
    panel's square: its first rows pass to the next time, and the rest add up the products.
    """

    root: np.ndarray
    panel: np.ndarray
    update: np.ndarray


class _Stretch(NamedTuple):
    """Times that share the root ``L`` of the time before them. The gain is ``(L Lᵀ)⁻¹ coupling``.

    Each costs one product with the gain, and is multiplied by ``L⁻¹`` together with the others.
    """

    start: int
    stop: int
    inverse: np.ndarray
    gain: np.ndarray


class BlockFactor:
    """The lower Cholesky factor ``F`` of a :class:`BlockTridiagonal` matrix.

    Only the blocks on its diagonal are kept, packed by columns in the rows of ``storage``. Times
    share a block once it stops changing.

    The same pass finds ``products``, which is ``Xᵀ (F Fᵀ)⁻¹ X``. At time ``t``, ``X`` is
    ``diag(weights[t])`` times the identity and ``columns[t]``, side by side.
    """

    def __init__(self, matrix: BlockTridiagonal, columns: np.ndarray, storage: np.ndarray) -> None:
        times, size = matrix.weights.shape
        self._matrix = matrix
        self._roots = storage
        self._rows = np.empty(times, np.int64)
        self._stretches: list[_Stretch] = []
        self.log_determinant = 0.0

        # Whether each time has the blocks of the one before; the end is unlike any.
        alike = np.append(matrix.linked, False)
        alike[1:-1] &= (np.diff(matrix.kind) == 0) & ~np.diff(matrix.weights, axis=0).any(axis=1)
        width = 2 * size + columns.shape[2]
        state = _Pass(np.zeros((size, size)), np.zeros((size, width)), np.zeros((width, width)))
        time = 0
        while time < times:
            time, logs = _factorise(
                matrix, alike, columns, time, state, storage, self._rows, _ROUTINES
            )
            if not np.isfinite(logs):
                raise np.linalg.LinAlgError("The matrix is not positive definite.")
            self.log_determinant += logs
            if length := int(alike[time:].argmin()):
                self._cross_stretch(time, time + length, columns, state)
                time += length

        upper = -state.update[size:, size:]
        self.products = np.triu(upper) + np.triu(upper, 1).T

    @property
    def steady_share(self) -> float:
        """That of the times which cost the square of the block's size, and not its cube."""
        return sum(each.stop - each.start for each in self._stretches) / len(self._rows)

    def _cross_stretch(self, start: int, stop: int, columns: np.ndarray, state: _Pass) -> None:
        """Carry the pass over times at which only the columns' part of the panel changes."""
        size = len(state.root)
        coupling, identity, _ = np.hsplit(state.panel, [size, 2 * size])
        inverse = lapack.dtrtri(np.triu(state.root).T, lower=True)[0]
        gain = inverse.T @ coupling
        self._stretches.append(_Stretch(start, stop, inverse, gain))
        self._rows[start:stop] = self._rows[start - 1]
        self.log_determinant += 2 * (stop - start) * np.log(state.root.diagonal()).sum()

        update = state.update
        rest = np.multiply(columns[start:stop].mT, self._matrix.weights[start], order="C")
        rest[0] += update[:size, 2 * size :].T
        _carry(rest, gain, False)
        white = (rest.reshape(-1, size) @ inverse.T).reshape(rest.shape)
        update[:size, 2 * size :] = -(white[-1] @ coupling).T
        update[size : 2 * size, size : 2 * size] -= (stop - start) * (identity.T @ identity)
        update[size : 2 * size, 2 * size :] -= (white.sum(axis=0) @ identity).T
        update[2 * size :, 2 * size :] -= np.tensordot(white, white, ([0, 2], [0, 2]))

    def solve(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Divide ``x`` (times × block size, in C order) in place by ``F``, or by its transpose."""
        matrix = self._matrix

        def substitute(start: int, stop: int) -> None:
            _substitute(x, start, stop, transposed, matrix, self._roots, self._rows, _TPSV)

        if transposed:
            done = len(x)
            for start, stop, inverse, gain in reversed(self._stretches):
                substitute(stop, done)
                x[start:stop] = x[start:stop] @ inverse
                _carry(x[start : stop + matrix.linked[stop : stop + 1].sum()], gain.T, True)
                done = start
            substitute(0, done)
        else:
            done = 0
            for start, stop, inverse, gain in self._stretches:
                substitute(done, start)
                x[start] -= x[start - 1] @ inverse @ matrix.coupling
                _carry(x[start:stop], gain, False)
                x[start:stop] = x[start:stop] @ inverse.T
                done = stop
            substitute(done, len(x))
        return x


def _routine(name: str, arguments: int, library: str = "blas") -> Any:
    """One of SciPy's routines, for loops that are compiled so that chains can run in threads.

    The loops take it as an argument, since Numba cannot cache code that holds an address.
    """
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


_ROUTINES = _routine("dpotrf", 5, "lapack"), _routine("dtrsm", 11), _routine("dsyrk", 10)
_TPSV = _routine("dtpsv", 7)

# Fortran takes every argument by reference. It sees each matrix transposed, so that its lower
# triangle is the upper one here.
_LOWER = np.array([ord("L")], np.uint8)
_RIGHT = np.array([ord("R")], np.uint8)
_TRANSPOSED = np.array([ord("T")], np.uint8)
_PLAIN = np.array([ord("N")], np.uint8)
_ONE = np.array([1.0])
_MINUS_ONE = np.array([-1.0])


@compiled
def _integer(value: int) -> Any:
    return np.full(1, value, np.int32).ctypes


@compiled
def _factorise(
    matrix: BlockTridiagonal,
    alike: np.ndarray,
    columns: np.ndarray,
    start: int,
    state: _Pass,
    roots: np.ndarray,
    rows: np.ndarray,
    lib: Any,
) -> tuple[int, float]:
    """Fill ``roots[rows[t]]`` from ``start``, until the root and the identity's panel are steady.

    Returns the next time, and these times' part of the log determinant, or NaN.
    """
    blocks, kind, weights, coupling, linked = matrix
    root, panel, update = state
    potrf, trsm, syrk = lib
    size, width = panel.shape

    n = _integer(size)
    m = _integer(width)
    failed = np.zeros(1, np.int32)
    lower = _LOWER.ctypes
    plain = _PLAIN.ctypes
    one = _ONE.ctypes
    from_right = (_RIGHT.ctypes, lower, _TRANSPOSED.ctypes, plain)

    row = rows[start - 1] if start else -1
    steady = False
    before = np.zeros((size, size))
    total = 0.0
    for t in range(start, len(kind)):
        shared = alike[t] and steady
        if not linked[t]:
            update[:size] = 0.0

        if not shared:
            block = blocks[kind[t]]
            for i in range(size):
                _copy(coupling[i], panel[i])
                for j in range(size):
                    root[i, j] = block[i, j] + update[i, j]
                root[i, i] += weights[t, i]
            potrf(lower, n, root.ctypes, n, failed.ctypes)
            if failed[0]:
                return t, np.nan

            row += 1
            _pack(root, roots[row])
            steady = alike[t] and _change(roots[row], roots[row - 1]) <= _STEADY * root[0, 0]
        rows[t] = row

        for i in range(size):
            total += 2 * np.log(root[i, i])
            _copy(update[i, size : 2 * size], panel[i, size:])
            panel[i, size + i] += weights[t, i]
            for j in range(2 * size, width):
                panel[i, j] = update[i, j] + weights[t, i] * columns[t, i, j - 2 * size]

        # Where the root is shared, the coupling has been divided by it already.
        first = size * int(shared)
        count = _integer(width - first)
        trsm(*from_right, count, n, one, root.ctypes, n, panel[0, first:].ctypes, m)
        update[:size] = 0.0
        syrk(lower, plain, m, n, _MINUS_ONE.ctypes, panel.ctypes, m, one, update.ctypes, m)

        if steady:
            change = largest = 0.0
            for i in range(size):
                now = panel[i, size : 2 * size]
                change = max(change, _change(now, before[i]))
                largest = max(largest, abs(now[i]))
                _copy(now, before[i])
            if shared and change <= _SETTLED * largest:
                return t + 1, total
    return len(kind), total


@compiled
def _change(new: np.ndarray, old: np.ndarray) -> float:
    largest = 0.0
    for j in range(len(new)):
        largest = max(largest, abs(new[j] - old[j]))
    return largest


@compiled
def _carry(x: np.ndarray, gain: np.ndarray, backwards: bool) -> None:
    """Take from each time the last one times the gain, in place."""
    step = -1 if backwards else 1
    for t in np.arange(len(x))[::step][1:]:
        np.subtract(x[t], x[t - step] @ gain, x[t])


@compiled
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    """Into the start of the target. Numba's assignment to a slice is several times slower."""
    for j in range(len(source)):
        target[j] = source[j]


@compiled
def _pack(root: np.ndarray, packed: np.ndarray) -> None:
    start = 0
    for i in range(len(root)):
        _copy(root[i, i:], packed[start:])
        start += len(root) - i


@compiled
def _substitute(
    x: np.ndarray,
    start: int,
    stop: int,
    transposed: bool,
    matrix: BlockTridiagonal,
    roots: np.ndarray,
    rows: np.ndarray,
    tpsv: Any,
) -> None:
    """Forward or back substitution. Below a root ``L``, the factor has ``couplingᵀ L⁻ᵀ``."""
    _, _, _, coupling, linked = matrix
    n = _integer(len(coupling))
    unit = _integer(1)
    by_root = (_LOWER.ctypes, _PLAIN.ctypes, _PLAIN.ctypes, n)
    by_transpose = (_LOWER.ctypes, _TRANSPOSED.ctypes, _PLAIN.ctypes, n)

    if transposed:
        for t in range(stop - 1, start - 1, -1):
            if t + 1 < len(x) and linked[t + 1]:
                future = coupling @ x[t + 1]
                tpsv(*by_root, roots[rows[t]].ctypes, future.ctypes, unit)
                np.subtract(x[t], future, x[t])
            tpsv(*by_transpose, roots[rows[t]].ctypes, x[t].ctypes, unit)
    else:
        for t in range(start, stop):
            if linked[t]:
                past = x[t - 1].copy()
                tpsv(*by_transpose, roots[rows[t - 1]].ctypes, past.ctypes, unit)
                np.subtract(x[t], past @ coupling, x[t])
            tpsv(*by_root, roots[rows[t]].ctypes, x[t].ctypes, unit)
