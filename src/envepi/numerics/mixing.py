"""R-hat and effective sample sizes (Vehtari et al. 2021) for many elements at once.

The values are ArviZ's. It takes one element at a time, which for thousands of them can take
longer than the sampling did.
"""

import numpy as np
from scipy import fft, special, stats

from envepi.common.cores import in_groups

_AT_ONCE = 64


def mixing(draws: np.ndarray) -> np.ndarray:
    """R-hat, bulk ESS and tail ESS (3 × elements) of an array of chains × draws × anything."""
    chains, length = draws.shape[:2]
    flat = draws.reshape(chains, length, -1)
    half = length // 2
    count = 2 * chains * half
    # By twice the rank, since ties share theirs.
    scores = special.ndtri((np.arange(2 * count + 1).clip(2) / 2 - 3 / 8) / (count + 1 / 4))

    def normalised(x: np.ndarray) -> np.ndarray:
        ranks = stats.rankdata(x.reshape(len(x), -1), axis=1)
        return scores[(2 * np.nan_to_num(ranks)).astype(np.intp)].reshape(x.shape)

    def figures(first: int) -> np.ndarray:
        x = np.moveaxis(flat[:, :, first : first + _AT_ONCE], 2, 0).astype(float, order="C")
        limits = np.quantile(x, [0.05, 0.95], axis=(1, 2), keepdims=True)
        x = np.concatenate([x[:, :, :half], x[:, :, -half:]], axis=1)
        bulk, folded = normalised(x), normalised(np.abs(x - np.median(x, (1, 2), keepdims=True)))
        tails = np.minimum(*(_ess((x <= limit).astype(float)) for limit in limits))
        values = np.array([np.fmax(_rhat(bulk), _rhat(folded)), _ess(bulk), tails])
        return np.where(np.isfinite(x).all(axis=(1, 2)), values, np.nan)

    starts = range(0, flat.shape[2], _AT_ONCE)
    return np.hstack(
        in_groups(lambda some: np.hstack([*map(figures, some)]), starts, flat.size // 64)
    )


@np.errstate(all="ignore")
def _rhat(x: np.ndarray) -> np.ndarray:
    within = x.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(1 - 1 / x.shape[2] + x.mean(axis=2).var(axis=1, ddof=1) / within)


@np.errstate(all="ignore")
def _ess(x: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence, on autocorrelations pooled over the chains."""
    (elements, chains, length) = x.shape
    means = x.mean(axis=2)
    size = fft.next_fast_len(2 * length, real=True)
    waves = fft.rfft(x - means[..., None], size)
    covariance = fft.irfft((waves.real**2 + waves.imag**2).mean(axis=1), size)[:, :length] / length
    total = covariance[:, :1] + means.var(axis=1, ddof=1)[:, None]
    rho = 1 - (covariance[:, :1] * length / (length - 1) - covariance) / total
    rho[:, 0] = 1
    count = (length - 1) // 2
    pairs = rho[:, : 2 * count].reshape(elements, count, 2).sum(axis=2)
    stop = np.argmax(~(pairs > 0) | (np.arange(count) == count - 1), axis=1)
    kept = np.where(np.arange(count) < stop[:, None], np.minimum.accumulate(pairs, axis=1), 0)
    every = np.arange(elements)
    last = rho[every, 2 * stop]
    time = 2 * kept.sum(axis=1) - 1 + np.where((last > 0) | (pairs[every, stop] >= 0), last, 0)
    ess = chains * length / np.maximum(time, 1 / np.log10(chains * length))
    return np.where(total[:, 0] > 0, ess, chains * length)
