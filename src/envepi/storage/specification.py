"""A model as plain data: its recipe, rows, priors, surfaces, slope and variables."""

import inspect
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from envepi import models
from envepi.components import Observations
from envepi.core.basis_surface import BasisSurface
from envepi.core.builders import recipe_of
from envepi.core.observations import select_rows
from envepi.core.slope import Piece, Slope
from envepi.core.spec import ModelSpec, spec_of
from envepi.core.surface import Modifier
from envepi.data import Panel
from envepi.priors.table import Entry
from envepi.storage._tables import read_index, write_column, write_panel
from envepi.storage.arguments import (
    read_basis,
    read_crossbasis,
    read_prior,
    write_argument,
    write_basis,
    write_crossbasis,
    write_prior,
)
from envepi.storage.cells import Unstorable, read_cell, write_cell


def builder_named(name: str) -> Any:
    """One of the library's builders, or None. A file can name nothing else to be called."""
    found = vars(models).get(name)
    return found if getattr(found, "is_builder", False) else None


def write_specification(model: pm.Model) -> dict[str, Any]:
    spec = spec_of(model)
    data = spec.data
    specification: dict[str, Any] = {
        "recipe": _write_recipe(model),
        "panel": None if data is None else write_panel(data.panel),
        "observations": None if data is None else _write_observations(data),
        "priors": {
            name: _write_entry(entry) for name, entry in spec_of(model).priors.entries.items()
        },
        "surfaces": {name: _write_surface(s) for name, s in spec.basis_surfaces.items()},
        "slope": None if spec.slope is None else _write_slope(spec.slope),
        **({"further_slopes": [*map(_write_slope, more)]} if (more := spec.further_slopes) else {}),
        "variables": {
            "free": _write_variables(model, model.free_RVs),
            "observed": _write_variables(model, model.observed_RVs),
            "potentials": _write_variables(model, model.potentials),
        },
    }
    if spec.smooths:
        specification["smooths"] = dict(spec.smooths)
    # These are code, of which a file holds only the names.
    if own := [name for name in spec.surfaces if name not in spec.basis_surfaces]:
        specification["own_effects"] = own
    return specification


def _write_recipe(model: pm.Model) -> dict[str, Any] | None:
    """The builder and every argument: a default may change in a later release."""
    try:
        recipe = recipe_of(model)
    except ValueError:
        return None
    if builder_named(recipe.name) is not recipe.build:
        return None
    bound = inspect.signature(recipe.build).bind(**recipe.arguments)
    bound.apply_defaults()
    panel = getattr(spec_of(model).data, "panel", None)
    own = [name for name, value in bound.arguments.items() if value is panel is not None]
    try:
        arguments = {k: write_argument(v) for k, v in bound.arguments.items() if k not in own}
    except Unstorable:
        return None
    return {"builder": recipe.name, "panel_arguments": own, "arguments": arguments}


def _write_variables(model: pm.Model, variables: list[Any]) -> dict[str, Any]:
    """Each variable's dimensions, by their labels."""

    def labels(dim: str | None) -> dict[str, Any] | None:
        values = model.coords.get(dim)
        return None if values is None else write_column(pd.Series(list(values)))

    return {
        variable.name: [labels(dim) for dim in model.named_vars_to_dims.get(variable.name, ())]
        for variable in variables
    }


def _write_observations(data: Observations) -> dict[str, Any]:
    usable, observed = np.zeros((2, len(data.panel)), dtype=bool)
    usable[data.rows], observed[data.rows] = True, data.observed
    return {
        "formula": data.formula.text,
        "family": data.family,
        "expected": None if data.link == "logit" else data._size_column,
        "trials": data._size_column if data.link == "logit" else None,
        "strata": None if data.strata is None else list(data.strata),
        "usable": usable,
        "in_likelihood": observed,
        "dropped": [[reason, count] for reason, count in data.dropped.items()],
        **({} if data._period is None else {"row_period": data._period.astype("int64")}),
    }


def read_observations(stored: dict[str, Any], panel: Panel) -> Observations:
    """The observations, with the stored mask in the place of the cross-bases and the subset."""
    options = {name: stored[name] for name in ("family", "expected", "trials", "strata")}
    data = select_rows(panel, stored["formula"], subset=stored["usable"], **options)
    return replace(data, dropped=dict(stored["dropped"]), _period=stored.get("row_period"))


def _write_entry(entry: Entry) -> dict[str, Any]:
    return {
        "prior": write_prior(entry.setting),
        "source": entry.source,
        "meaning": entry.meaning,
        "other_names": list(entry.other_names),
    }


def read_entries(stored: dict[str, Any]) -> dict[str, Entry]:
    return {
        name: Entry(name, read_prior(e["prior"]), e["meaning"], e["source"], (*e["other_names"],))
        for name, e in stored.items()
    }


def _write_surface(surface: BasisSurface) -> dict[str, Any]:
    own = surface.area_bases
    return {
        "crossbasis": write_crossbasis(surface.crossbasis),
        "coefficients": surface.variable,
        "rows_seen": surface.seen,
        "exposure_range": list(surface.limits),
        "default_reference": surface.reference,
        "area_coefficients": surface.area_variable,
        "area_exposure_bases": None if own is None else [*map(write_basis, own)],
        "modifiers": {
            name: {
                "coefficients": modifier.variable,
                "shapes": modifier.shapes,
                "levels": write_cell(modifier.levels),
                "area_values": write_cell(modifier.values),
                **({"row_centre": modifier.centre} if modifier.by_row else {}),
            }
            for name, modifier in surface.modifiers.items()
        },
    }


def read_surface(stored: dict[str, Any]) -> BasisSurface:
    own = stored["area_exposure_bases"]
    return BasisSurface(
        crossbasis=read_crossbasis(stored["crossbasis"]),
        variable=stored["coefficients"],
        seen=stored["rows_seen"],
        limits=tuple(stored["exposure_range"]),
        reference=stored["default_reference"],
        area_variable=stored["area_coefficients"],
        area_bases=None if own is None else tuple(map(read_basis, own)),
        modifiers={
            name: Modifier(
                variable=modifier["coefficients"],
                shapes=modifier["shapes"],
                levels=read_cell(modifier["levels"]),
                values=read_cell(modifier["area_values"]),
                by_row="row_centre" in modifier,
                centre=modifier.get("row_centre", 0.0),
            )
            for name, modifier in stored["modifiers"].items()
        },
    )


def _write_slope(slope: Slope) -> dict[str, Any]:
    return {
        "exposure": slope.exposure,
        "times": write_column(slope.times),
        "areas": write_column(slope.areas),
        "pieces": [{"variable": piece.variable, "design": piece.design} for piece in slope.pieces],
    }


def restore_slopes(spec: ModelSpec, specification: dict[str, Any]) -> None:
    first = specification.get("slope")
    spec.slope = None if first is None else _read_slope(first)
    spec.further_slopes = tuple(map(_read_slope, specification.get("further_slopes", ())))


def _read_slope(stored: dict[str, Any]) -> Slope:
    pieces = tuple(Piece(piece["variable"], piece["design"]) for piece in stored["pieces"])
    times = read_index(stored["times"])
    areas = read_index(stored["areas"])
    return Slope(stored["exposure"], times, areas, pieces)
