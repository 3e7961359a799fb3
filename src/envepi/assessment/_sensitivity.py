"""Refitting a model under other choices, to see how far a conclusion rests on them."""

import inspect
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from envepi import inference, models
from envepi.assessment._compare import (
    added,
    difference,
    named,
    on_common_rows,
    outcomes_of,
    pointwise_terms,
)
from envepi.assessment._criteria import Score, check_criterion, quiet_score
from envepi.assessment._effect import Effect, across_builders, chosen, flattened, require_one_effect
from envepi.assessment._units import Unlike
from envepi.common.messages import first_few, warn, without_repeats
from envepi.core.builders import recipe_of
from envepi.core.measures import UNCONVERGED, measure_of, verdict
from envepi.core.spec import spec_of
from envepi.data import Panel
from envepi.effects.summary import check_probability, interval
from envepi.inference import Fit
from envepi.priors import PriorSet
from envepi.priors.table import as_prior_set

BASELINE = "baseline"
# Alternatives that change these are meant to use other data, and keep their own rows.
_OTHER_DATA = {"panel", "subset"}


@without_repeats()
def sensitivity(
    model: pm.Model,
    alternatives: Mapping[str, Mapping[str, Any] | pm.Model],
    effect: Effect | None = None,
    *,
    criteria: str | Sequence[str] = "loo",
    prob: float = 0.95,
    **options: Any,
) -> pd.DataFrame:
    """Fit a model and its alternatives, and tabulate how an effect moves, beside the criteria.

    Where lags or missing values differ, all are fitted on their common rows, the baseline too.

    Parameters
    ----------
    model
        A model from a builder, not its fit.
    alternatives
        By label, the builder's arguments to change:
        ``{"bym2": {"spatial": "bym2"}, "rho 0.9": {"priors": {"spatial.rho": 0.9}}}``. A mapping
        of priors is laid over the model's own; ``"default"``, ``"paper"`` or a ``PriorSet``
        replaces them. Or a whole model, from any builder, which keeps its own rows.
    effect
        A function from a fit to draws, such as
        ``lambda fit: effects.relative_risk(fit, at=[24], reference=14)``. By default, the overall
        effect at the 1st and 99th percentiles of exposure against the median; for a model with
        a slope, the overall percent change for 10 units. Where the builders differ, it is the
        overall risk for 10 more than the baseline's median exposure, in all areas together.
    criteria
        Any of :func:`compare`'s, or ``()`` for none.
    prob
        The probability within each interval.
    **options
        For :func:`envepi.fit_many`, such as ``seed``, ``method``, ``workers`` and ``folder``.

    Returns
    -------
    A table with a line for each effect and model, the unchanged one being ``"baseline"``.
    ``median``, ``lower`` and ``upper`` summarise the effect, and ``shift`` is the median's move in
    the baseline's posterior standard deviations. ``loo_diff`` and ``loo_dse`` (likewise for other
    criteria) are the gain in elpd over the baseline, and its standard error; they are blank where
    either is quasi-Poisson, or where the two cannot be compared and ``warning`` says why.

    Examples
    --------
    In a simulated city, the effect of heat hardly rests on the area effect's prior:

    >>> import envepi
    >>> from envepi import bases, models, simulation
    >>> city = simulation.city(seed=1, areas=4, summers=2, deaths_per_day=40)
    >>> heat = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ns(df=3))
    >>> model = models.dlnm(city.panel, "deaths ~ C(dow)", heat, expected="population")
    >>> alternatives = {"leroux": {"spatial": "leroux"}}
    >>> table = envepi.sensitivity(model, alternatives, seed=1, workers=1, progressbar=False)
    >>> table.columns.tolist()
    ['median', 'lower', 'upper', 'shift', 'loo_diff', 'loo_dse', 'warning']
    >>> bool(table["shift"].abs().max() < 0.5)
    True
    """
    if isinstance(model, Fit):
        raise TypeError("Expected a model, not a fit: pass fit.model.")
    recipe_of(model)
    named(alternatives, "alternatives")
    if BASELINE in alternatives:
        raise ValueError(f"{BASELINE!r} is the label of the unchanged model. Choose another.")
    others = [each for each in alternatives.values() if isinstance(each, pm.Model)]
    if effect is None and any(_builder(other) != _builder(model) for other in others):
        require_one_effect([model, *others])
        effect = across_builders()
    effect = chosen(effect, model)
    criteria = [criteria] if isinstance(criteria, str) else list(criteria)
    for criterion in criteria:
        check_criterion(criterion)
    check_probability(prob)

    candidates = _candidates(model, alternatives)
    fits = inference.fit_many(candidates, **options)
    if BASELINE in fits.failures:
        raise ValueError(f"The baseline failed to fit: {fits.failures[BASELINE]}")

    measures = set()
    converged = True
    tables: dict[str, pd.DataFrame] = {}
    baseline: dict[str, list[Score]] = {}
    for label in candidates:
        if label in fits.failures:
            failure = f"Failed to fit: {fits.failures[label]}"
            tables[label] = pd.DataFrame({"warning": failure}, tables[BASELINE].index)
            continue
        fit = fits[label]
        draws = effect(fit)
        table = tables[label] = _summary(flattened(draws), prob)
        measures.add(measure_of(draws))
        table["shift"] = (table["median"] - tables[BASELINE]["median"]) / tables[BASELINE]["sd"]
        cautions: list[str] = []
        for criterion in criteria:
            if any(o.data._family.quasi for m in (model, fit.model) for o in spec_of(m).outcomes):
                table[f"{criterion}_diff"] = table[f"{criterion}_dse"] = np.nan
                continue
            own = [quiet_score(fit, criterion, name) for name in outcomes_of({label: fit}, None)]
            cautions += [line for score in own for line in score.warnings]
            try:
                gain = _gain(baseline.setdefault(criterion, own), label, own)
            except Unlike as reason:
                gain = np.nan, np.nan
                cautions.append(str(reason))
            table[f"{criterion}_diff"], table[f"{criterion}_dse"] = gain
        if table["shift"].isna().all() and not table.index.isin(tables[BASELINE].index).any():
            cautions.append("Its effect is read at other values than the baseline's: give effect=.")
        if not fit._converged_or_warn():
            converged = False
            cautions = [f"{UNCONVERGED}.", *cautions]
        table["warning"] = " ".join(dict.fromkeys(cautions))

    if len(known := {measure.name for measure in measures if measure is not None}) > 1:
        raise ValueError(
            f"The alternatives give different measures ({first_few(sorted(known))}), which cannot "
            "share a table. Keep to families with one link."
        )
    result = pd.concat(tables, names=["model", "effect"]).drop(columns="sd").swaplevel()
    result = result.iloc[np.argsort(pd.factorize(result.index.droplevel(1))[0], kind="stable")]
    result.attrs = {"prob": prob, **verdict(converged)}
    if known and None not in measures:
        result.attrs["measure"] = known.pop()
    if flagged := [label for label, table in tables.items() if table["warning"].any()]:
        warn(f"See the table's warning column for {first_few(map(repr, flagged))}.")
    return result


def _builder(model: pm.Model) -> Any:
    return getattr(spec_of(model).recipe, "build", None)


def _gain(baseline: list[Score], label: str, own: list[Score]) -> tuple[float, float]:
    """Over all the outcomes, with its standard error."""
    if len(own) != len(baseline):
        raise Unlike(f"{label!r} cannot be compared with the baseline: it has other outcomes.")
    both = added([{BASELINE: one, label: other} for one, other in zip(baseline, own, strict=True)])
    terms = pointwise_terms(both)
    return difference(terms[-1] - terms[0], both[BASELINE], both[label])


def _summary(draws: xr.DataArray, prob: float) -> pd.DataFrame:
    values = [*interval(draws, prob), draws.std(("chain", "draw"))]
    columns = zip(("median", "lower", "upper", "sd"), values, strict=True)
    return pd.DataFrame({name: v.to_numpy() for name, v in columns}, draws.get_index("effect"))


def _candidates(
    model: pm.Model, alternatives: Mapping[str, Mapping[str, Any] | pm.Model]
) -> dict[Any, pm.Model]:
    built: dict[Hashable, pm.Model] = {BASELINE: model}
    for label, changes in alternatives.items():
        if isinstance(changes, pm.Model):
            built[label] = changes
            continue
        if not isinstance(changes, Mapping):
            raise TypeError(
                f"The alternative {label!r} must name the arguments to change, as in "
                f"{{'spatial': 'bym2'}} or {{'priors': {{...}}}}, or be a model; not {changes!r}."
            )
        if isinstance(priors := changes.get("priors"), Mapping):
            changes = {**changes, "priors": _layered(model, priors)}
        try:
            built[label] = models.rebuild(model, **changes)
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"The alternative {label!r} cannot be built: {error}") from error

    apart = {
        label
        for label, changes in alternatives.items()
        if isinstance(changes, pm.Model)
        or _OTHER_DATA.intersection(changes)
        or any(isinstance(v, Panel) for v in changes.values())
    }
    common = on_common_rows({label: m for label, m in built.items() if label not in apart})
    if common[BASELINE] is not model:
        warn(
            "Some alternatives cannot use all of the model's rows, so the baseline too is fitted "
            f"on those in common: {spec_of(common[BASELINE]).data}"
        )
    return built | common


def _layered(model: pm.Model, changes: Mapping[str, Any]) -> PriorSet:
    """The model's own priors with these on top, which may name a parameter in another way."""
    recipe = recipe_of(model)
    default = getattr(inspect.signature(recipe.build).parameters.get("priors"), "default", None)
    given = recipe.arguments.get("priors", default)
    own = as_prior_set("default" if given is None else given)
    entries = spec_of(model).priors.entries
    kept = {
        name: setting
        for name, setting in own.overrides.items()
        if name not in entries or not set(changes).intersection(entries[name].other_names)
    }
    return PriorSet(own.base, {**kept, **changes})
