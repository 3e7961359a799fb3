"""Whether the chains agree on how the pollutants' loadings vary over space.

Kriging the loadings rests on their hyperparameters. Those belong to each draw's own factors, so
they are looked at through sums over the factors, which no order or sign changes.
"""

import numpy as np

from envepi.common.messages import first_few
from envepi.components.factor_axes import Values
from envepi.components.loadings import Loadings
from envepi.models.gst_sem_model.system import System
from envepi.numerics.mixing import mixing

# How the note begins, by which the effects find it on a fit, saved or not.
UNSETTLED = "The chains have not settled how the pollutants' loadings vary over space"
_RHAT = 1.05
_BULK = 100
# With fewer draws in a chain, the verdict already says that nothing can be told.
_FEWEST_DRAWS = 20


def _summaries(spec: Loadings, values: Values) -> Values:
    """Draws × anything, for each of the loadings' mean, covariance between variables and range."""
    shape = values[spec.name].shape[:-1]
    mean, sigma = (np.broadcast_to(part.value(values), shape) for part in (spec.mean, spec.sigma))
    roots = np.linalg.inv(spec.unmixing(spec.regression.value(values))) * sigma[:, :, None]
    found = {
        "mean": (mean**2).sum(axis=1),
        "covariance": (roots @ roots.mT).sum(axis=1)[:, *np.tril_indices(shape[2])],
    }
    if spec.dependence.free:
        ranges = np.broadcast_to(np.log(spec.dependences(values)), shape)
        found["range"] = np.average(ranges, axis=1, weights=sigma**2)
    return found


def spread_notes(system: System, values: Values, batch: tuple[int, ...]) -> list[str]:
    """A note if they have not. ``values`` hold ``batch``, chains × draws, along one first axis."""
    if batch[0] < 2 or batch[1] < _FEWEST_DRAWS:
        return []
    failed = []
    for name, x in _summaries(system.pollutants.loadings, values).items():
        # What the priors fix has nothing to settle.
        if (varies := np.ptp(x, axis=0) != 0).any():
            rhat, bulk, _ = mixing(x[:, varies].reshape(*batch, -1))
            if not (rhat.max() <= _RHAT and bulk.min() >= _BULK):
                failed.append(f"their {name} (R-hat {rhat.max():.2f}, ESS {bulk.min():.0f})")
    if not failed:
        return []
    return [
        f"{UNSETTLED}: {first_few(failed)}, where R-hat should be at most {_RHAT} and ESS at least "
        f"{_BULK}. This bears only on what is kriged: interpolate, loading_map and "
        "impulse_response(to='pollutant') by area. For those, raise draws= or, with Gibbs, thin=."
    ]
