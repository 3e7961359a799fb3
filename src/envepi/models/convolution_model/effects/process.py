"""The convolution model's results under their common names, and its section of the report."""

from collections.abc import Mapping, Sequence
from functools import partial

import xarray as xr

from envepi.core.measures import measure_of
from envepi.core.model_summary import outcomes
from envepi.core.posterior import Posterior
from envepi.core.protocols import ExposureProcess, ReportSection
from envepi.core.spec import spec_of
from envepi.models.convolution_model.effects.places import forecast, impute, interpolate
from envepi.models.convolution_model.effects.responses import impulse_response, kernel, lag_risk
from envepi.models.convolution_model.effects.surface import surface


def field_process(pollutants: Sequence[str] = (), with_outcomes: bool = False) -> ExposureProcess:
    """The results of a model that has fields of these pollutants."""
    return ExposureProcess(
        impulse_response,
        forecast,
        interpolate,
        impute,
        heading="Effects of the pollutants",
        report=_report,
        increments=pollutants,
        overall=_overall_risk if with_outcomes else None,
        pollutants=pollutants,
        surface=surface if with_outcomes else None,
    )


def _overall_risk(fit: Posterior) -> xr.DataArray:
    """The effect of 10 units of each pollutant on each outcome, summed over the lags."""
    return lag_risk(fit, cumulative=True).isel(lag=-1, drop=True)


def _report(section: ReportSection, fit: Posterior, per: float | Mapping[str, float]) -> None:
    kernels = kernel(fit)
    if spec_of(fit.model).data is not None:
        _lag_risks(section, fit, per)
    for pollutant in kernels["pollutant"].to_numpy():
        section.picture(
            partial(section.plots.kernel, fit, pollutant=pollutant),
            f"The monitors of {pollutant}, and draws of how far one day's level reaches the next.",
        )
    section.estimates(
        "kernel",
        kernels,
        "The kernel: its height per km², length in km, ratio of axes and angle.",
    )


def _lag_risks(section: ReportSection, fit: Posterior, per: float | Mapping[str, float]) -> None:
    section.say(
        "The effects are those of each pollutant's swings from day to day, less what its terms "
        "explain. Each is for a rise of per in its own units."
    )
    # Outcomes of different families have different measures, and so a table each.
    for outcome in [rows.formula.outcome for rows in outcomes(fit.model)]:
        summed = lag_risk(fit, per=per, cumulative=True, outcome=[outcome])
        measure = measure_of(summed)
        lags = summed["lag"].to_numpy()
        assert measure is not None
        title = measure.title
        section.estimates(
            f"{summed.name}_{outcome}",
            summed.isel(lag=-1, drop=True),
            f"{title} of {outcome}, summed over lags {lags[0]} to {lags[-1]}.",
        )
        for pollutant, rise in zip(
            *(summed[n].to_numpy() for n in ("pollutant", "per")), strict=True
        ):
            section.picture(
                partial(
                    section.plots.lag_risk, fit, per=rise, outcome=outcome, pollutant=pollutant
                ),
                f"{title} of {outcome} at each lag, for {rise:g} more {pollutant}.",
            )
        section.estimates(
            f"{summed.name}_by_lag_{outcome}",
            lag_risk(fit, per=per, outcome=[outcome]),
            f"{title} of {outcome} at each lag.",
        )
