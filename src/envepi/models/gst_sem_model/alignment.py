"""Settling the factors' order, signs and rotation, which the data leave open.

Order and signs are exact symmetries of the posterior, so each draw is relabelled and stays a draw.
Rotations are not, since the priors single out axes. Each draw therefore keeps its own, with the
rotation that brings its loadings nearest to a reference (orthogonal Procrustes), and every
identified quantity is stated after that rotation.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment

from envepi.models.gst_sem_model.system import Side, System

type Values = dict[str, np.ndarray]

# The reference stops following the draws' own axes once it moves less than this, in radians.
_SETTLED = 0.05


def _nearest(matrix: np.ndarray) -> np.ndarray:
    """The nearest orthogonal matrix."""
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def _relabelling(rotations: np.ndarray) -> np.ndarray:
    """The nearest signed permutations."""
    result = np.zeros(rotations.shape)
    for own, rotation in zip(result, rotations, strict=True):
        places = linear_sum_assignment(-np.abs(rotation))
        own[places] = np.where(rotation[places] < 0, -1, 1)
    return result


def rotations_of(side: Side, loadings: np.ndarray) -> np.ndarray:
    """For each draw, ``R`` such that the loadings in the common frame are ``Rᵀ h``.

    The reference starts at the principal axes of the loadings. Where the draws agree on other
    axes, as when those make the dynamics sparse, it turns to them. Factors then come in order of
    their loadings' size, signed so that the first variable's mean loading is positive.
    """
    series = side.series
    size = side.factors.size
    h = loadings[:, :, series.variable, series.place] / series.units[series.variable]
    some = h[:: max(1, len(h) // 400)].reshape(-1, h.shape[2])
    reference = np.linalg.svd(some, full_matrices=False)[2][:size]
    for _ in range(10):
        rotations = _nearest(h @ reference.T)
        reference = np.tensordot(rotations, h, ([0, 1], [0, 1])) / len(h)
    axes = np.linalg.svd(reference, full_matrices=False)[0]
    for _ in range(20):
        turned = rotations @ axes
        step = _nearest((turned.transpose(0, 2, 1) @ _relabelling(turned)).mean(axis=0))
        if np.abs(step - np.eye(size)).max() < _SETTLED:
            break
        axes = axes @ step
    reference = axes.T @ reference
    order = np.argsort(-(reference**2).sum(axis=1))
    signs = np.where(reference[:, series.spans[0]].sum(axis=1) < 0, -1, 1)
    return rotations @ (axes * signs)[:, order]


def settled(system: System, values: Values) -> Values:
    """Draws, along one first axis, relabelled and with each side's ``<factors>.rotation``."""
    values = dict(values)
    signed = []

    def mixed(name: str, matrices: np.ndarray, axis: int) -> None:
        if name in values:
            moved = np.moveaxis(values[name], axis, -1)
            flat = moved.reshape(len(moved), -1, moved.shape[-1]) @ matrices
            values[name] = np.moveaxis(flat.reshape(moved.shape), -1, axis)

    for side in system.sides:
        loadings = side.loadings
        factors = side.factors
        rotations = rotations_of(side, values[loadings.name])
        signed.append(own := _relabelling(rotations))
        values[f"{factors.name}.rotation"] = own.transpose(0, 2, 1) @ rotations
        mixed(factors.name, own, 2)
        mixed(loadings.name, own, 1)
        for hyper in loadings.hypers:
            mixed(hyper.name, own if hyper is loadings.mean else np.abs(own), 1)
        for selection, source in (factors.own, own), (factors.driven, signed[0]):
            if selection is None:
                continue
            sides = [own, source] if selection.errors.ndim == 3 else [np.abs(own)]
            for axis, matrices in enumerate(sides, 2):
                mixed(selection.name, matrices, axis)
                for name in (f"{selection.name}.local", f"{selection.name}.included"):
                    mixed(name, np.abs(matrices), axis)
    return values


@dataclass(frozen=True, eq=False)
class Aligned:
    """Draws, along one first axis, in the common frame."""

    system: System
    values: Mapping[str, np.ndarray]

    @cached_property
    def rotations(self) -> list[np.ndarray]:
        """Each side's. Draws from another sampler have none yet."""
        return [
            self.values[name]
            if (name := f"{side.factors.name}.rotation") in self.values
            else rotations_of(side, self.values[side.loadings.name])
            for side in self.system.sides
        ]

    def loadings(self, side: int) -> np.ndarray:
        """Draws × factors × variables × places."""
        return self.turned(side, self.values[self.system.sides[side].loadings.name])

    def turned(self, side: int, loadings: np.ndarray) -> np.ndarray:
        """Anything linear in a side's loadings, with the factors along its second axis."""
        flat = loadings.reshape(*loadings.shape[:2], -1)
        return (self.rotations[side].transpose(0, 2, 1) @ flat).reshape(loadings.shape)

    def factors(self, side: int) -> np.ndarray:
        """Draws × steps × factors."""
        return self.values[self.system.sides[side].factors.name] @ self.rotations[side]

    @cached_property
    def dynamics(self) -> np.ndarray:
        """Draws × equations × lags from 0 × sources."""
        size = self.system.shape[0]
        rotation = np.zeros((len(self.rotations[0]), 1, size, size))
        for span, own in zip(self.system.spans, self.rotations, strict=True):
            rotation[:, 0, span, span] = own
        raw = self.system.dynamics(self.values).transpose(0, 2, 1, 3)
        return (rotation.transpose(0, 1, 3, 2) @ raw @ rotation).transpose(0, 2, 1, 3)

    def responses(self, horizon: int) -> np.ndarray:
        """To a unit innovation in each pollutant factor: draws × lags × factors × shocks."""
        count, size, lags, _ = self.dynamics.shape
        shocks = np.zeros((count, horizon + 1, size, self.system.spans[0].stop))
        shocks[:, 0] = np.eye(*shocks.shape[2:])
        return propagate(self.dynamics, np.zeros((count, lags - 1, *shocks.shape[2:])), shocks)


def propagate(dynamics: np.ndarray, past: np.ndarray, shocks: np.ndarray) -> np.ndarray:
    """Run the factors on from their ``past``; both are draws × steps × factors × columns.

    Only pollutant factors act at lag 0, and only on the outcomes', so one substitution solves it.
    """
    path = np.concatenate([past, shocks], axis=1)
    reach = past.shape[1]
    for t in range(reach, path.shape[1]):
        for lag in range(1, reach + 1):
            path[:, t] += dynamics[:, :, lag] @ path[:, t - lag]
        path[:, t] += dynamics[:, :, 0] @ path[:, t]
    return path[:, reach:]
