"""From a prior on shared coefficients to their term and their variable."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable
from scipy import linalg, sparse

from envepi.components.declarations import alias
from envepi.components.ssvs import horseshoe
from envepi.components.variables import common_variable
from envepi.core.designs import Design, RowDesign, gram
from envepi.core.hyperparameters import Weight
from envepi.core.observations import Observations
from envepi.core.precisions import Precision
from envepi.core.spec import derive, record, shape_of
from envepi.core.terms import SHARED, UNREACHED, GaussianTerm
from envepi.priors import Prior
from envepi.priors.densities import standard_deviation
from envepi.priors.multivariate import mean_and_precision
from envepi.priors.table import Entry, Priors, as_prior_set

# Rutten et al. give fixed effects a precision of 1e-5, and add 1e-12 I to each penalty.
VAGUE = Prior("Normal", mu=0, tau=1e-5)
_DELTA = 1e-12
_GAUSSIAN = ("Normal", "ScaledNormal", "Zellner", "MvNormal", "Flat")


def coefficients(
    data: Observations, entry: Entry, dims: tuple[str, ...], design: Design, **options: Any
) -> TensorVariable:
    """`informed_coefficients`, on a design for a model's rows."""
    return informed_coefficients(data._family.typical_curvature(), entry, dims, design, **options)


def informed_coefficients(
    curvature: float,
    entry: Entry,
    dims: tuple[str, ...],
    design: Design,
    *,
    standardised: Callable[[], np.ndarray],
    penalties: Sequence[tuple[np.ndarray, Weight]] = (),
    start: float = 0.0,
    penalisable: bool = False,
) -> TensorVariable:
    """Add coefficients with the prior of ``entry``, and return the design times them.

    ``curvature`` is the information in an average row of the design, roughly.
    ``standardised`` gives the precision that ``ScaledNormal(sigma=1)`` stands for. Penalties are
    added to the prior's precision, so they act on the departure from its mean. An MvNormal is
    the whole prior, and takes none: see `replaces_penalties`. ``penalisable`` says that the basis
    was made for a penalty, so that the data alone need not identify it.
    """
    name = entry.name
    prior = entry.setting
    shape = shape_of(dims)
    size = design.shape[1]
    if not isinstance(prior, Prior):
        value = derive(name, lambda _: np.full(shape, prior), dims)
        return record(design.times(value.ravel()), fixed=design.matrix().sum(axis=1) * prior)

    if penalties and prior.distribution == "MvNormal":
        raise ValueError(f"{name} is penalised, so an MvNormal must be given under that very name.")
    if prior._numbers() is None or prior.distribution not in _GAUSSIAN:
        if penalties:
            raise ValueError(
                f"{name} is penalised, so its prior must be Normal, ScaledNormal, MvNormal or Flat "
                f"with fixed parameters, not {prior}. Pass penalize=False to use that prior."
            )
        return design.times(_other_variable(curvature, name, prior, dims, design).ravel())

    if prior.distribution == "Flat":
        mean = np.zeros(size)
        pieces = _definite(penalties)
    else:
        mean, precision = _normal(name, prior, design, standardised)
        pieces = [*penalties, (precision, Weight())]
    term = GaussianTerm(
        name,
        dims,
        SHARED,
        Precision(tuple(sparse.csr_array(matrix) for matrix, _ in pieces)),
        tuple(weight for _, weight in pieces),
        design,
        mean=mean,
        start=np.full(size, start),
        penalised=bool(penalties) or penalisable,
    )
    variable = common_variable(term, curvature)
    return record(design.times(variable.ravel()), term)


def replaces_penalties(priors: Priors, name: str) -> bool:
    """Whether coefficients have an MvNormal. An earlier study's already holds its smoothing."""
    prior = as_prior_set(priors).overrides.get(name)
    return isinstance(prior, Prior) and prior.distribution == "MvNormal"


def _normal(
    name: str, prior: Prior, design: Design, standardised: Callable[[], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the precision of a normal prior whose parameters are numbers."""
    numbers = prior._numbers() or {}
    size = design.shape[1]
    if prior.distribution == "MvNormal":
        mean, precision = mean_and_precision(**numbers)
        if len(mean) != size:
            raise ValueError(f"{name} has {size} coefficients, but its MvNormal has {len(mean)}.")
        return mean, precision
    if any(np.size(number) not in (1, size) for number in numbers.values()):
        raise ValueError(f"{name} has {size} coefficients, which {prior} does not match.")

    if prior.distribution == "Zellner":
        base = _mean_squares(design) * size
    else:
        base = standardised() if prior.distribution == "ScaledNormal" else np.eye(size)
    sd = np.full(size, standard_deviation(numbers.get("sigma"), numbers.get("tau")))
    return np.full(size, numbers.get("mu", 0.0)), base / np.outer(sd, sd)


def _mean_squares(design: Design) -> np.ndarray:
    """``XᵀX / rows``, from the distinct rows where the design has a table of them."""
    rows = design.shape[0]
    if not isinstance(design, RowDesign):
        return gram([design], rows) / rows
    counts = np.bincount(design.index, minlength=len(design.table))
    weighted = np.sqrt(counts / rows)[:, None] * design.table
    return weighted.T @ weighted


def _other_variable(
    curvature: float, name: str, prior: Prior, dims: tuple[str, ...], design: Design
) -> TensorVariable:
    """Coefficients whose prior is no Gaussian term, so that only the graph knows it."""
    shape = shape_of(dims)
    rows, size = design.shape
    if prior.name is not None:
        return alias(name, prior, dims, repeat=size == 1)

    if prior.distribution == "Horseshoe":
        information = curvature * gram([design], rows).diagonal()
        if not (information > 0).all():
            raise ValueError(f"A column of {name} is all zeros, so a horseshoe has no scale there.")
        return horseshoe(name, dims, information.reshape(shape) ** -0.5, prior)

    lengths = {len(value) for value in prior.parameters.values() if isinstance(value, tuple)}
    if not lengths <= {1, size, *shape[-1:]}:
        raise ValueError(f"{name} has {size} coefficients, which {prior} does not match.")
    return prior.create(name, dims=dims or None)


def _definite(penalties: Sequence[tuple[np.ndarray, Weight]]) -> list[tuple[np.ndarray, Weight]]:
    """The penalties as a precision by themselves.

    Where they share a null space, ``δ`` must not be all that it has. That precision would be
    ``δ Σλ``, which rewards ever larger ``λ`` and ends in a straight line, whatever the data.
    """
    if not penalties:
        return []
    free = linalg.null_space(sum(matrix / np.abs(matrix).max() for matrix, _ in penalties), 1e-12)
    if free.size:
        return [*penalties, (free @ free.T, UNREACHED)]
    return [(matrix + _DELTA * np.eye(len(matrix)), weight) for matrix, weight in penalties]


def independent_scales(entry: Entry, size: int) -> tuple[np.ndarray, bool]:
    """The scales of a prior that each area has to itself, and whether they are standardised."""
    prior = entry.setting
    numbers = prior._numbers() if isinstance(prior, Prior) else None
    kind = prior.distribution if isinstance(prior, Prior) else None
    if numbers is None or kind not in ("Normal", "ScaledNormal") or np.any(numbers.get("mu", 0)):
        raise ValueError(
            f"Each area or level has its own {entry.name}, whose prior must be a Normal with mean "
            f"zero or a ScaledNormal, not {prior}."
        )
    scales = standard_deviation(numbers.get("sigma"), numbers.get("tau"))
    if np.size(scales) not in (1, size):
        raise ValueError(f"{entry.name} has {size} coefficients, which {prior} does not match.")
    return np.full(size, scales), kind == "ScaledNormal"
