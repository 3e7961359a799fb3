"""The inner loop of fitting many Pareto tails."""

import numpy as np

from envepi.numerics.jit import compiled


@compiled
def mean_logs(rates: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """The mean of ``log(1 − rate × excess)``, as one log of a product unless that overflows."""
    size = excess.shape[1]
    out = np.empty(rates.shape)
    for i in range(rates.shape[0]):
        for j in range(rates.shape[1]):
            product = 1.0
            for n in range(size):
                product *= 1 - rates[i, j] * excess[i, n]
            if 1e-300 < product < 1e300:
                out[i, j] = np.log(product) / size
            else:
                total = 0.0
                for n in range(size):
                    total += np.log1p(-rates[i, j] * excess[i, n])
                out[i, j] = total / size
    return out
