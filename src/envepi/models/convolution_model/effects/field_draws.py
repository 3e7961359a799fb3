"""A field's posterior draws, one at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from envepi.common.messages import first_few
from envepi.components.convolution.dynamics import Dynamics, LevelParameters, Parameters
from envepi.components.convolution.pollutant import PollutionField
from envepi.components.monitor_arguments import names_of
from envepi.core.measures import checked, verdict
from envepi.core.posterior import Posterior
from envepi.core.spec import require_graph, spec_of
from envepi.models.convolution_model.health import Health

# The most numbers in a result: a gigabyte.
_LARGEST = 2**27


def _blocks[T](fit: Posterior, kind: type[T]) -> list[T]:
    require_graph(checked(fit).model)
    return spec_of(fit.model).blocks_of(kind)


def _chosen[T](held: dict[str, T], wanted: Any, keyword: str, absent: str) -> dict[str, T]:
    if not held:
        raise ValueError(f"The model has no {absent}.")
    names = list(held) if wanted is None else names_of(wanted, keyword)
    if unknown := [name for name in names if name not in held]:
        raise ValueError(
            f"The model has no {keyword} {first_few(unknown)}: it has {first_few(held)}."
        )
    return {name: held[name] for name in names}


def fields_of(fit: Posterior, pollutant: Any = None) -> dict[str, PollutionField]:
    """All the fit's fields, or those named."""
    absent = "latent field: that needs models.convolution or models.convolution_exposure"
    fields = {field.pollutant: field for field in _blocks(fit, PollutionField)}
    return _chosen(fields, pollutant, "pollutant", absent)


def stages_of(fit: Posterior, outcome: Any = None) -> dict[str, Health]:
    absent = "outcome regressed on a latent field: that needs models.convolution"
    stages = {stage.data.formula.outcome: stage for stage in _blocks(fit, Health)}
    return _chosen(stages, outcome, "outcome", absent)


def areas_of(field: PollutionField) -> pd.Index:
    if field.areas is None:
        raise ValueError("The model has no areas. Give models.convolution_exposure areas=.")
    return pd.Index(field.areas, name="area")


def flat(posterior: xr.Dataset) -> dict[str, np.ndarray]:
    """The variables, with chains and draws along one first axis."""
    return {str(k): v.to_numpy().reshape(-1, *v.shape[2:]) for k, v in posterior.items()}


def dynamics_of(field: PollutionField, values: Mapping[str, np.ndarray]) -> Iterator[Dynamics]:
    for row in parameters_of(field.parameters, values):
        yield Dynamics(field.support, Parameters(*row))


def parameters_of(weights: tuple[Any, ...], values: Mapping[str, np.ndarray]) -> np.ndarray:
    """Draws × parameters, fixed ones included."""
    ones = np.ones(len(next(iter(values.values()))))
    return np.column_stack([weight.value(values) * ones for weight in weights])


@dataclass(frozen=True, eq=False)
class Draw:
    """``exposure`` is None without areas."""

    dynamics: Dynamics
    level_parameters: LevelParameters
    levels: np.ndarray
    field: np.ndarray
    exposure: np.ndarray | None


def draws_of(fit: Posterior, field: PollutionField) -> Iterator[Draw]:
    values = flat(fit._whole)
    name = field.name
    levels = parameters_of(field.level_parameters, values)
    for k, dynamics in enumerate(dynamics_of(field, values)):
        yield Draw(
            dynamics,
            LevelParameters(*levels[k]),
            values[f"{name}.level"][k],
            values[f"{name}.field"][k],
            None if field.areas is None else values[f"{name}.exposure"][k],
        )


def blank(posterior: xr.Dataset, axes: Mapping[str, Any], advice: str) -> xr.DataArray:
    """Room for a result: chain, draw and then these labelled dimensions."""
    coords = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
    coords |= {dim: pd.Index(labels, name=dim) for dim, labels in axes.items()}
    shape = tuple(map(len, coords.values()))
    if prod(shape) > _LARGEST:
        raise ValueError(f"Every draw of this would take {8e-9 * prod(shape):.1f} GB. {advice}")
    return xr.DataArray(np.empty(shape), coords, list(coords))


def by_draw(result: xr.DataArray) -> np.ndarray:
    """A view of a result to fill, with chains and draws along one first axis."""
    return result.to_numpy().reshape(-1, *result.shape[2:])


def named(result: xr.DataArray, name: str, fit: Posterior, **attrs: Any) -> xr.DataArray:
    return result.rename(name).assign_attrs(
        measure=name, **attrs, **verdict(fit._converged_or_warn())
    )
