"""Priors that choose among coefficients: spike and slab, horseshoe, or a plain normal."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.transforms import Transform
from pytensor.tensor import TensorVariable

from envepi.components.declarations import positive
from envepi.core.hyperparameters import Parameter
from envepi.core.spec import derive, shape_of
from envepi.priors import Prior
from envepi.priors.distribution import Distribution
from envepi.priors.table import Priors

KINDS = ("ssvs", "horseshoe", "normal")


@dataclass(frozen=True, eq=False)
class Selection:
    """Coefficients and their prior, whose scales are multiples of ``errors``.

    ``hypers`` are spike, slab and inclusion; the horseshoe's scale and local scales; or sigma.
    """

    name: str
    kind: str
    errors: np.ndarray
    hypers: tuple[Parameter, ...]

    def mixture(self, values: Any) -> tuple[Any, Any, Any]:
        """The two standard deviations, and the second's weight. Only SSVS's two differ."""
        given = [hyper.value(values) for hyper in self.hypers]
        # Draws of a scalar need an axis for each of the coefficients'.
        widen = (..., *[None] * self.errors.ndim)
        first = given[0][widen] * self.errors
        if self.kind == "ssvs":
            return first, given[1][widen] * self.errors, given[2][widen]
        spread = first * given[1] if self.kind == "horseshoe" else first
        return spread, spread, np.array(0.5)

    def included(self, values: Any) -> Any:
        """The chance that each coefficient is from the slab, given its value."""
        xp = pt if isinstance(values, pm.Model) else np
        return 0.5 + 0.5 * xp.tanh(0.5 * log_odds(values[self.name], *self.mixture(values), xp))


def log_odds(x: Any, spike: Any, slab: Any, weight: Any, xp: Any = np) -> Any:
    """Of the slab against the spike, at ``x``."""
    return xp.log(weight / (1 - weight) * spike / slab) + 0.5 * x**2 * (spike**-2 - slab**-2)


def log_mixture(x: Any, spike: Any, slab: Any, weight: Any, xp: Any = np) -> Any:
    """The log density with the indicator summed out."""
    narrow = xp.log((1 - weight) / spike) - 0.5 * (x / spike) ** 2
    return xp.logaddexp(narrow, xp.log(weight / slab) - 0.5 * (x / slab) ** 2) - _LOG_ROOT_2PI


_LOG_ROOT_2PI = 0.5 * float(np.log(2 * np.pi))


@dataclass(frozen=True, eq=False)
class _Stretched(Transform):
    """Slope ``narrow`` at zero and ``wide`` far out, so that spike and slab are alike in width."""

    name = "stretched"
    narrow: np.ndarray
    wide: np.ndarray

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.arcsinh(self.wide / self.narrow * pt.sinh(value / self.wide))

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.wide * pt.arcsinh(self.narrow / self.wide * pt.sinh(value))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        bend = pt.tanh(value) ** 2
        return -0.5 * pt.log((1 - bend) / self.narrow**2 + bend / self.wide**2)


@dataclass(frozen=True, eq=False)
class _Standardised(Transform):
    """Non-centred where a normal prior is narrower than the data's standard errors."""

    name = "standardised"
    errors: np.ndarray

    def _width(self, inputs: Any) -> Any:
        return (inputs[-1] ** -2 + self.errors**-2) ** -0.5

    def forward(self, value: Any, *inputs: Any) -> Any:
        return value / self._width(inputs)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return value * self._width(inputs)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(self._width(inputs)) * pt.ones_like(value)


def sparse_coefficients(
    name: str,
    dims: str | tuple[str, ...],
    standard_errors: ArrayLike,
    *,
    selection: str = "ssvs",
    priors: Priors = "default",
) -> TensorVariable:
    """Coefficients of which many may be next to nothing.

    With ``e`` each one's standard error in a pilot fit, such as by least squares:

    =============== ======================================================= =====================
    ``"ssvs"``      ``(1 − π) N(0, (κ₀ e)²) + π N(0, (κ₁ e)²)``             ``.spike`` (0.1),
                                                                            ``.slab`` (10),
                                                                            ``.inclusion`` (0.5)
    ``"horseshoe"`` ``N(0, (τ λ e)²)``, with τ and each λ half-Cauchy       ``.scale``, ``.local``
    ``"normal"``    ``N(0, (σ e)²)``                                        ``.sigma`` (10)
    =============== ======================================================= =====================

    The indicators of SSVS are summed out, so that NUTS can sample it. The posterior mean of
    ``<name>.included`` is each coefficient's inclusion probability.

    Parameters
    ----------
    name
        The start of the names of its variables and priors.
    dims
        The coefficients' dimensions, which the model must already have.
    standard_errors
        Each coefficient's ``e``.
    selection
        One of the priors in the table.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.

    Returns
    -------
    The coefficients, ``<name>``.
    """
    dims = (dims,) if isinstance(dims, str) else tuple(dims)
    if unknown := [dim for dim in dims if dim not in pm.modelcontext(None).coords]:
        raise ValueError(f"The model has no dimension {unknown[0]!r}: add it to its coords.")
    return pm.modelcontext(None)[declare(name, dims, standard_errors, selection, priors).name]


def horseshoe(name: str, dims: tuple[str, ...], errors: np.ndarray, prior: Prior) -> TensorVariable:
    """Coefficients with a ``Prior("Horseshoe")``, given their standard errors."""
    scale = prior._parameter(name, "scale")
    local = prior._parameter(name, "local", dims=dims or None)
    return _normal(name, dims, errors, local * scale * errors)


def _normal(name: str, dims: tuple[str, ...], errors: np.ndarray, spread: Any) -> TensorVariable:
    return pm.Normal(name, 0, spread, dims=dims or None, default_transform=_Standardised(errors))


def declare(
    name: str, dims: tuple[str, ...], standard_errors: ArrayLike, kind: str, priors: Priors
) -> Selection:
    """`sparse_coefficients`, returning their description."""
    if kind not in KINDS:
        raise ValueError(f"There is no selection {kind!r}: use {', '.join(map(repr, KINDS))}.")
    given = np.asarray(standard_errors, float)
    shape = shape_of(dims)
    if given.shape not in ((), shape) or not np.all(np.isfinite(given) & (given > 0)):
        raise ValueError(
            f"The standard errors of {name} must be positive: one number, or an array of shape "
            f"{shape}."
        )
    errors = np.broadcast_to(given, shape).copy()
    unit = f"in pilot standard errors ({'each its own' if given.ndim else f'{given:.3g}'})"

    def hyper(part: str, meaning: str, default: Any, **options: Any) -> Parameter:
        return positive(priors, f"{name}.{part}", meaning, default, **options)

    hypers: tuple[Parameter, ...]
    if kind == "ssvs":
        hypers = (
            hyper("spike", f"standard deviation of an excluded coefficient, {unit}", 0.1),
            hyper("slab", f"standard deviation of an included coefficient, {unit}", 10.0),
            hyper("inclusion", "prior probability that a coefficient is included", 0.5, upper=1),
        )
        spike, slab = (hyper.setting for hyper in hypers[:2])
        if not isinstance(spike, Prior) and not isinstance(slab, Prior) and spike >= slab:
            raise ValueError(f"{name}.spike ({spike:g}) must be less than {name}.slab ({slab:g}).")
    elif kind == "horseshoe":
        cauchy = Prior("HalfCauchy", beta=1)
        hypers = (
            hyper("scale", f"the coefficients' common scale, {unit}", cauchy),
            hyper("local", "each coefficient's multiple of the common scale", cauchy, dims=dims),
        )
    else:
        hypers = (hyper("sigma", f"standard deviation of a coefficient, {unit}", 10.0),)

    result = Selection(name, kind, errors, hypers)
    narrow, wide, weight = result.mixture(pm.modelcontext(None))
    if kind != "ssvs":
        _normal(name, dims, errors, wide)
        return result

    def draw(narrow: Any, wide: Any, weight: Any, size: Any) -> Any:
        return pm.Normal.dist(0, pt.where(pm.Bernoulli.dist(weight, size=size), wide, narrow))

    def logp(x: Any, narrow: Any, wide: Any, weight: Any) -> Any:
        return log_mixture(x, narrow, wide, weight, pt)

    transform = _Stretched(errors * (0.1 if isinstance(spike, Prior) else spike), 2 * errors)
    zeros = pt.zeros(shape)
    mixture = Distribution("SpikeAndSlab", "(),(),()->()", draw, logp, lambda *_: zeros, transform)
    mixture.create(name, narrow, wide, weight, dims=dims)
    derive(f"{name}.included", result.included, dims)
    return result
