"""Compiled loops over the rows: each design times its coefficients, and the transpose.

``places`` says where a design's coefficients lie in the latent vector ``x`` and in its gradient.
"""

import numpy as np

from envepi.numerics.jit import compiled

LAG_GROUP = 8


@compiled
def _gather(x: np.ndarray, places: np.ndarray) -> np.ndarray:
    out = np.empty(places.shape)
    for i in range(len(places)):
        for j in range(places.shape[1]):
            out[i, j] = x[places[i, j]]
    return out


@compiled
def _put(gradient: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(places)):
        for j in range(places.shape[1]):
            gradient[places[i, j]] = values[i, j]


@compiled
def _look_up(eta: np.ndarray, values: np.ndarray, index: np.ndarray) -> None:
    flat = values.reshape(values.size)
    for row in range(len(eta)):
        eta[row] += flat[index[row]]


@compiled
def _tally(score: np.ndarray, index: np.ndarray, height: int, width: int) -> np.ndarray:
    flat = np.zeros(height * width)
    for row in range(len(score)):
        flat[index[row]] += score[row]
    return flat.reshape((height, width))


@compiled
def table_times(
    eta: np.ndarray, x: np.ndarray, places: np.ndarray, table: np.ndarray, index: np.ndarray
) -> None:
    """Evaluate each set of coefficients on the distinct rows, then look the rows up."""
    _look_up(eta, _gather(x, places) @ table.T, index)


@compiled
def table_transposed(
    score: np.ndarray,
    gradient: np.ndarray,
    places: np.ndarray,
    table: np.ndarray,
    index: np.ndarray,
) -> None:
    _put(gradient, places, _tally(score, index, len(places), len(table)) @ table)


@compiled
def lagged_times(
    eta: np.ndarray,
    x: np.ndarray,
    places: np.ndarray,
    blocks: np.ndarray,
    filters: np.ndarray,
    oldest: np.ndarray,
) -> None:
    """Convolve each exposure column with its filter, eight lags at a time."""
    taps = _gather(x, places) @ filters.T
    length = blocks.shape[2] - len(filters)
    out = np.zeros((len(blocks), length))
    for block in range(len(blocks)):
        part = out[block]
        for i in range(len(taps)):
            for j in range(0, len(filters), LAG_GROUP):
                v = blocks[block, i, j:]
                t = taps[i, j:]
                a = t[0]
                b = t[1]
                c = t[2]
                d = t[3]
                e = t[4]
                f = t[5]
                g = t[6]
                h = t[7]
                for k in range(length):
                    near = a * v[k] + b * v[k + 1] + c * v[k + 2] + d * v[k + 3]
                    part[k] += near + e * v[k + 4] + f * v[k + 5] + g * v[k + 6] + h * v[k + 7]
    _look_up(eta, out, oldest)


@compiled
def lagged_transposed(
    score: np.ndarray,
    gradient: np.ndarray,
    places: np.ndarray,
    blocks: np.ndarray,
    filters: np.ndarray,
    oldest: np.ndarray,
) -> None:
    taps = np.zeros((len(places), len(filters)))
    length = blocks.shape[2] - len(filters)
    weights = _tally(score, oldest, len(blocks), length)
    for block in range(len(blocks)):
        part = weights[block]
        for i in range(len(taps)):
            for j in range(0, len(filters), LAG_GROUP):
                v = blocks[block, i, j:]
                a = b = c = d = e = f = g = h = 0.0
                for k in range(length):
                    w = part[k]
                    a = a + w * v[k]
                    b = b + w * v[k + 1]
                    c = c + w * v[k + 2]
                    d = d + w * v[k + 3]
                    e = e + w * v[k + 4]
                    f = f + w * v[k + 5]
                    g = g + w * v[k + 6]
                    h += w * v[k + 7]
                sums = (a, b, c, d, e, f, g, h)
                for k in range(LAG_GROUP):
                    taps[i, j + k] += sums[k]
    _put(gradient, places, taps @ filters)


@compiled
def area_times(
    eta: np.ndarray,
    x: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    factors: np.ndarray,
    columns: np.ndarray,
    edges: np.ndarray,
) -> None:
    """Each row's covariates times its area's coefficients; area ``a`` starts at ``edges[a]``.

    Those coefficients, flattened, are sums of ``factors * x[sources]`` at ``targets``.
    """
    width = len(columns)
    own = np.zeros((len(edges) - 1) * width)
    for k in range(len(sources)):
        own[targets[k]] += factors[k] * x[sources[k]]
    for area in range(len(edges) - 1):
        start = edges[area]
        b = own[area * width :]
        part = eta[start : edges[area + 1]]
        for c in range(0, width - 3, 4):
            p = columns[c, start:]
            q = columns[c + 1, start:]
            r = columns[c + 2, start:]
            s = columns[c + 3, start:]
            bp = b[c]
            bq = b[c + 1]
            br = b[c + 2]
            bs = b[c + 3]
            for k in range(len(part)):
                part[k] += bp * p[k] + bq * q[k] + br * r[k] + bs * s[k]
        for c in range(width - width % 4, width):
            p = columns[c, start:]
            bp = b[c]
            for k in range(len(part)):
                part[k] += bp * p[k]


@compiled
def area_transposed(
    score: np.ndarray,
    gradient: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    factors: np.ndarray,
    columns: np.ndarray,
    edges: np.ndarray,
) -> None:
    width = len(columns)
    own = np.empty((len(edges) - 1) * width)
    for area in range(len(edges) - 1):
        start = edges[area]
        b = own[area * width :]
        part = score[start : edges[area + 1]]
        for c in range(0, width - 3, 4):
            p = columns[c, start:]
            q = columns[c + 1, start:]
            r = columns[c + 2, start:]
            s = columns[c + 3, start:]
            bp = bq = br = bs = 0.0
            for k in range(len(part)):
                w = part[k]
                bp = bp + w * p[k]
                bq = bq + w * q[k]
                br = br + w * r[k]
                bs = bs + w * s[k]
            b[c], b[c + 1], b[c + 2], b[c + 3] = bp, bq, br, bs
        for c in range(width - width % 4, width):
            p = columns[c, start:]
            bp = 0.0
            for k in range(len(part)):
                bp += part[k] * p[k]
            b[c] = bp
    for k in range(len(sources)):
        gradient[sources[k]] += factors[k] * own[targets[k]]


@compiled
def stratum_scores(
    rates: np.ndarray, eta: np.ndarray, y: np.ndarray, totals: np.ndarray, stratum: np.ndarray
) -> float:
    """Overwrite ``exp(eta)`` with the conditional Poisson's score, and return its value.

    The value is NaN if a stratum's rates come near overflow or underflow.
    """
    scales = np.zeros(len(totals))
    value = 0.0
    for row in range(len(y)):
        scales[stratum[row]] += rates[row]
    for s in range(len(totals)):
        if not 1e-150 < scales[s] < 1e150:
            return np.nan
        value -= totals[s] * np.log(scales[s])
        scales[s] = totals[s] / scales[s]
    for row in range(len(y)):
        value += y[row] * eta[row]
        rates[row] = y[row] - scales[stratum[row]] * rates[row]
    return value


@compiled
def level_times(eta: np.ndarray, x: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
    """For a sparse design with the same number of entries in each row."""
    for row in range(len(eta)):
        for k in range(places.shape[1]):
            eta[row] += values[row, k] * x[places[row, k]]


@compiled
def level_transposed(
    score: np.ndarray, gradient: np.ndarray, places: np.ndarray, values: np.ndarray
) -> None:
    for row in range(len(score)):
        for k in range(places.shape[1]):
            gradient[places[row, k]] += values[row, k] * score[row]
