"""Bringing a copy of a `ModelSpec` in line with what ``pm.do`` and ``pm.observe`` changed.

A variable that was set keeps its name, and the posterior holds its value at every draw. So all that
reads draws by name stays true. Only `envepi.core.imposed` restates the terms, for the engines.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from envepi.common.messages import first_few
from envepi.common.model_copies import CannotFollow, ModelCopy, value_of
from envepi.core.conditional_families import ConditionalPoisson
from envepi.core.observations import Observations
from envepi.data import Panel
from envepi.priors.table import Entry


def follow(spec: Any, copy: ModelCopy) -> None:
    """Change a copy of the original's spec, in place, to describe the new model."""
    for name, y in copy.outcomes.items():
        _observe_outcome(spec, name, y)
    for name, how in copy.imposed.items():
        _impose(spec, copy, name, how)
    _prune(spec, copy)

    lost = [name for name in copy.pruned if copy.original[name] in copy.original.free_RVs]
    spec.changed += (*copy.outcomes, *copy.imposed, *lost)


def list_value(spec: Any, model: pm.Model, name: str) -> None:
    """Put the present value of a variable that was set in the table of priors."""
    entries = spec.priors.entries
    value = value_of(model, name)
    if value is None:
        _unlist(spec, name)
        return
    entry = entries.get(name) or Entry(name, 0.0, "a variable that was set", "", ())
    setting: Any = value if np.ndim(value) else float(value)
    entries[name] = replace(entry, setting=setting, source=spec.imposed[name])


def _impose(spec: Any, copy: ModelCopy, name: str, how: str) -> None:
    original = copy.original
    if name in spec.derived:
        densities = [*original.basic_RVs, *original.potentials]
        if original[name] not in set(ancestors(densities)):
            raise ValueError(
                f"{name} is only worked out from other variables, so setting it with {how} "
                f"leaves the model as it was. {_instead(original, name)}"
            )
        del spec.derived[name]
    value = value_of(copy.model, name)
    if value is not None and not np.isfinite(value).all():
        raise ValueError(f"{how} has set {name} to values that are not all finite.")
    spec.imposed[name] = how
    list_value(spec, copy.model, name)


def _sources(model: pm.Model, name: str) -> list[str]:
    """The free variables that a deterministic is worked out from."""
    found = set(ancestors([model[name]], model.basic_RVs))
    return [rv.name for rv in model.free_RVs if rv in found]


def _instead(model: pm.Model, name: str) -> str:
    sources = _sources(model, name)
    return f"Set {first_few(sources)} instead." if sources else "Give its value in priors= instead."


def _prune(spec: Any, copy: ModelCopy) -> None:
    """``prune_vars=True`` also removes what is only reported, which effects may read."""
    pruned = copy.pruned
    for name in pruned:
        if name in spec.derived and not set(_sources(copy.original, name)).intersection(pruned):
            spec.pruned_dims[name] = tuple(copy.original.named_vars_to_dims.get(name, ()))
        else:
            spec.derived.pop(name, None)
            spec.imposed.pop(name, None)
            _unlist(spec, name)

    present = {*copy.model.named_vars, *spec.pruned_dims}
    for name in spec.derived.keys() - present:
        del spec.derived[name]
    for name, surface in spec.basis_surfaces.items():
        if surface.variable in pruned and surface.variable not in present:
            del spec.surfaces[name]


def _unlist(spec: Any, name: str) -> None:
    if (entry := spec.priors.entries.pop(name, None)) is not None:
        spec.priors.requested -= {name, *entry.other_names}


def _observe_outcome(spec: Any, name: str, y: np.ndarray) -> None:
    if spec.evaluators or spec.process is not None:
        raise CannotFollow(f"the old values of {name} are part of its description")
    if any(surface.own_knots for surface in spec.surfaces.values()):
        raise CannotFollow(f"the old values of {name} weigh its areas' own knots")
    for place, outcome in enumerate(spec.outcomes):
        if outcome.name != name:
            continue
        old = outcome.data
        column = old.formula.outcome
        exposures = [surface.exposure for surface in spec.surfaces.values()]
        if column in (*exposures, *old.formula.variables(old.panel.variables.columns)):
            raise CannotFollow(f"the old values of {name} are also among its covariates")

        if outcome.fine is not None:
            raise CannotFollow(f"the old values of {name} are also spread over their days")

        new = _with_outcome(old, y)
        spec.outcomes[place] = replace(outcome, data=new)
        if spec.data is old:
            spec.data = new
        if spec.recipe is not None:
            given = spec.recipe.arguments.items()
            arguments = {key: new.panel if isinstance(v, Panel) else v for key, v in given}
            spec.recipe = replace(spec.recipe, arguments=arguments)


def _with_outcome(data: Observations, observed: np.ndarray) -> Observations:
    """The same rows with other outcomes, which come in the shape of the observed variable."""
    family = data._family
    name = data.formula.outcome
    y = np.array(observed, dtype=float)
    real = None
    if isinstance(family, ConditionalPoisson) and not family.quasi:
        real = family.slots >= 0
    shape = family.y.shape if real is None else real.shape
    if y.shape != shape:
        raise ValueError(f"The new values of {name} need the shape {shape}, not {y.shape}.")
    if real is not None:
        if y[~real].any():
            raise ValueError(f"The new values of {name} must be 0 past the end of each stratum.")
        if not y.any(axis=1).all():
            raise CannotFollow(f"some strata have no {name} now")
        y = y[real]

    most = np.inf if family.trials is None else family.trials
    if not np.isfinite(y).all() or (family.discrete and ((y < 0) | (y > most)).any()):
        raise ValueError(f"The new values of {name} are impossible for the {family.name} family.")
    if family.discrete and not y.any():
        raise ValueError(f"The new values of {name} are all 0: there is nothing to model.")

    # The rows that the model does not use have no new outcome, and the old ones would mislead.
    column = np.full(len(data.panel), np.nan)
    column[data.rows[data._recorded]] = 0.0
    column[data.rows[data._order]] = y
    return replace(data, panel=data.panel.assign(**{name: column}), _family=replace(family, y=y))
