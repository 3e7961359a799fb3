"""Cross-validation by refitting, with blocks of time or groups of areas held out."""

import warnings
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, cast

import numpy as np
import pandas as pd
import pymc as pm

from envepi import inference
from envepi import models as builders
from envepi.assessment._compare import named, observations_of
from envepi.assessment._criteria import Score, require_finite
from envepi.assessment._pointwise import over_rows
from envepi.assessment._units import Units, aligned, outcome_of, units_of
from envepi.common.arguments import one_of
from envepi.common.messages import DataWarning, first_few
from envepi.components.monitor_arguments import names_of, one_column
from envepi.core.builders import recipe_of
from envepi.core.linear_predictor import Predictor
from envepi.core.measures import UNCONVERGED
from envepi.core.spec import Outcome, spec_of
from envepi.data import Panel
from envepi.inference import Fit
from envepi.numerics.pareto_smoothing import log_mean_exp


def cross_validate(
    models: pm.Model | Mapping[Any, pm.Model],
    *,
    by: str = "time",
    folds: int = 5,
    blocks: int | None = None,
    outcome: str | Sequence[str] | None = None,
    **options: Any,
) -> Any:
    """Refit with each fold's outcomes hidden, and score the predictions of them.

    Hidden rows keep their exposures, so lags and knots do not change. Strata are held out whole.
    All of a row's outcomes are hidden together, so that none gives another away.

    Parameters
    ----------
    models
        A model from a builder, or several by name.
    by
        ``"time"`` hides runs of consecutive times in all areas; ``"area"`` hides whole areas.
    folds
        The number of refits of each model.
    blocks
        For ``by="time"``: cut the times into this many runs, and deal them to the folds in turn.
        By default one for each fold. A flexible trend or season needs runs short enough to bridge.
    outcome
        The outcome to score, or a list of them. By default all of them.
    **options
        For :func:`envepi.fit_many`, such as ``seed``, ``method``, ``workers`` and ``folder``.

    Returns
    -------
    For one model, a :class:`Score`. For several, one each by name, for :func:`envepi.compare`.
    """
    if isinstance(models, pm.Model | Fit):
        options |= {"by": by, "folds": folds, "blocks": blocks, "outcome": outcome}
        return cross_validate({"model": models}, **options)["model"]
    named(models, "models")
    for model in models.values():
        observations_of(model)
    scored = {name: _scored(model, outcome) for name, model in models.items()}
    units = {name: _joint_units(model, scored[name]) for name, model in models.items()}
    orders = aligned(units)
    fold, cluster = _folds(next(iter(units.values())), by, folds, blocks)
    own = {name: np.argsort(order) for name, order in orders.items()}

    def label(name: object, k: int) -> str:
        return f"{name}, {by} fold {k + 1} of {folds}"

    def held(name: object, k: int) -> list[tuple[Outcome, np.ndarray]]:
        """Each outcome that is scored, with those of its likelihood's rows that a fold hides."""
        edges = np.cumsum([len(each.data._order) for each in scored[name]])[:-1]
        hidden = np.split(fold[own[name]][units[name].unit] == k, edges)
        return list(zip(scored[name], map(np.flatnonzero, hidden), strict=True))

    refits = {
        label(name, k): _hiding(model, held(name, k), label(name, k))
        for name, model in models.items()
        for k in range(folds)
    }
    if len(refits) < folds * len(models):
        raise ValueError(f"The models' names must differ as text: {first_few(map(repr, models))}.")
    fits = inference.fit_many(refits, **options)
    if fits.failures:
        reasons = first_few((f"{name}: {why}" for name, why in fits.failures.items()), 2)
        raise ValueError(f"Cross-validation needs every fold, but some failed. {reasons}")

    scores = {}
    for name in models:
        elpd = np.empty(len(fold))
        failed = []
        mine = fold[own[name]]
        for k in range(folds):
            fit = fits[label(name, k)]
            elpd[mine == k] = np.concatenate([_predicted(fit, *part) for part in held(name, k)])
            failed += [k + 1] * (not fit._converged_or_warn())
        table = pd.DataFrame({"elpd": elpd, "fold": mine + 1}, index=units[name].labels)
        require_finite(table["elpd"])
        cautions = (f"{UNCONVERGED} (fold {first_few(failed)}).",) if failed else ()
        scores[name] = Score(
            "cv", table, np.nan, cautions, not failed, units[name], cluster[own[name]]
        )
    return scores


def _scored(model: pm.Model, outcome: str | Sequence[str] | None) -> list[Outcome]:
    outcomes = {own.data.formula.outcome: own for own in spec_of(model).outcomes}
    names = sorted(outcomes) if outcome is None else names_of(outcome, "outcome")
    return [outcomes[one_column(name, list(outcomes), "outcome", "outcome")] for name in names]


def _joint_units(model: pm.Model, outcomes: list[Outcome]) -> Units:
    """Some outcomes' units end to end."""
    each = [units_of(model, own.name) for own in outcomes]
    if len(each) == 1:
        return each[0]
    starts = np.cumsum([0, *(units.count for units in each[:-1])])
    labels = [cast("pd.Index", u.rows).to_frame().assign(outcome=u.outcome) for u in each]
    return Units(
        ", ".join(units.outcome for units in each),
        np.concatenate([units.y for units in each]),
        all(units.discrete for units in each),
        np.concatenate([units.unit + start for units, start in zip(each, starts, strict=True)]),
        pd.MultiIndex.from_frame(pd.concat(labels)),
        each[0].strata,
    )


def _folds(units: Units, by: str, folds: int, blocks: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's fold, and the number of its time or area. They depend on the rows alone."""
    one_of(by, "by", ("time", "area"))
    if by == "area" and blocks is not None:
        raise ValueError("blocks= is for by='time'.")
    if by not in units.labels.names:
        raise ValueError("A single map has no times to hide. Cross-validate it with by='area'.")
    codes, values = pd.factorize(units.labels.get_level_values(by), sort=True)
    count = len(values)
    if count < 2:
        raise ValueError(f"The model has only one {by}, so it cannot be cross-validated by {by}.")
    blocks = folds if blocks is None else blocks
    for name, value, least in (("folds", folds, 2), ("blocks", blocks, folds)):
        if not (isinstance(value, Integral) and least <= value <= count):
            raise ValueError(
                f"{name} must be a whole number from {least} to {count:,} (the number of {by}s), "
                f"not {value!r}."
            )
    if by == "time":
        return codes * blocks // count % folds, codes
    # Ids often follow the map, so a shuffle leaves each hidden area some neighbours.
    return np.random.default_rng(0).permutation(count)[codes] % folds, codes


def _hiding(model: pm.Model, held: list[tuple[Outcome, np.ndarray]], label: str) -> pm.Model:
    """The model again, without any outcome on some of its likelihoods' rows."""
    data = observations_of(model)
    argument, panel = _panel_argument(model)
    rows = np.concatenate([own.data.rows[own.data._order[places]] for own, places in held])
    outcomes = [own.data for own in spec_of(model).outcomes]
    columns = {own.formula.outcome: panel.numeric(own.formula.outcome).copy() for own in outcomes}
    for y in columns.values():
        y[rows] = np.nan
    advice = "With by='time', give a larger blocks=, so that each hidden run is shorter."
    if data.panel.time is None:
        advice = "Give more folds=, so that each hides fewer areas."
    try:
        # The user heard about their data when they built the model.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            hidden = builders.rebuild(model, **{argument: panel.assign(**columns)})
    except ValueError as error:
        raise ValueError(f"The model cannot be built for {label}: {error} {advice}") from error
    for whole, own in zip(outcomes, spec_of(hidden).outcomes, strict=True):
        refit = own.data
        name = whole.formula.outcome
        if len(refit.rows) < len(whole.rows):
            raise ValueError(
                f"The model cannot be built for {label}: it hides every outcome at some level of a "
                f"factor. {advice}"
            )
        seen = columns[name][refit.rows[refit._recorded]]
        if not np.array_equal(refit.rows, whole.rows) or not np.isfinite(seen).all():
            raise ValueError(
                f"{recipe_of(model).label} still uses the outcomes that were hidden in its "
                f"argument {argument}, or other rows. It must take {name} from that panel."
            )
    before = _layout(model)
    after = _layout(hidden)
    if changed := [name for name in before | after if before.get(name) != after.get(name)]:
        raise ValueError(
            f"Hiding outcomes for {label} changes {first_few(changed)}, because the builder chose "
            "terms to suit the rows that have one. State those terms yourself."
        )
    return hidden


def _panel_argument(model: pm.Model) -> tuple[str, Panel]:
    """The builder's argument that holds the outcome, and the panel to hide outcomes in."""
    recipe = recipe_of(model)
    data = observations_of(model)
    if recipe.built_in:
        return "panel", data.panel
    outcome = data.formula.outcome
    # Not the model's own panel, which the function may have changed, and would change again.
    for name, value in recipe.arguments.items():
        if isinstance(value, Panel) and outcome in value.frame and len(value) == len(data.panel):
            return name, value
    raise ValueError(
        f"Cross-validation hides outcomes in a builder's panel, but {recipe.label} was given no "
        f"envepi.Panel with the model's rows and its column {outcome!r}. Make that an argument, "
        "and choose rows with subset=."
    )


def _layout(model: pm.Model) -> dict[str, list[Any]]:
    dims = model.named_vars_to_dims
    return {rv.name: [model.coords[d] for d in dims.get(rv.name, ())] for rv in model.free_RVs}


def _predicted(fit: Fit, outcome: Outcome, rows: np.ndarray) -> np.ndarray:
    """The log predictive density, under a refit, of some of the whole model's likelihood rows."""
    if not len(rows):
        return np.empty(0)
    data = outcome.data
    refitted = outcome_of(fit.model, outcome.name)[1]
    assert refitted is not None
    assert np.array_equal(refitted.data.rows, data.rows)
    predictor = Predictor(fit, refitted)
    family = data._family.take(rows)
    blocks = over_rows(predictor, family, data._order[rows], lambda b: log_mean_exp(b.values))
    return np.concatenate(blocks)
