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

from envepi.components.factor_axes import FactorAxes, Values
from envepi.models.gst_sem_model.system import Side, System
from envepi.numerics.procrustes import common_frame, nearest_relabelling


def rotations_of(side: Side, loadings: np.ndarray) -> np.ndarray:
    """For each draw, ``R`` such that the loadings in the common frame are ``Rᵀ h``.

    Factors are signed so that the first variable's mean loading is positive.
    """
    series = side.series
    h = loadings[:, :, series.variable, series.place] / series.units[series.variable]
    return common_frame(h, series.spans[0])


def settled(system: System, values: Values) -> Values:
    """Draws, along one first axis, relabelled and with each side's ``<factors>.rotation``."""
    for place, side in enumerate(system.sides):
        later = [other.factors.driven for other in system.sides[place + 1 :]]
        axes = FactorAxes(side.factors, (side.loadings,), tuple(filter(None, later)))
        rotations = rotations_of(side, values[side.loadings.name])
        signed = nearest_relabelling(rotations)
        values = axes.relabelled(values, signed)
        values[f"{side.factors.name}.rotation"] = signed.mT @ rotations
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
