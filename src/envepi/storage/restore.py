"""From a stored specification to a model, checked against what was stored."""

import re
import warnings
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np
import pymc as pm
import xarray as xr

from envepi.common.messages import DataWarning, first_few, warn
from envepi.core.builders import with_priors
from envepi.core.latent import NotLatentGaussian
from envepi.core.spec import spec_of
from envepi.storage._probe import measure, places_of
from envepi.storage._tables import read_column, read_panel
from envepi.storage.arguments import read_argument, read_prior
from envepi.storage.specification import (
    builder_named,
    read_entries,
    read_observations,
    read_surface,
    restore_slopes,
    write_specification,
)


class Different(ValueError):
    """A model is not the one that was saved."""


class ModelWithoutGraph:
    """Stands for a model that was not rebuilt. It has its rows, surfaces, slope and priors."""

    def __init__(self, specification: dict[str, Any], probe: dict[str, Any]) -> None:
        self.specification = specification
        self.probe = probe
        spec = spec_of(self)
        if specification["panel"] is not None:
            panel = read_panel(specification["panel"])
            stored = specification["observations"]
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                data = spec.data = read_observations(stored, panel)
            if not np.array_equal(data.rows[data.observed], stored["in_likelihood"].nonzero()[0]):
                raise Different("it uses other rows")
        spec.surfaces = {k: read_surface(s) for k, s in specification["surfaces"].items()}
        restore_slopes(spec, specification)
        spec.smooths = specification.get("smooths", {})
        if own := specification.get("own_effects"):
            warn(
                f"The effect of {first_few(own)} is defined by code, which a file does not hold, "
                "so results leave it out. Use envepi.load(path, model=model)."
            )
        spec_of(self).priors.entries = read_entries(specification["priors"])

    def refuse(self, *_: Any) -> NoReturn:
        how = (
            "Its model was composed by hand, and a file holds no code. Build the model again, "
            "and use envepi.load(path, model=model)."
            if self.specification["recipe"] is None
            else "Load it again without rebuild=False."
        )
        raise ValueError(f"This needs the model's PyMC graph, which this loaded fit lacks. {how}")

    __enter__ = __exit__ = __getitem__ = refuse

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        self.refuse()

    def __repr__(self) -> str:
        return f"A saved model of {first_few(self.specification['variables']['free'])}, not rebuilt"


def rebuilt(specification: dict[str, Any], probe: dict[str, Any], idata: xr.DataTree) -> pm.Model:
    """Call the builder with the stored arguments and priors."""
    recipe = specification["recipe"]
    if (build := builder_named(recipe["builder"])) is None:
        raise Different(f"this release has no builder {recipe['builder']!r}")
    arguments = {name: read_argument(value) for name, value in recipe["arguments"].items()}
    arguments |= {name: read_panel(specification["panel"]) for name in recipe["panel_arguments"]}

    def checked(**changes: Any) -> pm.Model:
        try:
            model = with_priors(build, arguments | changes, read_entries(specification["priors"]))
        except (TypeError, ValueError) as error:
            reason = f"models.{recipe['builder']} refuses its arguments ({error})"
            raise Different(reason) from error
        verify(model, specification, probe, idata, with_panel=False)
        return model

    try:
        model = checked()
    except Different:
        # The usual area terms depend on the release. A saved fit keeps the ones that it had.
        terms = _saved_area_terms(specification)
        if terms is None or arguments.get("area_terms", terms) is not None:
            raise
        model = checked(area_terms=terms)
    # Equal to rounding; the stored ones give the same effects to the last digit.
    surfaces = spec_of(model).surfaces
    for name, stored in specification["surfaces"].items():
        surfaces[name] = read_surface(stored)
    restore_slopes(spec_of(model), specification)
    return model


def _saved_area_terms(specification: dict[str, Any]) -> str | None:
    """The usual area terms, from the labels of their columns, such as ``ns(t, df=98)[1]``."""
    dimensions = specification["variables"]["free"].get("area_terms.deviation")
    if dimensions is None:
        return None
    terms = (re.sub(r"\[.*?\]", "", label) for label in read_column(dimensions[-1]))
    return " + ".join(dict.fromkeys(terms))


def verify(
    model: pm.Model,
    specification: dict[str, Any],
    probe: dict[str, Any],
    idata: xr.DataTree,
    *,
    with_panel: bool = True,
) -> None:
    """Raise `Different` unless the draws mean under this model what they meant when saved."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        stored, now = (_essentials(s) for s in (specification, write_specification(model)))
    earlier = _earlier_defaults(model, specification, now["priors"])
    now["priors"] |= {name: stored["priors"][name] for name in earlier}
    if not with_panel:
        del stored["panel"], now["panel"]
    if found := list(_differences(stored, now, "")):
        raise Different(f"it differs in {first_few(found)}")
    try:
        values = measure(probe, model, idata)
    except (NotLatentGaussian, ValueError) as error:
        raise Different(f"it cannot be evaluated at the saved draws ({error})") from error
    for name, expected in probe["values"].items():
        kept = np.delete(np.arange(len(expected)), places_of(earlier, name, model))
        if len(expected) != len(values[name]) or not _close(expected[kept], values[name][kept]):
            raise Different(f"it gives another {name.replace('_', ' ')} at a saved draw")
    if earlier:
        warn(
            f"The default priors of {first_few(earlier)} have changed since this fit was saved. "
            "Its draws are as they were, but its table of priors, power_scaling and any refit now "
            "use the new ones. To keep the old, build the model with priors='original', or with "
            f"priors={earlier}."
        )


def _earlier_defaults(
    model: pm.Model, specification: dict[str, Any], now: dict[str, Any]
) -> dict[str, Any]:
    """The saved priors of those parameters whose default the same code no longer gives."""
    spec = spec_of(model)
    return {
        name: read_prior(entry["prior"])
        for name, entry in specification["priors"].items()
        if name in now
        and entry["source"] == spec.priors.entries[name].source == "default"
        and any(_differences(entry["prior"], now[name], name))
    }


def _essentials(specification: dict[str, Any]) -> dict[str, Any]:
    """What decides the results, without the wording that may change between releases."""

    def without(part: dict[str, Any] | None, *keys: str) -> dict[str, Any] | None:
        return None if part is None else {k: v for k, v in part.items() if k not in keys}

    panel = without(specification["panel"], "notes")
    if panel is not None:
        panel["geography"] = without(panel["geography"], "notes", "shapes")
        panel["columns"] = {str(column["name"]): column for column in panel["columns"]}
    return {
        "panel": panel,
        "observations": without(specification["observations"], "dropped"),
        "priors": {name: entry["prior"] for name, entry in specification["priors"].items()},
        "surfaces": specification["surfaces"],
        "slope": specification.get("slope"),
        "smooths": specification.get("smooths"),
        "variables": specification["variables"],
    }


def _differences(stored: Any, now: Any, path: str) -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(now, dict):
        for key in {**stored, **now}:
            if key in stored and key in now:
                yield from _differences(stored[key], now[key], f"{path}/{key}")
            else:
                yield f"{path}/{key}"[1:]
    elif isinstance(stored, list) and isinstance(now, list) and len(stored) == len(now):
        if all(isinstance(value, float) for value in stored + now):
            # Together, so that rounding in a knot near zero is set against the others' size.
            yield from _differences(np.array(stored), np.array(now), path)
            return
        for one, other in zip(stored, now, strict=True):
            if found := next(_differences(one, other, path), None):
                yield found
                return
    elif not _close(stored, now):
        yield path[1:]


def _close(stored: Any, now: Any) -> bool:
    if not all(isinstance(value, float | np.ndarray) for value in (stored, now)):
        return type(stored) is type(now) and not isinstance(now, list) and stored == now
    stored = np.asarray(stored)
    now = np.asarray(now)
    if stored.shape != now.shape or stored.dtype.kind != "f":
        return np.array_equal(stored, now)
    size = np.abs(stored[np.isfinite(stored)]).max(initial=0)
    return bool(np.allclose(stored, now, rtol=0, atol=1e-8 * size, equal_nan=True))
