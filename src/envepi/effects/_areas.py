"""The areas' own effects."""

import xarray as xr

from envepi.core.measures import label, measure_for
from envepi.inference import Fit


def area_effect(fit: Fit, name: str = "spatial") -> xr.DataArray:
    """Draws of each area's effect.

    It is a ratio (for the identity link, a difference) against an area whose effect is zero.
    Areas on the map without data are included. In a count model without ``expected=``, it also
    reflects how many people live in the area.

    Parameters
    ----------
    fit
        A fit of a model with an area effect.
    name
        The effect's name in the model, whose draws are ``<name>.effect``.

    Returns
    -------
    Ratios or differences, with dimensions chain, draw and area.

    Examples
    --------
    >>> import envepi
    >>> from envepi import bases, effects, models, simulation
    >>> city = simulation.city(seed=1, areas=4, summers=2, deaths_per_day=40)
    >>> heat = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ns(df=3))
    >>> model = models.dlnm(city.panel, "deaths ~ C(dow)", heat, expected="population")
    >>> fit = envepi.fit(model, seed=1, progressbar=False)
    >>> dict(effects.area_effect(fit).sizes)
    {'chain': 1, 'draw': 2000, 'area': 4}
    """
    measure = measure_for(fit)
    posterior = fit.idata["posterior"].to_dataset()
    names = [
        str(variable).removesuffix(".effect")
        for variable, draws in posterior.items()
        if str(variable).endswith(".effect") and "area" in draws.dims
    ]
    if name not in names:
        advice = f"It has {', '.join(map(repr, names))}." if names else "Build it with spatial=."
        if not names and any(surface.by_area for surface in fit._surfaces.values()):
            advice = f"Its surface varies over areas: see effects.{measure.name}."
        elif not names and fit.observations.strata is not None:
            advice = "Its strata take the place of one, and are conditioned away."
        raise ValueError(f"The model has no area effect {name!r}. {advice}")
    effect = posterior[f"{name}.effect"]
    return label(effect.copy(data=measure.natural(effect.to_numpy())), measure, fit, term=name)
