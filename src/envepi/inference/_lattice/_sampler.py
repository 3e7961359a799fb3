"""Running nutpie in the pilot's coordinates, and labelling its draws."""

from collections.abc import Callable
from itertools import count
from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc
from tqdm import tqdm

from envepi.components._lattice import Lattice
from envepi.inference import _sampling
from envepi.inference._diagnostics import Diagnostics
from envepi.inference._engines import THINNED
from envepi.inference._lattice._density import Density
from envepi.inference._lattice._modes import Modes
from envepi.inference._lattice._pilot import pilot
from envepi.inference._posterior import labelled

METHODS = ("nuts",)

# An interaction is kept whole up to this many numbers, and otherwise at about so many draws.
_SMALL, _KEPT = 2**23, 400
# The verdict on the interaction rests on this many of its cells, at every draw.
_WATCHED = 48
# With fewer cells than this, chains in threads only fight for the interpreter.
_WORTH_THREADS = 15_000


class _Recorder:
    """Turns positions into draws, and sets the interaction aside at every ``stride``-th."""

    def __init__(
        self, density: Callable[[], Density], modes: Modes, stride: int, most: int
    ) -> None:
        self._density, self._modes, self.stride, self._most = density, modes, stride, most
        self.fields: dict[int, np.ndarray] = {}
        # Multiples of the golden ratio spread over both areas and times.
        golden = np.arange(1, _WATCHED + 1) * (np.sqrt(5) - 1) / 2 % 1
        self._watched = np.unique((golden * modes.exposure.size).astype(np.intp))
        self.shapes = {name: np.shape(v) for name, v in self._record(density(), None)[0].items()}

    def _record(self, density: Density, position: Any) -> tuple[dict[str, np.ndarray], Any]:
        hypers, x, field = density.values(np.zeros(density.size) if position is None else position)
        flat = [hypers, x[: self._modes.shared]]
        flat += [block.basis.values(x[block.span]) for block in self._modes.blocks]
        watched = np.zeros(1) if field is None else field.take(self._watched)
        return {"flat": np.concatenate(flat), "watched": watched, "key": np.zeros(1)}, field

    def for_chain(self, _: int, __: int, chain: int) -> Callable[[np.ndarray], dict[str, Any]]:
        density, numbers = self._density(), count()

        def record(position: np.ndarray) -> dict[str, Any]:
            (draw, field), number = self._record(density, position), next(numbers)
            draw["key"][0] = key = (chain << 32) + number
            if field is not None and number % self.stride == 0:
                self.fields[key] = field.T.astype(float if self.stride == 1 else np.float32, "C")
                # Warm-up's make way for the later ones.
                self.fields.pop(key - self.stride * self._most, None)
            return draw

        return record

    def take(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The draws at which every chain has the interaction, and its values there."""
        kept = np.flatnonzero(np.isin(keys, list(self.fields)).all(axis=0))
        first = next(iter(self.fields.values()))
        values = np.empty((len(keys), len(kept), *first.shape), first.dtype)
        for place in np.ndindex(values.shape[:2]):
            values[place] = self.fields.pop(int(keys[:, kept][place]))
        return kept, values


def _stride(keep: int | str | None, draws: int, cells: int) -> int:
    if keep is None:
        return 1 if draws * cells <= _SMALL else max(1, draws // _KEPT)
    if isinstance(keep, Integral) and int(keep) >= 1:
        return max(1, draws // int(keep))
    if keep != "all":
        raise ValueError(f"keep must be 'all' or a number of draws, not {keep!r}.")
    return 1


def sample(
    model: pm.Model,
    lattice: Lattice,
    method: str,
    *,
    draws: int | None,
    seed: int,
    progress: bool,
    keep: int | str | None = None,
    **options: Any,
) -> tuple[xr.DataTree, Diagnostics]:
    """Sample, and judge the chains on every free variable."""
    cells = len(lattice.data.times) * len(lattice.data.panel.areas)
    settings: dict[str, Any] = {"chains": 4, "tune": 200, "save_warmup": False}
    settings |= {"exact_normal_trajectory": True, "max_step_size": 0.7, "target_accept": 0.85}
    settings |= {} if cells >= _WORTH_THREADS else {"cores": 1}
    settings |= {"draws": draws or 1000, "seed": seed, "progress_bar": progress, **options}
    stride = _stride(keep, settings["draws"] * settings["chains"], cells)
    stride = min(stride, settings["draws"])
    with tqdm(desc="Pilot", unit=" rounds", disable=not progress, leave=False) as bar:
        coordinates, warp = pilot(lattice, np.random.default_rng(seed), bar.update)

    def density() -> Density:
        return Density(coordinates, warp)

    size, modes = density().size, coordinates.modes
    stored = settings["draws"] + settings["tune"] * settings["save_warmup"]
    recorder = _Recorder(density, modes, stride, -(-stored // stride))
    compiled = from_pyfunc(
        size,
        density,
        recorder.for_chain,
        [np.dtype("float64")] * len(recorder.shapes),
        list(recorder.shapes.values()),
        list(recorder.shapes),
        # Wider than the posterior, which is about standard normal here.
        make_initial_point_fn=lambda s: np.random.default_rng(s).uniform(-2, 2, size),
    )
    idata = _sampling.sample(compiled, settings)
    raw = idata["posterior"].to_dataset()
    for group in _sampling.DRAWS.intersection(idata.children):
        idata[group] = _named(model, modes, idata[group].dataset["flat"].to_numpy())
    names = [variable.name for variable in model.free_RVs]
    if lattice.interaction is None:
        return idata, _sampling.judge(idata, names)

    name, small = lattice.interaction.name, idata["posterior"].to_dataset()
    idata["posterior"] = small.assign({name: (raw["watched"].dims, raw["watched"].to_numpy())})
    verdict = _sampling.judge(idata, names)
    kept, values = recorder.take(raw["key"].to_numpy()[..., 0])
    whole = small.isel(draw=kept).assign({name: (("chain", "draw", "area", "time"), values)})
    idata["posterior"] = small
    idata["posterior" if len(kept) == small.sizes["draw"] else THINNED] = whole
    return idata, verdict


def _named(model: pm.Model, modes: Modes, flat: np.ndarray) -> xr.Dataset:
    sizes = {name: place.stop - place.start for name, place in modes.hypers.places.items()}
    sizes |= {term.name: term.width for term in modes.common}
    sizes |= {b.margin.term.name: b.margin.term.structure.size for b in modes.blocks}
    pieces = np.split(flat, np.cumsum(list(sizes.values()))[:-1], axis=-1)
    return labelled(model, dict(zip(sizes, pieces, strict=True)))
