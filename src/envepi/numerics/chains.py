"""Running Markov chains, and keeping their draws if they are interrupted."""

import numpy as np
import xarray as xr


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
