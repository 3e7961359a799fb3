"""A term's PyMC variable, from its description.

The variable is the term itself with its declared prior. Better coordinates for samplers come as
a PyMC transform, which cannot change the posterior: they scale by the prior's precision plus a
rough figure for the data's, so they are non-centred where the prior dominates and centred where
the data do.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform
from pytensor.tensor import TensorVariable
from scipy import sparse

from envepi.core.designs import gram
from envepi.core.latent import levels_of
from envepi.core.lazy import lazy
from envepi.core.nutpie_dims import keep_whole
from envepi.core.observations import Observations
from envepi.core.spec import record, shape_of
from envepi.core.terms import GaussianTerm
from envepi.priors.distribution import Distribution

LOG_2PI = float(np.log(2 * np.pi))


@dataclass(frozen=True, eq=False)
class Whitened(Transform):
    """Three functions of the weights, which follow the size among a variable's inputs."""

    name = "whitened"
    to_sampler: Callable[[Any, Any], Any]
    from_sampler: Callable[[Any, Any], Any]
    log_jacobian: Callable[[Any], Any]

    def forward(self, value: Any, *inputs: Any) -> Any:
        return self.to_sampler(value, inputs[1])

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.from_sampler(value, inputs[1])

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self.log_jacobian(inputs[1])


def gaussian_variable(
    name: str,
    dims: tuple[str, ...],
    weights: TensorVariable,
    start: np.ndarray,
    draw: Callable[[Any, Any], Any],
    logp: Callable[[Any, Any], Any],
    transform: Transform | None = None,
) -> Any:
    """A variable whose draws, density and transform are functions of ``weights``."""
    inputs = ",".join("jk"[: weights.ndim])
    outputs = ",".join("abc"[: len(dims)])
    signature = f"({inputs})->({outputs})"
    known_dims = pm.modelcontext(None).dim_lengths

    def density(x: Any, w: Any) -> Any:
        # A sampler asks for the density before it draws.
        keep_whole(known_dims)
        return logp(x, w)

    gaussian = Distribution("Gaussian", signature, draw, density, lambda _: start, transform)
    return gaussian.create(name, weights, dims=dims or None)


def common_variable(term: GaussianTerm, curvature: float) -> TensorVariable:
    """The variable for shared coefficients, given the information in an average row."""
    shape = shape_of(term.dims)
    size = term.width
    model = pm.modelcontext(None)
    if not term.matrices:
        # PyMC cannot copy a model that has an initial value, and starts from zero without one.
        initial = term.start.reshape(shape) if term.start.any() else None
        return pm.Flat(term.name, dims=term.dims or None, initval=initial)

    matrices = np.array(term.matrices)
    mean = term.mean
    weights = pt.stack([pt.as_tensor(w.value(model), dtype="float64") for w in term.weights])
    design = term.design_over(1)
    information = lazy(lambda: curvature * gram([design], design.shape[0]), (size, size))
    fixed = not any(weight.powers for weight in term.weights)
    constants = np.array([weight.constant for weight in term.weights], dtype=float)

    def precision(w: Any) -> Any:
        # Known weights let the compiler do the factorisations once.
        if fixed:
            return pt.as_tensor(np.tensordot(constants, matrices, 1))
        return (w @ matrices.reshape(len(matrices), -1)).reshape((size, size))

    def root(w: Any, extra: Any = 0.0) -> Any:
        return pt.linalg.cholesky(precision(w) + extra)

    def colour(z: Any, lower: Any, centre: np.ndarray) -> Any:
        x = centre + pt.linalg.solve_triangular(lower.T, z, lower=False)
        return pt.specify_shape(x.reshape(shape), shape)

    def draw(w: Any, _: Any) -> Any:
        return colour(pm.Normal.dist(size=size), root(w), mean)

    def logp(x: Any, w: Any) -> Any:
        lower = root(w)
        white = (x.ravel() - mean) @ lower
        return pt.log(pt.diagonal(lower)).sum() - 0.5 * (white @ white + size * LOG_2PI)

    transform = Whitened(
        lambda x, w: pt.specify_shape((x.ravel() - term.start) @ root(w, information), size),
        lambda z, w: colour(z, root(w, information), term.start),
        lambda w: -pt.log(pt.diagonal(root(w, information))).sum(),
    )
    start = term.start.reshape(shape)
    return gaussian_variable(term.name, term.dims, weights, start, draw, logp, transform)


def area_variable(term: GaussianTerm, curvature: float) -> TensorVariable:
    """The variable for coefficients along one axis, given an average level's information."""
    structure = term.structure
    width = term.width
    model = pm.modelcontext(None)
    shape = shape_of(term.dims)
    areas = structure.size
    rank = structure.rank

    weights = pt.stack([weight.value(model) * pt.ones(width) for weight in term.weights])
    diagonals = lazy(lambda: structure.spectrum[1].T, (rank, len(structure.matrices)))
    vectors = lazy(lambda: structure.spectrum[0], (areas, rank))
    inverse = lazy(structure.coordinates, (rank, areas))
    if structure.diagonal:
        diagonals = structure.diagonals.T

    def rough_information() -> np.ndarray:
        lengths = np.ones(rank) if structure.diagonal else (structure.spectrum[0] ** 2).sum(axis=0)
        if term.design is None:
            return curvature * lengths[:, None]
        rows = term.design.shape[0]
        return curvature * np.outer(lengths, gram([term.design], rows).diagonal() / rows)

    information = lazy(rough_information, (rank, width))

    def to_areas(modes: Any) -> Any:
        x = modes if structure.diagonal else vectors @ modes
        return pt.specify_shape(x.reshape(shape), shape)

    def to_modes(x: Any) -> Any:
        x = x.reshape((areas, width))
        return pt.specify_shape(x if structure.diagonal else inverse @ x, (rank, width))

    def draw(w: Any, _: Any) -> Any:
        return to_areas(pm.Normal.dist(size=(rank, width)) / pt.sqrt(diagonals @ w))

    def logp(x: Any, w: Any) -> Any:
        x = x.reshape((areas, width))
        squares = sum(w[j] @ _quadratic(m, x) for j, m in enumerate(structure.matrices))
        density = 0.5 * (pt.log(diagonals @ w).sum() - squares - rank * width * LOG_2PI)
        density -= width * log_volume
        if structure.constraints is None:
            return density
        violation = pt.abs(pt.as_tensor(structure.constraints.toarray()) @ x).max()
        return pt.switch(violation <= 1e-6 * (1 + pt.abs(x).max()), density, -np.inf)

    log_volume = structure.log_volume
    transform = Whitened(
        lambda x, w: to_modes(x) * pt.sqrt(diagonals @ w + information),
        lambda z, w: to_areas(z / pt.sqrt(diagonals @ w + information)),
        lambda w: width * log_volume - 0.5 * pt.log(diagonals @ w + information).sum(),
    )
    return gaussian_variable(term.name, term.dims, weights, np.zeros(shape), draw, logp, transform)


def area_curvature(data: Observations) -> float:
    """The information in an average area's rows, roughly."""
    return level_curvature(data, len(data.panel.areas))


def level_curvature(data: Observations, levels: int) -> float:
    """The information in the rows of an average one of so many levels, roughly."""
    return data._family.typical_curvature() * len(data._family.y) / levels


def area_term(data: Observations, *terms: GaussianTerm) -> TensorVariable:
    """Add layers that share an axis and a design, and return their contribution to each row."""
    curvature = level_curvature(data, terms[0].structure.size)
    return by_row(data, pt.add(*(area_variable(term, curvature) for term in terms)), *terms)


def by_row(
    data: Observations, coefficients: TensorVariable, *terms: GaussianTerm
) -> TensorVariable:
    """What the summed coefficients of terms with one index and one design add to each row."""
    design = terms[0].design
    added = coefficients[tuple(map(pt.constant, levels_of(data, terms[0].index)))]
    if design is not None:
        added = added if added.ndim == 2 else added[:, None]
        added = (added * lazy(design.matrix, design.shape)).sum(axis=1)
    return record(added, *terms)


def _quadratic(matrix: sparse.csr_array, x: TensorVariable) -> TensorVariable:
    """``xᵀ M x`` for each column of ``x``, over the entries that are not zero."""
    upper = sparse.triu(matrix, k=1, format="coo")
    total = matrix.diagonal() @ x**2
    return total + 2 * upper.data @ (x[upper.row] * x[upper.col]) if upper.nnz else total
