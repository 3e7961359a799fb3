"""A distribution and its parameters, as plain data."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import continuous
from pytensor.tensor import TensorVariable

from envepi.common.display import card
from envepi.priors._from_pymc import as_data
from envepi.priors.densities import DENSITIES, Density
from envepi.priors.distribution import Distribution
from envepi.priors.multivariate import mean_and_precision
from envepi.priors.sharing import existing

# These are scaled by the columns that the coefficients multiply.
_NEED_COLUMNS = ("Horseshoe", "ScaledNormal", "Zellner")
_KNOWN = (*continuous.__all__, *_NEED_COLUMNS, "MvNormal", "RobustGamma", "Truncated", "Variable")
# A longer list of numbers is shown by its length.
_SHOWN = 24


@dataclass(frozen=True, init=False, repr=False)
class Prior:
    """A prior: ``Prior("Beta", alpha=2, beta=2)``.

    Besides PyMC's continuous univariate distributions there are:

    ``ScaledNormal(sigma)``
        For coefficients: normal on standardised columns, so the same prior in any units.
    ``Zellner(sigma)``
        For coefficients: Zellner's g-prior, scaled so that the whole term moves the linear
        predictor by about ``sigma``, however many columns it has and however they are coded.
    ``MvNormal(mu, cov)``
        For coefficients, flattened in C order. ``tau`` or ``chol`` may stand in for ``cov``.
    ``Horseshoe(scale, local)``
        For coefficients: ``N(0, (τ λ e)²)``, where ``e`` is the standard error that a coefficient
        would have by itself. ``scale`` is the prior of their common ``τ``, or its value, and
        ``local`` that of each one's own ``λ``. Both are ``HalfCauchy(beta=1)`` by default.
    ``RobustGamma(nu, a, b)``
        For precisions: ``Gamma(nu/2, nu d/2)`` with ``d ~ Gamma(a, b)`` integrated out
        (Jullion and Lambert 2007).
    ``Truncated(dist, lower, upper)``
        The prior ``dist``, between bounds.
    ``Variable(name)``
        Whatever variable of that name the open model has.

    Parameters
    ----------
    distribution
        The distribution's name.
    name
        Makes it one scalar variable of that name, which all parameters with this prior share.
    **parameters
        Its parameters, by PyMC's keywords. Each is a number, a list with a number per element, or
        another ``Prior``. That is one variable for all the elements, unless it has lists itself:
        for a scale of each coefficient's own, use ``Horseshoe``.

    Examples
    --------
    >>> from envepi.priors import Prior
    >>> print(Prior("Beta", alpha=2, beta=2))
    Beta(alpha=2, beta=2)

    A prior with one scale for all its coefficients, which has a prior of its own:

    >>> print(Prior("Normal", mu=0, sigma=Prior("HalfNormal", sigma=1)))
    Normal(mu=0, sigma=HalfNormal(sigma=1))
    """

    distribution: str
    _items: tuple[tuple[str, Any], ...]
    name: str | None = None

    def __init__(self, distribution: str, *, name: str | None = None, **parameters: Any) -> None:
        if distribution not in _KNOWN:
            near = difflib.get_close_matches(str(distribution).title(), _KNOWN)
            hint = f"Did you mean {' or '.join(near)}?" if near else "Use PyMC's name for it."
            raise ValueError(f"{distribution!r} is not a continuous distribution. {hint}")
        if distribution == "Horseshoe":
            cauchy = Prior("HalfCauchy", beta=1)
            parameters = {"scale": cauchy, "local": cauchy} | parameters

        axes = 2 if distribution == "MvNormal" else 1
        items = tuple((key, _checked(key, value, axes)) for key, value in parameters.items())
        object.__setattr__(self, "distribution", distribution)
        object.__setattr__(self, "_items", items)
        object.__setattr__(self, "name", name)
        try:
            if name is None:
                self._check_parameters()
            else:
                self._check_name()
        except (TypeError, ValueError) as error:
            raise ValueError(f"{self} is not a valid prior: {error}") from None

    def _check_name(self) -> None:
        if not isinstance(self.name, str) or not self.name or "/" in self.name:
            raise ValueError("its name must be text, without a slash")
        if self.distribution == "Variable" and not self._items:
            return
        several = any(isinstance(value, tuple) for _, value in self._items)
        if several or self.distribution in _NEED_COLUMNS:
            raise ValueError("a prior with a name must be that of one number")
        self._unnamed()

    def _check_parameters(self) -> None:
        numbers = self._numbers()
        if self.distribution == "Variable":
            raise ValueError("it takes a name, and nothing else")
        if self.distribution == "Horseshoe":
            _check_horseshoe(**self.parameters)
        elif self.distribution == "Truncated":
            _check_truncated(**self.parameters)
        elif self.distribution in continuous.__all__:
            stand_ins = {k: 0.5 if isinstance(v, Prior) else v for k, v in self._items}
            getattr(pm, self.distribution).dist(**stand_ins)
        elif numbers is None:
            raise ValueError("its parameters must be numbers")
        elif self.distribution == "MvNormal":
            mean_and_precision(**numbers)
        elif self.distribution == "Zellner" and np.ndim(numbers.get("sigma", 1)):
            raise ValueError("sigma must be one number")

        lower, upper = self._support()
        if lower >= upper:
            raise ValueError("lower must be below upper")

    @property
    def parameters(self) -> dict[str, Any]:
        """The distribution's parameters, by PyMC's keywords."""
        return dict(self._items)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.distribution, frozenset(self._items), self.name))

    def __str__(self) -> str:
        shown = (f"{key}={_short(value)}" for key, value in self._items)
        text = f"{self.distribution}({', '.join(shown)})"
        if self.distribution == "Variable" and self.name:
            return f"the variable {self.name}"
        return text if self.name is None else f"{self.name} ~ {text}"

    def __repr__(self) -> str:
        shown = "".join(f", {key}={value!r}" for key, value in self._items)
        named = "" if self.name is None else f", name={self.name!r}"
        return f"Prior({self.distribution!r}{shown}{named})"

    def _repr_html_(self) -> str:
        return card(f"Prior: {self}")

    def to_dict(self) -> dict[str, Any]:
        """Describe the prior for saving. :meth:`from_dict` reverses it.

        Returns
        -------
        The distribution's name and its parameters, as plain values that JSON can hold.
        """
        plain = {k: v.to_dict() if isinstance(v, Prior) else v for k, v in self._items}
        named = {} if self.name is None else {"name": self.name}
        return {"distribution": self.distribution, **plain, **named}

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
            If the prior has a name of its own, ``name`` becomes another name for that variable.
        **kwargs
            For the PyMC distribution, such as ``dims``.

        Returns
        -------
        The variable.
        """
        if self.name is not None:
            return self._alias(name, kwargs.get("dims"))
        shaped = any(kwargs.get(key) for key in ("dims", "shape", "size"))
        if self.distribution in _NEED_COLUMNS or (self.distribution == "MvNormal" and not shaped):
            raise ValueError(
                f"{self.distribution} is a prior for coefficients; {name} cannot have it."
            )
        if self.distribution == "Truncated":
            return pm.Truncated(name, **self._truncation(), **kwargs)

        values = {key: self._parameter(name, key) for key in self.parameters}
        if len(shape := _shape(kwargs.get("dims"))) > 1 and self.distribution != "MvNormal":
            flat = [key for key, value in values.items() if value.ndim == 1]
            whole = [key for key in flat if pt.as_tensor(values[key]).type.shape == (prod(shape),)]
            values |= {key: values[key].reshape(shape) for key in whole}
        if self.distribution == "RobustGamma":
            return _robust_gamma(name, values["nu"], values["a"], values["b"], **kwargs)
        return getattr(pm, self.distribution)(name, **values, **kwargs)

    def _parameter(self, name: str, key: str, **kwargs: Any) -> Any:
        """A parameter of the variable ``name``: its numbers, or the variable of its prior."""
        value = self.parameters[key]
        if not isinstance(value, Prior):
            return np.asarray(value)
        return value._shared() if value.name else value.create(f"{name}.{key}", **kwargs)

    def _shared(self) -> TensorVariable:
        """The variable of a prior with a name, which its first use adds to the model."""
        assert self.name is not None
        variable = existing(self.name)
        if variable is None and self.distribution == "Variable":
            raise ValueError(f"The model has no variable {self.name!r} to use as a prior.")
        if variable is None:
            variable = self._unnamed().create(self.name)
            variable.tag.envepi_prior = self
        elif self.distribution != "Variable" and self != _prior_of(variable):
            raise ValueError(
                f"The model already has a variable {self.name!r}, which is not {self}. Give one of "
                "them another name."
            )
        return variable

    def _alias(self, name: str, dims: str | tuple[str, ...] | None) -> TensorVariable:
        """The shared variable under a parameter's name, and with its dimensions."""
        variable = self._shared()
        shape = _shape(dims)
        spread = pt.broadcast_to(variable, shape) if shape else variable
        return variable if name == self.name else pm.Deterministic(name, spread, dims=dims or None)

    def _unnamed(self) -> "Prior":
        """The same distribution, for a variable that is not shared."""
        return Prior(self.distribution, **self.parameters)

    def _dist(self) -> TensorVariable:
        """PyMC's unnamed distribution, for a prior of PyMC's whose parameters are numbers."""
        if self.distribution == "Truncated":
            return pm.Truncated.dist(**self._truncation())
        return getattr(pm, self.distribution).dist(**self._numbers() or {})

    def _truncation(self) -> dict[str, Any]:
        """Samplers keep within PyMC's bounds, so those must include the distribution's own."""
        bounds = zip(("lower", "upper"), self._support(), strict=True)
        return {"dist": self.parameters["dist"]._dist()} | {
            k: v for k, v in bounds if np.isfinite(v)
        }

    def _above(self) -> dict[str, "Prior"]:
        """The parameters that are variables with priors of their own."""
        if self.distribution == "Truncated":
            return {}
        return {key: value for key, value in self._items if isinstance(value, Prior)}

    def _numbers(self) -> dict[str, Any] | None:
        """The parameters as numbers and arrays; None if any is a variable, or this is shared."""
        if self.name is not None or self._above():
            return None
        return {k: np.asarray(v) if isinstance(v, tuple) else v for k, v in self._items}

    def _density(self) -> Density | None:
        """The closed form, where there is one."""
        numbers = self._numbers()
        if numbers is None:
            return None
        if self.distribution == "Truncated":
            lower, upper = self._support()
            whole = numbers["dist"]._density()
            return whole and whole._replace(lower=lower, upper=upper)
        return DENSITIES[self.distribution](**numbers) if self.distribution in DENSITIES else None

    def _support(self) -> tuple[float, float]:
        if self.distribution in ("Horseshoe", "MvNormal", "Variable"):
            return -np.inf, np.inf
        if self.name is not None:
            return self._unnamed()._support()
        given = {key: value for key, value in self._items if isinstance(value, float)}
        lower = given.get("lower", -np.inf)
        upper = given.get("upper", np.inf)
        if self.distribution == "Truncated":
            least, most = self.parameters["dist"]._support()
            return max(lower, least), min(upper, most)

        if density := self._density():
            return float(np.min(density.lower)), float(np.max(density.upper))
        family = getattr(pm, self.distribution)
        if issubclass(family, continuous.UnitContinuous):
            return 0.0, 1.0
        if issubclass(family, continuous.PositiveContinuous) or family is pm.Pareto:
            return 0.0, np.inf
        return lower, upper


def from_pymc(tensor: TensorVariable) -> Prior:
    """The prior that an unnamed PyMC distribution, or a model's variable, stands for."""
    return Prior.from_dict(as_data(tensor))


def _prior_of(variable: TensorVariable) -> Prior:
    return getattr(variable.tag, "envepi_prior", None) or from_pymc(variable)


def _shape(dims: str | tuple[str, ...] | None) -> tuple[int, ...]:
    """The lengths of those dimensions that the open model has labels for."""
    coords = pm.modelcontext(None).coords
    dims = (dims,) if isinstance(dims, str) else dims or ()
    return tuple(len(coords[dim]) for dim in dims if coords.get(dim) is not None)


def _short(value: Any) -> str:
    if not isinstance(value, tuple):
        return f"{value:.4g}" if isinstance(value, float) else str(value)
    if np.size(value) > _SHOWN:
        return f"[{' × '.join(map(str, np.shape(value)))} numbers]"
    return f"[{', '.join(map(_short, value))}]"


def _checked(key: str, value: Any, axes: int) -> Any:
    if isinstance(value, TensorVariable):
        return from_pymc(value)
    if isinstance(value, Prior):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or array.ndim > axes or np.isnan(array).any():
        raise ValueError(f"A prior's {key} must be a number, a list or a Prior, not {value!r}.")
    numbers = array.astype(float).tolist()
    if array.ndim == 0:
        return numbers
    return tuple(numbers if array.ndim == 1 else map(tuple, numbers))


def _check_horseshoe(scale: Any, local: Any, **unknown: Any) -> None:
    if unknown:
        raise ValueError("its parameters are scale and local")
    if not isinstance(local, Prior) or local.name or local._support()[0] < 0:
        raise ValueError("local must be a prior for positive numbers, without a name")
    if isinstance(scale, Prior):
        positive = scale.distribution == "Variable" or scale._support()[0] >= 0
    else:
        positive = isinstance(scale, float) and 0 < scale < np.inf
    if not positive:
        raise ValueError("scale must be a positive number, or a prior for one")


def _check_truncated(dist: Any = None, **bounds: Any) -> None:
    if not isinstance(dist, Prior) or dist.distribution not in continuous.__all__:
        raise ValueError("dist must be a Prior with one of PyMC's univariate distributions")
    if not bounds or not bounds.keys() <= {"lower", "upper"}:
        raise ValueError("give dist, and lower, upper or both")
    values = *dist.parameters.values(), *bounds.values()
    if dist.name or not all(isinstance(value, float) for value in values):
        raise ValueError("the bounds and the parameters of dist must be single numbers")
    try:
        pm.logcdf(dist._dist(), 0.5)
    except NotImplementedError:
        raise ValueError(f"PyMC cannot truncate {dist.distribution}") from None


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
