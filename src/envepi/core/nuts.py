"""Running nutpie within a share of the cores, and keeping its draws if it is interrupted."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from envepi.common.caches import make_numba_cache_optional
from envepi.common.cores import allowed_cores
from envepi.common.messages import warn
from envepi.core.diagnostics import Diagnostics, judge_chains
from envepi.core.nutpie_dims import keep_whole
from envepi.numerics.chains import squared

# The groups that hold draws of the variables.
DRAWS = frozenset({"posterior", "warmup_posterior", "unfinished_posterior"})
# For a posterior near a standard normal. Integrating that part exactly doubles the step. Left free,
# the step can then grow to half a period, which only flips the signs.
NEARLY_NORMAL = {"exact_normal_trajectory": True, "max_step_size": 0.7}


def compile_graph(model: Any, **options: Any) -> Any:
    """A PyMC model as nutpie samples it."""
    # Imported here, so that a Laplace fit does not wait for nutpie and numba to load.
    import nutpie

    make_numba_cache_optional()
    return nutpie.compile_pymc_model(model, **options)


def sample(compiled: Any, settings: dict[str, Any]) -> xr.DataTree:
    """Sample. After Ctrl-C, return what there is; if that is only warm-up, raise it again."""
    import nutpie

    settings = {"chains": 4, "save_warmup": False} | settings
    keep_whole(getattr(compiled, "coords", None) or ())
    if settings.get("cores") is None:
        limit = allowed_cores()
        settings = settings | {"cores": min(limit, settings["chains"] or limit)}
    sampler = nutpie.sample(compiled, **settings, blocking=False)
    try:
        return sampler.wait()
    except KeyboardInterrupt:
        with warnings.catch_warnings():
            # ArviZ takes fewer draws than chains for a mix-up of the two.
            warnings.filterwarnings("ignore", "Found chain dimension to be longer")
            kept = squared(sampler.abort(), settings["chains"], settings["draws"])
        if kept is None:
            raise KeyboardInterrupt("No chain had left warm-up: there are no draws.") from None
        return kept
    except BaseException:
        sampler.cancel()
        raise


def judge(idata: xr.DataTree, names: Sequence[str], method: str = "nuts") -> Diagnostics:
    """The verdict on the chains. Leaving out the slow ones must not make the rest look good."""
    verdict, attrs = judge_chains(idata, names, method), idata.attrs
    if not attrs.get("interrupted"):
        return verdict
    chains, draws = (idata["posterior"].sizes[dim] for dim in ("chain", "draw"))
    said = (
        f"Sampling was interrupted: the fit has {chains} of {attrs['chains_asked']} chains, with "
        f"{draws:,} of {attrs['draws_asked']:,} draws each."
    )
    doubts = []
    if chains < attrs["chains_asked"]:
        doubts.append("The chains that lagged are left out, and they may have disagreed.")
    if attrs["divergences_left_out"]:
        doubts.append(f"{attrs['divergences_left_out']} of the draws left out diverged.")
    if doubts:
        problem = " ".join([said, *doubts, "Fit again and let it finish."])
        return replace(verdict, problems=(problem, *verdict.problems))
    if verdict.converged:
        warn(said)
    return replace(verdict, notes=(said, *verdict.notes))
