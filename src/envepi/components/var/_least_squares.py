"""The least-squares fit of an autoregression's equations, which scales its priors.

``past`` is steps × lags × series, and ``given`` is steps × lags × inputs.
"""

import numpy as np

_SINGULAR = 1e-12


def _regressors(past: np.ndarray, given: np.ndarray, equation: int, diagonal: bool) -> np.ndarray:
    mine = past[:, :, equation] if diagonal else past
    return np.hstack([part.reshape(len(part), part[0].size) for part in (mine, given)])


def standard_errors(
    name: str, past: np.ndarray, given: np.ndarray, diagonal: bool
) -> list[np.ndarray]:
    """Those of the series' past and of the inputs, lags × equations × sources, at unit variance."""
    shape = past.shape[1:2] if diagonal else past.shape[1:]
    count = int(np.prod(shape))
    own = []
    driven = []
    for equation in range(past.shape[2]):
        design = _regressors(past, given, equation, diagonal)
        lengths = np.linalg.norm(design, axis=0).clip(1e-300)
        values, vectors = np.linalg.eigh((design / lengths).T @ (design / lengths))
        if values.min(initial=1) < _SINGULAR:
            raise ValueError(
                f"The lagged series that drive {name} are constant or collinear, so their "
                "coefficients cannot be told apart. Use fewer series or lags."
            )
        errors = np.sqrt(vectors**2 @ (1 / values)) / lengths
        own.append(errors[:count].reshape(shape))
        driven.append(errors[count:].reshape(given.shape[1:]))
    return [np.stack(own, axis=1), np.stack(driven, axis=1)]


def with_intercepts(
    name: str, now: np.ndarray, past: np.ndarray, given: np.ndarray, diagonal: bool
) -> tuple[list[np.ndarray], np.ndarray]:
    """The same with an intercept and a variance for each equation, and the residuals' spreads."""
    now, past, given = map(_centred, (now, past, given))
    errors = standard_errors(name, past, given, diagonal)

    residuals = np.empty(now.shape)
    for equation, series in enumerate(now.T):
        basis = np.linalg.qr(_regressors(past, given, equation, diagonal)).Q
        residuals[:, equation] = series - basis @ (basis.T @ series)
    shares = residuals / np.linalg.norm(now, axis=0).clip(1e-300)
    if np.linalg.eigvalsh(shares.T @ shares).min() < _SINGULAR:
        raise ValueError(
            f"A series of {name} is constant, or follows exactly from its past, the inputs or the "
            "other series, so it has no innovations. Leave it out."
        )

    sigma = np.linalg.norm(residuals, axis=0) / np.sqrt(len(now) - basis.shape[1] - 1)
    own = errors[0] * (sigma if diagonal else sigma[:, None])
    return [own, errors[1] * sigma[:, None]], sigma


def _centred(values: np.ndarray) -> np.ndarray:
    # Taking the first row away first leaves a constant at exactly zero.
    shifted = values - values[0]
    return shifted - shifted.mean(axis=0)
