"""The factor model's results under their common names, and its section of the report."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

from envepi.core.posterior import Posterior
from envepi.core.protocols import ExposureProcess, ReportSection
from envepi.core.spec import spec_of
from envepi.models.gst_sem_model.effects.factors import inclusion
from envepi.models.gst_sem_model.effects.forecasts import forecast
from envepi.models.gst_sem_model.effects.readings import impute, interpolate
from envepi.models.gst_sem_model.effects.responses import HORIZON, impulse_response
from envepi.models.gst_sem_model.effects.surface import surface


def _report(section: ReportSection, fit: Posterior, per: Any) -> None:
    respond = partial(impulse_response, fit, horizon=HORIZON, shock="pollutant")
    section.say(
        "A shock raises a pollutant on one day: by 1% if it is logged, and otherwise by one unit "
        "(see per). It lingers, and the other pollutants move with it. So a response is not the "
        "effect of one day alone, nor of one pollutant with the others held fixed."
    )
    if spec_of(fit.model).data is not None:
        if any(own.data.link == "logit" for own in spec_of(fit.model).outcomes):
            section.say("For a binomial outcome, the changes are in the odds.")
        summed = respond(percent=True, cumulative=True, pooled=True)
        what = f"Percent change in risk, summed over lags 0 to {HORIZON}"
        section.estimates("response", summed.sel(lag=HORIZON), f"{what}.")
        by_lag = respond(percent=True, pooled=True)
        by_area = respond(percent=True, cumulative=True).sel(lag=HORIZON, drop=True)
        for shock in by_lag["shock"].to_numpy():
            section.picture(
                partial(section.plots.impulse_response, by_lag.sel(shock=[shock])),
                f"Percent change in risk at each lag after a shock to {shock}, over all areas.",
            )
        pairs = product(by_area["outcome"].to_numpy(), by_area["shock"].to_numpy())
        for outcome, shock in pairs if fit.observations._has_shapes else ():
            own = by_area.sel(outcome=outcome, shock=shock)
            section.picture(
                partial(section.plots.area_map, fit, own, label="Percent change in risk"),
                f"{what}: {outcome}, after a shock to {shock}.",
            )
        caption = "Percent change in risk at each lag."
        section.estimates("response_by_lag", by_lag, caption)
        section.estimates("response_by_area", by_area, f"{what}, in each area.")
    section.estimates(
        "pollutant_response",
        respond(to="pollutant", pooled=True),
        "The change in each pollutant, in its own units, at each lag.",
    )
    if any(name.endswith(".inclusion") for name in spec_of(fit.model).priors.entries):
        section.table(
            "inclusion",
            inclusion(fit),
            "The probability that each coefficient of the factors' dynamics is in the model.",
        )


def factor_process(pollutants: Sequence[str]) -> ExposureProcess:
    """The results of a factor model of these pollutants."""
    return ExposureProcess(
        impulse_response,
        forecast,
        interpolate,
        impute,
        heading="Effects of shocks",
        report=_report,
        pollutants=pollutants,
        surface=surface,
    )
