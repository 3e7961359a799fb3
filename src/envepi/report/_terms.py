"""The sections on structured terms, and on the risk that all the terms add up to."""

from functools import partial
from math import prod

from envepi import effects, plots
from envepi.core.measures import LINK_SCALE, measure_for, measure_of
from envepi.core.spec import spec_of
from envepi.effects.terms import term_names
from envepi.inference import Fit
from envepi.plots.terms import draw_fitted
from envepi.report._surfaces import effects_over
from envepi.report.parts import INTERVALS, Section, slug

# The most cells in a term's table.
_CELLS = 50_000
# The most times, and areas × times, at which fitted risks are given one by one.
_FITTED_TIMES = 30
_FITTED_CELLS = 10_000


def further_terms(fit: Fit) -> list[str]:
    """The structured terms, less those in the sections on area effects and time effects."""
    shown = {*effects_over(fit, "area"), *effects_over(fit, "time")}
    return [name for name in term_names(fit) if name not in shown]


def term(section: Section, fit: Fit, name: str) -> None:
    measure = measure_for(fit)
    if description := spec_of(fit.model).descriptions.get(f"{name}.effect"):
        section.say(description)
    caption = f"{measure.title} that {name} gives, against a value of zero for that term."
    section.picture(partial(plots.term_effect, fit, name), caption)

    # Draws as large as the data are not copied: the quantiles are transformed in their place.
    draws = effects.term_effect(fit, name, scale="link")
    if (cells := prod(draws.shape[2:])) > _CELLS:
        section.say(f"It has {cells:,} values, too many for a table. Use effects.term_effect.")
        return
    table = effects.summarize(draws)
    ends = ["median", "lower", "upper"]
    table[ends] = measure.natural(table[ends].to_numpy())
    chance = {f"P({LINK_SCALE.symbol} > 0)": f"P({measure.symbol} > {measure.null:g})"}
    if draws.sizes["draw"] < fit.idata["posterior"].sizes["draw"]:
        caption += f" It was kept at {prod(draws.shape[:2]):,} of the draws."
    section.table(f"term_{slug(name)}", table.rename(columns=chance), f"{caption} {INTERVALS}")


def has_fitted_risks(fit: Fit) -> bool:
    data = fit.observations
    counts = data.link == "log" and data._size_column is not None and data.strata is None
    # A fit that was loaded without its model has no outcomes, and cannot predict.
    return counts and len(data.panel.areas) > 1 and bool(spec_of(fit.model).outcomes)


def fitted_risks(section: Section, fit: Fit) -> None:
    data = fit.observations
    groupings = {"area": ["area"]}
    times = 1 if data.panel.time is None else len(data.times)
    if 1 < times <= _FITTED_TIMES and times * len(data.panel.areas) <= _FITTED_CELLS:
        groupings["area_and_time"] = ["area", "time"]

    for stem, by in groupings.items():
        with section.attempt("the fitted risks"):
            _fitted(section, fit, stem, by)


def _fitted(section: Section, fit: Fit, stem: str, by: list[str]) -> None:
    data = fit.observations
    draws = effects.fitted_risk(fit, by)
    caption = f"Fitted {data.formula.outcome} over {data._size_column}, by {' and '.join(by)}."
    section.picture(partial(draw_fitted, fit, draws), caption)
    if data._has_shapes and len(by) == 1 and measure_of(draws) is not None:
        section.picture(
            partial(draw_fitted, fit, draws, threshold=1),
            "The probability that each area has more events than expected.",
        )
    table = effects.summarize(draws).dropna(subset="median")
    section.table(f"fitted_risk_by_{stem}", table, f"{caption} {INTERVALS}")
