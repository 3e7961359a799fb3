"""One chain over all pollutants and outcomes, and the draws that it keeps."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import xarray as xr

from envepi.core.posterior import THINNED
from envepi.core.spec import shape_of, spec_of
from envepi.models.convolution_model._gibbs.exposure import ExposureChain, Pilot
from envepi.models.convolution_model._gibbs.outcome import OutcomeChain, Response
from envepi.models.convolution_model.health import Health

# Up to this many numbers, the variables with a value for each time are kept at every draw.
# Beyond it, they are kept at as many draws as twice that allows, within these bounds.
_SMALL, _FEWEST, _MOST = 2**23, 400, 1000
# The values of each such variable that are followed at every draw, for the verdict.
_WATCHED = 6
# Beyond each of these times × sites³, the outcomes are cheap enough for a further round.
_COSTLY = (3e7, 3e8)


class Chain:
    def __init__(
        self,
        pilots: Sequence[Pilot],
        stages: Sequence[Health],
        joint: bool,
        rng: np.random.Generator,
    ) -> None:
        self.joint = joint and bool(stages)
        work = sum(pilot.readings.work for pilot in pilots)
        self._rounds = 1 + self.joint * int(np.searchsorted(_COSTLY, work))
        self.fields = {p.readings.field.pollutant: ExposureChain(p, rng) for p in pilots}
        self.outcomes = [OutcomeChain(stage, self._exposures(), rng) for stage in stages]

    @property
    def parts(self) -> dict[str, ExposureChain | OutcomeChain]:
        fields = {chain.field.name: chain for chain in self.fields.values()}
        return {**fields, **{chain.health.name: chain for chain in self.outcomes}}

    def _exposures(self) -> dict[str, np.ndarray]:
        return {name: chain.state.exposure for name, chain in self.fields.items()}

    def advance(self, tuning: bool) -> None:
        for name, chain in self.fields.items():
            response = Response(self.outcomes, name, chain.state.exposure) if self.joint else None
            chain.advance(response, tuning)
            if response is not None:
                response.settle(chain.state.exposure)
        for outcome in self.outcomes:
            for _ in range(self._rounds):
                outcome.advance(self._exposures(), self.joint, tuning)


class Trace:
    """Arrays of chain × draw × flat values. The grids are kept at every ``stride``-th draw."""

    def __init__(self, example: Chain, chains: int, draws: int) -> None:
        parts = example.parts.values()
        small = {k: np.size(v) for part in parts for k, v in part.parameters().items()}
        large = {k: v.size for part in parts for k, v in part.grids().items()}
        size, self.stride = sum(large.values()), 1
        if size * chains * draws > _SMALL:
            self.stride = max(1, round(chains * draws / np.clip(2 * _SMALL / size, _FEWEST, _MOST)))
        kept = -(-draws // self.stride)
        self.small = {name: np.empty((chains, draws, count)) for name, count in small.items()}
        self.large = {name: np.empty((chains, kept, count)) for name, count in large.items()}
        self.watched = {name: np.empty((chains, draws, _WATCHED)) for name in large}
        self.stats: dict[str, np.ndarray] = {}
        # Multiples of the golden ratio spread over the times and the places.
        self._spread = np.arange(1, _WATCHED + 1) * (np.sqrt(5) - 1) / 2 % 1
        self._batch = chains, draws

    def record(self, chain: Chain, number: int, draw: int) -> None:
        for owner, part in chain.parts.items():
            for name, value in part.parameters().items():
                self.small[name][number, draw] = value
            for name, grid in part.grids().items():
                self.watched[name][number, draw] = grid.take((self._spread * grid.size).astype(int))
                if draw % self.stride == 0:
                    self.large[name][number, draw // self.stride] = grid.ravel()
            for move, accepted in part.accepted.items():
                if (name := f"{owner}.{move}_acceptance") not in self.stats:
                    self.stats.setdefault(name, np.empty(self._batch))
                self.stats[name][number, draw] = accepted

    def groups(self, model: pm.Model, draws: int) -> tuple[xr.DataTree, xr.DataTree]:
        """The first ``draws`` draws, labelled; and what the verdict rests on."""
        small = {name: values[:, :draws] for name, values in self.small.items()}
        every, some = np.arange(draws), np.arange(0, draws, self.stride)
        whole = {name: values[:, : len(some)] for name, values in self.large.items()}
        whole |= {name: values[:, some] for name, values in small.items()}
        groups = {"posterior": self._labelled(model, whole, some)}
        if self.stride > 1:
            groups = {
                "posterior": self._labelled(model, small, every),
                THINNED: groups["posterior"],
            }
        coords = {"chain": np.arange(self._batch[0]), "draw": every}
        stats = {name: (tuple(coords), values[:, :draws]) for name, values in self.stats.items()}
        groups["sample_stats"] = xr.Dataset(stats, coords)
        judged = small | {name: values[:, :draws] for name, values in self.watched.items()}
        flat = xr.Dataset({name: ((*coords, f"{name}_"), v) for name, v in judged.items()})
        return xr.DataTree.from_dict(groups), xr.DataTree.from_dict({"posterior": flat})

    def _labelled(
        self, model: pm.Model, flat: Mapping[str, np.ndarray], draws: np.ndarray
    ) -> xr.Dataset:
        batch, derived = (self._batch[0], len(draws)), spec_of(model).derived
        names = [rv.name for rv in model.free_RVs if rv.name in flat] + list(derived)
        dims = {name: tuple(model.named_vars_to_dims.get(name, ())) for name in names}
        shapes = {name: batch + shape_of(dims[name], model) for name in names}
        values = {name: array.reshape(shapes[name]) for name, array in flat.items()}
        for name, function in derived.items():
            values[name] = np.broadcast_to(function(values), shapes[name]).copy()
        coords = {dim: list(model.coords[dim]) for name in names for dim in dims[name]}
        return xr.Dataset(
            {name: (("chain", "draw", *dims[name]), values[name]) for name in names},
            {"chain": np.arange(batch[0]), "draw": draws, **coords},
        )
