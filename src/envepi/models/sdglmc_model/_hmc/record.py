"""What is kept of each draw. The interaction is as large as the data, so it may be thinned."""

from numbers import Integral

import numpy as np
import xarray as xr

from envepi.core.large_variables import SMALL, LargeVariables, watched_cells
from envepi.models.sdglmc_model._hmc.density import Coordinates, Density
from envepi.models.sdglmc_model._hmc.modes import Modes
from envepi.models.sdglmc_model._hmc.quantile_map import QuantileMap

# An interaction that is too large to keep at every draw is kept at about so many.
_KEPT = 400
# The verdict on the interaction rests on this many of its cells, at every draw.
_WATCHED = 48


def interaction_store(
    keep: int | str | None, chains: int, lengths: tuple[int, ...], cells: int
) -> LargeVariables:
    """Room for the interaction at as many draws as ``keep`` asks for, in the shortest run."""
    draws = lengths[0]
    if keep is None:
        keep = "all" if chains * draws * cells <= SMALL else _KEPT
    if isinstance(keep, Integral) and int(keep) >= 1:
        stride = min(max(1, chains * draws // int(keep)), draws)
    elif keep == "all":
        stride = 1
    else:
        raise ValueError(f"keep must be 'all' or a number of draws, not {keep!r}.")
    return LargeVariables(stride, lengths[-1], float if stride == 1 else np.float32)


class Recording(Density):
    """One chain's density, which also turns its positions into draws.

    ``interaction`` is the name under which the store gets that variable, if the model has it.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        quantile_map: QuantileMap | None,
        store: LargeVariables,
        interaction: str,
    ) -> None:
        super().__init__(coordinates, quantile_map)
        self._store = store
        self._keys = store.new_keys()
        self._interaction = interaction
        self._watched = watched_cells(coordinates.modes.exposure.size, _WATCHED)

    def record(self, position: np.ndarray, fresh: bool = False) -> dict[str, np.ndarray]:
        """The next draw. Its interaction goes to the store, if that wants it."""
        key = next(self._keys)
        draw = self.draw(position, fresh) | {"key": np.array([float(key)])}
        if self._solver is not None and self._store.wants(key):
            self._store.put(key, {self._interaction: self._solver.latest().T})
        return draw

    def draw(self, position: np.ndarray, fresh: bool = False) -> dict[str, np.ndarray]:
        """What the sampler keeps. ``fresh`` says that this is the last position evaluated."""
        if not fresh:
            self(position)
        hypers, x, solver = self.latest()
        modes = self._at.modes
        flat = [hypers, x[: modes.shared], *(b.basis.values(x[b.span]) for b in modes.blocks)]
        watched = np.zeros(1) if solver is None else solver.latest(self._watched)
        return {"flat": np.concatenate(flat), "watched": watched, "key": np.zeros(1)}


def by_name(modes: Modes, recorded: xr.Dataset) -> dict[str, np.ndarray]:
    """The recorded draws of all but the interaction."""
    sizes = {name: place.stop - place.start for name, place in modes.hypers.places.items()}
    sizes |= {term.name: term.width for term in modes.common}
    sizes |= {b.term.name: b.term.structure.size for b in modes.blocks}
    pieces = np.split(recorded["flat"].to_numpy(), np.cumsum(list(sizes.values()))[:-1], axis=-1)
    return dict(zip(sizes, pieces, strict=True))
