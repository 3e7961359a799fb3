"""What the priors say about risk, before any outcome is seen."""

from numbers import Integral

import numpy as np
import pymc as pm
import xarray as xr
from pymc.distributions.continuous import FlatRV, HalfFlatRV

from envepi.assessment._effect import Effect, chosen
from envepi.common.messages import first_few
from envepi.core.spec import spec_of
from envepi.inference import Diagnostics, Fit
from envepi.priors import Prior


def prior_predictive(
    model: pm.Model, effect: Effect | None = None, *, draws: int = 1000, seed: int | None = None
) -> xr.DataArray:
    """Draws of an effect under the priors alone, for :func:`envepi.summarize`.

    Parameters
    ----------
    model
        A model none of whose priors is flat.
    effect
        A function of a fit, as in :func:`sensitivity`. By default it is the overall effect at the
        1st and 99th percentiles of exposure against the median; for a model with a slope, the
        overall percent change for 10 units.
    draws
        How many draws to make.
    seed
        Repeats the result.

    Returns
    -------
    What ``effect`` gives for the draws from the priors.
    """
    if not isinstance(model, pm.Model):
        hint = " Pass fit.model." * isinstance(model, Fit)
        raise TypeError(f"Expected a model, not {type(model).__name__}.{hint}")
    if not (isinstance(draws, Integral) and draws >= 1):
        raise ValueError(f"draws must be a whole number, 1 or more, not {draws!r}.")
    effect = chosen(effect, model)
    improper = [rv.name for rv in model.free_RVs if isinstance(rv.owner.op, FlatRV | HalfFlatRV)]
    improper += [
        name for name, entry in spec_of(model).priors.entries.items() if _flat(entry.setting)
    ]
    if improper:
        raise ValueError(
            f"The priors of {first_few(dict.fromkeys(improper))} are flat, or flat on the log "
            "scale over a vast range, so nothing can be drawn from them. Use priors='default', or "
            "give those parameters proper priors."
        )
    seed = int(np.random.default_rng().integers(2**31) if seed is None else seed)
    prior = pm.sample_prior_predictive(
        draws,
        model=model,
        var_names=[variable.name for variable in (*model.free_RVs, *model.deterministics)],
        random_seed=seed,
        compile_kwargs={"mode": "FAST_COMPILE"},
    )
    idata = xr.DataTree.from_dict({"posterior": prior["prior"].to_dataset()})
    return effect(Fit(model, idata, Diagnostics("prior", (), (), {}), seed))


def _flat(setting: object) -> bool:
    if not isinstance(setting, Prior):
        return False
    vast = setting.distribution == "RobustGamma" and np.min(setting.parameters["a"]) < 0.01
    return vast or setting.distribution in ("Flat", "HalfFlat")
