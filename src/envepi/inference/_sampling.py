"""Running nutpie within a share of the cores, and keeping its draws if it is interrupted."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from envepi.common.caches import make_numba_cache_optional
from envepi.common.cores import allowed_cores
from envepi.common.messages import warn
from envepi.components._commas import keep_whole
from envepi.inference._diagnostics import Diagnostics, judge_chains

# The groups that hold draws of the variables.
DRAWS = frozenset({"posterior", "warmup_posterior", "unfinished_posterior"})


def compile_graph(model: Any, **options: Any) -> Any:
    """A PyMC model as nutpie samples it."""
    # Imported here, so that a Laplace fit does not wait for nutpie and numba to load.
    import nutpie

    make_numba_cache_optional()
    return nutpie.compile_pymc_model(model, **options)


def sample(compiled: Any, settings: dict[str, Any]) -> xr.DataTree:
    """Sample. After Ctrl-C, return what there is; if that is only warm-up, raise it again."""
    import nutpie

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


def squared(idata: xr.DataTree, chains: int, draws: int) -> xr.DataTree | None:
    """Chains of unequal length, padded with NaN, cut to the full rectangle with most draws.

    Where that leaves draws out, all are kept as ``unfinished_posterior``, with their padding.
    """
    if "sample_stats" not in idata.children or "logp" not in idata["sample_stats"]:
        return None
    stats = idata["sample_stats"].to_dataset()
    lengths = stats["logp"].notnull().sum("draw").to_numpy()
    if not lengths.any():
        return None
    length = int(max(np.sort(lengths), key=lambda n: n * (lengths >= n).sum()))
    chosen = np.flatnonzero(lengths >= length)
    groups = {}
    for name, node in idata.children.items():
        group = node.to_dataset().isel(chain=chosen).assign_coords(chain=np.arange(len(chosen)))
        groups[name] = group if name.startswith("warmup") else group.isel(draw=slice(length))
    if lengths.sum() > length * len(chosen):
        groups["unfinished_posterior"] = idata["posterior"].to_dataset()
    result = xr.DataTree.from_dict(groups)
    result.attrs = idata.attrs | {
        "interrupted": 1,
        "chains_asked": chains or len(lengths),
        "draws_asked": draws,
        "divergences_left_out": int(
            stats["diverging"].sum() - groups["sample_stats"]["diverging"].sum()
        ),
    }
    return result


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
