"""The sections on a slope that may vary over time and areas, and on effects of time."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from envepi import effects, plots
from envepi.core.spec import spec_of
from envepi.effects.percent import times_with_data
from envepi.effects.scales import trend_term
from envepi.inference import Fit
from envepi.report._surfaces import effects_over
from envepi.report.parts import INTERVALS, Section, slug


def slope(section: Section, fit: Fit, name: str, per: float) -> None:
    asked: dict[str, Any] = {"per": per, "term": name}
    suffix = f"_{slug(name)}" * (len(spec_of(fit.model).slopes) > 1)
    data = fit.observations
    if data.link == "identity":
        section.say(f"The slope of {name} is under Parameters, in the outcome's units.")
        return
    what = f"Percent change in {'odds' if data.link == 'logit' else 'risk'} for {per:g} more {name}"

    def table(by: str | None, deviation: bool = False) -> pd.DataFrame:
        found = effects.summarize(effects.percent_change(fit, by=by, deviation=deviation, **asked))
        return found.rename_axis(by or "quantity").assign(per=per)

    def show(stem: str, frame: pd.DataFrame, caption: str) -> None:
        section.table(f"{stem}{suffix}", frame, f"{what}, {caption}. {INTERVALS}")

    show("percent_change", table(None), "overall")
    if trend_term(fit, name) is not None:
        scales = effects.summarize(effects.scale_contrast(fit, **asked))
        show(
            "scale_contrast", scales, "at two scales. A contrast between them suggests confounding"
        )

    in_time = table("time")[times_with_data(fit)]
    if varies := np.ptp(in_time["median"].dropna()) > 1e-9:
        section.picture(partial(plots.percent_change, fit, **asked), f"{what}, over time.")
    if data.panel.area is not None and data._has_shapes:
        on_map = partial(plots.percent_change_map, fit, **asked)
        section.picture(on_map, f"{what}, by area.")
        section.picture(
            partial(on_map, deviation=True, probability=True),
            "The probability that each area's effect is above the mean of all.",
        )
    if varies:
        show("percent_change_by_time", in_time, "at each time")
    if data.panel.area is not None:
        show("percent_change_by_area", table("area"), "in each area")
    if len(data.panel.areas) > 1:
        show("deviation_by_area", table("area", True), "in each area against the mean of all")


def time_effects(section: Section, fit: Fit) -> None:
    for name, draws in effects_over(fit, "time").items():
        table = effects.summarize(draws)
        caption = f"{name}.effect, which all areas share, on the scale of the linear predictor."
        section.picture(partial(plots.term_effect, fit, name, scale="link"), caption)
        section.table(f"time_effect_{slug(name)}", table, f"{caption} {INTERVALS}")
