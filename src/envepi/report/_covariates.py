"""The covariates' effects, in a model whose exposures are among them."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from envepi import effects
from envepi.bases.functions import FACTORS, evaluate
from envepi.bases.syntax import name_of, render, walk
from envepi.common.messages import ExtrapolationWarning
from envepi.core.measures import label, measure_for
from envepi.core.spec import spec_of, storable
from envepi.effects.covariates import Covariate, covariate
from envepi.effects.curves import curves_of
from envepi.effects.risk import contrast
from envepi.inference import Fit
from envepi.report.parts import INTERVALS, Section


def lacks_its_monitors(model: pm.Model) -> bool:
    """Whether this stands for a model of monitors' readings that was loaded without its graph."""
    recipe = None if isinstance(model, pm.Model) else model.specification["recipe"]
    return recipe is not None and "monitors" in recipe["arguments"]


def is_plain_regression(model: pm.Model) -> bool:
    """Whether a model has no exposure apart from its covariates, which are then no nuisance."""
    spec = spec_of(model)
    others = spec.surfaces or spec.slope or spec.process or len(spec.outcomes) > 1
    return spec.data is not None and not others and not lacks_its_monitors(model)


def quantities(model: pm.Model) -> list[str]:
    """The columns that a plain regression reads as numbers, in fixed terms and splines."""
    spec = spec_of(model)
    if spec.data is None or not is_plain_regression(model):
        return []
    table = spec.data.panel.variables
    read = [
        name_of(part)
        for node in spec.data.formula._read(table.columns)[3].values()
        if not render(node).startswith(tuple(f"{function}(" for function in FACTORS))
        for part in walk(node)
    ]
    names = [name for name in dict.fromkeys([*read, *spec.smooths.values()]) if name in table]
    return [str(name) for name in names if table[name].dtype.kind in "iuf"]


def readable(section: Section, fit: Fit) -> dict[str, Covariate]:
    """The numbers that have an effect of their own. The section says why any other has none."""
    found = {}
    for column in quantities(fit.model):
        try:
            found[column] = covariate(fit, column)
        except ValueError as reason:
            section.say(f"{str(reason).partition('. ')[0].rstrip('.')}.")
    return found


def is_straight(fit: Fit, surface: Covariate) -> bool:
    """Whether each unit has the same effect."""
    if surface.can_turn or surface.by is not None:
        return False
    x = np.unique(curves_of(fit, surface)[0].exposures)
    values = surface.columns(x)[:, 0]
    line = np.interp(x, x[[0, -1]], values[[0, -1]])
    return bool(np.abs(values - line).max() <= 1e-9 * np.ptp(values))


def covariates(section: Section, fit: Fit, per: Any) -> dict[str, Covariate]:
    """A table of the straight lines and factors. It returns all the numbers that can be read."""
    surfaces = readable(section, fit)
    lines: list[pd.DataFrame] = []
    for column, surface in surfaces.items():
        if is_straight(fit, surface):
            lines += _rises(fit, surface, per.get(column) if isinstance(per, Mapping) else per)
    lines += _factors(section, fit, quantities(fit.model))
    if lines:
        measure = measure_for(fit)
        section.table(
            f"{measure.name}_covariates",
            pd.concat(lines).set_index(["covariate", "contrast"]),
            f"{measure.title} for each covariate, with the others held as they are. {INTERVALS}",
        )
    return surfaces


def _rises(fit: Fit, surface: Covariate, per: float | None) -> Iterator[pd.DataFrame]:
    """The effect of a rise by ``per``, or by one; and of one by the interquartile range."""
    low, high = surface.limits
    if len(np.unique(values := curves_of(fit, surface)[0].exposures)) == 2:
        # Two values lie on a line whatever the term is.
        rises = {f"{high:g} against {low:g}": high}
    else:
        rises = {f"{per or 1:+g}": low + (per or 1)}
        if spread := np.ptp(np.percentile(values, [25, 75])):
            rises[f"{spread:+.4g} (interquartile range)"] = low + spread

    for text, end in rises.items():
        # The line is the same everywhere, so where the rise starts is of no account.
        with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
            draws = contrast(fit, term=surface, at=end, reference=low)
        yield effects.summarize(draws).assign(covariate=surface.column, contrast=text)


def _factors(section: Section, fit: Fit, numbers: list[str]) -> Iterator[pd.DataFrame]:
    """Each level against the first, for the factors whose columns are in no other term."""
    data = fit.observations
    table = data.panel.variables
    posterior = fit.idata["posterior"].to_dataset()
    measure = measure_for(fit)
    _, products, _, nodes = data.formula._read(table.columns)
    reads = {name: {*map(name_of, walk(node))} & {*table.columns} for name, node in nodes.items()}
    with_curves = {t.by for t in data.formula.structured_terms(table.columns) if t.function == "s"}

    for name, node in nodes.items():
        sharing = [p for p in products if any(reads[other] & reads[name] for other in p)]
        variable = storable(f"beta.{name}")
        if reads[name] & {*numbers} or variable not in posterior:
            continue
        if not isinstance(factor := evaluate(node, table), pd.Categorical):
            continue
        if sharing != [[name]] or reads[name] & with_curves:
            section.say(f"{name} has no effect of its own, as it enters other terms too.")
            continue
        first, *others = factor[data.rows].remove_unused_categories().categories
        draws = posterior[variable]
        if draws.shape[2] == len(others):
            ratios = label(draws.copy(data=measure.natural(draws.to_numpy())), measure, fit)
            contrasts = [f"{_level(level)} against {_level(first)}" for level in others]
            yield effects.summarize(ratios).assign(covariate=name, contrast=contrasts)


def _level(level: object) -> str:
    return f"{level:.15g}" if isinstance(level, float) else str(level)
