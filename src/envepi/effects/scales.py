"""The effect of exposure at two scales, as a check on confounding (Janes et al. 2007)."""

import numpy as np
import xarray as xr

from envepi.core.measures import PERCENT, label
from envepi.core.spec import storable
from envepi.effects.curves import sample_coords
from envepi.effects.percent import as_percent, mean_slopes, slope_of
from envepi.inference import Fit


def scale_contrast(fit: Fit, *, per: float = 10, term: str | None = None) -> xr.DataArray:
    """Draws of the percent change for an exposure's large-scale trend, and for its local part.

    Without confounding the two are the same, so a difference points to a confounder that follows
    the trend (Janes, Dominici and Zeger 2007). Each is the mean over the areas.

    Parameters
    ----------
    fit
        A fit of ``models.hierarchical_glm`` with ``kind="JDZ"``.
    per, term
        As in :func:`percent_change`.

    Returns
    -------
    Percent changes along a dimension ``scale``: ``"large"``, ``"local"``, and ``"contrast"``, which
    is that of the first risk over the second.

    Examples
    --------
    >>> import envepi
    >>> from envepi import effects, models, simulation
    >>> panel = simulation.districts(seed=1, areas=6, days=120).panel
    >>> options = {"exposure": "pm25", "kind": "JDZ", "expected": "expected"}
    >>> model = models.hierarchical_glm(panel, "deaths ~ 1", **options)
    >>> fit = envepi.fit(model, seed=1, progressbar=False)
    >>> envepi.summarize(effects.scale_contrast(fit)).index.tolist()
    ['large', 'local', 'contrast']
    """
    slope = slope_of(fit, term)
    posterior = fit.idata["posterior"]
    if (trend := trend_term(fit, slope.exposure)) is None or fit.observations.link == "identity":
        raise ValueError(
            "Only models.hierarchical_glm(kind='JDZ'), with a log or logit link, has a large-scale "
            "percent change. In sdglmc that effect is part of the intercept, with the confounder's."
        )

    large = posterior[f"beta.{trend}"].to_numpy()[..., 0]
    if "area_terms.deviation" in posterior:
        own = posterior["area_terms.deviation"]
        large = large + own.sel({own.dims[-1]: trend}).mean("area").to_numpy()
    local = mean_slopes(fit, slope, ())[:, :, 0, 0]
    values = as_percent(np.stack([large, local, large - local], axis=-1), per)
    coords = sample_coords(fit) | {"scale": ["large", "local", "contrast"]}
    draws = xr.DataArray(values, coords, list(coords))
    return label(draws, PERCENT, fit, exposure=slope.exposure, per=per)


def trend_term(fit: Fit, exposure: str) -> str | None:
    """The label of the covariate that is an exposure's trend, if the model has one."""
    labels = storable(f"exposure_trend.{exposure}"), "exposure_trend"
    return next((name for name in labels if f"beta.{name}" in fit.idata["posterior"]), None)
