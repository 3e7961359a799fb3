"""Aligning the factors of a model composed by hand, whose signs, order and axes are left open.

Only the graph knows which loadings multiply which autoregression, and how. So each symmetry is
first tried on the model's density, and one that changes it is not used.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from envepi.common.messages import first_few
from envepi.components.factor_axes import FactorAxes, Values
from envepi.components.loadings import Loadings
from envepi.components.var.autoregression import Autoregression
from envepi.core.graph_values import function_of_draw, log_densities
from envepi.core.posterior import labelled
from envepi.core.spec import spec_of
from envepi.numerics.procrustes import common_frame, nearest_relabelling, nearest_rotation


@dataclass
class Alignment:
    """What the verdict judges: the free variables but those ``left_out``, and ``instead``."""

    left_out: set[str] = field(default_factory=set)
    instead: Values = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


class _Density:
    """Whether a change of the draws leaves the model's density as it was, at two of them."""

    def __init__(self, model: pm.Model, values: Values) -> None:
        terms = log_densities(model)
        self._names = list(terms)
        self._function = function_of_draw(model, list(terms.values()))
        self._values = {name: draws[[0, -1]] for name, draws in values.items()}
        self._before = self._at(self._values)

    def _at(self, values: Values) -> np.ndarray:
        return np.array([self._function({n: x[k] for n, x in values.items()}) for k in (0, 1)])

    def keeps(
        self,
        change: Callable[[Values, np.ndarray], Values],
        matrix: np.ndarray,
        ignored: Collection[str] = (),
    ) -> bool:
        after = self._at(self._values | change(self._values, np.stack([matrix, matrix])))
        compared = [name not in ignored for name in self._names]
        return np.allclose(after[:, compared], self._before[:, compared], rtol=1e-9, atol=1e-9)


def align_factors(model: pm.Model, idata: xr.DataTree) -> Alignment:
    """Relabel the posterior's factors, and add them and their loadings in a common frame."""
    spec = spec_of(model)
    free = [rv.name for rv in model.free_RVs]
    latent = [block for block in spec.blocks_of(Autoregression) if block.name in free]
    waiting = [block for block in spec.blocks_of(Loadings) if block.name in free]
    if not latent or not waiting:
        return Alignment()

    drawn = idata["posterior"].to_dataset().transpose("chain", "draw", ...)
    values = {name: drawn[name].to_numpy().reshape(-1, *drawn[name].shape[2:]) for name in free}
    density = _Density(model, values)

    rotations: dict[FactorAxes, np.ndarray] = {}
    for factors in latent:
        candidates = _candidates(model, factors, waiting)
        axes = next((axes for axes in candidates if _signs_are_open(density, axes)), None)
        if axes is None:
            continue
        waiting = [block for block in waiting if block not in axes.loadings]
        frames = common_frame(*_series(axes, values))
        is_unordered = _order_is_open(density, axes)
        signed = nearest_relabelling(frames) if is_unordered else _signs(axes, values)
        values = axes.relabelled(values, signed)
        if _rotation_is_open(density, axes):
            rotations[axes] = signed.mT @ frames

    posterior = labelled(model, {name: _by_chain(drawn, x) for name, x in values.items()})
    posterior = posterior.assign_coords(chain=drawn["chain"], draw=drawn["draw"])
    alignment = _add_rotated(posterior, values, rotations)
    idata["posterior"] = posterior
    return alignment


def _by_chain(posterior: xr.Dataset, pooled: np.ndarray) -> np.ndarray:
    return pooled.reshape(posterior.sizes["chain"], posterior.sizes["draw"], *pooled.shape[1:])


def _add_rotated(
    posterior: xr.Dataset, values: Values, rotations: dict[FactorAxes, np.ndarray]
) -> Alignment:
    """The priors single out axes, so rotated draws are no draws, and are kept beside them."""
    alignment = Alignment()
    rotated: Values = {}
    for axes, own in rotations.items():
        turned = axes.rotated(values | rotated, own)
        rotated |= turned
        name = axes.factors.name
        dims = "chain", "draw", f"{name}.factor", f"{name}.aligned"
        posterior[f"{name}.rotation"] = dims, _by_chain(posterior, own)
        posterior.coords[f"{name}.aligned"] = posterior[f"{name}.factor"].to_numpy()
        alignment.left_out |= axes.names
        alignment.notes.append(
            f"The data leave the axes of {name} open, so report "
            f"{first_few(f'{key}.rotated' for key in turned)}. The verdict judges those, and not "
            "what has a value for each of a draw's own factors."
        )
    for name, draws in rotated.items():
        alignment.instead[f"{name}.rotated"] = _by_chain(posterior, draws)
        posterior[f"{name}.rotated"] = posterior[name].dims, _by_chain(posterior, draws)
    return alignment


def _candidates(
    model: pm.Model, factors: Autoregression, loadings: list[Loadings]
) -> Iterator[FactorAxes]:
    """The factors with each choice of the loadings that might multiply them, the most first."""
    driving = tuple(
        other.driven
        for other in spec_of(model).blocks_of(Autoregression)
        if other.driven is not None
        and other.driven.errors.shape[-1] == factors.size
        and isinstance(other.inputs, TensorVariable)
        and model[factors.name] in set(ancestors([other.inputs], model.basic_RVs))
    )
    fitting = [block for block in loadings if block.shape[0] == factors.size]
    for count in range(len(fitting), 0, -1):
        for chosen in combinations(fitting, count):
            yield FactorAxes(factors, chosen, driving)


def _signs_are_open(density: _Density, axes: FactorAxes) -> bool:
    flips = 1 - 2 * np.eye(axes.factors.size)
    return all(density.keeps(axes.relabelled, np.diag(flip)) for flip in flips)


def _order_is_open(density: _Density, axes: FactorAxes) -> bool:
    """Swaps of neighbours make up every permutation."""
    size = axes.factors.size
    swaps = [[*range(k), k + 1, k, *range(k + 2, size)] for k in range(size - 1)]
    return all(density.keeps(axes.relabelled, np.eye(size)[swap]) for swap in swaps)


def _rotation_is_open(density: _Density, axes: FactorAxes) -> bool:
    """Whether all but the factors' own priors is the same after an arbitrary rotation."""
    size = axes.factors.size
    rotation = nearest_rotation(np.random.default_rng(0).standard_normal((size, size)))
    return size > 1 and density.keeps(axes.rotated, rotation, axes.names)


def _series(axes: FactorAxes, values: Values) -> tuple[np.ndarray, slice]:
    """The loadings without units, draws × factors × series; and the first variable's series."""
    scaled = [values[block.name] / block.typical[:, None] for block in axes.loadings]
    h = np.concatenate([own.reshape(*own.shape[:2], -1) for own in scaled], axis=2)
    # A frame needs as many series as factors.
    h = np.pad(h, ((0, 0), (0, 0), (0, max(0, h.shape[1] - h.shape[2]))))
    return h, slice(axes.loadings[0].field.size)


def _signs(axes: FactorAxes, values: Values) -> np.ndarray:
    """For factors that keep their order, each one's sign as diagonal matrices."""
    h, first = _series(axes, values)
    signs = np.hstack([common_frame(h[:, [k]], first)[:, 0] for k in range(h.shape[1])])
    return np.sign(signs)[:, None] * np.eye(h.shape[1])
