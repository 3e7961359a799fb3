"""``method="nuts"``: the exact posterior, by nutpie.

A latent Gaussian model is sampled through its description, preconditioned by a Laplace pilot and
with no graph to compile. Any other model is sampled through its PyMC graph.
"""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from envepi.components._latent import LatentModel
from envepi.inference._diagnostics import Diagnostics
from envepi.inference._expansion import Rows
from envepi.inference._joint import Joint
from envepi.inference._mode import find_mode
from envepi.inference._posterior import posterior
from envepi.inference._sampling import DRAWS, compile_graph, judge, sample

# With a smaller design than this, chains in threads only fight for the interpreter.
_WORTH_THREADS = 1_000_000
# In few dimensions the usual acceptance rate allows steps so long that they diverge in the tails.
_MANY_DIMENSIONS = 500


def nuts(
    model: pm.Model,
    latent: LatentModel | None,
    *,
    draws: int,
    seed: int,
    progress: bool,
    **options: Any,
) -> tuple[xr.DataTree, Diagnostics]:
    """Sample, and judge the chains on every free variable."""
    settings: dict[str, Any] = {"chains": 4, "save_warmup": False, "progress_bar": progress}
    settings |= {"draws": draws, "seed": seed, **options}
    if latent is None or latent.correlated:
        idata = sample(compile_graph(model), {"tune": 1000} | settings)
    else:
        joint = Joint(latent)
        if len(joint.offset) * (joint.shared + joint.own) < _WORTH_THREADS:
            settings.setdefault("cores", 1)
        small = joint.size < _MANY_DIMENSIONS
        settings.setdefault("target_accept", 0.95 if small else 0.8)
        settings.setdefault("tune", 400 if small else 200)
        # Integrating the normal part exactly doubles the step where the rest is small. Left
        # free, the step can then grow to half a period, which only flips the signs.
        settings = {"exact_normal_trajectory": True, "max_step_size": 0.7} | settings
        idata = sample(_compiled(joint), settings)
        for group in DRAWS.intersection(idata.children):
            flat = idata[group].dataset["flat"].to_numpy()
            hypers, x = np.split(flat, [joint.hypers.size], axis=-1)
            idata[group] = posterior(model, joint, hypers, x)
    return idata, judge(idata, [variable.name for variable in model.free_RVs])


def _compiled(joint: Joint) -> Any:
    from nutpie.compiled_pyfunc import from_pyfunc

    from envepi.inference._transport import Transport

    # The pilot is wanted for the likelihood's curvature, which for counts hardly depends on the
    # hyperparameters. With many coefficients per area, searching for those costs too much.
    search = joint.own <= 2 or joint.family.link == "identity"
    transport = Transport(find_mode(Rows(joint), search=search))
    # Compile the kernels, or load them, before the chains race to.
    transport(transport.start(0))
    return from_pyfunc(
        transport.size,
        lambda: transport,
        lambda *_: lambda position: {"flat": transport.values(position)},
        [np.dtype("float64")],
        [(transport.size,)],
        ["flat"],
        make_initial_point_fn=transport.start,
    )
