"""A field's PyMC variables."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from envepi.components.convolution.dynamics import (
    Parameters,
    correlation,
    correlations,
    kernel,
    propagation,
)
from envepi.components.convolution.support import Support
from envepi.core.time_axis import Timeline
from envepi.priors.distribution import Distribution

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
    signature = f"({axes}),(b,b)->({axes})"

    def draw(mean: Any, lower: Any, _: Any) -> Any:
        return mean + pm.Normal.dist(size=shape) @ lower.T

    def logp(x: Any, mean: Any, lower: Any) -> Any:
        return _white(pt.atleast_2d(x - mean), lower)

    rows = Distribution("Gaussian", signature, draw, logp, start=lambda mean, _: mean)
    lower = pt.linalg.cholesky(covariance)
    return rows.create(name, pt.broadcast_to(mean, shape), lower, dims=dims)


def autoregression(
    name: str, mean: Any, propagator: Any, covariance: Any, first: np.ndarray, dims: tuple[str, str]
) -> Any:
    """Stationary about a mean, and starting afresh at the rows marked ``first``."""
    later = np.flatnonzero(~first)
    shape = len(first), len(pm.modelcontext(None).coords[dims[1]])
    age = np.arange(len(first)) - np.flatnonzero(first)[np.cumsum(first) - 1]

    def roots(propagator: Any, covariance: Any) -> tuple[Any, Any]:
        stationary = pt.linalg.solve_discrete_lyapunov(propagator, covariance, method="bilinear")
        return pt.linalg.cholesky((stationary + stationary.T) / 2), pt.linalg.cholesky(covariance)

    def draw(mean: Any, propagator: Any, covariance: Any, _: Any) -> Any:
        z = pm.Normal.dist(size=shape)
        start, step = roots(propagator, covariance)
        field = pt.where(first[:, None], z @ start.T, z @ step.T)

        reach = 1
        # Each pass doubles the number of past innovations in the sum, so no loop over time is run.
        while reach <= age.max():
            earlier = field[pt.constant((np.arange(len(age)) - reach).clip(0))]
            field += (age >= reach)[:, None] * (earlier @ propagator.T)
            propagator = propagator @ propagator
            reach *= 2
        return pt.specify_shape(mean + field, shape)

    def logp(x: Any, mean: Any, propagator: Any, covariance: Any) -> Any:
        x = x - mean
        start, step = roots(propagator, covariance)
        innovations = x[pt.constant(later)] - x[pt.constant(later - 1)] @ propagator.T
        return _white(x[pt.constant(np.flatnonzero(first))], start) + _white(innovations, step)

    signature = "(t,n),(n,n),(n,n)->(t,n)"
    series = Distribution("Autoregression", signature, draw, logp, start=lambda mean, *_: mean)
    return series.create(name, pt.broadcast_to(mean, shape), propagator, covariance, dims=dims)


def field_variables(
    name: str, parameters: Parameters, support: Support, timeline: Timeline, dims: tuple[str, str]
) -> tuple[Any, Any]:
    """``<name>.field`` at the sites and, if there are areas, ``<name>.exposure`` in them."""
    propagator, memory = propagation(parameters, support, kernel(parameters, support, pt))
    between = correlation(parameters, support, pt)
    variance = parameters.sigma**2
    field = autoregression(
        f"{name}.field", 0.0, propagator, variance * between, timeline.lead, dims
    )
    if support.polygons is None:
        return field, None

    across, among = correlations(parameters, support.areas, pt)
    kriging = pt.linalg.solve(between, across.T, assume_a="pos")
    mean = field[pt.constant(timeline.later)] @ kriging
    rest = variance * (among - across @ kriging)

    lasting = memory * np.eye(len(support.polygons))
    first = timeline.lead[timeline.later - 1]
    dims = "exposure_time", "area"
    return field, autoregression(f"{name}.exposure", mean, lasting, rest, first, dims)
