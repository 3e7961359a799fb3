"""Keeping the variables that are as large as the data at only some of the draws."""

from collections.abc import Iterator, Mapping
from itertools import count

import numpy as np
import pymc as pm
import xarray as xr

from envepi.core.posterior import THINNED, labelled

# Up to this many numbers in all, large variables are kept at every draw.
SMALL = 2**23


class LargeVariables:
    """Their values at every ``stride``-th draw of chains that run in this process.

    The values wait here under a key, and the sampler records only the key. It can then be any
    sampler, also nutpie, which keeps all that it is given and does not say which chain is calling.
    """

    def __init__(self, stride: int, draws: int, dtype: type = float) -> None:
        self.stride = stride
        self._dtype = dtype
        self._span = stride * -(-draws // stride)
        self._chains = count()
        self._values: dict[int, dict[str, np.ndarray]] = {}

    def new_keys(self) -> Iterator[int]:
        """The keys for one more chain's draws. The first is a multiple of the stride."""
        first = next(self._chains) << 32
        return count(first - first % self.stride)

    def wants(self, key: int) -> bool:
        return key % self.stride == 0

    def put(self, key: int, values: Mapping[str, np.ndarray]) -> None:
        self._values[key] = {name: x.astype(self._dtype, "C") for name, x in values.items()}
        # nutpie records its warm-up too, so only a chain's latest draws are held.
        self._values.pop(key - self._span, None)

    def add_to(self, idata: xr.DataTree, model: pm.Model, keys: np.ndarray) -> None:
        """Join the labelled posterior, whose draws have these keys, or a thinned copy of it."""
        kept = np.flatnonzero(np.isin(keys, list(self._values)).all(axis=0))
        small = idata["posterior"].to_dataset().isel(draw=kept)
        values = {rv.name: small[rv.name].to_numpy() for rv in model.free_RVs if rv.name in small}

        for name, example in next(iter(self._values.values())).items():
            values[name] = np.empty((len(keys), len(kept), *example.shape), self._dtype)
        for place, key in np.ndenumerate(keys[:, kept]):
            for name, value in self._values.pop(int(key)).items():
                values[name][place] = value

        group = "posterior" if len(kept) == keys.shape[1] else THINNED
        idata[group] = labelled(model, values).assign_coords(draw=kept)


def watched_cells(size: int, number: int) -> np.ndarray:
    """The flat indices of a few cells to record at every draw, for the verdict.

    Multiples of the golden ratio spread them over both times and places.
    """
    fractions = np.arange(1, number + 1) * (np.sqrt(5) - 1) / 2 % 1
    return np.unique((fractions * size).astype(np.intp))
