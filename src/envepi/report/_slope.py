"""The sections on a slope that may vary over time and areas, and on effects of time."""

from functools import partial

import numpy as np
import pandas as pd

from envepi import effects, plots
from envepi.effects.percent import slope_of, times_with_data
from envepi.inference import Fit
from envepi.report._surfaces import effects_over
from envepi.report.parts import INTERVALS, Section, slug


def slope(section: Section, fit: Fit, per: float) -> None:
    name = slope_of(fit).exposure
    data = fit.observations
    if data.link == "identity":
        section.say(f"The slope of {name} is under Parameters, in the outcome's units.")
        return
    what = f"Percent change in {'odds' if data.link == 'logit' else 'risk'} for {per:g} more {name}"

    def table(by: str | None) -> pd.DataFrame:
        found = effects.summarize(effects.percent_change(fit, per=per, by=by))
        return found.rename_axis(by or "quantity").assign(per=per)

    section.table("percent_change", table(None), f"{what}, overall. {INTERVALS}")
    in_time = table("time")[times_with_data(fit)]
    in_space = None if data.panel.area is None else table("area")
    if varies := np.ptp(in_time["median"].dropna()) > 1e-9:
        section.picture(partial(plots.percent_change, fit, per=per), f"{what}, over time.")
    if in_space is not None and fit.observations._has_shapes:
        section.picture(partial(plots.percent_change_map, fit, per=per), f"{what}, by area.")
    if varies:
        section.table("percent_change_by_time", in_time, f"{what}, at each time. {INTERVALS}")
    if in_space is not None:
        section.table("percent_change_by_area", in_space, f"{what}, in each area. {INTERVALS}")


def time_effects(section: Section, fit: Fit) -> None:
    for name, draws in effects_over(fit, "time").items():
        table = effects.summarize(draws)
        caption = f"{name}.effect, which all areas share, on the scale of the linear predictor."
        section.picture(partial(plots.term_effect, fit, name, scale="link"), caption)
        section.table(f"time_effect_{slug(name)}", table, f"{caption} {INTERVALS}")
