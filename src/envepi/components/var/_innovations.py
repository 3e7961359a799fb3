"""An observed autoregression's intercepts, the covariance of its innovations, and its density."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform

from envepi.components.declarations import positive
from envepi.components.var.equations import Equations
from envepi.core.spec import dimension, spec_of
from envepi.priors import Prior
from envepi.priors.distribution import Distribution
from envepi.priors.table import Priors


@dataclass(frozen=True, eq=False)
class Innovations:
    """``level`` is the series' mean when their past is at ``centre`` and the inputs are at
    ``input_centre``. ``root`` is the Cholesky factor of the innovations' covariance, and
    ``spread`` the standard deviation of each series itself.
    """

    level: Any
    root: Any
    centre: np.ndarray
    input_centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def unit(cls, size: int, inputs: int) -> "Innovations":
        """Independent standard normals, and no intercept."""
        zeros = np.zeros(size)
        return cls(pt.zeros(size), pt.eye(size), zeros, np.zeros(inputs), np.ones(size))


@dataclass(frozen=True, eq=False)
class _Rescaled(Transform):
    """A sampler's first steps are of size 1, which must suit series in any units."""

    name = "rescaled"
    unit: np.ndarray

    def forward(self, value: Any, *inputs: Any) -> Any:
        return value / self.unit

    def backward(self, value: Any, *inputs: Any) -> Any:
        return value * self.unit

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return np.log(self.unit) * pt.ones_like(value)


def declare(
    equations: Equations,
    observed: np.ndarray,
    input_centre: np.ndarray,
    typical: np.ndarray,
    priors: Priors,
) -> Innovations:
    """``typical`` are the innovations' standard deviations in a pilot fit."""
    name = equations.name
    dims = equations.numbered("factor"), equations.numbered("source")
    centre = observed.mean(axis=0)
    spread = observed.std(axis=0)
    level = _level(f"{name}.level", dims[0], centre, spread, priors)

    meaning = "standard deviation of each series' innovations"
    default = Prior("Exponential", scale=typical)
    sigma = positive(priors, f"{name}.sigma", meaning, default, dims[:1], lists=True)
    scales = pt.as_tensor(sigma.value(pm.modelcontext(None)))
    root = scales[:, None] * _correlation_root(name, len(centre), priors)
    pm.Deterministic(f"{name}.covariance", root @ root.T, dims=dims)
    return Innovations(level, root, centre, input_centre, spread)


def derive_intercept(equations: Equations, innovations: Innovations) -> None:
    """Add the intercepts of the equations as they are written, where nothing is centred."""
    name = equations.name
    intercept = innovations.level - equations.matrices().sum(axis=0) @ innovations.centre
    if equations.width:
        driven = pm.modelcontext(None)[f"{name}.input"]
        intercept -= driven.sum(axis=0) @ innovations.input_centre
    pm.Deterministic(f"{name}.intercept", intercept, dims=equations.numbered("factor"))


def observe(
    equations: Equations, innovations: Innovations, initial: float, observed: np.ndarray
) -> None:
    """Add the series as a variable whose density has a term for each time.

    PyMC counts the terms by the axes that a variable's signature leaves out, so time is left out
    of it. The parameters that all times share then come with a time axis of length 1.
    """
    rows = equations.rows
    centre = innovations.centre
    first_spread = initial * innovations.spread

    def logp(f: Any, mean: Any, matrices: Any, root: Any) -> Any:
        root = root.reshape((equations.size,) * 2)
        matrices = matrices.reshape((-1, equations.size, equations.size))
        shocks = equations.shocks(f - centre, matrices, mean[rows] - centre)
        whitened = pt.linalg.solve_triangular(root, shocks.T, lower=True)
        later = -0.5 * (whitened**2).sum(axis=0) - pt.log(pt.diag(root)).sum()
        first = -0.5 * (((f - mean) / first_spread) ** 2).sum(axis=1) - np.log(first_spread).sum()
        return first[rows].set(later) - 0.5 * equations.size * np.log(2 * np.pi)

    def draw(rng: Any, mean: Any, matrices: Any, root: Any, size: Any) -> Any:
        noise = rng.standard_normal((*(tuple(size or ()) or mean.shape[:-1]), equations.size))
        later = (root @ noise[..., None])[..., 0]
        f = mean - centre + np.where(equations.lead[:, None], first_spread * noise, later)
        return centre + equations.propagate(f, matrices[..., 0, :, :, :])

    drive = pt.zeros(observed.shape)[rows].set(equations.drive(innovations.input_centre))
    parameters = innovations.level + drive, equations.matrices()[None], innovations.root[None]
    dims = "time", equations.numbered("factor")

    signature = f"(k),(l,k,k),(k,k)->({equations.size})"
    series = Distribution("ObservedAutoregression", signature, draw, logp, in_numpy=True)
    series.create(equations.name, *parameters, dims=dims, observed=observed)


def _level(name: str, dim: str, centre: np.ndarray, spread: np.ndarray, priors: Priors) -> Any:
    meaning = "mean of each series when its past and the inputs are at their averages"
    default = Prior("Normal", mu=centre, sigma=2.5 * spread)
    setting = spec_of().priors.choose(priors, {name: meaning}, (name, default)).setting
    if not isinstance(setting, Prior):
        return pt.full(len(centre), setting, dtype="float64")
    if any(np.size(number) not in (1, len(centre)) for number in setting.parameters.values()):
        raise ValueError(
            f"Each parameter of the prior of {name} must be one number, or {len(centre)} (one for "
            f"each series): see {setting}."
        )
    if np.isfinite(setting._support()).any():
        return setting.create(name, dims=dim)
    return setting.create(name, dims=dim, default_transform=_Rescaled(spread))


def _correlation_root(name: str, size: int, priors: Priors) -> Any:
    """The Cholesky factor of a correlation matrix, from its partial correlations on a C-vine.

    With these Beta distributions the matrix has the prior of Lewandowski, Kurowicka and Joe (2009),
    in which the order of the series does not matter.
    """
    if size == 1:
        return np.ones((1, 1))
    meaning = "LKJ concentration of the innovations' correlations: 1 is flat, more is nearer to 0"
    eta = positive(priors, f"{name}.eta", meaning, 1.0).value(pm.modelcontext(None))
    later, earlier = np.tril_indices(size, -1)
    pairs = [f"{j + 1} and {i + 1}" for i, j in zip(later, earlier, strict=True)]
    dim = dimension(f"{name}.pair", pairs)
    shape = eta + (size - 2 - earlier) / 2
    vine = pm.Beta(f"{name}.vine", shape, shape, dims=dim)

    partial = pt.zeros((size, size))[later, earlier].set(2 * vine - 1)
    # The share of a row's unit length that the columns before each one leave.
    left = pt.exp(pt.log1p(-(partial**2)) @ np.triu(np.ones((size, size)), 1) / 2)
    root = (partial + np.eye(size)) * left
    pm.Deterministic(f"{name}.correlation", (root @ root.T)[later, earlier], dims=dim)
    return root
