"""A factor model's fit, with its draws in their common frame."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from envepi.common.arguments import one_of
from envepi.components.monitor_arguments import names_of, one_column
from envepi.core.measures import MEASURES, Measure, checked, verdict
from envepi.core.posterior import Posterior
from envepi.core.spec import require_graph, spec_of
from envepi.models.gst_sem_model.alignment import Aligned
from envepi.models.gst_sem_model.engine import FactorEngine


@dataclass(frozen=True, eq=False)
class Fitted(Aligned):
    """``values`` have the chains and draws of ``fit`` along one first axis."""

    fit: Posterior

    def side(self, of: str) -> int:
        """The number of the side that ``of=`` names, if the model has it."""
        one_of(of, "of", ("pollutant", "outcome"))
        if of == "outcome" and self.system.outcomes is None:
            raise ValueError("This model has pollutants alone, so it says nothing of outcomes.")
        return int(of == "outcome")

    def outcomes(self, wanted: Any) -> list[int]:
        """The positions of some outcomes, or of all."""
        names = self.system.sides[self.side("outcome")].series.names
        chosen = names if wanted is None else names_of(wanted, "outcome")
        return [names.index(one_column(name, names, "outcome", "outcome")) for name in chosen]

    def measure(self, outcomes: list[int]) -> Measure:
        """What some outcomes' effects are ratios of."""
        links = {spec_of(self.fit.model).outcomes[k].data.link for k in outcomes}
        if len(links) > 1:
            raise ValueError("Some outcomes give risks and some odds: choose one with outcome=.")
        return MEASURES[links.pop()]

    @property
    def shocks(self) -> dict[str, Any]:
        return {"shock": np.arange(1, self.system.pollutants.factors.size + 1)}

    def factor_names(self, side: int) -> list[str]:
        kind = ("pollutant", "outcome")[side]
        size = self.system.sides[side].factors.size
        return [f"{kind} {k + 1}" for k in range(size)]

    @property
    def all_factors(self) -> dict[str, Any]:
        return {"factor": [n for k in range(len(self.system.sides)) for n in self.factor_names(k)]}

    def labelled(
        self, values: np.ndarray, name: str, axes: dict[str, Any], **attrs: Any
    ) -> xr.DataArray:
        """Draws with their labels. The caller adds the verdict."""
        posterior = self.fit.idata["posterior"]
        coords = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
        coords |= {dim: pd.Index(labels).rename(None) for dim, labels in axes.items()}
        shape = [len(labels) for labels in coords.values()]
        return xr.DataArray(values.reshape(shape), coords, list(coords), name, attrs)

    def result(
        self, values: np.ndarray, name: str, axes: dict[str, Any], **attrs: Any
    ) -> xr.DataArray:
        """Draws with their labels and the fit's verdict."""
        return self.labelled(values, name, axes, **attrs, **verdict(self.fit._converged_or_warn()))


def fitted(fit: Posterior) -> Fitted:
    require_graph(checked(fit).model)
    engine = spec_of(fit.model).engine
    if not isinstance(engine, FactorEngine):
        raise ValueError("This needs a fit of a model from envepi.models.gst_sem.")
    values = {
        str(name): x.transpose("chain", "draw", ...).to_numpy()
        for name, x in fit.idata["posterior"].to_dataset().items()
    }
    return Fitted(engine.system, {k: x.reshape(-1, *x.shape[2:]) for k, x in values.items()}, fit)
