"""The section on outcomes regressed on latent pollution fields."""

from functools import partial
from typing import Any

from envepi import effects, plots
from envepi.inference import Fit
from envepi.report._parts import Section, slug
from envepi.report._surfaces import INTERVALS


def lags(section: Section, fit: Fit, outcome: str, per: float) -> None:
    for name, cumulative in (("by_lag", False), ("cumulative", True)):
        options: dict[str, Any] = {"per": per, "cumulative": cumulative, "outcome": outcome}
        draws = effects.lag_risk(fit, **options)
        caption = (
            f"For a rise of {per:g} in each pollutant, {'up to' if cumulative else 'at'} each lag."
        )
        if "reference" in draws.coords:
            caption += " On the log scale the rise starts from the readings' geometric mean."
        section.picture(partial(plots.lag_risk, fit, **options), caption)
        table = effects.summarize(draws.isel(outcome=0, drop=True))
        section.table(f"{slug(outcome)}_{name}", table.assign(per=per), f"{caption} {INTERVALS}")
