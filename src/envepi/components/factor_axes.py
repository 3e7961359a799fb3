"""How draws change when latent factors are given other signs, another order or other axes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from envepi.components.loadings import Loadings
from envepi.components.ssvs import Selection
from envepi.components.var.autoregression import Autoregression

# Draws by name, along one first axis.
type Values = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class FactorAxes:
    """Latent factors, their loadings, and the coefficients by which they drive other series."""

    factors: Autoregression
    loadings: tuple[Loadings, ...]
    driving: tuple[Selection, ...] = ()

    def relabelled(self, values: Mapping[str, np.ndarray], signed: np.ndarray) -> Values:
        """All the draws, after a signed permutation of the factors at each."""
        result = {**values, **self.rotated(values, signed)}
        for loadings in self.loadings:
            if loadings.mean.name in result:
                result[loadings.mean.name] = _mixed(result[loadings.mean.name], signed, 1)
        for name, axis in self._unsigned():
            if name in result:
                result[name] = _mixed(result[name], np.abs(signed), axis)
        return result

    def rotated(self, values: Mapping[str, np.ndarray], rotations: np.ndarray) -> Values:
        """The draws that turn with the axes: ``f R``, ``Rᵀ h``, and the dynamics to match."""
        result: Values = {}
        for name, axis in self._turning():
            if name in values:
                result[name] = _mixed(result.get(name, values[name]), rotations, axis)
        return result

    @property
    def names(self) -> set[str]:
        """The variables that have a value for each factor."""
        means = [loadings.mean.name for loadings in self.loadings]
        return {*means, *(name for name, _ in (*self._turning(), *self._unsigned()))}

    def _coefficients(self) -> Iterator[tuple[Selection, int]]:
        """Each set of coefficients, with each axis of its draws that runs over these factors."""
        own = self.factors.own
        if own is not None:
            yield from ((own, axis) for axis in range(2, own.errors.ndim + 1))
        if self.factors.driven is not None:
            yield self.factors.driven, 2
        yield from ((selection, 3) for selection in self.driving)

    def _turning(self) -> Iterator[tuple[str, int]]:
        yield self.factors.name, 2
        yield from ((loadings.name, 1) for loadings in self.loadings)
        for selection, axis in self._coefficients():
            if selection.errors.ndim == 3:
                yield selection.name, axis

    def _unsigned(self) -> Iterator[tuple[str, int]]:
        """What follows the factors' order, but neither their signs nor a rotation."""
        for loadings in self.loadings:
            yield from ((hyper.name, 1) for hyper in loadings.hypers if hyper is not loadings.mean)
        for selection, axis in self._coefficients():
            if selection.errors.ndim == 2:
                yield selection.name, axis
            yield f"{selection.name}.local", axis
            yield f"{selection.name}.included", axis


def _mixed(draws: np.ndarray, matrices: np.ndarray, axis: int) -> np.ndarray:
    moved = np.moveaxis(draws, axis, -1)
    flat = moved.reshape(len(moved), -1, moved.shape[-1]) @ matrices
    return np.moveaxis(flat.reshape(moved.shape), -1, axis)
