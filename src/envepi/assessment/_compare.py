"""Ranking models, once it is sure that their criteria measure the same thing."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, cast

import numpy as np
import pandas as pd
import pymc as pm
from scipy import optimize, special

from envepi import models as builders
from envepi.assessment._criteria import (
    TITLES,
    Score,
    check_criterion,
    quiet_score,
    standard_error,
)
from envepi.assessment._units import Units, Unlike, aligned, outcome_of, row_labels, units_of
from envepi.common.arguments import one_name
from envepi.common.messages import ConvergenceWarning, EnvepiWarning, first_few, warn, warn_by_kind
from envepi.components import Observations
from envepi.core.builders import recipe_of, takes
from envepi.core.measures import UNCONVERGED, checked, verdict
from envepi.core.spec import spec_of
from envepi.inference import Fit


def compare(
    fits: Mapping[Any, Fit | Score],
    criterion: str | None = None,
    *,
    outcome: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Rank models by how well they predict, best first. Unlike models are an error.

    ================== ========================================================================
    ``elpd``, ``se``   Expected log predictive density (higher is better), and its standard error
    ``elpd_diff, dse`` Difference from the best model, and its standard error
    ``ic``, ``p``      ``−2 elpd``, as WAIC and DIC are usually quoted; effective parameters
    ``weight``         Stacking weight; for DIC, in proportion to ``exp(−DIC / 2)``
    ``warning``        Why a line may mislead, in plain words
    ================== ========================================================================

    Parameters
    ----------
    fits
        By name: fits, or what :func:`score` or :func:`cross_validate` made of them.
    criterion
        ``"loo"`` (PSIS-LOO, the default), ``"waic"``, ``"dic"``, or ``"dic_variance"``, whose
        penalty is half the variance of the deviance. Scores bring their own.
    outcome
        The observed variable to compare on, if there are several; or a list of them, whose
        criteria are added. By default the health outcome, or all of a builder's.

    Returns
    -------
    A table with a line for each model: its ``rank``, and the columns above.

    Examples
    --------
    The areas of a simulated city differ, so an effect for each predicts better than none:

    >>> import envepi
    >>> from envepi import bases, models, simulation
    >>> city = simulation.city(seed=1, areas=4, summers=2, deaths_per_day=40)
    >>> heat = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ns(df=3))
    >>> model = models.dlnm(city.panel, "deaths ~ C(dow)", heat, expected="population")
    >>> plain = models.rebuild(model, spatial=None)
    >>> fits = {
    ...     "no area effect": envepi.fit(plain, seed=1, progressbar=False),
    ...     "area effect": envepi.fit(model, seed=1, progressbar=False),
    ... }
    >>> envepi.compare(fits).index.tolist()
    ['area effect', 'no area effect']
    """
    named(fits, "fits")
    if failures := getattr(fits, "failures", None):
        warn(f"{first_few(map(repr, failures))} failed to fit, and cannot take part.")
    items = dict(fits)
    kinds = {item.criterion for item in items.values() if isinstance(item, Score)}
    if criterion is not None:
        one_name(criterion, "criterion=")
        kinds.add(criterion)
    if len(kinds) > 1:
        raise Unlike(f"Different criteria cannot be compared: {first_few(sorted(kinds))}.")
    kind = kinds.pop() if kinds else "loo"
    if not all(isinstance(item, Score) for item in items.values()):
        check_criterion(kind)
    outcomes = outcomes_of(items, outcome)
    for one in outcomes:
        aligned(
            {
                name: item._units if isinstance(item, Score) else units_of(checked(item).model, one)
                for name, item in items.items()
            }
        )
    parts = [
        {
            name: item if isinstance(item, Score) else quiet_score(item, kind, one)
            for name, item in items.items()
        }
        for one in outcomes
    ]
    scores = added(parts)
    table = ranking(scores)
    said: list[tuple[object, type[Warning], str]] = []
    for name, result in scores.items():
        if not result.converged and isinstance(items[name], Score):
            said.append((name, ConvergenceWarning, f"{UNCONVERGED}."))
        if cautions := [line for line in result.warnings if not line.startswith(UNCONVERGED)]:
            said.append((name, EnvepiWarning, " ".join(cautions)))
    warn_by_kind(said)
    return table


def outcomes_of(items: Mapping[Any, Any], outcome: str | Sequence[str] | None) -> list[str | None]:
    """The observed variables to compare on. None stands for each model's first."""
    fits = [item for item in items.values() if not isinstance(item, Score)]
    if isinstance(outcome, list | tuple):
        if not outcome or len(set(outcome)) < len(outcome) or len(fits) < len(items):
            raise ValueError("A list of outcomes must name distinct ones, and is for fits only.")
        return list(outcome)
    if outcome is None and len(fits) == len(items):
        spec = spec_of(checked(fits[0]).model)
        if spec.engine is not None and len(spec.outcomes) > 1:
            return [own.name for own in spec.outcomes]
    return [cast("str | None", outcome)]


def added(parts: list[dict[Any, Score]]) -> dict[Any, Score]:
    """Each model's scores on several variables as one, with their units end to end."""
    if len(parts) == 1:
        return parts[0]
    terms = np.hstack([pointwise_terms(part) for part in parts])
    whole = {}
    for name, elpd in zip(parts[0], terms, strict=True):
        own = [part[name] for part in parts]
        names = ", ".join(score._units.outcome for score in own)
        whole[name] = replace(
            own[0],
            pointwise=pd.DataFrame({"elpd": elpd}),
            p=sum(score.p for score in own),
            warnings=tuple(dict.fromkeys(line for score in own for line in score.warnings)),
            _units=Units(names, np.zeros(len(elpd)), True, np.arange(len(elpd))),
            _noise=float(np.linalg.norm([score._noise for score in own])),
        )
    return whole


def named(items: object, what: str) -> None:
    """Refuse anything but a mapping with something in it."""
    if not isinstance(items, Mapping):
        raise TypeError(
            f"Give the {what} by name, as in {{'short': ..., 'long': ...}}, not as a "
            f"{type(items).__name__}."
        )
    if not items:
        raise ValueError(f"There are no {what}.")


def pointwise_terms(scores: Mapping[Hashable, Score]) -> np.ndarray:
    """Each model's elpd, models × units, in the order of the first model's units."""
    orders = aligned({name: result._units for name, result in scores.items()})
    tables = [result.pointwise.iloc[orders[name]] for name, result in scores.items()]
    for name, table in zip(scores, tables, strict=True):
        if "fold" in table and not np.array_equal(table["fold"], tables[0]["fold"]):
            raise Unlike(
                f"{next(iter(scores))!r} and {name!r} cannot be compared: they were "
                "cross-validated on different folds. Pass both to one call of cross_validate."
            )
    return np.array([table["elpd"].to_numpy() for table in tables])


def difference(terms: np.ndarray, one: Score, other: Score) -> tuple[float, float]:
    """The sum of pointwise differences in the order of ``one``'s units, and its standard error."""
    noise = 0.0 if one is other else np.hypot(one._noise, other._noise)
    return float(terms.sum()), float(np.hypot(standard_error(terms, one._clusters), noise))


def ranking(scores: Mapping[Hashable, Score]) -> pd.DataFrame:
    """The table of :func:`compare`."""
    scores = dict(sorted(scores.items(), key=lambda item: -item[1].elpd))
    terms = pointwise_terms(scores)
    best = next(iter(scores.values()))
    by_deviance = best.criterion.startswith("dic")
    weights = special.softmax(terms.sum(axis=1)) if by_deviance else _stacking(terms)
    lines = [
        (
            *(rank + 1, result.elpd, result.se, *difference(terms[rank] - terms[0], best, result)),
            *(result.ic, result.p, weights[rank], " ".join(result.warnings)),
        )
        for rank, result in enumerate(scores.values())
    ]
    table = pd.DataFrame(
        lines,
        index=pd.Index(list(scores), name="model", tupleize_cols=False),
        columns=["rank", "elpd", "se", "elpd_diff", "dse", "ic", "p", "weight", "warning"],
    )
    table.attrs = {
        "criterion": TITLES[best.criterion],
        "outcome": best._units.outcome,
        "units": f"{best._units.count:,} {best._units.noun}",
        **verdict(all(result.converged for result in scores.values())),
    }
    return table


def _stacking(terms: np.ndarray) -> np.ndarray:
    """The mixture of the models that predicts best (Yao et al. 2018)."""
    count = len(terms)
    densities = np.exp(terms - terms.max(axis=0)).clip(1e-12)

    # Normalising inside keeps the gradient from growing with the rows, which stalls the search.
    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        total = weights.sum()
        mixture = weights @ densities
        value = (total - 1) ** 2 - np.log(mixture / total).sum()
        return value, 2 * (total - 1) + len(mixture) / total - densities @ (1 / mixture)

    found = optimize.minimize(
        loss,
        np.full(count, 1 / count),
        jac=True,
        method="L-BFGS-B",
        bounds=[(1e-12, None)] * count,
        options={"ftol": 1e-14, "gtol": 1e-7},
    )
    return np.round(found.x / found.x.sum(), 9)


def on_common_rows[K](models: Mapping[K, pm.Model]) -> dict[K, pm.Model]:
    """The models again, each on only the rows that all of them can use, ready to fit and compare.

    The other rows still serve as history.

    Parameters
    ----------
    models
        By name, models from builders, such as one with a short lag and one with a long one.

    Returns
    -------
    The models, by the same names. One that loses no row is returned as it is.
    """
    named(models, "models")
    data = {name: observations_of(model) for name, model in models.items()}
    # Of several outcomes, each may be missing on rows that another has.
    rows = {
        name: reduce(np.union1d, [o.data.rows[o.data._recorded] for o in spec_of(m).outcomes])
        for name, m in models.items()
    }
    labels = {name: row_labels(data[name], rows[name]) for name in models}
    common = reduce(lambda one, other: one.intersection(other), labels.values())
    if common.empty:
        raise ValueError(f"{first_few(map(repr, models))} have no row in common.")
    rebuilt = dict(models)
    for name, model in models.items():
        if not (kept := labels[name].isin(common)).all():
            if not takes(recipe := recipe_of(model), "subset"):
                raise ValueError(
                    f"{name!r} has rows that others lack, and {recipe.label} has no argument "
                    "subset to leave them out. Add one, and pass it to components.observations."
                )
            subset = np.isin(np.arange(len(data[name].panel)), rows[name][kept])
            rebuilt[name] = builders.rebuild(model, subset=subset)
    return rebuilt


def observations_of(model: pm.Model) -> Observations:
    """The rows of a model's health outcome."""
    if isinstance(model, Fit):
        raise TypeError("Expected a model, not a fit: pass fit.model.")
    spec = outcome_of(model, None)[1]
    if spec is None:
        raise ValueError("This needs a model whose outcome comes from components.likelihood.")
    return spec.data
