"""Declared parameters, and the products of them that weigh a precision's matrices."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from envepi.priors import Prior
from envepi.priors.densities import Density
from envepi.priors.table import Setting


@dataclass(frozen=True, eq=False)
class Parameter:
    """An array of parameters that share one named prior, or are fixed at a number.

    The variable ``name`` is the parameter to the power ``exponent``: −2 where a standard
    deviation has its prior on the precision. A search for the mode begins at ``start``.
    """

    name: str
    setting: Setting
    shape: tuple[int, ...] = ()
    exponent: float = 1.0
    start: Any = 1.0

    @property
    def free(self) -> bool:
        return isinstance(self.setting, Prior)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def prior(self) -> Prior:
        """A free parameter's prior."""
        assert isinstance(self.setting, Prior)
        return self.setting

    @cached_property
    def density(self) -> Density:
        """The closed form of a free parameter's prior."""
        density = self.prior._density()
        assert density is not None
        return density

    def value(self, values: Any) -> Any:
        """From anything that gives variables by name: a model, one draw or many."""
        declared = values[self.name] if self.free else np.full(self.shape, self.setting)
        return declared if self.exponent == 1 else declared ** (1 / self.exponent)

    def variables(self, value: Any) -> dict[str, np.ndarray]:
        """The model's variable at a value of the parameter; none if it is fixed."""
        if not self.free:
            return {}
        return {self.name: np.reshape(np.power(value, self.exponent), self.shape)}

    def weight(self, power: float = 1.0) -> "Weight":
        """The parameter to a power."""
        if isinstance(self.setting, Prior):
            return Weight(1.0, (Power(self, power / self.exponent),))
        return Weight(self.setting ** (power / self.exponent))


@dataclass(frozen=True)
class Power:
    """A free hyperparameter's variable ``h``, or else ``1 − h^complement``, raised to a power.

    Of a vector, ``element`` takes only one.
    """

    hyper: Parameter
    exponent: float = 1.0
    complement: int = 0
    element: int | None = None


@dataclass(frozen=True)
class Weight:
    """A constant times a product of powers. A vector among them gives a weight per column."""

    constant: Any = 1.0
    powers: tuple[Power, ...] = ()

    def __mul__(self, other: "Weight") -> "Weight":
        return Weight(self.constant * other.constant, self.powers + other.powers)

    def __pow__(self, exponent: float) -> "Weight":
        powers = tuple(replace(p, exponent=p.exponent * exponent) for p in self.powers)
        return Weight(self.constant**exponent, powers)

    @property
    def size(self) -> int:
        """The number of values: one, unless the constant or a hyperparameter is a vector."""
        sizes = (power.hyper.size for power in self.powers if power.element is None)
        return max([np.size(self.constant), *sizes])

    def element(self, k: int) -> "Weight":
        """One of its values."""
        powers = tuple(replace(p, element=k) if p.hyper.shape else p for p in self.powers)
        return Weight(self.constant[k] if np.ndim(self.constant) else self.constant, powers)

    def complement(self, order: int) -> "Weight":
        """``1 − self^order``, for a weight that is a number or one hyperparameter."""
        if not self.powers:
            return Weight(1 - self.constant**order)
        (power,) = self.powers
        return Weight(1.0, (Power(power.hyper, complement=order),))

    def value(self, values: Any) -> Any:
        """Evaluate on anything that gives hyperparameters by name: a model, or draws."""
        result = self.constant
        for p in self.powers:
            base = values[p.hyper.name]
            if p.element is not None:
                base = base[..., p.element]
            if p.complement:
                base = 1 - base**p.complement
            result = result * base**p.exponent
        return result


def hypers_of(weights: Iterable[Weight]) -> list[Parameter]:
    """The free hyperparameters behind some weights, each once."""
    return list(dict.fromkeys(power.hyper for weight in weights for power in weight.powers))
