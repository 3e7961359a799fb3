"""Declaring hyperparameters: each gets its prior by name, or is fixed."""

import numpy as np
import pymc as pm

from envepi.core.hyperparameters import Hyper, Power, Weight
from envepi.core.spec import derive, spec_of
from envepi.priors import Prior
from envepi.priors.table import Entry, Priors

# Rutten et al.'s prior for every penalty and precision.
ROBUST_GAMMA = Prior("RobustGamma", nu=3, a=1e-5, b=1e-5)


def free_hyperparameter(
    entry: Entry, upper: float, start: float | np.ndarray, dim: str | None
) -> Hyper:
    assert isinstance(entry.setting, Prior)
    low, high = entry.setting._support()
    if low < 0 or high > upper:
        allowed, examples = (
            ("between 0 and 1", "Beta or Uniform")
            if upper == 1
            else ("positive", "Exponential, HalfNormal or Gamma")
        )
        raise ValueError(
            f"{entry.name} must be {allowed}, but {entry.setting} allows other values. "
            f"Use a prior such as {examples}."
        )
    size = 1 if dim is None else len(pm.modelcontext(None).coords[dim])
    if any(
        np.size(number) not in (1, size) for number in (entry.setting._numbers() or {}).values()
    ):
        raise ValueError(
            f"{entry.name} has {size} element(s), which {entry.setting} does not match."
        )
    entry.setting.create(entry.name, dims=dim)
    return Hyper(entry.name, entry.setting, size, start)


def precision(
    priors: Priors,
    names: tuple[str, str],
    what: str,
    *,
    typical: float | np.ndarray,
    paper: tuple[str, Prior] | None = None,
    dim: str | None = None,
) -> Weight:
    """Declare a precision, whose prior may be given for it or for its standard deviation.

    ``names`` are those two. The default is the penalised-complexity prior: exponential on the
    standard deviation, with mean ``typical``.
    """
    tau, sigma = names
    meanings = {tau: f"precision of {what}", sigma: f"standard deviation of {what}"}
    entry = spec_of().priors.choose(
        priors, meanings, (sigma, Prior("Exponential", scale=typical)), paper
    )
    exponent, other = (1.0, sigma) if entry.name == tau else (-2.0, tau)
    if not isinstance(entry.setting, Prior):
        if entry.setting <= 0:
            raise ValueError(f"{entry.name} must be positive; it cannot be {entry.setting:g}.")
        return Weight(entry.setting**exponent)
    start = typical if entry.name == sigma else typical**-2
    weight = Weight(1.0, (Power(free_hyperparameter(entry, np.inf, start, dim), exponent),))
    derive(other, (weight if other == tau else weight**-0.5).value, () if dim is None else (dim,))
    return weight


def proportion(
    priors: Priors,
    name: str,
    meaning: str,
    *,
    paper: Prior | None = None,
    zero_allowed: bool = True,
    dim: str | None = None,
) -> tuple[Weight, Weight]:
    """Declare a parameter between 0 and 1, uniform by default; return it and its complement."""
    entry = spec_of().priors.choose(
        priors,
        {name: meaning},
        (name, Prior("Beta", alpha=1, beta=1)),
        None if paper is None else (name, paper),
    )
    if not isinstance(entry.setting, Prior):
        if not (0 < entry.setting < 1 or (entry.setting == 0 and zero_allowed)):
            raise ValueError(
                f"{name} must be between 0 and 1; it cannot be fixed at {entry.setting:g}. "
                "For the limits use spatial='iid' or spatial='icar'."
            )
        return Weight(entry.setting), Weight(1 - entry.setting)
    hyper = free_hyperparameter(entry, 1.0, 0.5, dim)
    return Weight(1.0, (Power(hyper),)), Weight(1.0, (Power(hyper, complement=True),))
