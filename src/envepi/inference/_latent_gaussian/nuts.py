"""The exact posterior by nutpie, preconditioned by a Laplace pilot, with no graph to compile."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from envepi.core.diagnostics import Diagnostics, judge_chains
from envepi.core.latent import LatentModel, require_room_for_draws
from envepi.core.nuts import sample_density
from envepi.core.posterior import label_groups
from envepi.inference._latent_gaussian.folding import fold_small_terms
from envepi.inference._latent_gaussian.joint import Joint, by_name
from envepi.inference._latent_gaussian.mode import find_mode, held_at
from envepi.inference._latent_gaussian.passes import Rows

# With a smaller design than this, chains in threads only fight for the interpreter.
_WORTH_THREADS = 1_000_000
# A term with another index costs about as much as so many columns.
_LEVEL = 20
# In few dimensions the usual acceptance rate allows steps so long that they diverge in the tails.
_MANY_DIMENSIONS = 500
# With so many entries in the factor, the pilot searches on the sampler's own density instead.
_LARGE_FACTOR = 2_000_000


def nuts(
    model: pm.Model, latent: LatentModel, *, draws: int, seed: int, progress: bool, **options: Any
) -> tuple[xr.DataTree, Diagnostics]:
    """Sample, and judge the chains on every free variable."""
    require_room_for_draws(latent, draws * (options.get("chains") or 4))
    folded, bases = fold_small_terms(latent)
    joint = Joint(folded)
    small = joint.size < _MANY_DIMENSIONS
    settings: dict[str, Any] = {
        "draws": draws,
        "seed": seed,
        "progress_bar": progress,
        "target_accept": 0.95 if small else 0.8,
        "tune": 400 if small else 200,
    }
    if _is_large(joint):
        # Near the best acceptance rate in many dimensions (Beskos et al. 2013). The limit on depth
        # cuts short the first draws, which nutpie makes before it has learnt any scales.
        settings |= {"target_accept": 0.7, "tune": 150, "maxdepth": 8}
    columns = joint.shared + joint.own + _LEVEL * len(joint.by_level)
    if len(joint.offset) * columns < _WORTH_THREADS:
        settings["cores"] = 1

    def variables(recorded: xr.Dataset) -> dict[str, np.ndarray]:
        hypers, x = np.split(recorded["flat"].to_numpy(), [joint.hypers.size], axis=-1)
        flat = by_name(joint, hypers, x)
        return flat | {name: flat[name] @ basis.T for name, basis in bases.items()}

    idata = _sample(joint, settings | options)
    label_groups(model, idata, variables)
    return idata, judge_chains(idata, [variable.name for variable in model.free_RVs])


def _is_large(joint: Joint) -> bool:
    return bool(joint.by_level) and joint.pattern.size > _LARGE_FACTOR


def _sample(joint: Joint, settings: dict[str, Any]) -> xr.DataTree:
    from envepi.inference._latent_gaussian.stages import is_too_long_for_eigenvectors
    from envepi.inference._latent_gaussian.transport import Transport

    # The pilot is wanted for the likelihood's curvature, which for counts hardly depends on the
    # hyperparameters. With many coefficients per area, searching for those costs too much.
    search = joint.own <= 2 or joint.family.link == "identity"
    rows = Rows(joint)
    if is_too_long_for_eigenvectors(joint):
        pilot = find_mode(rows)
    elif _is_large(joint) and joint.hypers.size:
        pilot = find_mode(rows, search=False)
        pilot = held_at(rows, pilot, Transport(pilot).rough_mode())
    else:
        pilot = find_mode(rows, search=search)
    transport = Transport(pilot)
    del rows, pilot
    # Compile the kernels, or load them, before the chains race to.
    transport(transport.start(0))

    def record(position: np.ndarray) -> dict[str, np.ndarray]:
        return {"flat": transport.values(position)}

    example = {"flat": np.zeros(transport.size)}
    return sample_density(lambda: transport, lambda: record, example, transport.start, settings)
