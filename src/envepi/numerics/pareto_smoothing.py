"""Pareto-smoothed importance sampling for many units at once (Vehtari et al. 2024).

ArviZ fits one unit's tail at a time in Python, which for a city's rows takes minutes. This gives
the same numbers from whole blocks.
"""

import numpy as np
from scipy import special

FEWEST_DRAWS = 25
# A log likelihood of millions of rows is known to about this much.
_ROUNDING = 1e-4


def good_k(draws: int) -> float:
    """The Pareto k above which this many draws give an unreliable estimate."""
    return min(1 - 1 / np.log10(draws), 0.7)


def log_mean_exp(values: np.ndarray) -> np.ndarray:
    """The log of the mean of the exponentials along each row."""
    top = values.max(axis=1)
    shifted = values - top[:, None]
    return top + np.log(np.exp(shifted, out=shifted).mean(axis=1))


def leave_one_out(values: np.ndarray, efficiency: float) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's left-out log density and Pareto k, from log likelihoods (units × draws).

    ``efficiency`` is the effective share of the draws. Where the weights' tail is tied or flat, it
    is left as it is and k is NaN.
    """
    draws = values.shape[1]
    size = _tail_size(draws, efficiency)
    # The weights are the inverse likelihoods, here scaled so that the largest is 1.
    least = values.min(axis=1)
    log_weights = least[:, None] - values
    log_weights.partition(draws - size - 1, axis=1)
    log_tail = np.sort(log_weights[:, -size:], axis=1)
    weights = np.exp(log_weights, out=log_weights)

    smooth, k = _smoothed_tail(np.exp(log_tail), weights[:, -size - 1, None])
    with np.errstate(all="ignore"):
        changes = np.where(np.isfinite(k)[:, None], np.log(smooth) - log_tail, 0.0)
    # Outside the tail, a weight times its likelihood is the same for every draw.
    above = np.logaddexp(np.log(draws - size), np.log(size) + log_mean_exp(changes))
    return least + above - np.log(weights[:, :-size].sum(axis=1) + smooth.sum(axis=1)), k


def smoothed_weights(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """The weights of independent draws, smoothed and adding up to 1, and their Pareto k.

    Weights that are equal but for rounding have no tail, and k is then 0.
    """
    weights = np.exp(log_weights - log_weights.max())
    if weights.min() > 1 - _ROUNDING:
        return weights / weights.sum(), 0.0

    size = _tail_size(len(weights), 1.0)
    order = np.argsort(weights)
    largest = order[-size:]
    smooth, k = _smoothed_tail(weights[None, largest], weights[None, None, order[-size - 1]])
    weights[largest] = smooth[0]
    return weights / weights.sum(), float(k[0])


def _tail_size(draws: int, efficiency: float) -> int:
    return int(3 * np.sqrt(draws / efficiency) if draws * efficiency > 225 else draws / 5)


@np.errstate(all="ignore")
def _smoothed_tail(tail: np.ndarray, cutoff: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's sorted largest weights as quantiles of a fitted Pareto, and its shape."""
    size = tail.shape[1]
    k, scale = _pareto(tail - cutoff)
    survival = np.log1p(-np.arange(0.5, size) / size)
    smooth = cutoff - scale[:, None] * survival * special.exprel(-np.outer(k, survival))

    k[cutoff[:, 0] > 1 - 1e-12] = np.nan
    # Weights that underflow within the tail leave nothing to fit, and are as bad as can be.
    k[np.isnan(k) & (cutoff[:, 0] == 0)] = np.inf
    return np.where(np.isfinite(k)[:, None], smooth.clip(max=1.0), tail), k


def _pareto(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shape and scale of each sorted row, by Zhang and Stephens's (2009) posterior mean."""
    size = excess.shape[1]
    points = 30 + int(np.sqrt(size))
    quartile = excess[:, int(size / 4 + 0.5) - 1]
    steps = 1 - np.sqrt(points / np.arange(0.5, points))
    grid = 1 / excess[:, -1:] + steps / (3 * quartile[:, None])
    shapes = _mean_logs(grid, excess)
    profile = size * (np.log(-grid / shapes) - shapes - 1)
    rate = (special.softmax(profile, axis=1) * grid).sum(axis=1)
    shape = _mean_logs(rate[:, None].copy(), excess)[:, 0]
    # A weak prior pulls the shape towards one half.
    k = np.nan_to_num((size * shape + 5) / (size + 10), nan=np.inf, posinf=np.inf)
    return np.where(quartile > excess[:, 0], k, np.nan), -shape / rate


def _mean_logs(rates: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """The mean over each row of ``excess`` of ``log(1 − rate × excess)``, for each of its rates."""
    if len(excess) == 1:
        return np.log1p(-rates[..., None] * excess).mean(axis=-1)
    # Imported here, so that a fit does not wait for numba to load.
    from envepi.numerics.pareto_kernels import mean_logs

    return mean_logs(rates, excess)
