"""A model in words, from what its components recorded."""

import inspect
from typing import Any

import numpy as np
import pymc as pm

from envepi.bases import Basis
from envepi.common.display import as_text, card
from envepi.common.messages import first_few
from envepi.core.basis_surface import BasisSurface
from envepi.core.estimates import DailyData, Estimates
from envepi.core.observations import Observations
from envepi.core.spec import spec_of
from envepi.core.surface import Surface
from envepi.data import Panel
from envepi.priors.table import describe

_FAMILIES = {
    "poisson": "Poisson",
    "quasi_poisson": "quasi-Poisson",
    "negative_binomial": "negative binomial",
    "poisson_lognormal": "Poisson with normal noise on each row's log rate",
    "zero_inflated_poisson": "zero-inflated Poisson",
    "zero_inflated_negative_binomial": "zero-inflated negative binomial",
    "gaussian": "Gaussian",
}
_BASES = {
    "ns": "a natural cubic spline",
    "bs": "a B-spline",
    "ps": "a P-spline",
    "cr": "a cubic regression spline",
    "cc": "a cyclic spline",
    "poly": "a polynomial",
    "lin": "a straight line",
    "strata": "a step function",
    "threshold": "a line beyond a threshold",
    "welty": "a separate effect at each value, shrunk more at later ones",
    "integer": "a separate effect at each value",
}
# Arguments that the other facts state, or that hold data.
_STATED = {"formula", "crossbasis", "family", "expected", "trials", "subset", "priors", "strata"}
_STATED |= {"fine"}


def title(model: pm.Model) -> str:
    """What made the model."""
    recipe = spec_of(model).recipe
    if recipe is None:
        name = builder_name(model)
        return "A model composed by hand" if name is None else f"models.{name}"
    extended = not recipe.variables.issuperset(model.named_vars)
    changed = first_few(spec_of(model).changed[recipe.changes :])
    return (
        recipe.label + ", extended by hand" * extended + f", with {changed} changed" * bool(changed)
    )


def builder_name(model: pm.Model) -> str | None:
    """The one of envepi's builders that made a model, or a loaded one that was not rebuilt."""
    if not isinstance(model, pm.Model):
        return (model.specification["recipe"] or {}).get("builder")
    recipe = spec_of(model).recipe
    return recipe.name if recipe is not None and recipe.built_in else None


def outcomes(model: pm.Model) -> list[Observations]:
    """The rows of each outcome that components describe."""
    spec = spec_of(model)
    found = [outcome.data for outcome in spec.outcomes]
    return found or [data for data in [spec.data] if data is not None]


def first_stages(model: pm.Model) -> list[DailyData]:
    """The daily data behind a meta-regression's estimates, if it has them."""
    held = [getattr(block, "estimates", None) for block in spec_of(model).blocks]
    return [x._daily for x in held if isinstance(x, Estimates) and x._daily is not None]


def panel_of(model: pm.Model) -> Panel | None:
    """The table of a model's outcome, in one stage or in two."""
    found = [spec_of(model).data, *first_stages(model)]
    return next((rows.panel for rows in found if rows is not None), None)


def family(name: str) -> str:
    """A family in words."""
    return _FAMILIES.get(name, name)


def facts(model: pm.Model) -> list[tuple[str, str]]:
    """Labelled sentences that say what a model is."""
    spec = spec_of(model)
    said = [fact for data in outcomes(model) for fact in _outcome(data)]
    if spec.data is not None:
        panel = spec.data.panel
        said += [(f"Surface {k}", _surface(s, panel)) for k, s in spec.surfaces.items()]
    for exposure, slope in spec.slopes.items():
        pieces = " + ".join(piece.variable for piece in slope.pieces)
        said.append(("Slope", f"{exposure} acts linearly, through {pieces}."))
    said += spec.descriptions.items()
    if settings := _settings(model):
        said.append(("Settings", settings))
    if own := _own_variables(model):
        said.append(("Other variables", first_few(own, 12)))
    return said


def display(model: pm.Model) -> None:
    """Show a model in a notebook. PyMC's own display would list its inner coordinates."""
    from IPython.display import display as show

    heading = title(model)
    said = facts(model)
    priors = describe(model)[["prior", "meaning"]]
    plain = as_text(heading, [*said, *priors["prior"].items()])
    show({"text/html": card(heading, said, table=priors), "text/plain": plain}, raw=True)


def _outcome(data: Observations) -> list[tuple[str, str]]:
    text = f"{data.formula.outcome} is {family(data.family)}, with the {data.link} link"
    if data._size_column is not None:
        role = "out of" if data.link == "logit" else "in proportion to"
        text += f", {role} {data._size_column}"
    said = [("Outcome", f"{text}."), ("Formula", data.formula.text)]
    if data.strata is not None:
        keys = " × ".join([*filter(None, [data.panel.area, data.panel.group]), *data.strata])
        said.append(("Design", f"Case-crossover: rows are compared within strata of {keys}."))
    return [*said, ("Rows", repr(data))]


def _surface(surface: Surface, panel: Panel) -> str:
    if not isinstance(surface, BasisSurface):
        first, last = surface.lags[[0, -1]]
        return f"{surface.exposure} over lags {first} to {last}, in a form of the model's own."
    basis = surface.crossbasis
    lags = basis.lags
    own = surface.area_bases is not None
    along = _basis(basis.exposure_basis, knots=not own) + ", with each area's own knots" * own
    if panel.time is None:
        text = f"{basis.exposure}: {along}."
    elif len(lags) == 1:
        text = f"{basis.exposure} at lag {lags[0]} (steps of {panel.step}): {along}."
    else:
        flat = basis.lag_basis.size == 1 and np.ptp(basis.lag_matrix) == 0
        text = (
            f"{basis.exposure} over lags {lags[0]} to {lags[-1]} (steps of {panel.step}). Along "
            f"exposure, {along}; along lags, {'constant' if flat else _basis(basis.lag_basis)}."
        )
    if surface.area_variable is not None:
        text += " Each area has its own."
    elif panel.area is not None:
        text += " All areas share it."
    if of_areas := [name for name in surface.modifiers if name != basis.by]:
        text += f" It changes with {first_few(of_areas)}."
    if basis.by is not None and (levels := surface.modifiers[basis.by].levels) is not None:
        text += f" {basis.by} is a factor: {first_few(levels, 12)} each have theirs, partly pooled."
    elif basis.by is not None:
        text += f" {basis.by} is a number, and changes it linearly."
    return text


def _basis(basis: Basis, knots: bool = True) -> str:
    text = _BASES.get(basis.kind, basis.kind)
    if basis.kind != "lin":
        text += f" with {basis.size} column{'s' * (basis.size > 1)}"
    if knots and basis.kind in ("ns", "bs", "strata", "threshold") and basis.knots:
        text += f" (knots at {first_few((f'{knot:.4g}' for knot in basis.knots), 8)})"
    return text


def _settings(model: pm.Model) -> str:
    """The builder's other arguments, defaults included."""
    if (recipe := spec_of(model).recipe) is None:
        return ""
    bound = inspect.signature(recipe.build).bind(**recipe.arguments)
    bound.apply_defaults()
    collected = [p.name for p in bound.signature.parameters.values() if p.kind is p.VAR_KEYWORD]
    arguments = {k: v for k, v in bound.arguments.items() if k not in collected} | bound.kwargs
    shown = {k: v for k, v in arguments.items() if k not in _STATED and _is_setting(v)}
    return ", ".join(f"{name}={value!r}" for name, value in shown.items())


def _is_setting(value: Any) -> bool:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return len(value) > 0 and all(map(_is_setting, value))
    return value is None or isinstance(value, str | int | float | Basis)


def _own_variables(model: pm.Model) -> list[str]:
    """The variables and potentials that were written in PyMC, which no list of priors has."""
    spec = spec_of(model)
    known = {name.partition(".")[0] for name in spec_of(model).priors.entries}
    if not isinstance(model, pm.Model):
        stored = model.specification
        names = [*stored["variables"]["free"], *stored["variables"]["potentials"]]
        return [] if stored["recipe"] else [n for n in names if n.partition(".")[0] not in known]
    made = spec.recipe.variables if spec.recipe and spec.recipe.built_in else None

    def is_own(name: str) -> bool:
        return name.partition(".")[0] not in known if made is None else name not in made

    free = [pm.printing.str_for_dist(v) for v in model.free_RVs if is_own(v.name)]
    return free + [f"{v.name} (a potential)" for v in model.potentials if is_own(v.name)]
