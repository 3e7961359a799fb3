"""Factor loadings that vary over space, and go together across variables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from envepi.common.arguments import whole
from envepi.common.attachment import tag_variables
from envepi.components.declarations import PAPER_NORMAL, factor_deviation, positive, real
from envepi.components.spatial_fields import Areas, Points
from envepi.core.hyperparameters import Parameter
from envepi.core.spec import dimension, spec_of
from envepi.data import Geography, Monitors, Panel
from envepi.priors import Prior
from envepi.priors.distribution import Distribution
from envepi.priors.table import Priors

STRUCTURES = ("full", "separable", "independent")


@dataclass(frozen=True, eq=False)
class Loadings:
    """Factors × variables × places. Each hyperparameter has the factors along its first axis."""

    name: str
    field: Points | Areas
    typical: np.ndarray
    mean: Parameter
    sigma: Parameter
    regression: Parameter
    dependence: Parameter

    @property
    def hypers(self) -> tuple[Parameter, ...]:
        return self.mean, self.sigma, self.regression, self.dependence

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.mean.shape, self.field.size)

    @property
    def separable(self) -> bool:
        return len(self.dependence.shape) == 1

    @property
    def start(self) -> np.ndarray:
        """Small loadings that no two factors or variables share."""
        pattern = np.cos(np.arange(np.prod(self.shape)) ** 2.0).reshape(self.shape)
        return 0.1 * self.typical[:, None] * pattern

    def unmixing(self, regression: Any) -> Any:
        """The matrices that take the variables' deviations to their independent parts."""
        count = len(self.typical)
        if count == 1:
            return np.ones((self.shape[0], 1, 1))
        flat = self._slots[0] - regression @ self._slots[1]
        return flat.reshape((*tuple(flat.shape)[:-1], count, count))

    @cached_property
    def _slots(self) -> tuple[np.ndarray, np.ndarray]:
        """In a flattened matrix: the diagonal, and the place of each slope."""
        count = len(self.typical)
        cells = np.eye(count * count).reshape(count, count, -1)
        return np.eye(count).ravel(), cells[np.tril_indices(count, -1)]

    def dependences(self, values: Any) -> Any:
        """For each factor and variable, from a model or from draws."""
        value = self.dependence.value(values)
        return value[..., None] * np.ones(len(self.typical)) if self.separable else value


def point_loadings(
    name: str,
    monitors: Monitors,
    variables: Sequence[str],
    factors: int,
    *,
    structure: str = "full",
    typical: ArrayLike = 1.0,
    priors: Priors = "default",
) -> TensorVariable:
    """Loadings at the monitors' sites: factors × ``variables`` × sites.

    Factors are independent. Within one, each variable's field ``h`` regresses on those before it,
    which is the linear model of coregionalisation in conditional form::

        h_l(u) − μ_l = Σ_{j<l} b_lj (h_j(u) − μ_j) + σ_l ω_l(u),   corr(ω_l) = exp(−distance / φ_l)

    ``μ``, ``b``, ``σ`` and ``φ`` (km) are ``<name>.mean``, ``.regression``, ``.sigma``, ``.range``.

    Where they multiply an :func:`autoregression`, a fit settles the factors' signs and order. For
    several factors it also has ``<name>.rotated``, the loadings in one frame for all draws.

    Parameters
    ----------
    name
        The start of the names of its variables and priors.
    monitors
        The monitors, at whose sites the loadings are.
    variables
        The names of the variables that load on the factors.
    factors
        The number of factors.
    structure
        ``"full"``; ``"separable"``, with one ``φ`` for all variables; or ``"independent"``, with
        no ``b``.
    typical
        The size of a large loading, for all variables or for each: the default priors' scale.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.

    Returns
    -------
    The variable ``<name>``, factors × variables × sites.
    """
    if not isinstance(monitors, Monitors):
        raise TypeError(f"Expected envepi.Monitors, not {type(monitors).__name__}.")
    dims = _variables(name, variables), dimension("site", monitors.sites)
    field = Points(monitors.coordinates)
    return pm.modelcontext(None)[
        declare(name, field, dims, factors, structure, typical, priors).name
    ]


def area_loadings(
    name: str,
    geography: Geography | Panel,
    variables: Sequence[str],
    factors: int,
    *,
    structure: str = "full",
    typical: ArrayLike = 1.0,
    priors: Priors = "default",
) -> TensorVariable:
    """Loadings over a map: factors × ``variables`` × areas.

    As :func:`point_loadings`, but each ``ω`` is a proper CAR with precision
    ``diag(neighbours) − ρ W``, and ``<name>.rho`` takes the range's place.

    Parameters
    ----------
    name
        The start of the names of its variables and priors.
    geography
        The map, or a panel that has one.
    variables, factors, structure, typical
        As in :func:`point_loadings`.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.

    Returns
    -------
    The variable ``<name>``, factors × variables × areas.
    """
    found = geography.geography if isinstance(geography, Panel) else geography
    if not isinstance(found, Geography):
        raise TypeError("Expected an envepi.Geography, or a Panel that has one as geography=.")
    dims = _variables(name, variables), dimension("area", found.labels)
    field = Areas(found.adjacency)
    return pm.modelcontext(None)[
        declare(name, field, dims, factors, structure, typical, priors).name
    ]


def _variables(name: str, variables: Sequence[str]) -> str:
    labels = pd.Index([variables] if isinstance(variables, str) else list(variables))
    if labels.empty or labels.has_duplicates:
        raise ValueError(f"variables must be one or more distinct names, not {variables!r}.")
    return dimension(f"{name}.variable", labels)


def declare(
    name: str,
    field: Points | Areas,
    dims: tuple[str, str],
    factors: int,
    structure: str,
    typical: ArrayLike,
    priors: Priors,
) -> Loadings:
    """Loadings over the dimensions of variables and places, returning their description."""
    if structure not in STRUCTURES:
        raise ValueError(
            f"There is no structure {structure!r}: use {', '.join(map(repr, STRUCTURES))}."
        )
    model = pm.modelcontext(None)
    labels = model.coords[dims[0]]
    sizes = np.asarray(typical, float)
    if sizes.shape not in ((), (len(labels),)) or not np.all(np.isfinite(sizes) & (sizes > 0)):
        raise ValueError(f"typical must be a positive number, or {len(labels)} of them.")
    each = np.broadcast_to(sizes, len(labels))
    factor = dimension(f"{name}.factor", range(1, whole(factors, "factors", 1) + 1))
    both = factor, dims[0]

    default = Prior("Normal", mu=0, sigma=sizes)
    mean = real(priors, f"{name}.mean", "mean loading over all places", default, 0.0, both)
    if not _symmetric(mean):
        raise ValueError(
            f"A factor's sign is arbitrary, so {mean.name} must be a Normal with mu=0, or be "
            f"fixed at 0, not {mean.setting}."
        )
    sigma = factor_deviation(priors, name, "each variable's own part of the loadings", sizes, both)
    later, earlier = np.tril_indices(len(labels), -1)
    regression = Parameter(f"{name}.regression", 0.0, (factors, len(later)))
    if structure != "independent" and len(later):
        pairs = [f"{labels[i]} on {labels[j]}" for i, j in zip(later, earlier, strict=True)]
        regression = real(
            priors,
            regression.name,
            "slope of one variable's loadings on another's",
            Prior("Normal", mu=0, sigma=each[later] / each[earlier]),
            PAPER_NORMAL,
            (factor, dimension(f"{name}.pair", pairs)),
        )
    dependence = _dependence(name, field, both[:1] if structure == "separable" else both, priors)
    result = Loadings(name, field, each, mean, sigma, regression, dependence)
    _variable(result, (*both, dims[1]))
    spec_of().blocks.append(result)
    tag_variables(model)
    return result


def _symmetric(mean: Parameter) -> bool:
    if not isinstance(mean.setting, Prior):
        return mean.setting == 0
    numbers = mean.setting._numbers()
    return mean.setting.distribution == "Normal" and not np.any((numbers or {"mu": 1}).get("mu", 0))


def _dependence(
    name: str, field: Points | Areas, dims: tuple[str, ...], priors: Priors
) -> Parameter:
    lists = len(dims) > 1
    if isinstance(field, Points):
        default = Prior("LogNormal", mu=np.log(field.typical_distance), sigma=1)
        meaning = "distance in km at which the loadings' correlation falls to 1/e"
        return positive(priors, f"{name}.range", meaning, default, dims, lists=lists)
    if not field.adjacency.count_nonzero():
        coords = pm.modelcontext(None).coords
        return Parameter(f"{name}.rho", 0.0, tuple(len(coords[dim]) for dim in dims))
    meaning = "dependence of the loadings on their neighbours'"
    uniform = Prior("Uniform")
    options: dict[str, Any] = {"upper": 1, "lists": lists, "zero_allowed": True}
    return positive(priors, f"{name}.rho", meaning, uniform, dims, **options)


def _variable(loadings: Loadings, dims: tuple[str, ...]) -> None:
    model = pm.modelcontext(None)
    field = loadings.field
    shape = loadings.shape

    def logp(h: Any, mean: Any, unmixing: Any, sigma: Any, dependence: Any) -> Any:
        forms, determinants = field.graph(dependence, unmixing @ (h - mean[..., None]))
        spread = field.size * pt.log(2 * np.pi * sigma**2)
        return 0.5 * (determinants - forms / sigma**2 - spread).sum()

    def draw(rng: Any, mean: Any, unmixing: Any, sigma: Any, dependence: Any, size: Any) -> Any:
        parts = rng.standard_normal((*(tuple(size or ()) or mean.shape[:-2]), *shape))
        values = np.broadcast_to(dependence, parts.shape[:-1])
        for index in np.ndindex(values.shape):
            parts[index] = field.colour(values.item(index), parts[index])
        return mean[..., None] + np.linalg.inv(unmixing) @ (sigma[..., None] * parts)

    signature = "(k,v),(k,v,v),(k,v),(k,v)->({},{},{})".format(*shape)
    distribution = Distribution(
        "Coregionalised", signature, draw, logp, lambda *_: loadings.start, in_numpy=True
    )
    mean = loadings.mean.value(model)
    unmixing = loadings.unmixing(loadings.regression.value(model))
    sigma = loadings.sigma.value(model)
    dependence = loadings.dependences(model)
    distribution.create(loadings.name, mean, unmixing, sigma, dependence, dims=dims)
