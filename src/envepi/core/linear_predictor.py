"""The linear predictor at posterior draws: from a model's terms, or failing that from its graph."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import DTypeLike
from pytensor.graph.replace import graph_replace

from envepi.core.designs import chunks, product
from envepi.core.latent import LatentModel, NotLatentGaussian, latent_model, levels_of
from envepi.core.posterior import Posterior
from envepi.core.quasi_poisson import DISPERSION
from envepi.core.spec import Evaluator, Outcome, spec_of
from envepi.core.summed import log_sums
from envepi.core.terms import AREA, SHARED, GaussianTerm

# Numbers in an array of all rows by some draws.
_BUDGET = 2**21
# Below this many rows × draws, compiling a graph takes longer than running it in Python.
_WORTH_COMPILING = 2e7
# Up to so many draws, forming the designs' matrices takes longer than using them saves.
_FEW_DRAWS = 4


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


class SumOfTerms:
    """A latent Gaussian model's linear predictor with its offset, from draws by name."""

    def __init__(
        self, latent: LatentModel, draws: Mapping[str, np.ndarray], dtype: DTypeLike = float
    ) -> None:
        self._latent = latent
        self._draws = draws
        self._shared = latent.indexed_by(SHARED)

        self._count = len(next(iter(draws.values())))
        coefficients = [draws[term.name].reshape(self._count, -1).T for term in self._shared]
        # The offset is one more column, whose coefficient is 1.
        self._coefficients = np.vstack([np.ones(self._count), *coefficients], dtype=dtype)

    def at(self, places: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Places among the model's rows × chosen draws."""
        latent = self._latent
        coefficients = self._coefficients[:, chosen]
        eta = np.empty((len(places), coefficients.shape[1]), coefficients.dtype)

        one_by_one = eta.shape[1] <= _FEW_DRAWS and 2 * len(places) > len(latent.offset)
        if one_by_one:
            for column, draw in zip(eta.T, np.arange(self._count)[chosen], strict=True):
                column[:] = self._shared_at(draw)[places]

        for part in chunks(len(places)):
            rows = places[part]
            if not one_by_one:
                columns = [latent.offset[rows], *(self._columns(t, rows) for t in self._shared)]
                np.matmul(
                    np.column_stack(columns).astype(eta.dtype, copy=False),
                    coefficients,
                    out=eta[part],
                )
            for term in latent.indexed_by(AREA):
                self._add_by_area(eta[part], term, rows, chosen)
            for term in latent.by_level:
                self._add_by_level(eta[part], term, rows, chosen)
        return eta

    def _shared_at(self, draw: int) -> np.ndarray:
        """The offset and the shared terms at all rows, without forming their designs' matrices."""
        total = self._latent.offset.copy()
        for term in self._shared:
            design = term.design_over(len(total))
            total += product(design, self._draws[term.name][draw].ravel())
        return total

    def _columns(self, term: GaussianTerm, rows: np.ndarray) -> np.ndarray:
        return np.ones((len(rows), 1)) if term.design is None else term.design.take(rows).matrix()

    def _add_by_area(
        self, eta: np.ndarray, term: GaussianTerm, rows: np.ndarray, chosen: np.ndarray | slice
    ) -> None:
        """An area's rows are together, so each run of them takes one product of matrices."""
        values = self._draws[term.name]
        values = values.reshape(len(values), -1, term.width)
        areas = self._latent.data.area_index[rows]
        columns = self._columns(term, rows)

        for start, stop in pairwise([*np.flatnonzero(np.diff(areas, prepend=-1)), len(areas)]):
            own = np.ascontiguousarray(values[chosen, areas[start]]).T
            eta[start:stop] += own if term.design is None else columns[start:stop] @ own

    def _add_by_level(
        self, eta: np.ndarray, term: GaussianTerm, rows: np.ndarray, chosen: np.ndarray | slice
    ) -> None:
        values = self._draws[term.name]
        levels = [axis[rows, None] for axis in levels_of(self._latent.data, term.index)]
        own = values[(np.arange(len(values))[chosen], *levels)].reshape(*eta.shape, term.width)
        eta += np.einsum("rdc,rc->rd", own, self._columns(term, rows))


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
    def _sum(self) -> SumOfTerms | None:
        try:
            return SumOfTerms(latent_model(self.fit.model), self.draws)
        except NotLatentGaussian:
            return None

    @property
    def _evaluator(self) -> Evaluator | None:
        return spec_of(self.fit.model).evaluators.get(self.outcome.name)

    @property
    def by_rows(self) -> bool:
        """Whether a few rows can be had without computing them all."""
        return self._evaluator is not None or self._sum is not None

    @cached_property
    def phi(self) -> np.ndarray:
        """The family's parameter at each draw; if it has several, parameters × draws."""
        ones = np.ones(self.draws.count)
        if self.outcome.data._family.quasi:
            return ones / self.fit.diagnostics.figures[DISPERSION]
        values = [weight.value(self.draws) * ones for weight in self.outcome.parameters]
        return values[0] if len(values) == 1 else np.array(values)

    def at(self, places: np.ndarray, draws: np.ndarray | slice = slice(None)) -> np.ndarray:
        """From the terms, any rows at any draws. From the graph, each draw costs all rows."""
        if self.outcome.fine is None:
            return self._predicted(places, draws)
        days, starts = self.outcome.fine._days_of(places)
        return log_sums(self._predicted(days, draws), starts)

    def _predicted(self, places: np.ndarray, draws: np.ndarray | slice) -> np.ndarray:
        if self._evaluator is not None:
            eta = self._evaluator(self.draws, places, draws)
            return eta + self.outcome.data.offset[places, None]
        if self._sum is not None:
            return self._sum.at(places, draws)

        function, values = self._graph
        chosen = np.arange(self.draws.count)[draws]
        return np.column_stack([function(*(v[k] for v in values))[places] for k in chosen])

    @cached_property
    def _graph(self) -> tuple[Callable[..., np.ndarray], list[np.ndarray]]:
        model = self.fit.model
        data = self.outcome.predicted
        inputs = [rv.type() for rv in model.free_RVs]
        given = {rv: pt.cast(model.rvs_to_values[rv], rv.dtype) for rv in model.observed_RVs}
        given |= dict(zip(model.free_RVs, inputs, strict=True))
        eta = graph_replace(self.outcome.predictor + data.offset, given, strict=False)
        function = evaluator(inputs, eta, len(data.rows) * self.draws.count)
        return function, [self.draws[rv.name].astype(rv.dtype, copy=False) for rv in model.free_RVs]
