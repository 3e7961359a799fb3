"""The linear predictor at posterior draws: from a model's terms, or failing that from its graph."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from envepi.core.designs import chunks
from envepi.core.latent import LatentModel, NotLatentGaussian, latent_model
from envepi.core.posterior import Posterior
from envepi.core.spec import Evaluator, Outcome, spec_of

# Numbers in an array of all rows by some draws.
_BUDGET = 2**21
# Below this many rows × draws, compiling a graph takes longer than running it in Python.
_WORTH_COMPILING = 2e7


class Draws(Mapping[str, np.ndarray]):
    """A fit's posterior, with chains and draws along one first axis."""

    def __init__(self, fit: Posterior) -> None:
        self._posterior = fit._whole
        self.count = self._posterior.sizes["chain"] * self._posterior.sizes["draw"]
        self._read: dict[str, np.ndarray] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._read:
            values = self._posterior[name].transpose("chain", "draw", ...).to_numpy()
            self._read[name] = values.reshape(self.count, *values.shape[2:])
        return self._read[name]

    def __iter__(self) -> Iterator[str]:
        return map(str, self._posterior.data_vars)

    def __len__(self) -> int:
        return len(self._posterior.data_vars)


def evaluator(inputs: Sequence[Any], output: Any, work: float) -> Callable[..., np.ndarray]:
    """A graph as a function, compiled only if there is enough ``work`` (rows × draws) for it."""
    mode = "FAST_COMPILE" if work < _WORTH_COMPILING else None
    return pytensor.function(list(inputs), output, mode=mode, on_unused_input="ignore")


def draw_blocks(draws: np.ndarray, rows: int) -> list[np.ndarray]:
    """Some draws, in groups small enough to hold for all rows."""
    return [draws[part] for part in chunks(len(draws), max(1, _BUDGET // rows))]


@dataclass(frozen=True, eq=False)
class Predictor:
    """An outcome's linear predictor with its offset. Results are places × draws, where places are
    positions among the model's rows.
    """

    fit: Posterior
    outcome: Outcome

    @cached_property
    def draws(self) -> Draws:
        return Draws(self.fit)

    @cached_property
    def latent(self) -> LatentModel | None:
        try:
            return latent_model(self.fit.model)
        except NotLatentGaussian:
            return None

    @property
    def _evaluator(self) -> Evaluator | None:
        return spec_of(self.fit.model).evaluators.get(self.outcome.name)

    @property
    def by_rows(self) -> bool:
        """Whether a few rows can be had without computing them all."""
        return self._evaluator is not None or self.latent is not None

    @cached_property
    def phi(self) -> np.ndarray:
        """The family's dispersion at each draw."""
        return self.outcome.dispersion.value(self.draws) * np.ones(self.draws.count)

    def at(self, places: np.ndarray, draws: np.ndarray | slice = slice(None)) -> np.ndarray:
        """From the terms, any rows at any draws. From the graph, each draw costs all rows."""
        if self._evaluator is not None:
            eta = self._evaluator(self.draws, places, draws)
            return eta + self.outcome.data.offset[places, None]
        if self.latent is None:
            function, values = self._graph
            chosen = np.arange(self.draws.count)[draws]
            return np.column_stack([function(*(v[k] for v in values))[places] for k in chosen])
        common, by_area = self._coefficients
        common = common[:, draws]
        eta = np.empty((len(places), common.shape[1]))
        for part in chunks(len(places)):
            self._fill(eta[part], places[part], common, by_area, draws)
        return eta

    def _fill(
        self,
        eta: np.ndarray,
        places: np.ndarray,
        common: np.ndarray,
        by_area: list[np.ndarray],
        draws: np.ndarray | slice,
    ) -> None:
        assert self.latent is not None
        columns = [term.design.take(places).matrix() for term in self.latent.common]
        np.matmul(np.column_stack([self.latent.offset[places], *columns]), common, out=eta)
        areas = self.latent.data.area_index[places]
        runs = list(pairwise([*np.flatnonzero(np.diff(areas, prepend=-1)), len(areas)]))
        for term, values in zip(self.latent.by_area, by_area, strict=True):
            design = None if term.design is None else term.design.take(places).matrix()
            for start, stop in runs:
                own = np.ascontiguousarray(values[draws, areas[start]]).T
                eta[start:stop] += own if design is None else design[start:stop] @ own

    @cached_property
    def _coefficients(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Shared ones (columns × draws), after a 1 for the offset; and draws × areas × columns."""
        assert self.latent is not None
        count = self.draws.count
        common = [self.draws[term.name].reshape(count, -1).T for term in self.latent.common]
        by_area = [self.draws[t.name].reshape(count, -1, t.width) for t in self.latent.by_area]
        return np.vstack([np.ones(count), *common]), by_area

    @cached_property
    def _graph(self) -> tuple[Callable[..., np.ndarray], list[np.ndarray]]:
        model, data = self.fit.model, self.outcome.data
        inputs = [rv.type() for rv in model.free_RVs]
        given = {rv: pt.cast(model.rvs_to_values[rv], rv.dtype) for rv in model.observed_RVs}
        given |= dict(zip(model.free_RVs, inputs, strict=True))
        eta = graph_replace(self.outcome.predictor + data.offset, given, strict=False)
        function = evaluator(inputs, eta, len(data.rows) * self.draws.count)
        return function, [self.draws[rv.name].astype(rv.dtype, copy=False) for rv in model.free_RVs]
