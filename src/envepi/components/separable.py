"""The PyMC variable of a term whose precision is a Kronecker product over its axes.

In the products of the axes' eigenvectors the precision is diagonal, or along an autoregression
nearly so, which is all that the samplers' coordinates need.
"""

import math
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from envepi.components.variables import LOG_2PI, Whitened, gaussian_variable
from envepi.core.lazy import lazy
from envepi.core.terms import AxisPrior, GaussianTerm
from envepi.core.walks import FirstOrderAutoregression


class _Axis:
    """One axis's algebra. Each method takes an array whose last axis is this one."""

    def __init__(self, prior: AxisPrior, first: int) -> None:
        self.structure = structure = prior.structure
        count = sum(weight.size for weight in prior.weights)
        # Where this axis's weights lie among those of all the axes.
        self.span = slice(first, first + count)
        self._by_level = count > len(prior.weights)

        size = structure.size
        rank = structure.rank
        self._diagonals = lazy(lambda: structure.diagonals, (len(structure.matrices), rank))
        self._vectors = lazy(lambda: structure.spectrum[0].T, (rank, size))
        self._coordinates = lazy(lambda: structure.coordinates().T, (size, rank))

    def diagonal(self, w: Any) -> Any:
        """The precision of each mode."""
        return (
            w[self.span] * self._diagonals[0] if self._by_level else w[self.span] @ self._diagonals
        )

    def to_modes(self, x: Any, w: Any) -> Any:
        return x if self.structure.diagonal else x @ self._coordinates

    def to_levels(self, modes: Any, w: Any) -> Any:
        return modes if self.structure.diagonal else modes @ self._vectors

    def whiten(self, x: Any, w: Any) -> Any:
        """From the prior to independent standard normals."""
        if not isinstance(self.structure, FirstOrderAutoregression):
            return self.to_modes(x, w) * pt.sqrt(self.diagonal(w))
        own, before = self._innovations(w)
        return pt.concatenate(
            [own[0] * x[..., :1], own[1:] * x[..., 1:] + before * x[..., :-1]], -1
        )

    def colour(self, white: Any, w: Any) -> Any:
        """The reverse of `whiten`."""
        if not isinstance(self.structure, FirstOrderAutoregression):
            return self.to_levels(white / pt.sqrt(self.diagonal(w)), w)
        own, before = self._innovations(w)
        lower = pt.diag(own) + pt.diag(before, -1)
        return pt.linalg.solve_triangular(lower, white, lower=True, b_ndim=1)

    def _innovations(self, w: Any) -> tuple[Any, Any]:
        """A standardised innovation's coefficients on its own value, and on the one before."""
        assert isinstance(self.structure, FirstOrderAutoregression)
        own = pt.sqrt(w[self.span] @ self.structure.pivots)
        return own, w[self.span] @ self.structure.bands[1] / own[1:]

    def log_determinant(self, w: Any) -> Any:
        if isinstance(self.structure, FirstOrderAutoregression):
            return 2 * pt.log(self._innovations(w)[0]).sum()
        return pt.log(self.diagonal(w)).sum() - 2 * self.structure.log_volume


def separable_variable(term: GaussianTerm, curvature: float) -> TensorVariable:
    """The variable for a term with one column, given the information at an average level."""
    model = pm.modelcontext(None)
    axes: list[_Axis] = []
    for prior in term.axes:
        axes.append(_Axis(prior, axes[-1].span.stop if axes else 0))
    values = [weight.value(model) * pt.ones(weight.size) for p in term.axes for weight in p.weights]

    ranks = tuple(axis.structure.rank for axis in axes)
    modes = math.prod(ranks)
    log_volume = sum(modes / axis.structure.rank * axis.structure.log_volume for axis in axes)

    def along_each(method: Any, x: Any, w: Any, shape: tuple[int, ...]) -> Any:
        for axis in axes:
            x = method(axis, pt.moveaxis(x, 0, -1), w)
        return pt.specify_shape(x, shape)

    def draw(w: Any, _: Any) -> Any:
        return along_each(_Axis.colour, pm.Normal.dist(size=ranks), w, term.levels)

    def logp(x: Any, w: Any) -> Any:
        density = sum(modes / axis.structure.rank * axis.log_determinant(w) for axis in axes)
        density -= (along_each(_Axis.whiten, x, w, ranks) ** 2).sum() + modes * LOG_2PI
        for k, axis in enumerate(axes):
            if (sums := axis.structure.constraints) is not None:
                violation = pt.abs(pt.moveaxis(x, k, -1) @ sums.T.toarray()).max()
                density += pt.switch(violation <= 1e-5 * (1 + pt.abs(x).max()), 0.0, -np.inf)
        return 0.5 * density

    def roots(w: Any) -> Any:
        prior = reduce(lambda a, b: a[..., None] * b, (axis.diagonal(w) for axis in axes))
        return pt.sqrt(prior + curvature)

    transform = Whitened(
        lambda x, w: pt.specify_shape(along_each(_Axis.to_modes, x, w, ranks) * roots(w), ranks),
        lambda z, w: along_each(_Axis.to_levels, z / roots(w), w, term.levels),
        lambda w: log_volume - pt.log(roots(w)).sum(),
    )
    start = np.zeros(term.levels)
    weights = pt.concatenate(values)
    return gaussian_variable(term.name, term.dims, weights, start, draw, logp, transform)
