"""Declaring parameters: each gets its prior by name, or is fixed at a number."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.compile import Mode
from pytensor.tensor import TensorVariable

from envepi.core.hyperparameters import Parameter, Power, Weight
from envepi.core.spec import derive, shape_of, spec_of
from envepi.priors import Prior
from envepi.priors.sharing import range_of_draws
from envepi.priors.table import Entry, Priors, Setting

# Rutten et al.'s prior for every penalty and precision.
ROBUST_GAMMA = Prior("RobustGamma", nu=3, a=1e-5, b=1e-5)
# The factor model's inverse gamma for a variance, with mean 1 and infinite variance.
PAPER_PRECISION = Prior("Gamma", alpha=2, beta=1)
PAPER_NORMAL = Prior("Normal", mu=0, sigma=100)


def declare(
    entry: Entry,
    dims: tuple[str, ...] = (),
    *,
    lists: bool = True,
    exponent: float = 1.0,
    start: Any = 1.0,
) -> Parameter:
    """Add the variable of a chosen prior to the model, unless it is fixed.

    With ``lists``, the prior's numbers may differ along the last dimension. They must not over
    factors, which have no fixed order.
    """
    shape = shape_of(dims)
    if isinstance(entry.setting, Prior) and entry.setting.name is not None:
        alias(entry.name, entry.setting, dims, repeat=True)
    elif isinstance(entry.setting, Prior):
        if entry.setting.distribution == "MvNormal":
            raise ValueError(f"{entry.name} cannot have an MvNormal prior: use a univariate one.")
        size = shape[-1] if lists and shape else 1
        numbers = [v for v in entry.setting.parameters.values() if not isinstance(v, Prior)]
        if any(np.size(number) not in (1, size) for number in numbers):
            several = f", or {size} (one for each of {dims[-1]!r})" if size > 1 else ""
            raise ValueError(
                f"Each parameter of the prior of {entry.name} must be one number{several}, which "
                f"{entry.setting} does not match."
            )
        entry.setting.create(entry.name, dims=dims or None)
    return Parameter(entry.name, entry.setting, shape, exponent, start)


def alias(name: str, prior: Prior, dims: tuple[str, ...], *, repeat: bool) -> TensorVariable:
    """Give a shared variable a parameter's name. With ``repeat``, one number may fill an array."""
    variable = prior._shared()
    shape = shape_of(dims)
    own = tuple(map(int, variable.shape.eval(mode=Mode("py", "None")))) if variable.ndim else ()
    if own not in (shape, (math.prod(shape),)) and not (repeat and own == ()):
        raise ValueError(
            f"{name} has the shape {shape}, but the variable {prior.name} has {own}. To give each "
            "element that distribution, pass it without a name, as in pm.Normal.dist(0, 1)."
        )
    if name == prior.name:
        if own != shape:
            raise ValueError(f"The variable {name} needs another name, or the shape {shape}.")
        return variable

    def shaped(values: Any) -> Any:
        x = values[prior.name]
        batch = [x.shape[axis] for axis in range(x.ndim - len(own))]
        # Never the variable itself, or pm.do on that would seem to set this name too.
        return x.reshape((*batch, *(shape if own else [1] * len(shape)))) * np.ones(shape)

    return derive(name, shaped, dims)


def _as_hyperparameter(declared: Parameter) -> Parameter:
    """What the engines sample for a parameter: itself, or the variable that it shares."""
    prior = declared.setting
    if not isinstance(prior, Prior) or prior.name is None or prior.distribution == "Variable":
        return declared
    own = Parameter(prior.name, prior._unnamed(), start=float(np.mean(declared.start)))
    return spec_of().priors.shared.setdefault(prior.name, own)


def require_support(entry: Entry, upper: float, zero_allowed: bool, advice: str = "") -> None:
    """Refuse a prior or a number outside 0 to ``upper``. ``advice`` follows a wrong number."""
    allowed = "positive" if upper == np.inf else f"between 0 and {upper:g}"
    if isinstance(entry.setting, Prior):
        low, high = entry.setting._support()
        if entry.setting.distribution == "Variable":
            low, high = range_of_draws(entry.setting._shared()) or (0, upper)
        if low < 0 or high > upper:
            examples = {1: "Beta or Uniform", np.inf: "Exponential, HalfNormal or Gamma"}
            raise ValueError(
                f"{entry.name} must be {allowed}, but {entry.setting} allows other values. "
                f"Use a prior such as {examples.get(upper, 'Uniform')}."
            )
    elif not (0 < entry.setting < upper or (zero_allowed and entry.setting == 0)):
        raise ValueError(
            f"{entry.name} must be {allowed}; it cannot be fixed at {entry.setting:g}.{advice}"
        )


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
    start: float = 1.0,
    groups: Sequence[str] = (),
) -> Parameter:
    """Declare a parameter between 0 and ``upper``. A prior for one of ``groups`` sets it too."""
    entry = spec_of().priors.choose(priors, {name: meaning}, (name, default), groups=groups)
    require_support(entry, upper, zero_allowed)
    return declare(entry, dims, lists=lists, start=start)


def deviation(
    priors: Priors,
    names: tuple[str, str],
    what: str,
    typical: float | np.ndarray,
    dims: tuple[str, ...] = (),
    paper: tuple[str, Prior] | None = None,
    default: Prior | None = None,
) -> Parameter:
    """Declare standard deviations, whose prior may be given for their precision instead.

    ``names`` are the precision's and the standard deviation's. Without another ``default``, and in
    the original set, the standard deviation has the penalised-complexity prior: exponential, with
    mean ``typical``.
    """
    tau, sigma = names
    meanings = {tau: f"precision of {what}", sigma: f"standard deviation of {what}"}
    exponential = Prior("Exponential", scale=typical)
    entry = spec_of().priors.choose(
        priors, meanings, (sigma, default or exponential), paper, original=exponential
    )
    require_support(entry, np.inf, False)

    if entry.name == sigma:
        return declare(entry, dims, start=typical)
    return declare(entry, dims, exponent=-2.0, start=typical**-2)


def factor_deviation(
    priors: Priors, stem: str, what: str, typical: float | np.ndarray, dims: tuple[str, ...]
) -> Parameter:
    """`deviation` as ``<stem>.sigma`` or ``<stem>.tau``, with the factor model's paper prior."""
    names = f"{stem}.tau", f"{stem}.sigma"
    return deviation(priors, names, what, typical, dims, (names[0], PAPER_PRECISION))


def precision(
    priors: Priors,
    names: tuple[str, str],
    what: str,
    *,
    typical: float | np.ndarray,
    paper: tuple[str, Prior] | None = None,
    dim: str | None = None,
    default: Prior | None = None,
) -> Weight:
    """`deviation` as the weight of a precision matrix. The posterior has both of its names."""
    dims = () if dim is None else (dim,)
    declared = deviation(priors, names, what, typical, dims, paper, default)
    if not declared.free:
        return declared.weight(-2)

    tau, sigma = names
    if declared.name == sigma:
        derive(tau, declared.weight(-2).value, dims)
    else:
        derive(sigma, declared.weight().value, dims)
    return Weight(1.0, (Power(_as_hyperparameter(declared), -2 / declared.exponent),))


def proportion(
    priors: Priors,
    name: str,
    meaning: str,
    *,
    paper: Prior | None = None,
    zero_allowed: bool = True,
    dim: str | None = None,
    limits: str = " For the limits use spatial='iid' or spatial='icar'.",
) -> tuple[Weight, Weight]:
    """Declare a parameter between 0 and 1, uniform by default; return it and its complement."""
    entry = spec_of().priors.choose(
        priors,
        {name: meaning},
        (name, Prior("Beta", alpha=1, beta=1)),
        None if paper is None else (name, paper),
    )
    require_support(entry, 1, zero_allowed, limits)

    declared = declare(entry, () if dim is None else (dim,), start=0.5)
    if isinstance(entry.setting, Prior):
        hyper = _as_hyperparameter(declared)
        return hyper.weight(), Weight(1.0, (Power(hyper, complement=1),))
    return declared.weight(), Weight(1 - entry.setting)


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
    return declare(replace(entry, setting=prior), dims)
