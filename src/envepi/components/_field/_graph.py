"""A field's PyMC variables."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from envepi.components._field._dynamics import Parameters, correlation, correlations, kernel
from envepi.components._field._support import Support
from envepi.components._field._timeline import Timeline

_LOG_2PI = float(np.log(2 * np.pi))


def _white(values: Any, lower: Any) -> Any:
    """The log density of rows that are independent normals with this Cholesky factor."""
    z = pt.linalg.solve_triangular(lower, values.T, lower=True)
    return -0.5 * (z**2 + _LOG_2PI).sum() - values.shape[0] * pt.log(pt.diagonal(lower)).sum()


def normal_rows(name: str, mean: Any, covariance: Any, dims: tuple[str, ...]) -> Any:
    """A variable whose rows are independent, and normal with one covariance."""
    model = pm.modelcontext(None)
    shape = tuple(len(model.coords[dim]) for dim in dims)
    axes = ",".join("ab"[-len(dims) :])
    return pm.CustomDist(
        name,
        pt.broadcast_to(mean, shape),
        pt.linalg.cholesky(covariance),
        dist=lambda mean, lower, _: mean + pm.Normal.dist(size=shape) @ lower.T,
        logp=lambda x, mean, lower: _white(pt.atleast_2d(x - mean), lower),
        support_point=lambda rv, size, mean, lower: mean,
        signature=f"({axes}),(b,b)->({axes})",
        class_name="Gaussian",
        dims=dims,
    )


def dynamics(parameters: Parameters, support: Support) -> tuple[Any, Any]:
    """The kernel's height, and the propagator."""
    sides, plain = np.sqrt(support.sizes), kernel(parameters, support.own, pt)
    symmetric = plain * np.outer(sides, sides)
    # An eigenvalue's gradient needs no other eigenvector, and theirs is unstable.
    vectors: Any = pt.linalg.eigh(disconnected_grad(symmetric))[1]
    top = vectors[:, -1]
    amplitude = parameters.persistence / (top @ symmetric @ top)
    return amplitude, plain * (amplitude * support.sizes)


def autoregression(
    name: str, propagator: Any, covariance: Any, timeline: Timeline, dims: tuple[str, str]
) -> Any:
    """The field at the sites, stationary from the start of each run of times."""
    first, later = timeline.first, timeline.later
    shape = len(first), len(pm.modelcontext(None).coords[dims[1]])
    age = np.arange(len(first)) - np.flatnonzero(first)[np.cumsum(first) - 1]

    def roots(propagator: Any, covariance: Any) -> tuple[Any, Any]:
        stationary = pt.linalg.solve_discrete_lyapunov(propagator, covariance, method="bilinear")
        return pt.linalg.cholesky((stationary + stationary.T) / 2), pt.linalg.cholesky(covariance)

    def draw(propagator: Any, covariance: Any, _: Any) -> Any:
        z, (start, step) = pm.Normal.dist(size=shape), roots(propagator, covariance)
        field, reach = pt.where(first[:, None], z @ start.T, z @ step.T), 1
        # Each pass doubles the number of past innovations in the sum, so no loop over time is run.
        while reach <= age.max():
            earlier = field[pt.constant((np.arange(len(age)) - reach).clip(0))]
            field += (age >= reach)[:, None] * (earlier @ propagator.T)
            propagator, reach = propagator @ propagator, 2 * reach
        return pt.specify_shape(field, shape)

    def logp(x: Any, propagator: Any, covariance: Any) -> Any:
        start, step = roots(propagator, covariance)
        innovations = x[pt.constant(later)] - x[pt.constant(later - 1)] @ propagator.T
        return _white(x[pt.constant(np.flatnonzero(first))], start) + _white(innovations, step)

    return pm.CustomDist(
        name,
        propagator,
        covariance,
        dist=draw,
        logp=logp,
        support_point=lambda *_: pt.zeros(shape),
        signature="(n,n),(n,n)->(t,n)",
        class_name="Autoregression",
        dims=dims,
    )


def field_variables(
    name: str, parameters: Parameters, support: Support, timeline: Timeline, dims: tuple[str, str]
) -> tuple[Any, Any]:
    """``<name>.field`` at the sites and, if there are areas, ``<name>.exposure`` in them."""
    amplitude, propagator = dynamics(parameters, support)
    between, variance = correlation(parameters, support, pt), parameters.sigma**2
    field = autoregression(f"{name}.field", propagator, variance * between, timeline, dims)
    if support.polygons is None:
        return field, None
    across, among = correlations(parameters, support.areas, pt)
    kriging = pt.linalg.solve(between, across.T, assume_a="pos")
    inflow = support.areas.averaging @ kernel(parameters, support.areas, pt)
    before, now = field[pt.constant(timeline.later - 1)], field[pt.constant(timeline.later)]
    mean = before @ (inflow * (amplitude * support.sizes)).T
    mean += (now - before @ propagator.T) @ kriging
    rest = variance * (among - across @ kriging)
    return field, normal_rows(f"{name}.exposure", mean, rest, ("time", "area"))
