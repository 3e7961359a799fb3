"""The sections on models in which readings at monitors drive the outcomes through time."""

from collections.abc import Mapping
from functools import partial
from itertools import product

import pandas as pd
import pymc as pm
import xarray as xr

from envepi import effects, plots
from envepi.common.messages import warn
from envepi.components._description import description
from envepi.components._words import builder_name, outcomes
from envepi.effects._draws import measure_of
from envepi.inference import Fit
from envepi.priors._ledger import ledger
from envepi.report._parts import Section, slug
from envepi.report._surfaces import INTERVALS, has_shapes

_HORIZON = 14


def engine_of(model: pm.Model) -> str | None:
    """``"factor"`` for a model of latent factors, and ``"field"`` for one of latent fields."""
    if not isinstance(model, pm.Model) and "monitors" in _arguments(model):
        warn(
            f"The report leaves out the effects of models.{builder_name(model)}, which need the "
            "model. Load the fit without rebuild=False."
        )
    whole = description(model).whole
    return None if whole is None else whole.engine


def _arguments(model: pm.Model) -> Mapping[str, object]:
    return (model.specification["recipe"] or {}).get("arguments", {})


def factors(section: Section, fit: Fit) -> None:
    respond = partial(effects.impulse_response, fit, horizon=_HORIZON, shock="pollutant")
    section.say(
        "A shock raises a pollutant on one day: by 1% if it is logged, and otherwise by one unit "
        "(see per). It lingers, and the other pollutants move with it. So a response is not the "
        "effect of one day alone, nor of one pollutant with the others held fixed."
    )
    if description(fit.model).data is not None:
        summed = respond(percent=True, cumulative=True, pooled=True)
        what = f"Percent change in risk, summed over lags 0 to {_HORIZON}"
        section.table("response", _table(summed.sel(lag=_HORIZON)), f"{what}. {INTERVALS}")
        by_lag = respond(percent=True, pooled=True)
        by_area = respond(percent=True, cumulative=True).sel(lag=_HORIZON, drop=True)
        for shock in by_lag["shock"].to_numpy():
            section.picture(
                partial(plots.impulse_response, by_lag.sel(shock=[shock])),
                f"Percent change in risk at each lag after a shock to {shock}, over all areas.",
            )
        pairs = product(by_area["outcome"].to_numpy(), by_area["shock"].to_numpy())
        for outcome, shock in pairs if has_shapes(fit) else ():
            own = by_area.sel(outcome=outcome, shock=shock)
            section.picture(
                partial(plots.area_map, fit, own, label="Percent change in risk"),
                f"{what}: {outcome}, after a shock to {shock}.",
            )
        caption = f"Percent change in risk at each lag. {INTERVALS}"
        section.table("response_by_lag", _table(by_lag), caption)
        section.table("response_by_area", _table(by_area), f"{what}, in each area. {INTERVALS}")
    section.table(
        "pollutant_response",
        _table(respond(to="pollutant", pooled=True)),
        f"The change in each pollutant, in its own units, at each lag. {INTERVALS}",
    )
    if any(name.endswith(".inclusion") for name in ledger(fit.model).entries):
        section.table(
            "inclusion",
            effects.inclusion(fit),
            "The probability that each coefficient of the factors' dynamics is in the model.",
        )


def fields(section: Section, fit: Fit, per: float | Mapping[str, float]) -> None:
    kernel = effects.kernel(fit)
    if description(fit.model).data is not None:
        _lag_risks(section, fit, per)
    for pollutant in kernel["pollutant"].to_numpy():
        section.picture(
            partial(plots.kernel, fit, pollutant=pollutant),
            f"The monitors of {pollutant}, and draws of how far one day's level reaches the next.",
        )
    section.table(
        "kernel",
        _table(kernel),
        f"The kernel: its height per km², length in km, ratio of axes and angle. {INTERVALS}",
    )


def _lag_risks(section: Section, fit: Fit, per: float | Mapping[str, float]) -> None:
    section.say(
        "The effects are those of each pollutant's swings from day to day, less what its terms "
        "explain. Each is for a rise of per in its own units."
    )
    # Outcomes of different families have different measures, and so a table each.
    for outcome in [rows.formula.outcome for rows in outcomes(fit.model)]:
        summed = effects.lag_risk(fit, per=per, cumulative=True, outcome=[outcome])
        measure, lags = measure_of(summed), summed["lag"].to_numpy()
        assert measure is not None
        title = measure.title
        section.table(
            f"{summed.name}_{slug(outcome)}",
            _table(summed.isel(lag=-1, drop=True)),
            f"{title} of {outcome}, summed over lags {lags[0]} to {lags[-1]}. {INTERVALS}",
        )
        for pollutant, rise in zip(
            *(summed[n].to_numpy() for n in ("pollutant", "per")), strict=True
        ):
            section.picture(
                partial(plots.lag_risk, fit, per=rise, outcome=outcome, pollutant=pollutant),
                f"{title} of {outcome} at each lag, for {rise:g} more {pollutant}.",
            )
        section.table(
            f"{summed.name}_by_lag_{slug(outcome)}",
            _table(effects.lag_risk(fit, per=per, outcome=[outcome])),
            f"{title} of {outcome} at each lag. {INTERVALS}",
        )


def _table(draws: xr.DataArray) -> pd.DataFrame:
    """The summary, with the size of the rise behind each row, and where it starts."""
    table, one = effects.summarize(draws), draws.isel(chain=0, draw=0, drop=True)
    labels = one.to_dataframe("value")
    return table.assign(**{k: labels[k].to_numpy() for k in ("per", "reference") if k in labels})
