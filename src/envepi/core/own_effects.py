"""An exposure's history on a model's rows, and effects of it that are not cross-bases."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from envepi.bases import Formula
from envepi.common.messages import DataWarning, warn
from envepi.core.observations import Observations
from envepi.core.protocols import Effect, LogRisk
from envepi.core.rows import use
from envepi.core.spec import spec_of
from envepi.core.surface import Surface, fitted_exposures
from envepi.data.lags import Windows


def add_effect(data: Observations, effect: Effect, *, name: str | None = None) -> np.ndarray:
    """Say how the current model's risk depends on an exposure, so that it can be read from a fit.

    This adds nothing to the linear predictor: write that in PyMC, on the history that it returns.

    Parameters
    ----------
    data
        The model's rows. Give :func:`envepi.components.observations` a cross-basis with the
        effect's exposure and lags, so that rows without that history drop out.
    effect
        Any object with the attributes of :class:`Effect`.
    name
        What ``term=`` calls it. By default, the exposure's name.

    Returns
    -------
    numpy.ndarray
        The exposure of each of ``data.rows`` at each of the effect's lags.
    """
    use(data)
    if not isinstance(effect, Effect):
        raise TypeError(f"An effect needs exposure, lags, by_area and log_risk, unlike {effect!r}.")
    lags = np.asarray(effect.lags)
    is_run = lags.dtype.kind in "iu" and lags.ndim == 1 and np.all(np.diff(lags) == 1)
    if not (is_run and lags.size and lags[0] >= 0):
        raise ValueError(f"An effect's lags must be consecutive, from 0 or later: {effect.lags!r}.")
    name = effect.exposure if name is None else name
    if name in spec_of().surfaces:
        raise ValueError(f"Two effects are called {name!r}: give one another name=.")

    values, history, seen = exposure_history(data, effect.exposure, lags)
    surface = OwnSurface(label=name, effect=effect, **fitted_exposures(values, seen))
    spec_of().surfaces[name] = surface
    return values[history.index()]


@dataclass(frozen=True, eq=False, kw_only=True)
class OwnSurface(Surface):
    """The surface of a user's `Effect`."""

    label: str
    effect: Effect

    @property
    def name(self) -> str:
        return self.label

    @property
    def exposure(self) -> str:
        return self.effect.exposure

    @property
    def lags(self) -> np.ndarray:
        return np.asarray(self.effect.lags, dtype=int)

    @property
    def by_area(self) -> bool:
        return self.effect.by_area

    def log_risk(self, fit: Any, area: int | None) -> LogRisk:
        function = self.effect.log_risk(fit, area)
        sizes = fit.idata["posterior"].sizes

        def checked(exposures: np.ndarray, lags: np.ndarray) -> np.ndarray:
            values = np.array(function(exposures, lags), dtype=float)
            wanted = sizes["chain"], sizes["draw"], exposures.shape[-2]
            if values.shape != wanted:
                raise ValueError(
                    f"The log risk of {self.name!r} must be chain × draw × rows, {wanted}, summed "
                    f"over the lags. It has the shape {values.shape}."
                )
            return values

        return checked


def exposure_history(
    data: Observations, name: str, lags: np.ndarray
) -> tuple[np.ndarray, Windows, np.ndarray]:
    """The panel's exposures, each row's lags among them, and which the likelihood sees."""
    values = data.panel.numeric(name)
    history = data.panel._windows(lags).take(data.rows)
    if not history.whole.all() or history.sums(np.isnan(values)).any():
        raise ValueError(
            f"Some rows lack the history of {name!r}. Pass a cross-basis with these lags to "
            "components.observations too, so that they drop out."
        )
    seen = history.take(data._recorded).covered(len(values))
    if np.ptp(values[seen]) == 0:
        raise ValueError(
            f"The exposure {name!r} is constant ({values[seen][0]:g}) on the rows in use, so its "
            "effect cannot be estimated."
        )
    warn_if_also_in(data, data.formula, name, "the formula")
    return values, history, seen


def warn_if_also_in(data: Observations, formula: Formula, exposure: str, where: str) -> None:
    """Say so if a cross-basis's exposure is among a formula's variables."""
    if exposure in formula.variables(data.panel.variables.columns):
        warn(
            f"{exposure!r} is in {where} as well as in a cross-basis. Effects describe the "
            "cross-basis alone, and leave out whatever the formula's term takes up.",
            DataWarning,
        )
