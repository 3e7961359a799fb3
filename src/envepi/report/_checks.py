"""The section on whether data simulated from the fit look like the real data."""

from functools import partial

import pandas as pd
import pymc as pm

from envepi import assessment, plots
from envepi.core.spec import Outcome, spec_of
from envepi.inference import Fit
from envepi.report.parts import Section, slug

_MEANINGS = {
    "chi_square": "the spread of the outcome (try another family)",
    "mid_p": "the level of the outcome",
    "same_time": "shocks that neighbours share at the same time",
    "area_totals": "differences between areas that neighbours share",
    "lag_1": "dependence from one time to the next",
}
_DRAWS = 200


def checks(section: Section, fit: Fit) -> list[str]:
    """Add the checks of each outcome, and return a sentence for each one that fails."""
    if not isinstance(fit.model, pm.Model):
        section.say("The checks need the model, which this loaded fit was not rebuilt with.")
        return []
    outcomes = spec_of(fit.model).outcomes
    if not outcomes:
        section.say("The checks need an outcome that components.likelihood added.")
        return []
    section.say(
        "Each statistic is computed for the data (observed), and for data simulated from the fit "
        "(95% of it lies from lower to upper). A p near 0 or 1 means that the model misses "
        "something. With many rows, a miss can be certain and still be small."
    )
    return [line for outcome in outcomes for line in _of_outcome(section, fit, outcome)]


def _of_outcome(section: Section, fit: Fit, outcome: Outcome) -> list[str]:
    name = outcome.data.formula.outcome
    panel = outcome.data.panel
    tables = []
    if outcome.data._family.quasi:
        section.say(f"A quasi-Poisson model gives {name} no distribution to be checked.")
    else:
        with section.attempt(f"the checks of how {name} is distributed"):
            tables.append(assessment.p_values(fit, draws=_DRAWS, outcome=name))
            section.picture(
                partial(plots.pit, assessment.pit(fit, draws=_DRAWS // 2, outcome=name)),
                f"Where {name} falls in its predicted distribution. Flat is good; a U means that "
                "the data vary more than the model allows.",
            )
    if panel.time is not None:
        with section.attempt(f"the autocorrelation of {name}"):
            serial = assessment.autocorrelation(fit, draws=_DRAWS, outcome=name)
            section.picture(
                partial(plots.autocorrelation, serial),
                f"The autocorrelation of the residuals of {name}. A lag or two may miss by chance.",
            )
            tables.append(serial[serial.index == 1].rename(index={1: "lag_1"}))
    if panel.geography is not None and panel.geography.adjacency.nnz:
        with section.attempt(f"Moran's I of {name}"):
            tables.append(assessment.moran(fit, draws=_DRAWS, outcome=name))
    if not tables:
        return []
    table = pd.concat(tables).rename_axis("statistic")
    table["tests for"] = [_MEANINGS.get(key, key).partition(" (")[0] for key in table.index]
    section.table(f"checks_{slug(name)}", table, f"Posterior predictive checks of {name}.")
    return [
        f"The model of {name} fails the check of {_MEANINGS.get(key, key)}: p = {p:.3f}."
        for key, p in table.loc[~table["ok"].astype(bool), "p"].items()
    ]
