"""What draws of an effect carry: their measure, and whether their fit converged."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from envepi.common.messages import ConvergenceWarning, warn
from envepi.core.posterior import Posterior

UNCONVERGED = "NOT CONVERGED: do not report"


@dataclass(frozen=True)
class Measure:
    """A contrast on a link's natural scale. In `MEASURES`, ``name`` is also its function."""

    name: str
    title: str
    symbol: str
    ratio: bool

    @property
    def null(self) -> float:
        """The value that means no effect."""
        return 1.0 if self.ratio else 0.0

    def natural(self, contrast: np.ndarray) -> np.ndarray:
        """From the scale of the linear predictor to this measure's."""
        return np.exp(contrast) if self.ratio else contrast


MEASURES = {
    "log": Measure("relative_risk", "Relative risk", "RR", ratio=True),
    "logit": Measure("odds_ratio", "Odds ratio", "OR", ratio=True),
    "identity": Measure("difference", "Difference", "difference", ratio=False),
}
# Between two levels of a modifier.
COMPARISONS = {
    "log": Measure("ratio_of_relative_risks", "Ratio of relative risks", "ratio", ratio=True),
    "logit": Measure("ratio_of_odds_ratios", "Ratio of odds ratios", "ratio", ratio=True),
    "identity": Measure("change_in_difference", "Change in difference", "change", ratio=False),
}
PERCENT = Measure("percent_change", "Percent change", "change", ratio=False)
LINK_SCALE = Measure("link_scale", "Effect", "effect", ratio=False)
NAMED = {m.name: m for m in (*MEASURES.values(), *COMPARISONS.values(), PERCENT, LINK_SCALE)}


def measure_for(fit: Posterior) -> Measure:
    """The measure that a fit's link gives."""
    return MEASURES[checked(fit)._link]


def checked[F: Posterior](fit: F) -> F:
    if not isinstance(fit, Posterior):
        raise TypeError(f"Expected the result of envepi.fit(model), not {type(fit).__name__}.")
    return fit


def generator(fit: Posterior, seed: int | None) -> np.random.Generator:
    """A stream apart from the chains'. Without a seed it follows the fit's."""
    return checked(fit)._generator(purpose=1, seed=seed)


def verdict(converged: bool) -> dict[str, Any]:
    """Attributes that say whether a fit converged. NetCDF has no booleans, hence 1 and 0."""
    # Arithmetic between two fits' draws drops an attribute on which they differ, but keeps one
    # that only one of them has.
    return {"converged": 1} if converged else {"converged": 0, "warning": UNCONVERGED}


def is_converged(result: Any) -> bool:
    """False for anything made from an unconverged fit."""
    return bool(result.attrs.get("converged", True)) and result.attrs.get("warning") != UNCONVERGED


def converged_or_warn(result: Any) -> bool:
    """Whether a result's fit converged, with a warning if not."""
    if not (converged := is_converged(result)):
        warn(f"{UNCONVERGED} these results. See their fit's .diagnostics.", ConvergenceWarning)
    return converged


def sample_dims(draws: xr.DataArray) -> list[str]:
    """The dimensions that run over posterior draws, or over climate models, which count alike."""
    if not isinstance(draws, xr.DataArray):
        raise TypeError(
            "Expected a DataArray of draws, such as effects.relative_risk(fit) or "
            f"fit.idata.posterior['intercept'], not {type(draws).__name__}."
        )
    dims: list[str] = [dim for dim in ("chain", "draw", "sample") if dim in draws.dims]
    if dims in ([], ["chain"]):
        raise ValueError(f"Expected draws, but there is no 'draw' among dimensions {draws.dims}.")
    return dims + ["climate_model"] * ("climate_model" in draws.dims)


def label(draws: xr.DataArray, measure: Measure, fit: Posterior, **attrs: Any) -> xr.DataArray:
    """Name draws for their measure, and attach the fit's verdict."""
    return draws.rename(measure.name).assign_attrs(
        measure=measure.name,
        **attrs,
        **verdict(fit._converged_or_warn()),
        fingerprint=_first_draw(draws),
    )


def measure_of(draws: xr.DataArray) -> Measure | None:
    """The measure that draws are of, unless their values have been changed since.

    xarray keeps attributes through arithmetic, so ``np.log(rr)`` still claims to be a relative
    risk. Selections of the true draws are known by their first draw, which `label` records.
    """
    first = _first_draw(draws)
    intact = (np.isin(first, draws.attrs.get("fingerprint", [])) | pd.isna(first)).all()
    return NAMED.get(draws.attrs.get("measure", "")) if intact else None


def _first_draw(draws: xr.DataArray) -> np.ndarray:
    return np.unique(draws.isel(dict.fromkeys(sample_dims(draws), 0)).to_numpy())
