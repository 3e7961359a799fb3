"""A penalised spline of one covariate, in mixed-model form."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy import linalg

from envepi import bases
from envepi.common.arguments import one_name, whole
from envepi.components.coefficients import coefficients, independent_scales
from envepi.components.declarations import precision
from envepi.components.structured import check_varies_within_strata
from envepi.components.structured_axes import levels
from envepi.components.variables import area_term, common_variable
from envepi.core.designs import RowDesign
from envepi.core.hyperparameters import Weight
from envepi.core.observations import Observations
from envepi.core.precisions import independent
from envepi.core.rows import use
from envepi.core.spec import derive, dimension, record, shape_of, spec_of, storable
from envepi.core.terms import SHARED, Axis, GaussianTerm, Grouping
from envepi.priors import Prior
from envepi.priors.table import Entry, Priors


def smooth_term(
    data: Observations,
    x: str,
    *,
    df: int = 10,
    by: str | None = None,
    name: str | None = None,
    priors: Priors = "default",
) -> TensorVariable:
    """A smooth curve of a covariate, as its contribution to each row: a formula's ``s(x)``.

    It is a cubic regression spline, penalised by its integrated squared curvature, and averages
    zero over the rows in the likelihood. It has two parts:

    - a line with the slope ``<name>.linear``, which has the prior of any covariate;
    - the departure from that line. Its coefficients, ``<name>.curve``, are independent with
      standard deviation ``<name>.sigma`` (or precision ``<name>.tau``). Their columns are scaled
      so that this is also the departure's root mean square, whatever ``df`` and the units of ``x``.

    ``<name>.effect`` is the whole curve at its knots, and beyond the last it is a line. Read it
    with ``effects.relative_risk(fit, term=x)``.

    Parameters
    ----------
    data
        The model's rows, from :func:`observations`.
    x
        A column of numbers.
    df
        The number of coefficients, the slope included. It only limits how much the curve can bend:
        the data decide how much it does. Knots lie at quantiles of the distinct values.
    by
        A column whose levels each get an independent curve, with one ``<name>.sigma`` for all. As
        in mgcv the curves leave out the levels' own intercepts, so add ``C(by)`` or ``iid(by)``.
    name
        The start of the names of its variables and priors. By default ``s.<x>``.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.

    Returns
    -------
    A value for each of ``data.rows``.
    """
    use(data)
    one_name(x, "x")
    name = storable(f"s.{x}" if name is None else name)
    if f"{name}.effect" in pm.modelcontext(None).named_vars:
        raise ValueError(f"The model already has a term {name!r}. Give this one another name=.")
    distinct, index = np.unique(_values(data, x, by), return_inverse=True)
    share = np.bincount(index[data.observed], minlength=len(distinct)) / data.observed.sum()
    basis = _basis(distinct, share, x, df)
    knots = np.array(basis.knots)
    check_varies_within_strata(
        data, name, (Grouping(x, index), *([levels(data, by)] if by else []))
    )

    cardinal = basis(distinct)
    line, bends = mixed_model_form(basis, cardinal, share)
    slope = RowDesign(cardinal @ line[:, None], index)
    departure = RowDesign(cardinal @ bends, index)
    spread = float(np.sqrt(share @ slope.table[:, 0] ** 2))

    unit = data._family.unit
    entry = spec_of().priors.choose(
        priors,
        {f"{name}.linear": f"slope of the straight part of the curve of {x}"},
        (f"{name}.linear", Prior("ScaledNormal", sigma=2.5 * unit)),
    )
    names = f"{name}.tau", f"{name}.sigma"
    weight = precision(priors, names, f"the curve of {x} about its line", typical=0.5 * unit)
    column = dimension(f"{name}.column", np.arange(1, bends.shape[1] + 1))
    dims: tuple[str, ...] = (dimension(f"{name}.knot", knots),)
    if by is None:
        rows = coefficients(data, entry, (), slope, standardised=lambda: np.array([[spread**2]]))
        rows += _shared_departure(data, f"{name}.curve", column, departure, weight)
    else:
        axis = levels(data, by)
        dims += (str(axis),)
        rows = _copies(data, entry.name, axis, (), slope, _slope_weight(entry, spread))
        rows += _copies(data, f"{name}.curve", axis, (column,), departure, weight)

    def at_knots(values: Any) -> Any:
        heights = values[entry.name][..., None] * line + values[f"{name}.curve"] @ bends.T
        return heights if by is None else heights.swapaxes(-1, -2)

    derive(f"{name}.effect", at_knots, dims)
    copies = "" if by is None else f", for each level of {by}"
    spec_of().smooths[name] = x
    spec_of().descriptions[f"{name}.effect"] = (
        f"A penalised cubic spline of {x} with {len(knots)} knots{copies}."
    )
    return rows


def _values(data: Observations, x: str, by: str | None) -> np.ndarray:
    if x in (data.formula.outcome, by):
        role = "the outcome" if x == data.formula.outcome else "its own by="
        raise ValueError(f"s({x}) needs a covariate, but {x!r} is {role}.")
    values = data.panel.numeric(x)[data.rows]
    if (missing := np.isnan(values)).any():
        raise ValueError(
            f"s({x}) needs a value in every row, but {x!r} is missing for "
            f"{data.panel.describe_rows(data.rows[missing])}. Leave those rows out with subset=."
        )
    return values


def _basis(distinct: np.ndarray, share: np.ndarray, x: str, df: int) -> bases.Basis:
    """The splines that are one at a knot and zero at the others."""
    df = whole(df, "df", 2)
    if (count := np.count_nonzero(share)) < 3:
        raise ValueError(
            f"s({x}) needs at least 3 distinct values of {x!r}, but the rows used have {count}. "
            f"Write {x} as a plain covariate."
        )
    return bases.cr(df=df + 1, intercept=True).fit(distinct)


def mixed_model_form(
    basis: bases.Basis, cardinal: np.ndarray, share: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The centred line, and the shapes with independent coefficients, as heights at the knots.

    ``cardinal`` is the basis at some values, and ``share`` the part of the rows that has each.
    """
    knots = np.array(basis.knots)
    line = knots - share @ cardinal @ knots

    # Curves that are zero at both ends include no line, so their penalty has a Cholesky factor.
    # Unlike eigenvectors it is unique, and saved draws mean the same on any machine.
    assert basis.penalty is not None
    upper = linalg.cholesky(basis.penalty[1:-1, 1:-1])
    bends = np.pad(linalg.solve_triangular(upper, np.eye(len(upper))), ((1, 1), (0, 0)))

    products = cardinal.T @ (share[:, None] * cardinal)
    for straight in (np.ones(len(knots)), line):
        bends -= np.outer(straight, straight @ products @ bends) / (straight @ products @ straight)
    return line, bends / np.sqrt(np.trace(bends.T @ products @ bends))


def _shared_departure(
    data: Observations, name: str, column: str, design: RowDesign, weight: Weight
) -> TensorVariable:
    size = design.shape[1]
    term = GaussianTerm(
        name,
        (column,),
        SHARED,
        independent(size),
        (weight,),
        design,
        mean=np.zeros(size),
        start=np.zeros(size),
        penalised=True,
    )
    return record(design.times(common_variable(term, data._family.typical_curvature())), term)


def _slope_weight(entry: Entry, spread: float) -> Weight:
    scales, standardised = independent_scales(entry, 1)
    return Weight(float(spread**standardised / scales[0]) ** 2)


def _copies(
    data: Observations,
    name: str,
    axis: Axis,
    columns: tuple[str, ...],
    design: RowDesign,
    weight: Weight,
) -> TensorVariable:
    """Independent coefficients for each level of an axis."""
    (count,) = shape_of((str(axis),))
    term = GaussianTerm(name, (str(axis), *columns), (axis,), independent(count), (weight,), design)
    return area_term(data, term)
