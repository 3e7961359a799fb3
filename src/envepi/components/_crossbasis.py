"""A distributed lag non-linear term with one surface for all areas."""

import numpy as np
from pytensor.tensor import TensorVariable

from envepi._messages import DataWarning, warn
from envepi.bases import CrossBasis
from envepi.components._coefficients import coefficients
from envepi.components._description import description, dimension, storable, use
from envepi.components._designs import LagDesign
from envepi.components._hyper import ROBUST_GAMMA, precision
from envepi.components._observations import Observations
from envepi.components._surface import Surface
from envepi.components._weights import Weight
from envepi.priors import Prior
from envepi.priors._ledger import Priors, ledger

# What each penalty holds down, and the mean of its standard deviation under the default prior.
_PENALTIES = {
    "exposure": ("the surface's roughness along exposure", 0.1),
    "lag": ("the surface's roughness along lags", 0.1),
    "ridge": ("the coefficients at long lags, times their place in the lag basis", 0.25),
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
    ``<name>.lambda_<penalty>``. The exposure basis is centred, which moves only the intercept.

    Parameters
    ----------
    penalize
        Apply the roughness penalty of each axis whose basis has one (``ps``, ``cr``, ``cc``).
    ridge
        If the lag axis is penalised, also shrink the effect towards none at long lags.
    """
    use(data)
    name, unit = storable(basis.name), data._family.unit
    if basis.name in description().surfaces:
        raise ValueError(f"Two cross-bases are called {basis.name!r}: give one another name=.")
    values, history, seen = _exposures(data, basis)
    basis = basis.fit(values)
    cells = basis.exposure_basis(values)
    cells = np.nan_to_num(cells - cells[seen].mean(axis=0), copy=False)
    design = LagDesign(cells, basis.lag_matrix, history)
    spread = cells[seen].T @ cells[seen] / np.count_nonzero(seen)

    penalties = _penalties(basis, spread, ridge, unit, priors) if penalize else []
    variable, lags = f"{name}.coef", len(basis.lags)
    entry = ledger().choose(
        priors,
        {variable: f"coefficients of the surface for {basis.exposure}, before any penalty"},
        (variable, Prior("ScaledNormal", sigma=unit)),
        (variable, Prior("Flat")),
    )
    dims = (
        dimension(f"{name}.exposure_column", range(basis.shape[0])),
        dimension(f"{name}.lag_column", range(basis.shape[1])),
    )
    limits = float(values[seen].min()), float(values[seen].max())
    reference = float(np.median(values[seen]))
    description().surfaces[basis.name] = Surface(basis, variable, limits, reference)

    def standardised() -> np.ndarray:
        # Each standardised shape in exposure then has an overall effect of about unit variance.
        # This depends on the functions that the bases span, not on their units or coordinates.
        natural = np.kron(spread, lags * basis.lag_matrix.T @ basis.lag_matrix)
        # A penalised basis may have more columns than the data can tell apart.
        return natural + (1e-4 * np.diag(natural.diagonal() + 1e-6) if penalties else 0.0)

    return coefficients(data, entry, dims, design, standardised=standardised, penalties=penalties)


def _exposures(data: Observations, basis: CrossBasis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The panel's exposures, each row's lags among them, and which the likelihood sees."""
    name = basis.exposure
    values, history = data.panel.numeric(name), data.panel.lag_index(basis.lags)[data.rows]
    if history.min() < 0 or np.isnan(values)[history].any():
        raise ValueError(
            f"Some rows lack the history of {name!r}. Pass this cross-basis to "
            "components.observations too, so that they drop out."
        )
    seen = np.zeros(len(values), dtype=bool)
    seen[history[data.observed]] = True
    if np.ptp(values[seen]) == 0:
        raise ValueError(
            f"The exposure {name!r} is constant ({values[seen][0]:g}) on the rows in use, so its "
            "effect cannot be estimated."
        )
    if name in data.formula.variables(data.panel.variables.columns):
        warn(
            f"{name!r} is in the formula as well as in a cross-basis. Effects describe the "
            "cross-basis alone, and leave out whatever the formula's term takes up.",
            DataWarning,
        )
    return values, history, seen


def _penalties(
    basis: CrossBasis, spread: np.ndarray, ridge: bool, unit: float, priors: Priors
) -> list[tuple[np.ndarray, Weight]]:
    name, penalties = storable(basis.name), []
    ridge = ridge and basis.lag_basis.penalty is not None
    for key, matrix in basis.penalties(ridge=ridge).items():
        if basis.exposure_basis.penalty is None:
            # Such a basis may carry the exposure's units: its covariance takes the place of I.
            columns = basis.shape[1]
            matrix = np.kron(spread, matrix[:columns, :columns])
        what, typical = _PENALTIES[key]
        names = f"{name}.lambda_{key}", f"{name}.sigma_{key}"
        weight = precision(
            priors, names, what, typical=typical * unit, paper=(names[0], ROBUST_GAMMA)
        )
        penalties.append((matrix, weight))
    return penalties
