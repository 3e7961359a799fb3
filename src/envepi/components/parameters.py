"""Arrays of parameters that share one named prior, or are fixed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from envepi.core.spec import shape_of, spec_of
from envepi.priors import Prior
from envepi.priors.densities import Density
from envepi.priors.table import Entry, Priors, Setting

# The paper's inverse gamma for a variance, with mean 1 and infinite variance, as a precision's.
PAPER_PRECISION = Prior("Gamma", alpha=2, beta=1)
PAPER_NORMAL = Prior("Normal", mu=0, sigma=100)


@dataclass(frozen=True, eq=False)
class Parameter:
    """The variable ``name`` is the parameter to the power ``exponent``: −2 for a precision."""

    name: str
    setting: Setting
    shape: tuple[int, ...] = ()
    exponent: float = 1.0

    @property
    def free(self) -> bool:
        return isinstance(self.setting, Prior)

    @cached_property
    def density(self) -> Density:
        """The closed form of a free parameter's prior."""
        assert isinstance(self.setting, Prior)
        density = self.setting._density()
        assert density is not None
        return density

    def value(self, values: Any) -> Any:
        """From anything that gives variables by name: a model, one draw or many."""
        if isinstance(self.setting, Prior):
            declared = values[self.name]
        else:
            declared = np.full(self.shape, self.setting)
        return declared if self.exponent == 1 else declared ** (1 / self.exponent)

    def variables(self, value: Any) -> dict[str, np.ndarray]:
        """The model's variable at a value of the parameter; none if it is fixed."""
        if not self.free:
            return {}
        return {self.name: np.reshape(np.power(value, self.exponent), self.shape)}


def positive(
    priors: Priors,
    name: str,
    meaning: str,
    default: Setting,
    dims: tuple[str, ...] = (),
    *,
    upper: float = np.inf,
    lists: bool = False,
    zero_allowed: bool = False,
) -> Parameter:
    """Declare a parameter between 0 and ``upper``."""
    entry = spec_of().priors.choose(priors, {name: meaning}, (name, default))
    _check_support(entry, upper, zero_allowed)
    return _declared(entry, dims, lists)


def deviation(
    priors: Priors,
    stem: str,
    what: str,
    typical: float | np.ndarray,
    dims: tuple[str, ...],
) -> Parameter:
    """Declare standard deviations, with a prior on ``<stem>.sigma`` or on ``<stem>.tau``."""
    sigma, tau = f"{stem}.sigma", f"{stem}.tau"
    entry = spec_of().priors.choose(
        priors,
        {sigma: f"standard deviation of {what}", tau: f"precision of {what}"},
        (sigma, Prior("Exponential", scale=typical)),
        (tau, PAPER_PRECISION),
    )
    _check_support(entry, np.inf, False)
    return _declared(entry, dims, True, 1.0 if entry.name == sigma else -2.0)


def real(
    priors: Priors,
    name: str,
    meaning: str,
    default: Prior,
    paper: Setting,
    dims: tuple[str, ...],
    *,
    groups: Sequence[str] = (),
    spreads: np.ndarray | None = None,
) -> Parameter:
    """Declare coefficients. With their columns' ``spreads``, the prior may be ScaledNormal."""
    entry = spec_of().priors.choose(priors, {name: meaning}, (name, default), (name, paper), groups)
    prior = entry.setting
    if isinstance(prior, Prior) and prior.distribution == "ScaledNormal" and spreads is not None:
        prior = Prior("Normal", mu=0, sigma=prior.parameters["sigma"] / spreads)
        spec_of().rescaled[name] = prior
    return _declared(Entry(name, prior, meaning, entry.source, ()), dims, True)


def _check_support(entry: Entry, upper: float, zero_allowed: bool) -> None:
    if isinstance(entry.setting, Prior):
        low, high = entry.setting._support()
        valid = low >= 0 and high <= upper
    else:
        valid = 0 < entry.setting < upper or (zero_allowed and entry.setting == 0)
    if not valid:
        allowed, examples = (
            ("between 0 and 1", "Beta or Uniform")
            if upper == 1
            else ("positive", "Exponential, HalfNormal or Gamma")
        )
        raise ValueError(
            f"{entry.name} must be {allowed}, which {entry.setting} is not always. Give such a "
            f"number, or a prior such as {examples}."
        )


def _declared(entry: Entry, dims: tuple[str, ...], lists: bool, exponent: float = 1.0) -> Parameter:
    """Lists run along the last dimension, and never over factors, which have no fixed order."""
    shape = shape_of(dims)
    if isinstance(entry.setting, Prior):
        size = shape[-1] if lists else 1
        numbers = [v for v in entry.setting.parameters.values() if not isinstance(v, Prior)]
        if any(np.size(number) not in (1, size) for number in numbers):
            wanted = f"one number, or {size} (one for each of {dims[-1]!r})" if lists else "one"
            raise ValueError(
                f"Each parameter of the prior of {entry.name} must be {wanted}: see "
                f"{entry.setting}."
            )
        entry.setting.create(entry.name, dims=dims or None)
    return Parameter(entry.name, entry.setting, shape, exponent)
