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
from envepi.priors.table import Entry


def builder[**P](build: Callable[P, pm.Model]) -> Callable[P, pm.Model]:
    """Mark a function as a builder: its models can then be rebuilt, saved and sent to workers.

    It must take ``priors=``, and all its arguments by name. Where one builder calls another, the
    outer one's recipe stands. A file never names code to run, so a saved fit of your own builder
    is opened with ``envepi.load(path, model=model)``.

    Parameters
    ----------
    build
        A function that returns a PyMC model.

    Returns
    -------
    callable
        The same function, which also records its arguments on the model.
    """

    @wraps(build)
    def recording(*args: P.args, **kwargs: P.kwargs) -> pm.Model:
        with without_repeats():
            model = build(*args, **kwargs)
        given = inspect.signature(build).bind(*args, **kwargs).arguments
        spec_of(model).recipe = Recipe(recording, _copied(given), frozenset(model.named_vars))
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
            "This model was not made by a builder of envepi.models, so it cannot be rebuilt. "
            "Write a function that composes it, and call that for each variant."
        )
    if added := [name for name in model.named_vars if name not in recipe.variables]:
        raise ValueError(
            f"This model has gained {first_few(added)} since models.{recipe.name} made it, and "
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
    if unknown := [name for name in changes if name not in valid]:
        raise TypeError(
            f"models.{recipe.name} has no argument {first_few(unknown)}. It has {', '.join(valid)}."
        )
    arguments = {**recipe.arguments, **changes}
    if "panel" in changes and "subset" not in changes and arguments.get("subset") is not None:
        _check_same_rows(recipe.arguments["panel"], changes["panel"])
    return recipe.build(**arguments)


def _check_same_rows(old: Any, new: Any) -> None:
    def keys(panel: Any) -> pd.DataFrame:
        return panel.frame[[name for name in (panel.area, panel.time) if name is not None]]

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
    book = spec_of(model).priors
    spec = spec_of(model)
    for name in book.entries.keys() & entries.keys():
        book.entries[name] = replace(book.entries[name], source=entries[name].source)
    spec.recipe = replace(recipe_of(model), arguments=arguments)
    return model
