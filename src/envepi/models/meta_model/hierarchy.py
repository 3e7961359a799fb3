"""The algebra of a meta-regression, on a model's variables or on their draws alike.

Deviations are in the units of a typical area's standard errors: times ``root`` they are changes to
the coefficients. Their priors therefore mean the same whatever the basis and the exposure's units.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from envepi.core.designs import chunks
from envepi.core.estimates import Estimates
from envepi.core.hyperparameters import Parameter
from envepi.core.terms import GaussianTerm
from envepi.models.meta_model.predictors import Predictors

OBSERVED = "estimates"
NOISE = "between.noise"
# Numbers in an array of draws × areas × k × k.
_BUDGET = 2**21


def typical_root(estimates: Estimates) -> np.ndarray:
    """The Cholesky factor of the covariance of an area with the mean precision."""
    precision = np.linalg.inv(estimates.vcov[estimates.known]).mean(axis=0)
    return np.linalg.cholesky(np.linalg.inv(precision))


@dataclass(frozen=True, eq=False)
class Level:
    """Deviations, levels × k, as the sum of some ``layers``; ``index`` is each area's level."""

    layers: tuple[GaussianTerm, ...]
    index: np.ndarray

    def deviations(self, values: Any) -> Any:
        return sum(values[layer.name] for layer in self.layers)


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """The areas vary by ``sigma`` and ``dependence``, or else by a ``spatial`` prior."""

    estimates: Estimates
    predictors: Predictors
    root: np.ndarray
    sigma: Parameter | None
    dependence: Parameter | None
    groups: Level | None
    spatial: Level | None

    @property
    def size(self) -> int:
        return len(self.root)

    @cached_property
    def _precisions(self) -> np.ndarray:
        """Zero for a place without data."""
        known = self.estimates.known
        precisions = np.zeros(self.estimates.vcov.shape)
        precisions[known] = np.linalg.inv(self.estimates.vcov[known])
        return precisions

    def means(self, values: Any) -> Any:
        """Areas × k: all that is not the areas' independent deviations."""
        total = values["intercept"][..., None, :]
        for name in self.predictors.labels:
            total = total + self.predictors.columns[name] @ values[name]
        for level in (self.groups, self.spatial):
            if level is not None:
                total = total + level.deviations(values)[..., level.index, :] @ self.root.T
        return total * self.predictors.columns["intercept"]

    def between_root(self, values: Any) -> Any:
        """A root of the covariance between areas, from partial correlations (a C-vine)."""
        assert self.sigma is not None
        size = self.size
        factor: Any = np.eye(size)
        if self.dependence is not None:
            lib = pt if isinstance(values, pm.Model) else np
            places = np.eye(size**2)[np.ravel_multi_index(np.tril_indices(size, -1), (size, size))]
            pairs = 2 * self.dependence.value(values) - 1
            partial = lib.tensordot(pairs, places.reshape(-1, size, size), 1)
            left = lib.exp(0.5 * lib.log1p(-(partial**2)) @ np.triu(np.ones((size, size)), 1))
            factor = (partial + factor) * left
        return self.root @ (self.sigma.value(values)[..., :, None] * factor)

    def between(self, values: Any) -> Any:
        """The covariance between areas."""
        root = self.between_root(values)
        return root @ root.mT

    def area_coefficients(self, values: Any) -> Any:
        """Each area's true coefficients, given its estimate: areas × k."""
        means = self.means(values)
        if self.sigma is None:
            return means
        root = self.between_root(values)
        known = np.flatnonzero(self.estimates.known)
        if isinstance(values, pm.Model):
            errors = pt.zeros(self.estimates.coef.shape)[known].set(values[OBSERVED]) - means
            return means + self._deviations(pt, pt.as_tensor(root), errors, values[NOISE])

        noise = values[NOISE]
        each = noise.shape[-2:]
        errors = np.broadcast_to(np.nan_to_num(self.estimates.coef) - means, noise.shape)
        roots = np.broadcast_to(root, (*noise.shape[:-2], self.size, self.size))
        flat = (
            roots.reshape(-1, *root.shape[-2:]),
            errors.reshape(-1, *each),
            noise.reshape(-1, *each),
        )
        parts = chunks(len(flat[0]), max(1, _BUDGET // self._precisions.size))
        found = [self._deviations(np, *(x[part] for x in flat)) for part in parts]
        return means + np.concatenate(found).reshape(noise.shape)

    def _deviations(self, lib: Any, root: Any, errors: Any, noise: Any) -> Any:
        """Standard normal noise, as deviations from their normal given the estimates' errors."""
        root = root[..., None, :, :]
        weighted = root.mT @ self._precisions
        precision = np.eye(self.size) + weighted @ root
        pull = weighted @ errors[..., None] + lib.linalg.cholesky(precision) @ noise[..., None]
        return (root @ lib.linalg.solve(precision, pull))[..., 0]

    def pointwise(self, draws: Mapping[str, np.ndarray], part: slice) -> np.ndarray:
        """Some areas' log likelihood at each draw, with their own deviations integrated out."""
        areas = np.flatnonzero(self.estimates.known)[part]
        errors = self.estimates.coef[areas] - self.means(draws)[:, areas]
        if self.spatial is None:
            covariance = self.between(draws)[..., None, :, :]
        else:
            excess, variances = _given_neighbours(self.spatial, draws, areas)
            errors = errors + excess @ self.root.T
            covariance = (self.root * variances[..., None, :]) @ self.root.T

        lower = np.linalg.cholesky(self.estimates.vcov[areas] + covariance)
        white = np.linalg.solve(lower, errors[..., None])[..., 0]
        log_root = np.log(lower.diagonal(axis1=-2, axis2=-1)).sum(axis=-1)
        return np.asarray(-log_root - 0.5 * (white**2 + np.log(2 * np.pi)).sum(axis=-1)).T


def _given_neighbours(
    level: Level, draws: Mapping[str, np.ndarray], areas: np.ndarray
) -> tuple[Any, Any]:
    """Some areas' deviations less their mean given all the others', and their variance then."""
    places = level.index[areas]
    excess = variances = 0.0
    for layer in level.layers:
        field = draws[layer.name]
        pull = diagonal = 0.0
        for matrix, weight in zip(layer.matrices, layer.weights, strict=True):
            scale = (weight.value(_as_columns(draws, layer)) * np.ones(field[:, 0].shape))[:, None]
            pull = pull + scale * (matrix[places].toarray() @ field)
            diagonal = diagonal + scale * matrix.diagonal()[places, None]
        excess = excess + pull / diagonal
        variances = variances + 1 / diagonal
    return excess, variances


def _as_columns(draws: Mapping[str, np.ndarray], layer: GaussianTerm) -> dict[str, np.ndarray]:
    """A layer's hyperparameters as draws × one or k."""
    names = {power.hyper.name for weight in layer.weights for power in weight.powers}
    return {name: draws[name].reshape(len(draws[name]), -1) for name in names}
