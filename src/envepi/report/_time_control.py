"""How the headline moves with more and less control for season and trend."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from envepi import effects, inference, models
from envepi.common.messages import EnvepiWarning
from envepi.core import model_summary
from envepi.core.measures import measure_for
from envepi.core.spec import spec_of
from envepi.data import Panel
from envepi.effects.risk import contrast
from envepi.inference import Fit
from envepi.models.calendar_terms import usual_terms
from envepi.report._summary import HIGH, LOW
from envepi.report.parts import INTERVALS, Section, slug

_CHANGES = {"less": -1, "as fitted": 0, "more": 1}


def time_control(section: Section, fit: Fit, against: dict[str, Any]) -> str | None:
    """Refit with other splines of time. Returns a sentence for the summary, if there are any.

    ``against`` holds the term, and its reference or, for a slope, ``per``.
    """
    variants = {name: _variant(fit.model, change) for name, change in _CHANGES.items()}
    if variants["as fitted"] is None:
        return None

    lines = {}
    for name, variant in variants.items():
        if variant is None:
            continue
        with section.attempt(f"the fit with {name} control for time"):
            # The user has heard all that the data give cause for.
            with warnings.catch_warnings(action="ignore", category=EnvepiWarning):
                draws = _headline(_refitted(fit, variant[1]()), against)
            lines[name, variant[0]] = effects.summarize(draws).iloc[:, :3]
    if len(lines) < 2:
        return None

    table = pd.concat(lines, names=["control", "spline"])
    is_slope = "per" in against
    if not is_slope:
        table = table.droplevel(-1)
        table.insert(0, "percentile", [HIGH, LOW] * len(lines))
    what = f"percent change for {against['per']:g} more" if is_slope else measure_for(fit).title
    how = "" if model_summary.first_stages(fit.model) else " by the Laplace approximation"
    section.say(
        "The data cannot say how flexible the spline of time should be. Too stiff, it leaves the "
        f"season to pass for an effect. So the model was fitted again{how}, with less and more."
    )
    caption = f"{what[0].upper()}{what[1:]}, by the control for time. {INTERVALS}"
    section.table(f"time_control_{slug(against['term'])}", table, caption)

    first = table["median"].groupby(level="control", sort=False).first()
    moves = [f"{x:#.3g} with {name}" for name, x in first.items() if name != "as fitted"]
    subject = f"The {what.lower()}" + " at the 99th percentile" * (not is_slope)
    return f"{subject} would be {' and '.join(moves)} control for season and trend."


def _headline(fit: Fit, against: dict[str, Any]) -> xr.DataArray:
    if "per" in against:
        return effects.percent_change(fit, by=None, **against)
    return contrast(fit, pooled=True, percentiles=[HIGH, LOW], **against)


def _refitted(fit: Fit, model: pm.Model) -> Fit:
    method = None if model_summary.first_stages(model) else "laplace"
    new = inference.fit(model, method, draws=1000, seed=fit.seed, progressbar=False)
    if not new.diagnostics.converged:
        raise ValueError(f"It did not converge. {new.diagnostics.problems[0]}")
    return new


def _variant(model: Any, change: int) -> tuple[str, Callable[[], pm.Model]] | None:
    """The splines of time after a step up or down, and how to build that model."""
    recipe = spec_of(model).recipe
    if (
        not isinstance(model, pm.Model)
        or recipe is None
        or model_summary.title(model) != recipe.label
    ):
        return None
    arguments = recipe.arguments

    for daily in model_summary.first_stages(model):
        if daily.arguments is None:
            return None
        formula, splines = _changed(daily.arguments["formula"], daily.panel, change)
        again = {**daily.arguments, "formula": formula, "subset": daily.subset}

        def second_stage(panel: Panel = daily.panel, again: dict[str, Any] = again) -> pm.Model:
            old = arguments["estimates"]
            new = inference.first_stage(panel, progressbar=False, **again) if change else old
            added = old.covariates.drop(columns=new.covariates.columns, errors="ignore")
            return models.rebuild(model, estimates=new.assign(**added.loc[new.areas]))

        return (splines, second_stage) if splines else None

    data = spec_of(model).data
    if data is None or data.panel.time is None:
        return None
    if recipe.name == "hierarchical_glm" and (df := _time_df(model, arguments.get("kind", ""))):
        df += change * _step(data.panel, "t", df)
        return (f"{df} df", lambda: models.rebuild(model, time_df=df)) if df > 0 else None
    texts = {key: arguments.get(key) for key in ("formula", "area_terms")}
    if recipe.name == "sb_dlnm" and data.strata is None and texts["area_terms"] in (None, "auto"):
        with warnings.catch_warnings(action="ignore", category=EnvepiWarning):
            texts["area_terms"] = usual_terms(data)
    found = {k: _changed(v, data.panel, change) for k, v in texts.items() if isinstance(v, str)}
    changes = {key: text for key, (text, splines) in found.items() if splines}
    splines = " + ".join(found[key][1] for key in changes)
    return (splines, lambda: models.rebuild(model, **changes)) if changes else None


def _time_df(model: pm.Model, kind: str) -> int:
    """That of `hierarchical_glm`. In JDZ the exposure's trend takes the place of one."""
    labels = {str(label) for own in model.coords.values() for label in own or ()}
    columns = sum(label.startswith("time_spline[") for label in labels)
    return columns and columns + (kind.upper() == "JDZ")


def _changed(text: str, panel: Panel, change: int) -> tuple[str, str]:
    """A formula with its splines of time changed, and those; none if one would have too few df."""
    names = "|".join(map(re.escape, ["t", "doy", "time", str(panel.time), f"`{panel.time}`"]))
    splines = []

    def replaced(spline: re.Match[str]) -> str:
        kind, variable, df = spline.groups()
        new = int(df) + change * _step(panel, variable, int(df))
        splines.append(f"{kind}({variable}, df={new})" if new >= (1 if kind == "ns" else 3) else "")
        return f"{kind}({variable}, df={new}"

    text = re.sub(
        rf"\b(ns|bs|cr)\(\s*({names})\s*,\s*(?:df\s*=\s*)?(\d+)(?=\s*[,)])", replaced, text
    )
    return text, " + ".join(splines) if all(splines) else ""


def _step(panel: Panel, variable: str, df: int) -> int:
    """One df a year, for a spline that follows each year's season; otherwise one."""
    times = pd.Index(panel.frame[panel.time])
    if variable == "doy" or not isinstance(times, pd.DatetimeIndex):
        return 1
    years = int(np.round((times.max() - times.min()).days / 365.25))
    return years if 1 <= years <= df / 2 else 1
