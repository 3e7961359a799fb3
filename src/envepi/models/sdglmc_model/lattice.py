"""Models whose coefficients are sums of effects over areas, over times and over both."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from envepi.components.interactions import InteractionTerm
from envepi.core.hyperparameters import Hyper, Weight
from envepi.core.lazy import lazy
from envepi.core.observations import Observations
from envepi.core.spec import evaluated_by, spec_of
from envepi.core.terms import AreaTerm, CommonTerm


@dataclass(frozen=True, eq=False)
class Margin:
    """An effect over areas or a first-order walk over times, on the level or on the slope."""

    term: AreaTerm
    on_slope: bool

    @property
    def over_time(self) -> bool:
        return self.term.dims == ("time",)


@dataclass(eq=False)
class Lattice:
    """The linear predictor: the shared terms, the margins and the interaction.

    ``exposure`` is what the slope multiplies, for each of ``data.rows``. `close` fills in the
    shared terms, the part of the predictor that is ``fixed``, and the rest.
    """

    data: Observations
    exposure: np.ndarray
    margins: list[Margin] = field(default_factory=list)
    interaction: InteractionTerm | None = None
    common: tuple[CommonTerm, ...] = ()
    fixed: np.ndarray | float = 0.0
    dispersion: Weight = field(default_factory=Weight)

    def varying(self) -> TensorVariable:
        """What the margins and the interaction add to each row, in the current model's graph."""
        model = pm.modelcontext(None)
        areas, times = pt.constant(self.data.area_index), pt.constant(self.data.time_index)
        total = 0.0 if self.interaction is None else model[self.interaction.name][areas, times]
        for margin in self.margins:
            by_row = model[margin.term.name][times if margin.over_time else areas]
            total += by_row * lazy(self.exposure) if margin.on_slope else by_row
        return pt.as_tensor(total)

    @property
    def hypers(self) -> tuple[Hyper, ...]:
        weights = [weight for margin in self.margins for weight in margin.term.weights]
        weights += [self.dispersion, *([self.interaction.weight] if self.interaction else [])]
        return tuple(dict.fromkeys(power.hyper for w in weights for power in w.powers))

    @property
    def names(self) -> list[str]:
        """The Gaussian variables."""
        terms = [*self.common, *(margin.term for margin in self.margins), self.interaction]
        return [term.name for term in terms if term is not None]

    def close(self) -> bool:
        """Once the likelihood is in place, fill in the rest, and say if that is the whole model."""
        described = spec_of()
        (outcome,), parts = described.outcomes, described.parts
        self.common = tuple(t for part in parts for t in part.terms if isinstance(t, CommonTerm))
        self.fixed, self.dispersion = sum(part.fixed for part in parts), outcome.dispersion
        known = {*self.names, *(h.name for h in self.hypers if h.prior._density() is not None)}
        complete = all(rv.name in known for rv in pm.modelcontext(None).free_RVs)
        if complete:
            evaluated_by(outcome.name, self.at)
        return complete

    def at(
        self, draws: Mapping[str, np.ndarray], places: np.ndarray, chosen: np.ndarray | slice
    ) -> np.ndarray:
        """The linear predictor before the offset, at places among the rows × chosen draws."""
        areas, times = self.data.area_index[places], self.data.time_index[places]
        chosen = np.arange(len(draws[self.names[0]]))[chosen]
        eta = np.zeros((len(chosen), len(places)))
        eta += np.broadcast_to(self.fixed, self.exposure.shape)[places]
        for term in self.common:
            coefficients = draws[term.name].reshape(-1, term.width)[chosen]
            eta += coefficients @ term.design.take(places).matrix().T
        for margin in self.margins:
            by_row = draws[margin.term.name][chosen].take(times if margin.over_time else areas, 1)
            eta += by_row * self.exposure[places] if margin.on_slope else by_row
        if self.interaction is not None:
            eta += draws[self.interaction.name][chosen[:, None], areas, times]
        return np.ascontiguousarray(eta.T)
