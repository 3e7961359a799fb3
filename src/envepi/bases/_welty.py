"""The prior covariance of a Bayesian distributed lag model (Welty et al. 2009)."""

from itertools import product

import numpy as np

from envepi.bases._arguments import Floats

# The rates over which a range is averaged.
_GRID = 10
# Each lag keeps this share of its variance to itself, so that the covariance has an inverse.
_OWN_SHARE = 1e-6
# The variance stops falling here, where an effect is as good as zero.
_LEAST_VARIANCE = 1e-6


def lag_covariance(lags: Floats, decay: tuple[float, ...], smoothing: tuple[float, ...]) -> Floats:
    """At lags counted from the first. Each rate is one number, or a range to average over."""
    rates = (np.linspace(each[0], each[-1], _GRID) for each in (decay, smoothing))
    return np.mean([_at_rates(lags - lags[0], *pair) for pair in product(*rates)], axis=0)


def _at_rates(lags: Floats, decay: float, smoothing: float) -> Floats:
    # A lag's effect mixes a part of its own with one that all lags share.
    own = np.exp(-smoothing * lags / 2)
    mixed = np.diag(own**2 + _OWN_SHARE) + np.outer(1 - own, 1 - own)
    scales = np.sqrt(np.exp(-decay * lags).clip(_LEAST_VARIANCE) / mixed.diagonal())
    return mixed * np.outer(scales, scales)
