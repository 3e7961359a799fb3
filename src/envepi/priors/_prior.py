"""A distribution and its parameters, as plain data."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import continuous
from pytensor.tensor import TensorVariable

from envepi.common.display import card
from envepi.priors.densities import DENSITIES, Density
from envepi.priors.distribution import Distribution

_OWN = ("RobustGamma", "ScaledNormal")


@dataclass(frozen=True, init=False, repr=False)
class Prior:
    """A prior: ``Prior("Beta", alpha=2, beta=2)``.

    Two distributions are added to PyMC's:

    ``ScaledNormal(sigma)``
        For coefficients: normal on standardised columns, so the same prior in any units.
    ``RobustGamma(nu, a, b)``
        For precisions: ``Gamma(nu/2, nu d/2)`` with ``d ~ Gamma(a, b)`` integrated out
        (Jullion and Lambert 2007).

    Parameters
    ----------
    distribution
        The name of any continuous univariate PyMC distribution, or of one of those two.
    **parameters
        Its parameters, by PyMC's keywords. Each is a number, a list with a number per element, or
        another ``Prior``.

    Examples
    --------
    >>> from envepi.priors import Prior
    >>> print(Prior("Beta", alpha=2, beta=2))
    Beta(alpha=2, beta=2)

    A prior whose scale has a prior of its own:

    >>> print(Prior("Normal", mu=0, sigma=Prior("HalfNormal", sigma=1)))
    Normal(mu=0, sigma=HalfNormal(sigma=1))
    """

    distribution: str
    _items: tuple[tuple[str, Any], ...]

    def __init__(self, distribution: str, **parameters: Any) -> None:
        known = [*continuous.__all__, *_OWN]
        if distribution not in known:
            near = difflib.get_close_matches(str(distribution).title(), known)
            hint = f"Did you mean {' or '.join(near)}?" if near else "Use PyMC's name for it."
            raise ValueError(f"{distribution!r} is not a continuous distribution. {hint}")
        items = tuple((key, _checked(key, value)) for key, value in parameters.items())
        object.__setattr__(self, "distribution", distribution)
        object.__setattr__(self, "_items", items)
        try:
            if distribution not in _OWN:
                stand_ins = {k: 0.5 if isinstance(v, Prior) else v for k, v in items}
                getattr(pm, distribution).dist(**stand_ins)
            elif self._density() is None:
                raise ValueError("its parameters must be numbers")
            lower, upper = self._support()
            if lower >= upper:
                raise ValueError("lower must be below upper")
        except (TypeError, ValueError) as error:
            raise ValueError(f"{self} is not a valid prior: {error}") from None

    @property
    def parameters(self) -> dict[str, Any]:
        """The distribution's parameters, by PyMC's keywords."""
        return dict(self._items)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.distribution, frozenset(self._items)))

    def __str__(self) -> str:
        shown = (f"{key}={_short(value)}" for key, value in self._items)
        return f"{self.distribution}({', '.join(shown)})"

    def __repr__(self) -> str:
        shown = "".join(f", {key}={value!r}" for key, value in self._items)
        return f"Prior({self.distribution!r}{shown})"

    def _repr_html_(self) -> str:
        return card(f"Prior: {self}")

    def to_dict(self) -> dict[str, Any]:
        """Describe the prior for saving. :meth:`from_dict` reverses it.

        Returns
        -------
        The distribution's name and its parameters, as plain values that JSON can hold.
        """
        plain = {k: v.to_dict() if isinstance(v, Prior) else v for k, v in self._items}
        return {"distribution": self.distribution, **plain}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Prior":
        """Rebuild a prior that was saved.

        Parameters
        ----------
        data
            What :meth:`to_dict` gave.

        Returns
        -------
        The prior.
        """
        read: dict[str, Any] = {
            k: cls.from_dict(v) if isinstance(v, Mapping) else v for k, v in data.items()
        }
        return cls(**read)

    def create(self, name: str, **kwargs: Any) -> TensorVariable:
        """Add a variable with this prior to the current PyMC model.

        Parameters
        ----------
        name
            The variable's name. A parameter that is itself a prior becomes ``<name>.<keyword>``.
        **kwargs
            For the PyMC distribution, such as ``dims``.

        Returns
        -------
        The variable.
        """
        if self.distribution == "ScaledNormal":
            raise ValueError(f"ScaledNormal is a prior for coefficients; {name} cannot have it.")
        values = {
            key: value.create(f"{name}.{key}") if isinstance(value, Prior) else np.asarray(value)
            for key, value in self._items
        }
        if self.distribution == "RobustGamma":
            return _robust_gamma(name, values["nu"], values["a"], values["b"], **kwargs)
        return getattr(pm, self.distribution)(name, **values, **kwargs)

    def _numbers(self) -> dict[str, Any] | None:
        """The parameters as numbers and arrays, or None if any is itself a prior."""
        if any(isinstance(value, Prior) for _, value in self._items):
            return None
        return {k: np.asarray(v) if isinstance(v, tuple) else v for k, v in self._items}

    def _density(self) -> Density | None:
        """The closed form, where there is one."""
        numbers = self._numbers()
        if numbers is None or self.distribution not in DENSITIES:
            return None
        return DENSITIES[self.distribution](**numbers)

    def _support(self) -> tuple[float, float]:
        if density := self._density():
            return float(np.min(density.lower)), float(np.max(density.upper))
        family = getattr(pm, self.distribution)
        if issubclass(family, continuous.UnitContinuous):
            return 0.0, 1.0
        if issubclass(family, continuous.PositiveContinuous) or family is pm.Pareto:
            return 0.0, np.inf
        given = {key: value for key, value in self._items if isinstance(value, float)}
        return given.get("lower", -np.inf), given.get("upper", np.inf)


def _short(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_short, value))}]"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _checked(key: str, value: Any) -> Any:
    if isinstance(value, Prior):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or np.isnan(array).any():
        raise ValueError(f"A prior's {key} must be a number, a list or a Prior, not {value!r}.")
    return float(array) if array.ndim == 0 else tuple(array.astype(float).tolist())


def _robust_gamma(name: str, nu: Any, a: Any, b: Any, **kwargs: Any) -> TensorVariable:
    def draw(nu: Any, a: Any, b: Any, size: Any) -> TensorVariable:
        return pm.Gamma.dist(nu / 2, nu / 2 * pm.Gamma.dist(a, b, size=size), size=size)

    def logp(x: Any, nu: Any, a: Any, b: Any) -> TensorVariable:
        h = nu / 2
        constant = pt.gammaln(h + a) - pt.gammaln(h) - pt.gammaln(a) + a * pt.log(b) + h * pt.log(h)
        return constant + (h - 1) * pt.log(x) - (h + a) * pt.log(b + h * x)

    log = pm.distributions.transforms.log
    distribution = Distribution("RobustGamma", "(),(),()->()", draw, logp, transform=log)
    return distribution.create(name, nu, a, b, **kwargs)
