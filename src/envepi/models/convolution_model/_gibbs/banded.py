"""Cholesky factors of a field's precision, which is block tridiagonal in time.

The blocks on the diagonal are ``bases[kind[t]] + diag(seen[t])``. Below them is ``B``, except
where a run of times starts. With ``L[t]`` the factor of each block less what the times before it
explain, the whole factor has ``B L[t − 1]⁻ᵀ`` below its diagonal. ``coupling`` is ``Bᵀ``. It and
the bases are padded to a multiple of `LANES`, the bases with the identity. A root is ``L[t]``,
packed by columns.

The functions are compiled as in ``_jit``. At these sizes LAPACK spends most of its time on
overhead, so the factorisation is built on one vector kernel; the solves call SciPy's BLAS.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from envepi.numerics.jit import compiled

# What `kind` holds: whether a time is the first of its run, and whether the last.
FIRST, LAST = 1, 2
# A tile has this many rows, and this many columns.
_ROWS, LANES = 4, 8
# Fortran takes its options by reference.
LETTERS, NUMBERS = np.frombuffer(b"LTN", np.uint8).copy(), np.array([1.0, 0.0, -1.0])
# Successive roots that agree to this share of their diagonal have reached the steady state.
_STEADY = 1e-13


def _routine(name: str, arguments: int) -> Any:
    """Known by a name and not by an address, so that compiled callers can be cached."""
    address = get_cython_function_address("scipy.linalg.cython_blas", name)
    binding.add_symbol(f"envepi_{name}", address)
    return types.ExternalFunction(f"envepi_{name}", types.void(*[types.uintp] * arguments))


_tpsv, _gemv = _routine("dtpsv", 7), _routine("dgemv", 11)


def padded(size: int) -> int:
    return size + -size % LANES


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    size = int(np.prod(shape))
    spare = np.zeros(size + LANES)
    return spare[-spare.ctypes.data % 64 // 8 :][:size].reshape(shape)


def _tile_code(
    _: Any, out: Any, start: Any, a: Any, b: Any, depth: Any, own: Any, stride: Any
) -> Any:
    """``out = start − aᵀ b`` on one tile, where ``a`` and ``b`` have ``depth`` rows.

    The four are addresses, and may overlap. Rows are ``stride`` bytes apart, but ``own`` in ``a``.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        out, start, a, b, depth, own, stride = arguments
        number, word = ir.DoubleType(), depth.type
        vector, lanes = ir.VectorType(number, LANES), ir.VectorType(ir.IntType(32), LANES)

        def at(address: Any, row: Any, kind: Any, column: int = 0) -> Any:
            offset = builder.add(
                builder.mul(row, own if kind is number else stride), word(8 * column)
            )
            return builder.inttoptr(builder.add(address, offset), kind.as_pointer())

        sums = [
            cgutils.alloca_once_value(builder, builder.load(at(start, word(r), vector), align=8))
            for r in range(_ROWS)
        ]
        with cgutils.for_range(builder, depth) as loop:
            row = builder.load(at(b, loop.index, vector), align=8)
            for r, total in enumerate(sums):
                factor = builder.load(at(a, loop.index, number, r))
                spread = builder.insert_element(vector(None), factor, ir.IntType(32)(0))
                spread = builder.shuffle_vector(spread, spread, lanes(None))
                product = builder.fmul(spread, row, flags=("contract",))
                builder.store(
                    builder.fsub(builder.load(total), product, flags=("contract",)), total
                )
        for r, total in enumerate(sums):
            builder.store(builder.load(total), at(out, word(r), vector), align=8)

    return types.void(*[types.intp] * 7), generate


_tile: Any = intrinsic(_tile_code)


@compiled
def _corner(root: np.ndarray, i: int, corners: np.ndarray, spare: np.ndarray) -> float:
    """Factorise the corner at ``i``, and put minus its inverse in those rows of ``corners``.

    Returns the factor's determinant, which is NaN if there is none.
    """
    determinant = 1.0
    for r in range(_ROWS):
        for c in range(r, _ROWS):
            value = root[i + r, i + c]
            for k in range(r):
                value -= spare[k, r] * spare[k, c]
            if c == r:
                determinant *= np.sqrt(value)
                corners[i + r, r] = -1 / np.sqrt(value)
            spare[r, c] = -value * corners[i + r, r]
        for c in range(r):
            value = 0.0
            for k in range(c, r):
                value += spare[k, r] * corners[i + c, k]
            corners[i + c, r] = value * corners[i + r, r]
    return determinant


@compiled
def _divide(
    out: Any, start: Any, root: Any, corners: Any, zero: Any, n: int, own: int, stride: int
) -> None:
    """``out = L⁻¹ start``, by addresses. Their rows are ``stride`` bytes apart, and L's ``own``."""
    for i in range(0, n, _ROWS):
        top = i * stride
        for j in range(0, stride, 8 * LANES):
            _tile(out + top + j, start + top + j, root + 8 * i, out + j, i, own, stride)
        for j in range(top, top + stride, 8 * LANES):
            _tile(out + j, zero, corners + i * own, out + j, _ROWS, own, stride)


@compiled
def factorise(
    bases: np.ndarray,
    coupling: np.ndarray,
    kind: np.ndarray,
    seen: np.ndarray,
    columns: np.ndarray,
    roots: np.ndarray,
    which: np.ndarray,
    square: np.ndarray,
    wide: np.ndarray,
    products: np.ndarray,
) -> float:
    """Fill ``roots[which[t]]``, and return half the log determinant, or NaN.

    Times share a root once it stops changing. With ``X`` a column for each site and then
    ``columns`` (times × sites × any), both weighted by ``seen``, the upper triangle of ``products``
    loses ``Xᵀ (the precision)⁻¹ X``. ``square`` and ``wide`` are zeros to work in: four padded
    blocks, and three of one time's ``X``.
    """
    n, used, total, half, steady = seen.shape[1], -1, 0.0, 0.0, False
    own, stride, link = 8 * len(coupling), 8 * len(products), np.intp(coupling.ctypes.data)
    corners, gram = np.intp(square[0].ctypes.data), np.intp(products.ctypes.data)
    below, zero = np.intp(square[1].ctypes.data), np.intp(wide[0].ctypes.data)
    right, white = np.intp(wide[1].ctypes.data), np.intp(wide[2].ctypes.data)
    root, here = square[3], np.intp(square[3].ctypes.data)
    for t in range(len(kind)):
        past, alike = 0 if kind[t] & FIRST else n, kind[t] == 0 and kind[t - 1] == 0
        for i in range(0, n, _ROWS):
            for j in range(0, stride, 8 * LANES):
                _tile(right + i * stride + j, zero, below + 8 * i, white + j, past, own, stride)
        for i in range(n):
            alike = alike and seen[t, i] == seen[t - 1, i]
            wide[1, i, i] += seen[t, i]
            for j in range(columns.shape[2]):
                wide[1, i, n + j] += seen[t, i] * columns[t, i, j]
        if not (alike and steady):
            used, half, steady = used + 1, 0.0, alike
            base, packed, place = np.intp(bases[kind[t]].ctypes.data), roots[used], 0
            for i in range(0, n, _ROWS):
                top, left = here + i * own, 8 * (i - i % LANES)
                for j in range(left, own, 8 * LANES):
                    _tile(top + j, base + i * own + j, below + 8 * i, below + j, past, own, own)
                    _tile(top + j, top + j, here + 8 * i, here + j, i, own, own)
                for k in range(i, min(i + _ROWS, n)):
                    root[k, k] += seen[t, k]
                half += np.log(_corner(root, i, square[0], square[2]))
                for j in range(top + left, top + own, 8 * LANES):
                    _tile(j, zero, corners + i * own, j, _ROWS, own, own)
            _divide(below, link, here, corners, zero, n, own, own)
            for i in range(n):
                row, kept = root[i, i:n], packed[place : place + n - i]
                for j in range(len(row)):
                    kept[j] = row[j]
                for j in range(len(row) if steady else 0):
                    steady &= abs(row[j] - roots[used - 1, place + j]) <= _STEADY * row[0]
                place += len(row)
        _divide(white, right, here, corners, zero, n, own, stride)
        for i in range(0, n + columns.shape[2], _ROWS):
            top = gram + i * stride
            for j in range(8 * (i - i % LANES), stride, 8 * LANES):
                _tile(top + j, top + j, white + 8 * i, white + j, n, stride, stride)
        which[t] = used
        total += half
    return total


@compiled
def solve(
    x: np.ndarray,
    backwards: bool,
    coupling: np.ndarray,
    kind: np.ndarray,
    roots: np.ndarray,
    which: np.ndarray,
    integers: np.ndarray,
    letters: np.ndarray,
    numbers: np.ndarray,
    work: np.ndarray,
) -> None:
    """Divide ``x`` (times × sites) in place by the whole factor or, backwards, by its transpose.

    ``integers`` are the number of sites, that number padded, and 1. Fortran sees every matrix
    transposed.
    """
    n, width, unit = integers.ctypes.data, integers[1:].ctypes.data, integers[2:].ctypes.data
    lower, flipped, plain = letters.ctypes.data, letters[1:].ctypes.data, letters[2:].ctypes.data
    one, zero, minus = numbers.ctypes.data, numbers[1:].ctypes.data, numbers[2:].ctypes.data
    link, spare = coupling.ctypes.data, work.ctypes.data
    for step in range(len(kind)):
        t = len(kind) - 1 - step if backwards else step
        here, root = x[t].ctypes.data, roots[which[t]].ctypes.data
        if backwards and not kind[t] & LAST:
            _gemv(flipped, n, n, minus, link, width, x[t + 1].ctypes.data, unit, zero, spare, unit)
            _tpsv(lower, plain, plain, n, root, spare, unit)
            for i in range(len(work)):
                x[t, i] += work[i]
        elif not backwards and not kind[t] & FIRST:
            for i in range(len(work)):
                work[i] = x[t - 1, i]
            _tpsv(lower, flipped, plain, n, roots[which[t - 1]].ctypes.data, spare, unit)
            _gemv(plain, n, n, minus, link, width, spare, unit, one, here, unit)
        _tpsv(lower, flipped if backwards else plain, plain, n, root, here, unit)
