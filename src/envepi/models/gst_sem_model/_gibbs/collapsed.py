"""Compiled moves with the dynamics' coefficients integrated out.

``gram`` holds the products of the factors at lags 0 and up, indexed by ``lag × factors + source``;
``free`` marks each equation's regressors among those, and ``current`` holds their prior
precisions, each the spike's or the slab's.

A change of frame takes factors ``f`` to ``E f`` and loadings ``H`` to ``H E⁻¹``, which the data
cannot see. Sampling ``E`` from a one-parameter group (Liu and Sabatti 2000) moves the chain along
the directions that alternating between factors and loadings would only creep along.
"""

from typing import NamedTuple

import numpy as np

from envepi.numerics.jit import compiled

SCALE, SHEAR, ROTATION = range(3)


class Geometry(NamedTuple):
    """What the loadings' prior needs in order to judge a change of frame.

    ``forms`` (factor × variable × factor × factor) are the products of all factors' loadings
    under each one's prior, and ``means`` those of their means. The standard deviations ``sigma``,
    whose priors are ``table``, keep their ratio to the loadings; ``exponent`` is 0 if they are
    fixed. ``values`` is the number of values that move with each factor.
    """

    forms: np.ndarray
    means: np.ndarray
    sigma: np.ndarray
    table: np.ndarray
    exponent: float
    places: float
    values: float


@compiled
def _log_prior(d: np.ndarray, x: float) -> float:
    """The density of ``log x``, from the numbers of a `Density`."""
    if not d[0] < x < d[1]:
        return -np.inf
    linked = x if d[6] == 0 else np.log(x) if d[6] == 1 else np.log(x / (1 - x))
    value = (d[2] + 1) * np.log(x) - 0.5 * d[4] * (linked - d[5]) ** 2 - d[7] * x ** d[8]
    if d[3] != 0:
        value += d[3] * np.log1p(-x)
    if d[9] != 0:
        value -= d[9] * np.log1p((x / d[10]) ** d[11])
    return value


@compiled
def log_priors(table: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The same for many values, whose priors repeat along the table."""
    result = np.empty(len(values))
    for i in range(len(values)):
        result[i] = _log_prior(table[i % len(table)], values[i])
    return result


@compiled
def _form(matrix: np.ndarray, frame: np.ndarray, k: int) -> float:
    total = 0.0
    for i in range(len(frame)):
        for j in range(len(frame)):
            total += frame[i, k] * matrix[i, j] * frame[j, k]
    return total


@compiled
def frame_prior(g: Geometry, frame: np.ndarray, log_volume: float) -> float:
    """The log prior of the loadings ``H @ frame``, with the Jacobian of getting there."""
    value = g.values * log_volume
    for k in range(len(frame)):
        value -= 0.5 * _form(g.means, frame, k)
        for v in range(g.sigma.shape[1]):
            form = _form(g.forms[k, v], frame, k)
            if g.exponent == 0:
                value -= 0.5 * form / g.sigma[k, v] ** 2
            else:
                sigma = g.sigma[k, v] * np.sqrt(form / g.forms[k, v, k, k])
                value += _log_prior(g.table[v], sigma**g.exponent) - g.places * np.log(sigma)
    return value


@compiled
def elementary(size: int, kind: int, a: int, b: int, x: float) -> np.ndarray:
    """A group's member, whose inverse is at ``−x``."""
    matrix = np.zeros((size, size))
    for k in range(size):
        matrix[k, k] = 1.0
    if kind == SCALE:
        matrix[a, a] = np.exp(x)
    elif kind == SHEAR:
        matrix[a, b] = x
    else:
        matrix[a, a] = matrix[b, b] = np.cos(x)
        matrix[a, b], matrix[b, a] = np.sin(x), -np.sin(x)
    return matrix


@compiled
def _mixed(
    matrix: np.ndarray, mix: np.ndarray, a: int, b: int, first: int, period: int
) -> np.ndarray:
    """``E matrix Eᵀ``, where ``E`` is the `elementary` ``mix`` on some rows of every ``period``."""
    result = matrix.copy()
    for _ in range(2):
        for start in range(first, len(matrix), period):
            for c in range(len(matrix)):
                x = result[start + a, c]
                y = result[start + b, c] if a != b else 0.0
                result[start + b, c] = mix[b, a] * x + mix[b, b] * y
                result[start + a, c] = mix[a, a] * x + mix[a, b] * y
        result = result.T.copy()
    return result


@compiled
def _eliminate(work: np.ndarray, size: int) -> float:
    """Factorise a precision whose next row is the linear term, and return the log evidence.

    It goes by columns, whose entries do not wait for each other.
    """
    value = 0.0
    for j in range(size):
        for i in range(j, size + 1):
            total = work[i, j]
            for k in range(j):
                total -= work[i, k] * work[j, k]
            work[i, j] = total
        scale = 1 / np.sqrt(work[j, j])
        for i in range(j, size + 1):
            work[i, j] *= scale
        value += 0.5 * work[size, j] ** 2 + np.log(scale)
    return value


@compiled
def _gather(
    gram: np.ndarray, free: np.ndarray, current: np.ndarray, k: int, work: np.ndarray
) -> np.ndarray:
    """Put equation ``k``'s precision and linear term in ``work``; return its regressors."""
    used = np.empty(free.shape[1], np.int64)
    size = 0
    for j in range(free.shape[1]):
        if free[k, j]:
            used[size] = j
            size += 1
    for i in range(size):
        for j in range(i + 1):
            work[i, j] = gram[used[i], used[j]]
        work[i, i] += current[k, used[i]]
        work[size, i] = gram[k, used[i]]
    return used[:size]


@compiled
def flip(work: np.ndarray, choices: np.ndarray, rng: np.random.Generator) -> None:
    """Gibbs steps on indicators chosen at random, with all the coefficients integrated out.

    ``work`` is as for `_eliminate`. The rows of ``choices`` are the prior precisions now, which
    are updated; the spike's; the slab's; and the prior log odds of the slab.
    """
    size = choices.shape[1]
    _eliminate(work, size)
    inverse = np.zeros((size, size))
    covariance = np.zeros((size, size))
    mean = np.zeros(size)
    column = np.empty(size)
    for i in range(size):
        inverse[i, i] = 1.0
        for j in range(i):
            for c in range(j + 1):
                inverse[i, c] -= work[i, j] * inverse[j, c]
        for c in range(i + 1):
            inverse[i, c] /= work[i, i]
            mean[c] += inverse[i, c] * work[size, i]
        for a in range(i + 1):
            for c in range(i + 1):
                covariance[a, c] += inverse[i, a] * inverse[i, c]
    for _ in range(2 * size):
        j = int(rng.random() * size)
        now = choices[0, j]
        spike = choices[1, j]
        slab = choices[2, j]
        odds = choices[3, j]
        if spike == slab:
            continue
        other = slab if now == spike else spike
        growth = 1 + (other - now) * covariance[j, j]
        gain = 0.5 * (np.log(other / now / growth) - (other - now) * mean[j] ** 2 / growth)
        if rng.random() * (1 + np.exp(-gain - (odds if now == spike else -odds))) < 1:
            choices[0, j], centre = other, mean[j]
            for a in range(size):
                column[a] = covariance[a, j]
            for a in range(size):
                weight = (other - now) / growth * column[a]
                mean[a] -= weight * centre
                for c in range(size):
                    covariance[a, c] -= weight * column[c]


@compiled
def redraw(
    gram: np.ndarray, choices: np.ndarray, free: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Update the indicators in ``choices`` (as for `flip`, by equation), and draw coefficients."""
    work = np.empty((len(gram) + 1, len(gram)))
    result = np.zeros(free.shape)
    for k in range(len(free)):
        used = _gather(gram, free, choices[0], k, work)
        size = len(used)
        own = np.empty((4, size))
        for i in range(size):
            for row in range(4):
                own[row, i] = choices[row, k, used[i]]
        flip(work, own, rng)
        for i in range(size):
            choices[0, k, used[i]] = own[0, i]
        _gather(gram, free, choices[0], k, work)
        _eliminate(work, size)
        for i in range(size - 1, -1, -1):
            value = work[size, i] + rng.standard_normal()
            for j in range(i + 1, size):
                value -= work[j, i] * result[k, used[j]]
            result[k, used[i]] = value / work[i, i]
    return result


@compiled
def _density(
    gram: np.ndarray,
    lead: np.ndarray,
    free: np.ndarray,
    current: np.ndarray,
    first: int,
    work: np.ndarray,
) -> float:
    """The factors' log prior, in the equations from ``first`` on."""
    value = 0.0
    for k in range(len(lead)):
        value -= 0.5 * lead[k, k]
    for k in range(first, len(free)):
        value += _eliminate(work, len(_gather(gram, free, current, k, work))) - 0.5 * gram[k, k]
    return value


@compiled
def turn(
    gram: np.ndarray,
    lead: np.ndarray,
    frame: np.ndarray,
    log_volume: float,
    free: np.ndarray,
    current: np.ndarray,
    geometry: Geometry,
    first: int,
    steps: int,
    moves: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Slice-sample changes of frame for the factors from ``first``; return the first four anew.

    ``lead`` holds those factors' products over the steps that start a season, times their
    precision. The loadings are ``H @ frame``. Each move is a kind and two factors.
    """
    size = len(frame)
    period = len(free)
    work = np.empty((len(gram) + 1, len(gram)))
    now = _density(gram, lead, free, current, first, work) - steps * log_volume
    now += frame_prior(geometry, frame, log_volume)
    for move in range(len(moves)):
        kind = moves[move, 0]
        a = moves[move, 1]
        b = moves[move, 2]
        width = np.pi if kind == ROTATION else 8 / np.sqrt(steps * (2 if kind == SCALE else 1))
        level = now + np.log(rng.random())
        low = -width * rng.random()
        high = low + width
        while high - low > 1e-9:
            x = low + (high - low) * rng.random()
            mix = elementary(size, kind, a, b, x)
            back = elementary(size, kind, a, b, -x)
            new_gram = _mixed(gram, mix, a, b, first, period)
            new_lead = _mixed(lead, mix, a, b, 0, size)
            new_frame = np.zeros((size, size))
            volume = log_volume - (x if kind == SCALE else 0.0)
            for i in range(size):
                for j in range(size):
                    for k in range(size):
                        new_frame[i, j] += frame[i, k] * back[k, j]
            value = _density(new_gram, new_lead, free, current, first, work) - steps * volume
            value += frame_prior(geometry, new_frame, volume)
            if value > level:
                gram = new_gram
                lead = new_lead
                frame = new_frame
                log_volume = volume
                now = value
                break
            if x < 0:
                low = x
            else:
                high = x
    return gram, lead, frame, log_volume
