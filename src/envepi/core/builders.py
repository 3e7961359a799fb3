"""How a builder's model was made, so that it can be made again."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from envepi.common.attachment import tag_variables
from envepi.common.messages import DataWarning, first_few, without_repeats
from envepi.core.spec import Recipe, spec_of
from envepi.priors import PriorSet
from envepi.priors.table import Entry, as_prior_set


def builder[**P](build: Callable[P, pm.Model]) -> Callable[P, pm.Model]:
    """Mark a function as a builder: its models can then be rebuilt, saved and sent to workers.

    `sensitivity` can change any of its arguments. `cross_validate` needs one of them to be the
    `Panel` that holds the outcome, and alternatives that lose different rows need ``subset=``.
    Where one builder calls another, the outer one's recipe stands. A file never names code to run,
    so a saved fit of your own builder is opened with ``envepi.load(path, model=model)``.

    Parameters
    ----------
    build
        A function that returns a PyMC model, and takes all its arguments by name.

    Returns
    -------
    callable
        The same function, which also records its arguments on the model.

    Examples
    --------
    A model of a simulated city, with a choice of area effect:

    >>> import pymc as pm
    >>> import envepi
    >>> from envepi import components, models, simulation
    >>> @envepi.builder
    ... def by_area(panel, kind="iid", priors="default"):
    ...     data = components.observations(panel, "deaths ~ C(dow)", expected="population")
    ...     with pm.Model() as model:
    ...         effect = components.spatial_effect(data, kind, priors=priors)
    ...         eta = components.covariates(data, priors=priors) + effect[data.area_index]
    ...         components.likelihood(data, eta, priors=priors)
    ...     return model
    >>> model = by_area(simulation.city(seed=1, areas=4, summers=2).panel)
    >>> "spatial.rho" in models.rebuild(model, kind="leroux").named_vars
    True
    """
    if not callable(build):
        raise TypeError(f"builder takes a function that returns a model, not {build!r}.")
    signature = inspect.signature(build)
    for parameter in signature.parameters.values():
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.VAR_POSITIONAL):
            raise TypeError(
                f"A builder is called again by its arguments' names, so it cannot take {parameter} "
                "by position alone."
            )

    @wraps(build)
    def recording(*args: P.args, **kwargs: P.kwargs) -> pm.Model:
        with without_repeats():
            model = build(*args, **kwargs)
        if not isinstance(model, pm.Model):
            raise TypeError(f"A builder must return its pm.Model, not {type(model).__name__}.")
        given = _copied(dict(zip(signature.parameters, args, strict=False)) | kwargs)
        spec = spec_of(model)
        spec.recipe = Recipe(recording, given, frozenset(model.named_vars), len(spec.changed))
        tag_variables(model)
        return model

    vars(recording)["is_builder"] = True
    return recording


def published[F](citation: str) -> Callable[[F], F]:
    """Note the paper that a builder's model comes from, which the report then cites."""

    def note(build: F) -> F:
        vars(build)["citation"] = citation
        return build

    return note


def _copied(value: Any) -> Any:
    """A list, mapping or mask that the caller goes on to change must not change the recipe."""
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_copied(item) for item in value]
    if isinstance(value, PriorSet):
        return PriorSet(value.base, value.overrides)
    return copy(value) if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) else value


def recipe_of(model: pm.Model) -> Recipe:
    """The recipe that accounts for the whole of a model, or an error that says why none does."""
    if not hasattr(model, "named_vars"):
        raise TypeError(f"Expected a model from envepi.models, not {type(model).__name__}.")
    recipe = spec_of(model).recipe
    if recipe is None:
        raise ValueError(
            "This model was not made by a builder, so it cannot be rebuilt. Write a function that "
            "composes it, and put @envepi.builder on that."
        )
    if changed := spec_of(model).changed[recipe.changes :]:
        raise ValueError(
            f"pm.do or pm.observe has changed {first_few(changed)} since {recipe.label} made this "
            "model, and rebuilding would lose that. Make the change inside a function that has "
            "@envepi.builder, or give the builder those priors and data."
        )
    if added := [name for name in model.named_vars if name not in recipe.variables]:
        raise ValueError(
            f"This model has gained {first_few(added)} since {recipe.label} made it, and "
            "rebuilding would lose that. Rebuild the model as it was made, then add to the result."
        )
    return recipe


def rebuild(model: pm.Model, **changes: Any) -> pm.Model:
    """Call a model's builder again, with some of its arguments replaced.

    Parameters
    ----------
    model
        A model from a builder.
    **changes
        Any of the builder's arguments, including ``panel=``. Each replaces the earlier value whole:
        ``priors=`` is not merged with the earlier priors.

    Returns
    -------
    A new model. The first is unchanged.

    Examples
    --------
    >>> from envepi import bases, models, simulation
    >>> city = simulation.city(seed=1, areas=4, summers=2, deaths_per_day=40)
    >>> heat = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ns(df=3))
    >>> model = models.dlnm(city.panel, "deaths ~ C(dow)", heat, expected="population")
    >>> other = models.rebuild(model, spatial="leroux")
    >>> "spatial.rho" in model.named_vars, "spatial.rho" in other.named_vars
    (False, True)
    """
    recipe = recipe_of(model)
    valid = inspect.signature(recipe.build).parameters
    if unknown := [name for name in changes if not takes(recipe, name)]:
        raise TypeError(
            f"{recipe.label} has no argument {first_few(unknown)}. It has "
            f"{', '.join(valid) or 'none'}."
        )
    arguments = {**recipe.arguments, **changes}
    if "panel" in changes and "subset" not in changes and arguments.get("subset") is not None:
        _check_same_rows(recipe.arguments.get("panel"), changes["panel"])
    rebuilt = recipe.build(**arguments)
    if not recipe.built_in and isinstance(changes.get("priors"), Mapping | PriorSet):
        _check_priors_reach(recipe, changes["priors"], rebuilt)
    return rebuilt


def takes(recipe: Recipe, name: str) -> bool:
    """Whether a builder accepts an argument."""
    parameters = inspect.signature(recipe.build).parameters
    return name in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def _check_priors_reach(recipe: Recipe, priors: Any, model: pm.Model) -> None:
    """A prior that was dropped on the way would pass for one that makes no difference."""
    asked = set(priors.overrides if isinstance(priors, PriorSet) else priors)
    ignored = [
        entry.name
        for entry in spec_of(model).priors.entries.values()
        if entry.source != "user" and asked & {entry.name, *entry.other_names}
    ]
    if ignored:
        raise ValueError(
            f"{recipe.label} does not use the prior given for {first_few(ignored)}. It must pass "
            "priors= on to each of its components."
        )


def _check_same_rows(old: Any, new: Any) -> None:
    def keys(panel: Any) -> pd.DataFrame:
        return panel.frame[
            [name for name in (panel.area, panel.group, panel.time) if name is not None]
        ]

    if isinstance(new, type(old)) and not np.array_equal(keys(old), keys(new)):
        raise ValueError(
            "The model's subset= marks rows of its own panel, and the new panel has other rows. "
            "Give subset= too: a new mask, or None."
        )


def with_priors(
    build: Callable[..., pm.Model], arguments: Mapping[str, Any], entries: Mapping[str, Entry]
) -> pm.Model:
    """Repeat a builder's call with each prior as it was settled then, whatever the defaults now.

    The user heard about their data when the model was first built, and is not told again.
    """
    settled = {name: entry.setting for name, entry in entries.items()}
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        model = build(**{**arguments, "priors": settled})
    spec = spec_of(model)
    book = spec.priors
    for name in book.entries.keys() & entries.keys():
        book.entries[name] = replace(book.entries[name], source=entries[name].source)

    # Refits of a model that had the first release's defaults must have them too.
    defaults = [entry for entry in entries.values() if entry.source == "default"]
    given = as_prior_set(arguments.get("priors", "default"))
    if given.base == "default" and any(e.setting == book.originals.get(e.name) for e in defaults):
        arguments = {**arguments, "priors": PriorSet("original", given.overrides)}
    spec.recipe = replace(recipe_of(model), arguments=arguments)
    return model
