"""The section on an exposure-lag-response surface, and that on the areas' own effects."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from envepi import effects, plots
from envepi.core.measures import measure_for
from envepi.core.model_summary import builder_name
from envepi.core.spec import spec_of
from envepi.effects.curves import curves_of
from envepi.effects.exposures import surface_of
from envepi.effects.risk import contrast
from envepi.inference import Fit
from envepi.plots.style import reference_text
from envepi.report._covariates import is_plain_regression
from envepi.report.parts import INTERVALS, Section, slug

_PERCENTILES = (1, 5, 25, 50, 75, 90, 95, 99)


def surface(section: Section, fit: Fit, term: str, given: dict[str, Any]) -> None:
    """``given`` holds any reference and exposures that the user chose."""
    own = surface_of(fit, term)
    measure = measure_for(fit)
    against: dict[str, Any] = {k: v for k, v in given.items() if k.startswith("reference")}
    against["term"] = term
    where = {k: v for k, v in given.items() if k not in against}
    if not where:
        levels = own.levels is not None
        where = {"at": None} if levels else {"percentiles": _distinct_percentiles(fit, term)}
    draws = contrast(fit, pooled=True, **against, **where)
    # Lags and maps are shown at one exposure: the highest asked for.
    top: dict[str, Any] = {
        k: float(np.max(draws["exposure"] if v is None else v)) for k, v in where.items()
    }
    name = own.exposure
    lags = own.lags
    stem = slug(term)
    span = f"at lag {lags[0]}" if len(lags) == 1 else f"summed over lags {lags[0]} to {lags[-1]}"
    if term not in fit._surfaces:
        span = "with the other covariates held as they are"

    pooled = " The curves pool all areas, weighted by their events." * own.by_area
    if own.own_knots:
        pooled += " Each percentile is the mean of the areas' own."
    section.say(f"{measure.title}s are against {name} of {reference_text(draws)}.{pooled}")
    if len(against) == 1:
        section.say("No reference was given, so the median stands in, and no burden is reported.")
    if against.get("reference") == "minimum":
        section.say("Against the minimum, a probability near 1 is no evidence of an effect.")
    section.table(
        f"{measure.name}_{stem}",
        _summary(draws),
        f"{measure.title}, {span}. {INTERVALS}",
    )
    section.picture(
        partial(plots.exposure_response, fit, **against),
        f"{measure.title} against {name}, {span}. The grey strip shows how often values occur.",
    )
    if len(lags) > 1:
        section.picture(
            partial(plots.lag_response, fit, **against, **top), f"{measure.title} at each lag."
        )
        section.picture(
            partial(plots.surface, fit, **against), "The median effect over exposure and lag."
        )
    section.picture(
        partial(plots.exceedance, fit, **against),
        f"The probability that the {measure.title.lower()} is above {measure.null:g}.",
    )
    if len(lags) > 1:
        by_lag = _summary(contrast(fit, pooled=True, lag="all", **against, **where))
        caption = f"{measure.title} at each lag. {INTERVALS}"
        section.table(f"{measure.name}_by_lag_{stem}", by_lag, caption)

    if own.can_turn:
        with section.attempt(f"the {name} of least risk"):
            least = effects.minimum_risk(fit, term=term, pooled=True)
            table = effects.summarize(least).assign(at_limit=least["at_limit"].item())
            section.table(
                f"minimum_risk_{stem}",
                table.rename_axis("quantity"),
                f"The {name} of least risk, between its 1st and 99th percentiles. at_limit is the "
                "share of draws at either end, where the curve has no minimum in between.",
            )
    if len(against) > 1 and fit.observations.link == "log":
        with section.attempt(f"the burden of {name}"):
            _burden(section, fit, name, against)
    if own.by_area:
        with section.attempt(f"the areas' own effects of {name}"):
            _by_area(section, fit, against, top)
    for modifier, described in own.modifiers.items():
        with section.attempt(f"the effect of {modifier}"):
            first, *others = described.levels or (None, None)
            ratios = [
                effects.modifier_contrast(
                    fit, modifier, levels=described.levels and (first, other), **against, **where
                )
                for other in others
            ]
            section.table(
                f"modifier_{stem}_{slug(modifier)}",
                pd.concat([_summary(r).assign(contrast=r.attrs["contrast"]) for r in ratios]),
                f"The {measure.title.lower()} at one level of {modifier}, compared with that at "
                f"another. {INTERVALS}",
            )


def _distinct_percentiles(fit: Fit, term: str) -> list[int]:
    """Of several percentiles at one value, as with rainfall of zero, the highest."""
    (curve,) = curves_of(fit, surface_of(fit, term), pooled=True)
    values = curve.percentile(np.array(_PERCENTILES))
    return list(dict(zip(values, _PERCENTILES, strict=True)).values())


def _summary(draws: xr.DataArray) -> pd.DataFrame:
    """The summary, with each row's exposure, percentile and reference as columns."""
    table = effects.summarize(draws)
    one = draws.isel(chain=0, draw=0, drop=True)
    places = [name for name in ("area", "percentile", "exposure", "lag") if name in one.coords]
    labels = one.to_dataframe("value").reset_index()
    reference = labels["reference"] if "reference" in labels else draws.attrs["reference"]
    labels = labels[places].assign(reference=reference)
    table = table.reset_index(drop=True)
    # At the reference the effect is null by definition, and a probability of 0 would mislead.
    table.loc[labels["exposure"] == labels["reference"], table.columns[3]] = np.nan
    return pd.concat([labels, table], axis=1)


def _burden(section: Section, fit: Fit, name: str, against: dict[str, Any]) -> None:
    ranges = {"above the reference": "heat", "below the reference": "cold", "all": None}
    numbers = {
        label: effects.attributable(fit, kind="number", between=between, **against)
        for label, between in ranges.items()
    }
    lines = {}
    for label, draws in numbers.items():
        events = draws.attrs["events_used"] + draws.attrs["events_scaled_up"]
        lines[label, "number"] = effects.summarize(draws)
        lines[label, "percent"] = effects.summarize(draws.copy(data=100 * draws.values / events))
    table = pd.concat(lines, names=["exposures", "kind", None]).droplevel(-1)
    section.table(
        f"attributable_{slug(against['term'])}",
        table[["median", "lower", "upper"]].assign(reference=draws.attrs["reference"]),
        f"How many of the {events:,.0f} events ({fit.observations.formula.outcome}) are "
        f"attributable to {name}, looking backward from each event. {INTERVALS}",
    )


def _by_area(section: Section, fit: Fit, against: dict[str, Any], top: dict[str, Any]) -> None:
    measure = measure_for(fit)
    summed = ", summed over lags" * (against["term"] in fit._surfaces)
    if fit.observations._has_shapes:
        section.picture(
            partial(plots.risk_map, fit, **against, **top),
            f"Each area's median {measure.title.lower()}.",
        )
        section.picture(
            partial(plots.exceedance_map, fit, **against, **top),
            f"The probability that each area's is above {measure.null:g}.",
        )
    section.table(
        f"{measure.name}_by_area_{slug(against['term'])}",
        _summary(contrast(fit, pooled=False, **against, **top)),
        f"Each area's {measure.title.lower()}{summed}. {INTERVALS}",
    )


def effects_over(fit: Fit, dim: str) -> dict[str, xr.DataArray]:
    """The random effects along one dimension, by name, less those that are part of a slope."""
    slope = spec_of(fit.model).slope
    pieces = [] if slope is None else [piece.variable for piece in slope.pieces]
    return {
        str(name).removesuffix(".effect"): draws
        for name, draws in fit.idata["posterior"].to_dataset().items()
        if str(name).endswith(".effect") and draws.dims[2:] == (dim,) and name not in pieces
    }


def area_effects(section: Section, fit: Fit) -> None:
    rows = fit.observations
    measure = measure_for(fit)
    for name in effects_over(fit, "area"):
        caption = f"Each area's {measure.title.lower()} against a typical area ({name}.effect)."
        if rows.link == "log" and rows._size_column is None:
            caption += " Without expected counts it also reflects how many people live there."
        if builder_name(fit.model) is None:
            caption += " It is read as a term added to the linear predictor."
        if fit.observations._has_shapes:
            section.picture(partial(plots.area_map, fit, name=name), caption)
        elif is_plain_regression(fit.model):
            section.picture(partial(plots.term_effect, fit, name), caption)
        table = effects.summarize(effects.area_effect(fit, name))
        section.table(f"area_effect_{slug(name)}", table, f"{caption} {INTERVALS}")
