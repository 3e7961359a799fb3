"""A fit's random stream, which comes from its seed and its data together.

From the seed alone, two periods' draws would be almost perfectly correlated, and the interval of
any contrast between them far too narrow. Refits of one outcome still share their random numbers.
"""

import hashlib

import numpy as np
import pymc as pm
import xarray as xr

from envepi.core.observations import Observations
from envepi.core.spec import spec_of


def data_key(model: pm.Model, observed: xr.Dataset) -> int:
    """A hash of the outcomes, which a panel has sorted; without any, of all that is observed.

    It reads only their ranks, so names, units and rounding in the last digit do not change it.
    """
    outcomes = [x for outcome in spec_of(model).outcomes for x in _telling(model, outcome.data)]
    digest = hashlib.sha256()
    for values in outcomes or observed.values():
        ranks = np.unique(np.asarray(values), return_inverse=True)[1]
        digest.update(ranks.astype("<i8").tobytes())
    return int.from_bytes(digest.digest()[:7], "little")


def _telling(model: pm.Model, data: Observations) -> list[np.ndarray]:
    """The columns that tell one data set from another.

    Cases and their controls have the same outcome in every study of that size, so there the
    exposures count too.
    """
    y = data._family.y
    if not np.isin(y, (0, 1)).all():
        return [y]
    spec = spec_of(model)
    table = data.panel.variables
    names = [surface.exposure for surface in spec.surfaces.values()]
    names.extend(spec.slopes)
    names = names or data.formula._numeric_variables(table)
    return [y, *(data.panel.numeric(name)[data.rows[data._order]] for name in names)]


def stream_seed(seed: int, key: int) -> int:
    """The seed that the sampler gets."""
    return int(np.random.SeedSequence([seed, key]).generate_state(1, np.uint64)[0] >> np.uint64(1))
