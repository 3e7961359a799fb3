"""The rows and the exposure of a model in which exposure acts linearly, at the same time."""

from typing import Any

import numpy as np

from envepi import components
from envepi.bases import CrossBasis, exposure_trend
from envepi.components import Observations
from envepi.data import Panel

ZACCARDI = (
    "Zaccardi C, Valentini P, Ippoliti L, Schmidt AM. On the PM2.5–mortality relationship: a "
    "Bayesian model for spatio-temporal confounding."
)


def exposure_rows(
    panel: Panel, formula: str, exposure: str, trend: str | None, **options: Any
) -> Observations:
    """The rows that have the exposure and, if ``trend`` names a column, that too."""
    if not isinstance(exposure, str):
        raise TypeError("exposure= takes a column's name. Add one with panel.assign.")
    if not isinstance(trend, str | None):
        raise TypeError("trend= takes a column's name, or 'auto'. Add one with panel.assign.")
    needed = [exposure] if trend in (None, "auto") else [exposure, str(trend)]
    data = components.observations(
        panel, formula, [CrossBasis(name, lag=0) for name in needed], **options
    )
    if exposure in (data.formula.outcome, *data.formula.variables(panel.variables.columns)):
        raise ValueError(
            f"The exposure {exposure!r} is also in {data.formula.text!r}. The model adds it by "
            "itself: leave it out of the formula."
        )
    used = data.rows[data.observed]
    if not np.diff(panel.numeric(exposure)[used])[np.diff(panel._series[used]) == 0].any():
        raise ValueError(
            f"The exposure {exposure!r} is constant within each area on the rows used, so its "
            "effect cannot be told from the area's level. Use an exposure that varies in time."
        )
    return data


def local_part(data: Observations, exposure: str, trend: str | None, **df: int) -> np.ndarray:
    """The exposure less its trend, for each of the rows."""
    panel = data.panel
    values = data.panel.numeric(exposure)[data.rows]
    if trend is None:
        return values
    level = exposure_trend(panel, exposure, **df) if trend == "auto" else panel.numeric(trend)
    local = values - level[data.rows]
    if local[data.observed].std() <= 1e-9 * values.std():
        raise ValueError(
            f"The trend {trend!r} is all of {exposure!r}, which leaves no local part. Use a "
            "smoother trend."
        )
    if (size := np.sqrt(np.mean(local**2))) > 1.5 * values.std():
        raise ValueError(
            f"{trend!r} is not a trend of {exposure!r}: they differ by about {size:.3g}, more "
            f"than the exposure varies ({values.std():.3g}). Check that both have the same units."
        )
    return local
