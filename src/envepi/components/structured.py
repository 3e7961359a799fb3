"""The structured terms of a formula, each as its contribution to the rows' linear predictor.

Each leaves its values in the posterior as ``<name>.effect``.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable

from envepi.common.distinct import distinct_rows
from envepi.common.messages import first_few
from envepi.components.coefficients import coefficients, independent_scales
from envepi.components.declarations import precision, proportion
from envepi.components.interactions import interaction_field
from envepi.components.separable import separable_variable
from envepi.components.spatial import area_layers, kind_named
from envepi.components.structured_axes import levels, period_of, steps_along
from envepi.components.temporal import autoregressive_prior, trend_prior, walk_prior
from envepi.components.variables import area_term, area_variable, by_row, level_curvature
from envepi.core.designs import RowDesign
from envepi.core.hyperparameters import Weight
from envepi.core.latent import levels_of
from envepi.core.observations import Observations
from envepi.core.precisions import independent
from envepi.core.rows import use
from envepi.core.spec import derive, shape_of, spec_of, storable
from envepi.core.terms import AREA_AND_TIME, Axis, AxisPrior, GaussianTerm, Index
from envepi.core.walks import FirstOrderAutoregression, Walk
from envepi.priors.table import Priors

# About how much an effect varies under the default priors, on the scale of the link.
_TYPICAL = 0.5


def iid_term(
    data: Observations,
    group: str,
    *,
    by: str | None = None,
    name: str | None = None,
    priors: Priors = "default",
) -> TensorVariable:
    """An independent normal effect for each level: ``iid(group)``, or ``(1 | group)``.

    Its standard deviation is ``<name>.sigma``, and ``name`` is ``iid.<group>`` by default.

    Parameters
    ----------
    data
        The model's rows, from :func:`observations`.
    group
        The column whose values are the levels.
    by
        A column, each of whose levels gets an independent copy. The copies share hyperparameters.
    name
        The start of the names of its variables and priors.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.

    Returns
    -------
    A value for each of ``data.rows``.
    """
    name = _new_name(name, f"iid.{group}")
    index = _index(data, name, [_axis(data, group, least=2)], by)
    names = f"{name}.tau", f"{name}.sigma"
    tau = precision(priors, names, f"the effects of {group}", typical=_TYPICAL * data._family.unit)
    _describe(name, f"An independent effect for each level of {group}", by)
    return _add(data, name, index, {"effect": AxisPrior(independent(_size(index[0])), (tau,))})


def rw1_term(
    data: Observations,
    x: str,
    *,
    cyclic: bool | float = False,
    by: str | None = None,
    name: str | None = None,
    priors: Priors = "default",
) -> TensorVariable:
    """A random walk of first order along a column, which sums to zero: ``rw1(x)``.

    One step has the standard deviation ``<name>.sigma``, and ``name`` is ``rw1.<x>`` by default.
    Gaps are crossed exactly. The default prior expects the walk to vary by about 0.5 in all.

    Parameters
    ----------
    data
        The model's rows, from :func:`observations`.
    x
        The panel's time, ordered categories, or numbers or dates on a regular grid.
    cyclic
        Whether the last level leads back to the first, or the length of that cycle in the units of
        ``x``. ``month``, ``doy`` and ``dow`` keep the calendar's cycle, whichever of them occur.
    by
        A column, each of whose levels gets an independent copy. The copies share hyperparameters.
    name
        The start of the names of its variables and priors.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.

    Returns
    -------
    A value for each of ``data.rows``.
    """
    name = _new_name(name, f"rw1.{x}")
    index = _index(data, name, [_axis(data, x, least=2)], by)
    walk = Walk.over(steps_along(data, x)[0], 1, period_of(data, x, cyclic))
    prior = walk_prior(walk, name, priors, _TYPICAL * data._family.unit, f" along {x}")
    _describe(name, f"A {'cyclic ' * walk.cyclic}random walk of first order along {x}", by)
    return _add(data, name, index, {"effect": prior})


def rw2_term(
    data: Observations,
    x: str,
    *,
    cyclic: bool | float = False,
    by: str | None = None,
    name: str | None = None,
    priors: Priors = "default",
) -> TensorVariable:
    """A random walk of second order along a column, which sums to zero: ``rw2(x)``.

    Its second differences have the standard deviation ``<name>.sigma``, and ``name`` is ``rw2.<x>``
    by default. Unless it is cyclic, it is ``<name>.curve``, which has no linear trend, plus a line
    that rises by ``<name>.trend`` from the first level to the last. It refuses gaps.

    Parameters
    ----------
    data
        The model's rows, from :func:`observations`.
    x
        The panel's time, ordered categories, or numbers or dates on a regular grid.
    cyclic
        Whether the last level leads back to the first, or the length of that cycle in the units of
        ``x``. ``month``, ``doy`` and ``dow`` keep the calendar's cycle, whichever of them occur.
    by
        A column, each of whose levels gets an independent copy. The copies share hyperparameters.
    name
        The start of the names of its variables and priors.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.

    Returns
    -------
    A value for each of ``data.rows``.
    """
    name = _new_name(name, f"rw2.{x}")
    index = _index(data, name, [_axis(data, x, least=3)], by)
    walk = Walk.over(steps_along(data, x)[0], 2, period_of(data, x, cyclic))
    assert walk.gaps is not None
    if (gaps := np.flatnonzero(walk.gaps > 1)).size:
        labels = pd.Index(pm.modelcontext(None).coords[str(index[0])])
        others = f"rw1({x}, cyclic={cyclic})" if cyclic else f"rw1({x}), ar1({x}) or s({x})"
        raise ValueError(
            f"A walk of second order carries its slope from one step to the next, but {x!r} has a "
            f"gap after {first_few(labels[gaps].astype(str))}. Use {others}."
        )

    prior = walk_prior(walk, name, priors, _TYPICAL * data._family.unit, f" along {x}")
    _describe(name, f"A {'cyclic ' * walk.cyclic}random walk of second order along {x}", by)
    if walk.cyclic:
        return _add(data, name, index, {"effect": prior})
    return _add(data, name, index, {"curve": prior}) + _trend(data, name, index, priors)


def _trend(data: Observations, name: str, index: Index, priors: Priors) -> TensorVariable:
    """Add the line that a walk of second order leaves free, and its sum with the curve."""
    entry = trend_prior(name, priors, data._family.unit)
    line = np.linspace(-0.5, 0.5, _size(index[0]))
    design = RowDesign(line[:, None], levels_of(data, index)[0])
    dims = tuple(map(str, index))

    if len(index) == 1:
        added = coefficients(data, entry, (), design, standardised=lambda: np.eye(1))
        derive(
            f"{name}.effect", lambda v: v[f"{name}.curve"] + v[entry.name][..., None] * line, dims
        )
        return added

    weight = Weight(float(independent_scales(entry, 1)[0][0]) ** -2)
    slopes = independent(_size(index[1]))
    added = area_term(
        data, GaussianTerm(entry.name, dims[1:], index[1:], slopes, (weight,), design)
    )
    derive(
        f"{name}.effect",
        lambda v: v[f"{name}.curve"] + v[entry.name][..., None, :] * line[:, None],
        dims,
    )
    return added


def ar1_term(
    data: Observations,
    x: str,
    *,
    by: str | None = None,
    name: str | None = None,
    priors: Priors = "default",
) -> TensorVariable:
    """A stationary autoregression of first order along a column, with mean zero: ``ar1(x)``.

    Its standard deviation is ``<name>.sigma``, and ``name`` is ``ar1.<x>`` by default. Levels ``k``
    steps apart have the correlation ``<name>.rho`` (from 0 to 1) to the power ``k``.

    Parameters
    ----------
    data
        The model's rows, from :func:`observations`.
    x
        The panel's time, ordered categories, or numbers or dates on a regular grid.
    by
        A column, each of whose levels gets an independent copy. The copies share hyperparameters.
    name
        The start of the names of its variables and priors.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.

    Returns
    -------
    A value for each of ``data.rows``.
    """
    name = _new_name(name, f"ar1.{x}")
    index = _index(data, name, [_axis(data, x, least=2)], by)
    prior = autoregressive_prior(steps_along(data, x)[0], name, priors, data._family.unit)
    _describe(name, f"An autoregression of first order along {x}", by)
    return _add(data, name, index, {"effect": prior})


def spatial_term(
    data: Observations,
    kind: str = "leroux",
    *,
    by: str | None = None,
    ar1: bool = False,
    name: str | None = None,
    priors: Priors = "default",
) -> TensorVariable:
    """An effect for each area, which may persist from one time to the next: ``spatial(kind)``.

    The priors and their names are those of :func:`spatial_effect`, and ``name`` is ``spatial`` by
    default. With ``ar1``, each time's map is ``<name>.rho_time`` times the last one, plus a new map
    from that prior. The first time's is such a map alone (Rushworth, Lee and Mitchell 2014).

    Parameters
    ----------
    data
        The model's rows, from :func:`observations`.
    kind
        ``"iid"``, ``"icar"``, ``"bym"``, ``"bym2"``, ``"leroux"`` or ``"car"``.
    ar1
        Whether the map follows an autoregression over the panel's times.
    by
        A column, each of whose levels gets an independent copy. The copies share hyperparameters.
    name
        The start of the names of its variables and priors.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.

    Returns
    -------
    A value for each of ``data.rows``.
    """
    use(data)
    name = _new_name(name, "spatial")
    kind = kind_named(kind)
    if not isinstance(ar1, bool | np.bool_):
        raise TypeError(f"ar1= is True or False, not {ar1!r}.")

    layers = area_layers(data.panel, kind, name, True, priors, _TYPICAL * data._family.unit)
    axes: list[Axis] = ["area"]
    factors = []
    if ar1:
        axes.append(_axis(data, data.panel._require_time("ar1=True"), least=2))
        meaning = "share of each time's map that persists to the next"
        rho, _ = proportion(
            priors, f"{name}.rho_time", meaning, limits=" For 1, use an interaction."
        )
        persistence = FirstOrderAutoregression.over(data._timeline.steps, stationary=False)
        factors.append(AxisPrior(persistence, persistence.weights(rho)))

    index = _index(data, name, axes, by)
    persists = ", which persists from one time to the next" * bool(ar1)
    _describe(name, f"An effect for each area, with the {kind} prior{persists}", by)
    return _add(data, name, index, {k: AxisPrior(*layer) for k, layer in layers.items()}, factors)


def interaction_term(
    data: Observations,
    kind: str | int = "T4",
    *,
    name: str | None = None,
    priors: Priors = "default",
) -> TensorVariable:
    """An effect for each area and time, of one of Knorr-Held's types: ``interaction(kind)``.

    It is :func:`interaction` by row, and ``name`` is ``interaction`` by default.

    Parameters
    ----------
    data
        The model's rows, from :func:`observations`.
    kind
        ``"T1"`` to ``"T5"``, or 1 to 5.
    name
        The start of the names of its variables and priors.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.

    Returns
    -------
    A value for each of ``data.rows``.
    """
    use(data)
    name = _new_name(name, "interaction")
    check_varies_within_strata(data, name, AREA_AND_TIME)
    term, effect = interaction_field(data, kind, name, priors)
    return by_row(data, effect, term)


def _new_name(given: str | None, default: str) -> str:
    if not isinstance(given, str | None) or given == "":
        raise TypeError(f"name= takes some text, not {given!r}.")
    name = storable(default if given is None else given)
    if f"{name}.effect" in pm.modelcontext(None).named_vars:
        raise ValueError(f"The model has two terms called {name!r}. Give one another name=.")
    return name


def _size(axis: Axis) -> int:
    return shape_of((str(axis),))[0]


def _axis(data: Observations, column: str, least: int) -> Axis:
    axis = levels(data, column)
    if (size := _size(axis)) < least:
        raise ValueError(
            f"This term needs at least {least} levels of {column!r}, but the rows in use have "
            f"{size}. Leave it out."
        )
    return axis


def _index(data: Observations, name: str, axes: Sequence[Axis], by: str | None) -> Index:
    """A term's own axes, and then that of its copies."""
    index = tuple(axes) if by is None else (*axes, levels(data, by))
    if len(set(map(str, index))) < len(index):
        raise ValueError(f"{name} already runs over {by!r}, so it cannot also have by={by}.")
    check_varies_within_strata(data, name, index)
    return index


def check_varies_within_strata(data: Observations, name: str, index: Index) -> None:
    """Refuse a term that conditioning removes, whose posterior would be its prior."""
    if data._stratum is None:
        return
    cells = distinct_rows([data._stratum, *levels_of(data, index)])
    if cells.max() + 1 == len(np.unique(data._stratum)):
        raise ValueError(
            f"{name} is constant within each stratum (area × {' × '.join(data.strata or ())}), "
            "and the strata already have a level each. Leave it out."
        )


def _describe(name: str, what: str, by: str | None) -> None:
    copies = "" if by is None else f", for each level of {by}"
    spec_of().descriptions[f"{name}.effect"] = f"{what}{copies}."


def _add(
    data: Observations,
    name: str,
    index: Index,
    layers: Mapping[str, AxisPrior],
    factors: Sequence[AxisPrior] = (),
) -> TensorVariable:
    """Add layers with priors along the first axis, and ``factors`` along the next.

    Any axis that is left holds independent copies.
    """
    dims = tuple(map(str, index))
    copies = [AxisPrior(independent(_size(axis))) for axis in index[1 + len(factors) :]]
    curvature = level_curvature(data, math.prod(shape_of(dims)))

    terms = []
    variables = []
    for layer, prior in layers.items():
        term = GaussianTerm(
            f"{name}.{layer}",
            dims,
            index,
            prior.structure,
            prior.weights,
            factors=(*factors, *copies),
        )
        is_simple = len(index) == 1 and prior.structure.diagonalised
        terms.append(term)
        variables.append((area_variable if is_simple else separable_variable)(term, curvature))
        if not all(axis.structure.diagonal for axis in term.axes):
            spec_of().structured.add(term.name)

    if len(terms) > 1:
        variables = [derive(f"{name}.effect", lambda v: sum(v[t.name] for t in terms), dims)]
    return by_row(data, variables[0], *terms)
