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
from envepi.core.surface import Surface
from envepi.effects.curves import curves_of
from envepi.effects.exposures import Given, surface_of
from envepi.effects.risk import contrast
from envepi.inference import Fit
from envepi.plots.style import reference_text
from envepi.report import _burden
from envepi.report._covariates import is_plain_regression
from envepi.report.options import Options
from envepi.report.parts import INTERVALS, Section, slug

_PERCENTILES = (1, 5, 25, 50, 75, 90, 95, 99)


def surface(section: Section, fit: Fit, term: str, options: Options, level: Given = None) -> None:
    """The effect of a term: in all, or at one ``level`` of the factor that changes it."""
    own = surface_of(fit, term, level)
    measure = measure_for(fit)
    asked = options.of_surface(term)
    against: dict[str, Any] = {k: v for k, v in asked.items() if k.startswith("reference")}
    has_reference = bool(against)
    where = {k: v for k, v in asked.items() if k not in against}
    against |= {"term": term, "given": level}
    stem = slug("_".join([term, *map(str, (level or {}).values())]))
    if own.contrast:
        _lag_curve(section, fit, stem)
        return
    if not where:
        levels = own.levels is not None
        where = {"at": None} if levels else {"percentiles": _distinct_percentiles(fit, own)}
    draws = contrast(fit, pooled=True, **against, **where)
    # Lags and maps are shown at one exposure: the highest asked for.
    top: dict[str, Any] = {
        k: float(np.max(draws["exposure"] if v is None else v)) for k, v in where.items()
    }
    name = section.name(own.exposure)
    lags = own.lags
    span = f"at lag {lags[0]}" if len(lags) == 1 else f"summed over lags {lags[0]} to {lags[-1]}"
    # Plots over lags and maps show one curve, so each level has a section of its own.
    single = own.groups is None
    by_lag = len(lags) > 1 and own.by_lag and single
    if term not in fit._surfaces:
        span = "with the other covariates held as they are"

    pooled = " The curves pool all areas, weighted by their events." * own.by_area
    if spec_of(fit.model).data is None:
        pooled = " The curves are those of an area with average predictors."
    if own.own_knots:
        pooled += " Each percentile is the mean of the areas' own."
    section.say(f"{measure.title}s are against {name} of {reference_text(draws)}.{pooled}")
    if single and own.varies_with is not None:
        section.say(f"They are at the mean {own.varies_with}. A burden takes each row's own.")
    if not has_reference:
        section.say("No reference was given, so the median stands in here, without a burden.")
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
    if by_lag:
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
    if by_lag:
        table = _summary(contrast(fit, pooled=True, lag="all", **against, **where))
        caption = f"{measure.title} at each lag. {INTERVALS}"
        section.table(f"{measure.name}_by_lag_{stem}", table, caption)

    if own.can_turn and single:
        with section.attempt(f"the {name} of least risk"):
            least = effects.minimum_risk(fit, term=term, given=level, pooled=True)
            table = effects.summarize(least).assign(at_limit=least["at_limit"].item())
            section.table(
                f"minimum_risk_{stem}",
                table.rename_axis("quantity"),
                f"The {name} of least risk, between its 1st and 99th percentiles. at_limit is the "
                "share of draws at either end, where the curve has no minimum in between.",
            )
    if own.by_area and single:
        with section.attempt(f"the areas' own effects of {name}"):
            _by_area(section, fit, stem, against, top)
    if level is not None:
        return

    if fit._link == "log" and own.has_rows:
        with section.attempt(f"the burden of {name}"):
            if has_reference:
                _burden.totals(section, fit, stem, against)
            if against.get("reference") == "minimum" or options.population is not None:
                _burden.by_area(section, fit, term, options.population)
    for modifier, described in own.modifiers.items():
        if not (single or described.by_row):
            continue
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


def _lag_curve(section: Section, fit: Fit, stem: str) -> None:
    """All that a meta-regression of lag curves can show."""
    measure = measure_for(fit)
    caption = f"{measure.title} at each lag, in an area with average predictors."
    pooled = _summary(contrast(fit, pooled=True, lag="all"))
    section.table(f"{measure.name}_by_lag_{stem}", pooled, f"{caption} {INTERVALS}")
    section.picture(partial(plots.lag_response, fit), caption)
    section.table(
        f"{measure.name}_by_area_{stem}",
        _summary(contrast(fit, pooled=False)),
        f"Each area's {measure.title.lower()}, summed over lags. {INTERVALS}",
    )


def _distinct_percentiles(fit: Fit, own: Surface) -> list[int]:
    """Of several percentiles at one value, as with rainfall of zero, the highest."""
    (curve,) = curves_of(fit, own, pooled=True)
    values = curve.percentile(np.array(_PERCENTILES))
    return list(dict(zip(values, _PERCENTILES, strict=True)).values())


def _summary(draws: xr.DataArray) -> pd.DataFrame:
    """The summary, with each row's exposure, percentile and reference as columns."""
    table = effects.summarize(draws)
    one = draws.isel(chain=0, draw=0, drop=True)
    usual = ("area", "percentile", "exposure", "lag")
    places = [dim for dim in one.dims if dim not in usual] + [k for k in usual if k in one.coords]
    labels = one.to_dataframe("value").reset_index()
    reference = labels["reference"] if "reference" in labels else draws.attrs["reference"]
    labels = labels[places].assign(reference=reference)
    table = table.reset_index(drop=True)
    # At the reference the effect is null by definition, and a probability of 0 would mislead.
    table.loc[labels["exposure"] == labels["reference"], table.columns[3]] = np.nan
    return pd.concat([labels, table], axis=1)


def _by_area(
    section: Section, fit: Fit, stem: str, against: dict[str, Any], top: dict[str, Any]
) -> None:
    measure = measure_for(fit)
    summed = ", summed over lags" * (against["term"] in fit._surfaces)
    geography = surface_of(fit, against["term"]).geography(fit)
    if geography is not None and geography.shapes is not None:
        section.picture(
            partial(plots.risk_map, fit, **against, **top),
            f"Each area's median {measure.title.lower()}.",
        )
        section.picture(
            partial(plots.exceedance_map, fit, **against, **top),
            f"The probability that each area's is above {measure.null:g}.",
        )
    section.table(
        f"{measure.name}_by_area_{stem}",
        _summary(contrast(fit, pooled=False, **against, **top)),
        f"Each area's {measure.title.lower()}{summed}. {INTERVALS}",
    )


def effects_over(fit: Fit, dim: str) -> dict[str, xr.DataArray]:
    """The random effects along one dimension, by name, less those that are part of a slope."""
    pieces = [x.variable for slope in spec_of(fit.model).slopes.values() for x in slope.pieces]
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
