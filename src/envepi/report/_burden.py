"""The tables of burden: in all, as papers print it, and under other climates."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from envepi import effects
from envepi.effects.exposures import surface_of
from envepi.inference import Fit
from envepi.report.parts import INTERVALS, Section, slug

_RANGES = {"above the reference": "heat", "below the reference": "cold", "all": None}
_ESTIMATES = ["median", "lower", "upper"]


def totals(section: Section, fit: Fit, stem: str, against: dict[str, Any]) -> None:
    """``against`` holds the term, the reference and any level."""
    numbers = {
        label: effects.attributable(fit, kind="number", between=between, **against)
        for label, between in _RANGES.items()
    }
    lines = {}
    for label, draws in numbers.items():
        events = draws.attrs["events_used"] + draws.attrs["events_scaled_up"]
        lines[label, "number"] = effects.summarize(draws)
        lines[label, "percent"] = effects.summarize(draws.copy(data=100 * draws.values / events))
    table = pd.concat(lines, names=["exposures", "kind", None]).droplevel(-1)
    backward = draws.attrs["perspective"] == "backward"
    section.table(
        f"attributable_{stem}",
        table[_ESTIMATES].assign(reference=draws.attrs["reference"]),
        f"How many of the {events:,.0f} events ({draws.attrs['events']}) are attributable to "
        f"{draws.attrs['exposure']}, looking "
        f"{'backward from each event' if backward else 'forward from each exposure'}. {INTERVALS}",
    )


def by_area(section: Section, fit: Fit, term: str, population: Any) -> None:
    """`effects.burden_table`, with a line for each quantity."""
    wide = effects.burden_table(fit, term=term, population=population)
    quantities = wide.columns.drop("warning", errors="ignore", level=0).unique(0)
    lines = {name: wide[name].reindex(columns=_ESTIMATES) for name in quantities}
    table = pd.concat(lines, names=["quantity"])
    order = [*range(1, table.index.nlevels), 0]
    rows = [(*(key if isinstance(key, tuple) else [key]), q) for key in wide.index for q in lines]
    section.table(
        f"attributable_by_area_{slug(term)}",
        table.reorder_levels(order).loc[rows],
        f"The {wide.attrs['exposure']} of least risk and its percentile; relative risks against it "
        "at the 1st and 99th percentiles; and the events attributable to cold and heat, looking "
        "forward. Extreme is beyond percentiles 2.5 and 97.5, and a rate is for 100,000 "
        f"person-years. {INTERVALS}",
    )


def projection(
    section: Section, fit: Fit, asked: Mapping[str, Any], against: Mapping[str, Any]
) -> None:
    """``asked`` are keywords of `effects.attributable`, and ``against`` the term's reference."""
    options = {"kind": "number", **against, **asked}
    surface = surface_of(fit, options.get("term"))
    lines = {}
    for label, between in _RANGES.items():
        draws = effects.attributable(fit, between=between, **options)
        shares = draws.attrs["extrapolated_share"]
        if "extrapolated" in draws.coords:
            own = draws["extrapolated"]
            shares = own.mean({"climate_model"}.intersection(own.dims)).to_numpy().ravel()
        lines[label] = effects.summarize(draws).assign(extrapolated=shares)
    about = draws.attrs
    fate = "stay fixed" if about["convention"] == "fixed" else "are rescaled by the change in risk"
    scenario = "those of the other series" if about["scenario"] == "observed" else about["scenario"]
    section.say(f"The exposures are {scenario}. The events are {about['events']}, and {fate}.")
    if "climate_model" in draws.dims:
        count = draws.sizes["climate_model"]
        section.say(f"Intervals cover the {count} climate models as well as the coefficients.")
    change = f", less that in {about['baseline']}" if "baseline" in about else ""
    section.table(
        f"attributable_projected_{slug(surface.name)}",
        pd.concat(lines, names=["exposures"]),
        f"The {options['kind']} attributable to {surface.exposure}{change}. extrapolated is the "
        f"share that comes from beyond the fitted exposures. {INTERVALS}",
    )
