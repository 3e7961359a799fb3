"""Hyperparameters, and the products of them that weigh a precision's matrices."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from envepi.priors import Prior


@dataclass(frozen=True, eq=False)
class Hyper:
    """A free hyperparameter, under the name that its prior was declared for."""

    name: str
    prior: Prior
    size: int
    start: Any


@dataclass(frozen=True)
class Power:
    """A hyperparameter ``h``, or ``1 − h``, raised to a power."""

    hyper: Hyper
    exponent: float = 1.0
    complement: bool = False


@dataclass(frozen=True)
class Weight:
    """A constant times a product of powers. A vector among them gives a weight per column."""

    constant: Any = 1.0
    powers: tuple[Power, ...] = ()

    def __mul__(self, other: "Weight") -> "Weight":
        return Weight(self.constant * other.constant, self.powers + other.powers)

    def __pow__(self, exponent: float) -> "Weight":
        powers = tuple(Power(p.hyper, p.exponent * exponent, p.complement) for p in self.powers)
        return Weight(self.constant**exponent, powers)

    def value(self, values: Any) -> Any:
        """Evaluate on anything that gives hyperparameters by name: a model, or draws."""
        result = self.constant
        for p in self.powers:
            base = 1 - values[p.hyper.name] if p.complement else values[p.hyper.name]
            result = result * base**p.exponent
        return result


def hypers_of(weights: Iterable[Weight]) -> list[Hyper]:
    """The free hyperparameters behind some weights, each once."""
    return list(dict.fromkeys(power.hyper for weight in weights for power in weight.powers))
