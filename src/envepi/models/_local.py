"""The rows and the exposure of a model in which exposure acts linearly, at the same time."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, cast

import numpy as np

from envepi import components
from envepi.bases import CrossBasis, exposure_trend
from envepi.components import Observations
from envepi.components.monitor_arguments import by_name, names_of
from envepi.core.spec import storable
from envepi.data import Panel

ZACCARDI = (
    "Zaccardi C, Valentini P, Ippoliti L, Schmidt AM. On the PM2.5–mortality relationship: a "
    "Bayesian model for spatio-temporal confounding."
)


type Exposures = str | Sequence[str]
type Trends = str | Mapping[str, str | None] | None


def trends_of(exposure: Exposures, trend: Trends) -> dict[str, str | None]:
    """Each exposure, with what ``trend=`` says of it."""
    listed = list(exposure) if isinstance(exposure, list | tuple) else [exposure]
    if not all(isinstance(name, str) for name in listed):
        raise TypeError("exposure= takes a column's name, or a list. Add one with panel.assign.")
    names = names_of(cast("list[str]", listed), "exposure")
    trends = by_name(trend, names, "trend", "auto")
    if not all(isinstance(each, str | None) for each in trends):
        raise TypeError("trend= takes a column's name, or 'auto'. Add one with panel.assign.")
    if len(names) > 1 and isinstance(trend, str) and trend != "auto":
        raise ValueError(
            f"Each exposure has its own trend, as in trend={{{names[0]!r}: {trend!r}}}."
        )
    return dict(zip(names, trends, strict=True))


def slope_name(exposure: str, every: Collection[str]) -> str:
    """What the names of an exposure's parameters begin with."""
    return "slope" if len(every) == 1 else storable(f"slope.{exposure}")


def exposure_rows(
    panel: Panel, formula: str, trends: Mapping[str, str | None], **options: Any
) -> Observations:
    """The rows that have every exposure, and every trend that is a column."""
    needed = [*trends, *(name for name in trends.values() if name and name != "auto")]
    data = components.observations(
        panel, formula, [CrossBasis(name, lag=0) for name in needed], **options
    )
    used = data.rows[data.observed]
    for exposure in trends:
        if exposure in (data.formula.outcome, *data.formula.variables(panel.variables.columns)):
            raise ValueError(
                f"The exposure {exposure!r} is also in {data.formula.text!r}. The model adds it by "
                "itself: leave it out of the formula."
            )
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
