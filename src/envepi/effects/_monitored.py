"""The effects that both models of monitors have, under one name each."""

import inspect
from collections.abc import Callable
from typing import Any

import xarray as xr

from envepi.common.messages import first_few
from envepi.core.measures import checked
from envepi.core.protocols import ExposureProcess
from envepi.core.spec import spec_of
from envepi.inference import Fit
from envepi.models.convolution_model.effects.process import field_process

type _Effect = Callable[..., xr.DataArray]


def _process_of(fit: Fit) -> ExposureProcess:
    # A model composed by hand may hold `components.convolution_fields`. If not, these say so.
    return spec_of(checked(fit).model).process or field_process()


def _call(effect: _Effect, fit: Fit, *arguments: Any, **options: Any) -> xr.DataArray:
    known = list(inspect.signature(effect).parameters)[1:]
    if unknown := [name for name in options if name not in known]:
        raise TypeError(
            f"For this model, {effect.__name__} has no argument {first_few(unknown)}. "
            f"It has {', '.join(known)}."
        )
    return effect(fit, *arguments, **options)


def impulse_response(
    fit: Fit,
    *,
    horizon: int = 14,
    to: str = "risk",
    cumulative: bool = False,
    percent: bool = False,
    **options: Any,
) -> xr.DataArray:
    """Draws of the response, at lags 0 to ``horizon``, to a shock to the pollutants on one day.

    The shock lingers in the pollutants, and the risks respond to all of it. In ``gst_sem`` it is
    to a factor, and so reaches every place at once; in ``convolution`` it is to one district.

    Parameters
    ----------
    fit
        A fit of ``models.gst_sem``, ``convolution`` or ``convolution_exposure``.
    horizon
        The last lag.
    to
        ``"risk"``, each outcome's relative risk in each area; ``"pollutant"``, the change in each
        area's mean, in the readings' units; or, for ``gst_sem``, ``"factor"``.
    cumulative
        Add up over the lags so far. Risks multiply.
    percent
        Give percent changes. In ``gst_sem``, that of a risk is for a shock that raises a
        pollutant by 1% if it is logged, and by one of its units if not.
    **options
        For ``gst_sem``: ``shock="pollutant"`` for the likeliest mix of factors that raises each
        pollutant, and ``pooled=True`` to average over places. For ``convolution``: ``source``, the
        district shocked; ``size``, the rise; and ``pollutant``. For both, ``outcome`` chooses some.

    Returns
    -------
    Draws by lag, and by what responds, where it does, and what was shocked.
    """
    options |= {"horizon": horizon, "to": to, "cumulative": cumulative, "percent": percent}
    return _call(_process_of(fit).impulse_response, fit, **options)


def forecast(
    fit: Fit, *, steps: int = 7, of: str = "pollutant", seed: int | None = None, **options: Any
) -> xr.DataArray:
    """Draws for the next ``steps`` times after the model's last.

    Parameters
    ----------
    fit
        A fit of ``models.gst_sem``, ``convolution`` or ``convolution_exposure``.
    steps
        How many time steps to look ahead.
    of
        ``"pollutant"`` for the monitors' readings, or ``"outcome"`` for the counts. For ``gst_sem``
        also ``"risk"``, relative to the expected counts and the terms, and ``"factor"``; for
        ``convolution`` also ``"exposure"``, the districts' means.
    seed
        By default the draws follow the fit's seed, so a call repeats.
    **options
        ``covariates``, a table of the coming values of covariates that are not of the calendar.
        For counts, ``outcome`` chooses some, ``noise=False`` gives their means, and the population
        stays as it last was unless ``covariates`` has it. For ``convolution``'s pollutants,
        ``noise`` and ``pollutant``.

    Returns
    -------
    Draws by time, and by the variables and places that ``of`` chooses.
    """
    return _call(_process_of(fit).forecast, fit, steps=steps, of=of, seed=seed, **options)


def interpolate(
    fit: Fit,
    sites: Any,
    *,
    of: str = "pollutant",
    noise: bool = True,
    seed: int | None = None,
    **options: Any,
) -> xr.DataArray:
    """Draws of the pollutants at other sites, in the readings' units.

    Parameters
    ----------
    fit
        A fit of ``models.gst_sem``, ``convolution`` or ``convolution_exposure``.
    sites
        As in :meth:`envepi.Monitors.locate`.
    of
        ``"pollutant"``; or, for ``gst_sem``, ``"loading"``.
    noise
        Whether to include the noise that a monitor there would show.
    seed
        By default the draws follow the fit's seed, so a call repeats.
    **options
        ``crs``, that of the sites; ``times``, some of the model's; and ``covariates``, a table of
        those that differ between sites. For ``convolution`` also ``pollutant``.

    Returns
    -------
    Draws by time, site and pollutant. Loadings are by shock in place of time.
    """
    options |= {"of": of, "noise": noise, "seed": seed}
    return _call(_process_of(fit).interpolate, fit, sites, **options)


def impute(fit: Fit, *, seed: int | None = None, **options: Any) -> xr.DataArray:
    """Draws of the readings that are missing, at the sites that measure each pollutant.

    Parameters
    ----------
    fit
        A fit of ``models.gst_sem``, ``convolution`` or ``convolution_exposure``.
    seed
        By default the draws follow the fit's seed, so a call repeats.
    **options
        For ``convolution``: ``pollutant`` chooses some, and ``covariates`` supplies any that the
        gaps lack.

    Returns
    -------
    Draws with dimensions chain, draw and ``reading``, which is labelled by pollutant, site and
    time.
    """
    return _call(_process_of(fit).impute, fit, seed=seed, **options)
