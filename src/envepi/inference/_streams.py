"""A fit's random stream, which comes from its seed and its data together.

From the seed alone, two periods' draws would be almost perfectly correlated, and the interval of
any contrast between them far too narrow. Refits of one outcome still share their random numbers.
"""

import hashlib

import numpy as np
import xarray as xr

# The attribute of a fit's ``idata`` that holds `data_key`.
DATA_KEY = "data_key"


def data_key(observed: xr.Dataset) -> int:
    """A hash of the observed values, which a panel has sorted.

    It reads only their ranks, so names, units and rounding in the last digit do not change it.
    """
    digest = hashlib.sha256()
    for variable in observed.values():
        ranks = np.unique(variable.to_numpy(), return_inverse=True)[1]
        digest.update(ranks.astype("<i8").tobytes())
    return int.from_bytes(digest.digest()[:7], "little")


def stream_seed(seed: int, key: int) -> int:
    """The seed that the sampler gets."""
    return int(np.random.SeedSequence([seed, key]).generate_state(1, np.uint64)[0] >> np.uint64(1))
