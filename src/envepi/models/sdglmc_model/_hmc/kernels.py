"""Compiled loops over the cells, which lie as times × columns.

In each column, the interaction has the prior precision ``κ (R + own I)`` with ``R`` tridiagonal:
``links[t]`` ties time ``t`` to the one before. With a diagonal ``w`` for the data, the sum has a
Cholesky factor of two bands. Names that start with ``d`` are derivatives by ``log κ``.

The loops run across the columns in step, which LAPACK cannot: on Lombardy, its tridiagonal factor
and solves alone take twice as long as `colour` and `pull_back`, which adds a fifth to a gradient.
"""

import numpy as np

from envepi.numerics.jit import compiled

# Logarithms are taken of products this long, which stay far from underflow.
_RUN = 8


@compiled
def spread(
    base: np.ndarray, exposure: np.ndarray, by_time: np.ndarray, by_area: np.ndarray
) -> None:
    """Add levels (first rows) and slopes (second rows) over times and areas to the cells."""
    for t in range(len(base)):
        level = by_time[0, t]
        slope = by_time[1, t]
        for i in range(base.shape[1]):
            base[t, i] += level + by_area[0, i] + (slope + by_area[1, i]) * exposure[t, i]


@compiled
def gather(score: np.ndarray, exposure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The transpose of `spread`."""
    by_time = np.empty((2, len(score)))
    by_area = np.zeros((2, score.shape[1]))
    for t in range(len(score)):
        level = slope = 0.0
        for i in range(score.shape[1]):
            product = score[t, i] * exposure[t, i]
            level = level + score[t, i]
            slope = slope + product
            by_area[0, i] += score[t, i]
            by_area[1, i] += product
        by_time[0, t], by_time[1, t] = level, slope
    return by_time, by_area


@compiled
def _factor(
    kappa: np.ndarray, links: np.ndarray, own: float, w: np.ndarray, e: np.ndarray, de: np.ndarray
) -> tuple[float, np.ndarray]:
    """Fill in the factor's inverse diagonal ``e`` and its logarithm's derivative ``de``.

    The pivots are carried as a filter's precisions, so a stiff prior causes no cancellation.
    """
    count = len(kappa)
    share = np.zeros(count)
    dshare = np.zeros(count)
    product = np.ones(count)
    total = 0.0
    dtotal = np.zeros(count)
    for t in range(len(w)):
        before = links[t]
        after = links[t + 1] + own
        for k in range(count):
            known = w[t, k] + kappa[k] * before * share[k]
            dknown = kappa[k] * before * (share[k] + dshare[k])
            inverse = 1 / (known + kappa[k] * after)
            change = (dknown + kappa[k] * after) * inverse
            e[t, k], de[t, k] = np.sqrt(inverse), -0.5 * change
            share[k], dshare[k] = known * inverse, (dknown - known * change) * inverse
        for k in range(count):
            product[k] *= e[t, k]
            dtotal[k] += de[t, k]
        if t % _RUN == _RUN - 1 or t == len(w) - 1:
            for k in range(count):
                total += np.log(product[k])
                product[k] = 1.0
    return total, dtotal


@compiled
def _sweep(
    kappa: np.ndarray,
    links: np.ndarray,
    e: np.ndarray,
    de: np.ndarray,
    x: np.ndarray,
    dx: np.ndarray,
    forward: bool,
) -> None:
    """Solve with the factor, or with its transpose, in place and with derivatives."""
    times, count = x.shape
    carry = np.zeros(count)
    dcarry = np.zeros(count)
    if forward:
        for t in range(times):
            for k in range(count):
                value = (x[t, k] + carry[k]) * e[t, k]
                change = dcarry[k] * e[t, k] + value * de[t, k]
                tie = kappa[k] * links[t + 1] * e[t, k]
                x[t, k], dx[t, k] = value, change
                carry[k], dcarry[k] = tie * value, tie * (change + value * (1 + de[t, k]))
    else:
        for t in range(times - 1, -1, -1):
            for k in range(count):
                tie = kappa[k] * links[t + 1] * e[t, k]
                value = (x[t, k] + tie * carry[k]) * e[t, k]
                pushed = dx[t, k] + tie * (dcarry[k] + carry[k] * (1 + de[t, k]))
                change = pushed * e[t, k] + value * de[t, k]
                x[t, k], dx[t, k], carry[k], dcarry[k] = value, change, value, change


@compiled
def _products(
    a: np.ndarray, da: np.ndarray, b: np.ndarray, db: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's inner product, and its derivative."""
    total = np.zeros(a.shape[1])
    dtotal = np.zeros(a.shape[1])
    for t in range(len(a)):
        for k in range(a.shape[1]):
            total[k] += a[t, k] * b[t, k]
            dtotal[k] += da[t, k] * b[t, k] + a[t, k] * db[t, k]
    return total, dtotal


@compiled
def colour(
    kappa: np.ndarray,
    links: np.ndarray,
    own: float,
    w: np.ndarray,
    z: np.ndarray,
    work: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """Turn noise into the normal with that precision and the linear term in ``work[0]``.

    The result takes the linear term's place. A walk (``own`` of zero) is conditioned on summing
    to zero, by projecting out one direction ``q`` of the noise, which is left standard normal.
    Returns the log Jacobian with that density, and its derivative; then, for `pull_back`,
    ``qᵀq`` and the share of ``q`` in the noise.
    """
    c = work[0]
    dc = work[1]
    e = work[2]
    de = work[3]
    q = work[4]
    dq = work[5]
    times, count = c.shape
    value, dvalue = _factor(kappa, links, own, w, e, de)
    _sweep(kappa, links, e, de, c, dc, True)
    for t in range(times):
        for k in range(count):
            c[t, k] += z[t, k]
    norm = np.ones(count)
    spare = np.zeros(count)
    if own == 0:
        q[:] = 1.0
        _sweep(kappa, links, e, de, q, dq, True)
        norm, dnorm = _products(q, dq, q, dq)
        along, dalong = _products(q, dq, c, dc)
        dspare = np.zeros(count)
        for k in range(count):
            along[k] /= norm[k]
            dalong[k] = (dalong[k] - along[k] * dnorm[k]) / norm[k]
        for t in range(times):
            for k in range(count):
                c[t, k] -= along[k] * q[t, k]
                dc[t, k] -= along[k] * dq[t, k] + dalong[k] * q[t, k]
            for k in range(count):
                spare[k] += q[t, k] * z[t, k]
                dspare[k] += dq[t, k] * z[t, k]
        for k in range(count):
            spare[k] /= norm[k]
            value -= 0.5 * (np.log(norm[k]) + spare[k] ** 2 * norm[k])
            dvalue[k] += 0.5 * dnorm[k] * (spare[k] ** 2 - 1 / norm[k]) - spare[k] * dspare[k]
    _sweep(kappa, links, e, de, c, dc, False)
    return value, dvalue, norm, spare


@compiled
def pull_back(
    kappa: np.ndarray,
    links: np.ndarray,
    own: float,
    work: np.ndarray,
    norm: np.ndarray,
    spare: np.ndarray,
    g: np.ndarray,
    by_z: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Add the prior to the likelihood's gradient ``g``, and carry it back through `colour`.

    ``g`` becomes the gradient by the linear term. Returns each column's quadratic form in the
    prior, and the derivative through the field at fixed noise.
    """
    c = work[0]
    dc = work[1]
    e = work[2]
    q = work[4]
    times, count = c.shape
    squares = np.zeros(count)
    through = np.zeros(count)
    carry = np.zeros(count)
    along = np.zeros(count)
    for t in range(times):
        before = c[max(t - 1, 0)]
        after = c[min(t + 1, times - 1)]
        back = links[t]
        on = links[t + 1]
        for k in range(count):
            rise = c[t, k] - before[k]
            g[t, k] -= kappa[k] * (own * c[t, k] + back * rise + on * (c[t, k] - after[k]))
            squares[k] += kappa[k] * (own * c[t, k] ** 2 + back * rise**2)
        for k in range(count):
            through[k] += g[t, k] * dc[t, k]
        for k in range(count):
            g[t, k] = (g[t, k] + carry[k]) * e[t, k]
            carry[k] = kappa[k] * on * e[t, k] * g[t, k]
        for k in range(count):
            along[k] += g[t, k] * q[t, k]
    for k in range(count):
        along[k] = along[k] / norm[k]
        carry[k] = 0.0
    for t in range(times - 1, -1, -1):
        on = links[t + 1]
        for k in range(count):
            g[t, k] -= along[k] * q[t, k]
            by_z[t, k] = g[t, k] - spare[k] * q[t, k]
        for k in range(count):
            carry[k] = (g[t, k] + kappa[k] * on * e[t, k] * carry[k]) * e[t, k]
            g[t, k] = carry[k]
    return squares, through
