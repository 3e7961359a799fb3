"""What a report says first: the answer in a few sentences, and its main figure."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from envepi import effects, plots
from envepi.core import model_summary
from envepi.core.measures import Measure, measure_for
from envepi.core.spec import spec_of
from envepi.core.surface import Surface
from envepi.data.column_labels import (
    guessed_label,
    in_a_sentence,
    is_temperature,
    split_units,
    title_of,
)
from envepi.effects.exposures import surface_of
from envepi.effects.risk import contrast
from envepi.effects.summary import interval
from envepi.inference import Fit
from envepi.plots.style import rounded
from envepi.report.options import Options
from envepi.report.parts import Section

# The percentiles of a high and a low exposure.
HIGH = 99
LOW = 1


@dataclass(frozen=True)
class Words:
    """What to call a fit's columns in a sentence."""

    labels: dict[str, str]

    def name(self, column: str) -> str:
        return in_a_sentence(self.labels.get(column) or guessed_label(column))

    def amount(self, column: str, value: float) -> str:
        return f"{rounded(value)} {split_units(self.labels.get(column, ''))[1]}".strip()


def outcomes_of(fit: Fit) -> list[str]:
    """The names of the health outcomes, also where a first stage has fitted them."""
    named = [rows.formula.outcome for rows in model_summary.outcomes(fit.model)]
    return named or [daily.outcome for daily in model_summary.first_stages(fit.model)]


def title(fit: Fit, words: Words, curves: list[str]) -> str:
    spec = spec_of(fit.model)
    causes = [surface_of(fit, term).exposure for term in curves] + list(spec.slopes)
    names = [[words.name(x) for x in dict.fromkeys(own)] for own in (causes, outcomes_of(fit))]
    return title_of(*names) or "A fitted model"


def of_surface(
    section: Section, fit: Fit, term: str, options: Options, words: Words
) -> dict[str, Any]:
    """Say what a curve shows. Returns the term and the reference that it was read against."""
    surface = surface_of(fit, term)
    column = surface.exposure
    is_heat = is_temperature(column, words.labels.get(column))
    against = {k: v for k, v in options.of_surface(term).items() if k.startswith("reference")}
    least = None
    if surface.can_turn and (is_heat or against.get("reference") == "minimum"):
        least = effects.minimum_risk(fit, term=term, pooled=True)
        own = "minimum" if surface.by_area else float(rounded(float(least.median())))
        against = against or {"reference": own}
    has_burden = bool(against) and fit._link == "log" and surface.has_rows
    against["term"] = term

    sentences = [_extremes(fit, surface, against, words, is_heat)]
    if least is not None:
        sentences.append(_least(least, column, words))
    if has_burden:
        with section.attempt(f"the burden of {column}"):
            sentences.append(_burden(fit, column, against, words, is_heat))
    section.say(" ".join(sentences), "answer")

    lags = surface.lags
    caption = f"{measure_for(fit).title} by {words.name(column)}"
    caption += f", over lags {lags[0]} to {lags[-1]}" * (len(lags) > 1)
    caption += ", with its 95% credible interval. The grey strip shows how often values occur."
    curve = partial(plots.exposure_response, fit, percentile_axis=True, sides=is_heat, **against)
    section.picture(curve, caption)
    return against


def _extremes(
    fit: Fit, surface: Surface, against: dict[str, Any], words: Words, is_heat: bool
) -> str:
    draws = contrast(fit, pooled=True, percentiles=[HIGH, LOW], **against)
    column = surface.exposure
    ends = draws["exposure"].to_numpy()
    places = 2 - int(np.floor(np.log10(np.ptp(ends) or 1)))
    high, low = (words.amount(column, round(x, places) + 0.0) for x in ends)
    changes = [
        _change(draws.isel({draws["exposure"].dims[0]: k}), measure_for(fit)) for k in range(2)
    ]
    reference = draws.attrs["reference"]
    base = reference if isinstance(reference, str) else words.amount(column, reference)
    base = "its level of least risk" if draws.attrs["reference_is"] == "minimum" else base
    said = _subject(fit, words)

    step = getattr(model_summary.panel_of(fit.model), "step", None)
    if not (is_heat and step is not None and step.count == 1 and step.unit):
        return (
            f"Against {words.name(column)} at {base}, {said} {changes[0]} at {high} (the 99th "
            f"percentile), and {changes[1]} at {low} (the 1st)."
        )
    cold = "cold" if _covers_the_year(fit) else "cool"
    on = "On" if step.unit == "day" else "In"
    return (
        f"{on} a hot {step.unit} ({words.name(column)} of {high}, the 99th percentile), {said} "
        f"{changes[0]} than at {base}. {on} a {cold} one ({low}, the 1st), it is {changes[1]}."
    )


def _subject(fit: Fit, words: Words) -> str:
    outcome = " and ".join(map(words.name, outcomes_of(fit))) or "the outcome"
    if fit._link == "identity":
        return f"{outcome} is"
    event = "death" if outcome == "deaths" else outcome
    return f"the odds of {event} are" if fit._link == "logit" else f"the risk of {event} is"


def _covers_the_year(fit: Fit) -> bool:
    """Whether low temperatures are cold ones, as they are not in a summer."""
    panel = model_summary.panel_of(fit.model)
    return panel is None or "month" not in panel.variables or panel.variables["month"].nunique() > 8


def _change(draws: xr.DataArray, measure: Measure) -> str:
    """As in "20% higher (95% interval: 8% to 35% higher)"."""
    values = np.array([x.item() for x in interval(draws, 0.95)])
    values = 100 * (values - 1) if measure.ratio else values
    # Whole percentages, unless the interval is only a few wide.
    width = min(3 * np.ptp(values), 99) if measure.ratio else np.ptp(values)
    sizes = [f"{size}{'%' * measure.ratio}" for size in _alike(np.abs(values), width)]
    ways = ["lower" if value < 0 else "higher" for value in values]
    lower = sizes[1] if ways[1] == ways[2] else f"{sizes[1]} {ways[1]}"
    return f"{sizes[0]} {ways[0]} (95% interval: {lower} to {sizes[2]} {ways[2]})"


def _alike(values: np.ndarray, width: float) -> list[str]:
    """Numbers rounded to two figures of their interval's width."""
    places = int(np.clip(1 - np.floor(np.log10(width)), -9, 9)) if width > 0 else 0
    return [f"{round(value, places):z,.{max(places, 0)}f}" for value in values]


def _least(draws: xr.DataArray, column: str, words: Words) -> str:
    median, lower, upper = (x.item() for x in interval(draws, 0.95))
    where = f"{words.amount(column, median)} ({rounded(lower)} to {rounded(upper)})"
    if draws["at_limit"].item() > 0.5:
        return f"The risk is least at the edge of the usual range, {where}: it may not turn."
    return f"The risk is least at {where}."


def _burden(fit: Fit, column: str, against: dict[str, Any], words: Words, is_heat: bool) -> str:
    def numbers(between: str) -> tuple[str, str, str]:
        draws = effects.attributable(fit, kind="number", between=between, **against)
        events = draws.attrs["events_used"] + draws.attrs["events_scaled_up"]
        values = np.array([x.item() for x in interval(draws, 0.95)])
        median, lower, upper = _alike(values, max(np.ptp(values), 10))
        return (
            f"{median} ({lower} to {upper})",
            f"{100 * values[0] / events:z.{1 + (abs(values[0]) < events / 100)}f}%",
            f"{events:,.0f}",
        )

    above, share, events = numbers("heat")
    start = (
        f"Of the {events} {' and '.join(map(words.name, outcomes_of(fit))) or 'events'}, {above}"
    )
    if not is_heat:
        return (
            f"{start}, or {share}, are attributable to {words.name(column)} above that reference."
        )
    below, other, _ = numbers("cold")
    cold = "cold" if _covers_the_year(fit) else "cool weather"
    return f"{start}, or {share}, are attributable to heat, and {below}, or {other}, to {cold}."


def of_slope(section: Section, fit: Fit, column: str, per: float, words: Words) -> None:
    """Say what a linear effect is, over all areas and times."""
    draws = effects.percent_change(fit, by=None, per=per, term=column)
    change = _change(draws.copy(data=1 + draws.to_numpy() / 100), measure_for(fit))
    said = _subject(fit, words)
    section.say(
        f"With {words.amount(column, per)} more {words.name(column)}, {said} {change}, on average "
        "over all areas and times.",
        "answer",
    )
    section.picture(
        partial(plots.percent_change, fit, per=per, term=column),
        "That change over time, with its 95% credible interval.",
    )
