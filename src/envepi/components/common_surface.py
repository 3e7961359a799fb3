"""A distributed lag non-linear term with one surface for all areas."""

from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from envepi.bases import CrossBasis
from envepi.components._shapes import SHAPES
from envepi.components.by_column import by_column
from envepi.components.coefficients import coefficients, replaces_penalties
from envepi.components.declarations import ROBUST_GAMMA, precision
from envepi.components.lagged import Lagged, lagged
from envepi.core.designs import Design
from envepi.core.hyperparameters import Weight
from envepi.core.observations import Observations
from envepi.core.spec import spec_of, storable
from envepi.priors import Prior
from envepi.priors.table import Entry, Priors


class _Penalty(NamedTuple):
    """What a penalty holds down, and the priors of its standard deviation.

    The default is a gamma. Having no density at zero, it keeps the smoothing finite where the data
    are weak (Chung et al. 2013). The original prior is exponential.
    """

    meaning: str
    mean: float
    original_mean: float


# benchmarks/smoothing_priors.py chose the shape and the means.
_SHAPE = 3
_PENALTIES = {
    "exposure": _Penalty("the surface's roughness along exposure", 0.2, 0.1),
    "lag": _Penalty("the surface's roughness along lags", 0.1, 0.1),
    "ridge": _Penalty(
        "the coefficients at long lags, times their place in the lag basis", 1.0, 0.25
    ),
}


def crossbasis(
    data: Observations,
    basis: CrossBasis,
    *,
    penalize: bool = True,
    ridge: bool = False,
    priors: Priors = "default",
) -> TensorVariable:
    """An exposure-lag-response surface, as its contribution to each row's linear predictor.

    ``s = Σ_l Σ_ik b_i(x[t − l]) c_k(l) θ_ik``, with ``θ`` named ``<name>.coef``. Its precision is

        λ_exposure (S_x ⊗ I) + λ_lag (I ⊗ S_l) + λ_ridge (I ⊗ diag(0², 1², ...)) + P₀,

    where ``P₀`` comes from the prior for ``<name>.coef`` and each ``λ`` is
    ``<name>.lambda_<penalty>``. The exposure basis is centred, which moves only the intercept. An
    ``MvNormal`` for ``<name>.coef`` is the whole prior, with no penalty.

    With ``by=``, a row's coefficients are ``θ`` plus ``<name>.by_<column>``: its level's deviation,
    whose columns are normal with standard deviations ``<name>.by_<column>.sigma``; or a slope,
    times the number less its mean. A penalised surface changes only in its 12 smoothest shapes.

    Parameters
    ----------
    data
        The model's rows, from :func:`observations`.
    basis
        The cross-basis. Give it to :func:`observations` too, so that each row has its history.
    penalize
        Apply the roughness penalty of each axis whose basis has one (``ps``, ``cr``, ``cc``).
    ridge
        If the lag axis is penalised, also shrink the effect towards none at long lags.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.

    Returns
    -------
    A value for each of ``data.rows``.
    """
    term = lagged(data, basis)
    shared = common_surface(data, term, term.design, penalize, ridge, priors)
    penalised = penalize and bool(term.basis.penalties())
    changes, modifiers = by_column(data, term, penalised, ridge, SHAPES, priors)
    term.register(f"{term.name}.coef", modifiers=modifiers)
    return sum(changes, start=shared)


def common_surface(
    data: Observations, term: Lagged, design: Design, penalize: bool, ridge: bool, priors: Priors
) -> TensorVariable:
    """Add ``<name>.coef`` and its penalties, and return the design times it."""
    unit = data._family.unit
    penalties = surface_penalties(term.basis, term.spread, ridge, unit, priors) if penalize else []
    return coefficients(
        data,
        surface_prior(term, unit, priors, Prior("Flat")),
        term.dims(),
        design,
        standardised=lambda: term.standardised(bool(penalties)),
        penalties=penalties,
        penalisable=penalize and bool(term.basis.penalties()),
    )


def surface_prior(term: Lagged, unit: float, priors: Priors, paper: Prior) -> Entry:
    """The prior chosen for ``<name>.coef``."""
    name = f"{term.name}.coef"
    meaning = f"coefficients of the surface for {term.basis.exposure}"
    meaning += ", with no penalty" if replaces_penalties(priors, name) else ", before any penalty"
    return spec_of().priors.choose(
        priors, {name: meaning}, (name, Prior("ScaledNormal", sigma=unit)), (name, paper)
    )


def may_oversmooth(model: pm.Model) -> bool:
    """Whether any penalty has the prior of a set that lets weak data flatten the surface."""
    spec = spec_of(model)
    names = {
        f"{storable(name)}.{form}_{key}"
        for name in spec.surfaces
        for form in ("lambda", "sigma")
        for key in _PENALTIES
    }
    entries = [entry for entry in spec.priors.entries.values() if entry.name in names]
    return any(entry.source in ("paper", "original") for entry in entries)


def surface_penalties(
    basis: CrossBasis, spread: np.ndarray, ridge: bool, unit: float, priors: Priors
) -> list[tuple[np.ndarray, Weight]]:
    name = storable(basis.name)
    if replaces_penalties(priors, f"{name}.coef"):
        return []

    penalties = []
    ridge = ridge and basis.lag_basis.penalty is not None
    for key, matrix in basis.penalties(ridge=ridge).items():
        if basis.exposure_basis.penalty is None:
            # Such a basis may carry the exposure's units: its covariance takes the place of I.
            columns = basis.shape[1]
            matrix = np.kron(spread, matrix[:columns, :columns])
        penalty = _PENALTIES[key]
        names = f"{name}.lambda_{key}", f"{name}.sigma_{key}"
        weight = precision(
            priors,
            names,
            penalty.meaning,
            typical=penalty.original_mean * unit,
            paper=(names[0], ROBUST_GAMMA),
            default=Prior("Gamma", alpha=_SHAPE, beta=_SHAPE / (penalty.mean * unit)),
        )
        penalties.append((matrix, weight))
    return penalties
