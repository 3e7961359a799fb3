"""What is kept of each draw. The interaction is as large as the data, so it may be thinned."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count
from numbers import Integral

import numpy as np
import pymc as pm
import xarray as xr

from envepi.core.posterior import labelled
from envepi.models.sdglmc_model._hmc.density import Coordinates, Density
from envepi.models.sdglmc_model._hmc.modes import Modes
from envepi.models.sdglmc_model._hmc.quantile_map import QuantileMap

# An interaction is kept whole up to this many numbers, and otherwise at about so many draws.
_SMALL, _KEPT = 2**23, 400
# The verdict on the interaction rests on this many of its cells, at every draw.
_WATCHED = 48


@dataclass(eq=False)
class Store:
    """The interaction at every ``stride``-th draw, by key: the last ``most`` of each chain."""

    stride: int
    most: int
    fields: dict[int, np.ndarray] = field(default_factory=dict)
    chains: Iterator[int] = field(default_factory=count)

    @classmethod
    def keeping(cls, keep: int | str | None, chains: int, draws: int, cells: int) -> "Store":
        if keep is None:
            keep = "all" if chains * draws * cells <= _SMALL else _KEPT
        if isinstance(keep, Integral) and int(keep) >= 1:
            stride = min(max(1, chains * draws // int(keep)), draws)
        elif keep == "all":
            stride = 1
        else:
            raise ValueError(f"keep must be 'all' or a number of draws, not {keep!r}.")
        return cls(stride, -(-draws // stride))

    def put(self, key: int, values: np.ndarray) -> None:
        self.fields[key] = values.T.astype(float if self.stride == 1 else np.float32, "C")
        # nutpie records its warm-up too.
        self.fields.pop(key - self.stride * self.most, None)

    def take(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The draws at which every chain has the interaction, and its values there."""
        kept = np.flatnonzero(np.isin(keys, list(self.fields)).all(axis=0))
        first = next(iter(self.fields.values()))
        values = np.empty((len(keys), len(kept), *first.shape), first.dtype)
        for place in np.ndindex(values.shape[:2]):
            values[place] = self.fields.pop(int(keys[:, kept][place]))
        return kept, values


class Recording(Density):
    """One chain's density, which also turns its positions into draws."""

    def __init__(
        self, coordinates: Coordinates, quantile_map: QuantileMap | None, store: Store
    ) -> None:
        super().__init__(coordinates, quantile_map)
        self._store, self._first, self._numbers = store, next(store.chains) << 32, count()
        # Multiples of the golden ratio spread over both areas and times.
        golden = np.arange(1, _WATCHED + 1) * (np.sqrt(5) - 1) / 2 % 1
        self._watched = np.unique((golden * coordinates.modes.exposure.size).astype(np.intp))

    def record(self, position: np.ndarray, fresh: bool = False) -> dict[str, np.ndarray]:
        number = next(self._numbers)
        draw = self.draw(position, fresh) | {"key": np.array([float(self._first + number)])}
        if (solver := self.latest()[2]) is not None and number % self._store.stride == 0:
            self._store.put(self._first + number, solver.latest())
        return draw

    def draw(self, position: np.ndarray, fresh: bool = False) -> dict[str, np.ndarray]:
        if not fresh:
            self(position)
        (hypers, x, solver), modes = self.latest(), self._at.modes
        flat = [hypers, x[: modes.shared], *(b.basis.values(x[b.span]) for b in modes.blocks)]
        watched = np.zeros(1) if solver is None else solver.latest(self._watched)
        return {"flat": np.concatenate(flat), "watched": watched, "key": np.zeros(1)}


def named(model: pm.Model, modes: Modes, flat: np.ndarray) -> xr.Dataset:
    """Label the recorded draws of all but the interaction."""
    sizes = {name: place.stop - place.start for name, place in modes.hypers.places.items()}
    sizes |= {term.name: term.width for term in modes.common}
    sizes |= {b.margin.term.name: b.margin.term.structure.size for b in modes.blocks}
    pieces = np.split(flat, np.cumsum(list(sizes.values()))[:-1], axis=-1)
    return labelled(model, dict(zip(sizes, pieces, strict=True)))
