"""A surface that differs between the levels of a factor, or changes with a number."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable
from scipy import sparse

from envepi.common.memory import require_memory
from envepi.components._shapes import smooth_shapes
from envepi.components.coefficients import coefficients
from envepi.components.declarations import precision
from envepi.components.lagged import Lagged
from envepi.components.variables import common_variable
from envepi.core.designs import RowDesign, RowProduct, gram
from envepi.core.hyperparameters import Weight
from envepi.core.observations import Observations
from envepi.core.precisions import Precision
from envepi.core.spec import dimension, record, spec_of, storable
from envepi.core.surface import Modifier
from envepi.core.terms import SHARED, GaussianTerm
from envepi.priors import Prior
from envepi.priors.table import Priors

# The default prior expects one surface to depart from the shared one by about this much.
_TYPICAL = 0.1


def deviation_precision(
    data: Observations,
    priors: Priors,
    names: tuple[str, str],
    whose: str,
    spreads: Callable[[], np.ndarray] | None,
    dim: str,
) -> Weight:
    """The precision of deviations from a shared surface: for each column, given the columns'
    standard deviations, or else one for them all.
    """
    typical = _TYPICAL * data._family.unit
    if spreads is not None:
        each = spreads()
        typical = typical / (each * np.sqrt(len(each)))
    return precision(
        priors,
        names,
        f"{whose}deviations from the shared surface",
        typical=typical,
        paper=(names[1], Prior("Uniform", lower=0, upper=10)),
        dim=None if spreads is None else dim,
    )


def by_column(
    data: Observations, term: Lagged, penalised: bool, ridge: bool, shapes: int, priors: Priors
) -> tuple[list[TensorVariable], dict[str, Modifier]]:
    """Add ``<name>.by_<column>``, if the cross-basis has ``by=``, and describe it."""
    if (column := term.basis.by) is None:
        return [], {}
    panel = data.panel
    if column == panel.area:
        raise ValueError(f"by={column!r} is the areas. For a surface in each, use models.sb_dlnm.")
    if column in ("chain", "draw", "area", "exposure", "percentile", "lag", "level"):
        raise ValueError(f"Results have a dimension {column!r} already. Rename the column of by=.")
    values = panel.variables[column].iloc[data.rows]
    if values.isna().any() or values[data.observed].nunique() < 2:
        raise ValueError(
            f"by={column!r} must be known on every row, and must vary among those with an outcome."
        )

    vectors = smooth_shapes(term, ridge, shapes) if penalised else np.eye(term.design.shape[1])
    name = storable(f"{term.name}.by_{column}")
    dim = dimension(f"{name}.shape", range(vectors.shape[1]))
    is_number = values.dtype.kind in "iuf" and column != panel.group
    if not is_number and values.dtype.kind in "mM":
        raise ValueError(f"by={column!r} holds times. Use a number, such as 'year' or 't'.")
    add = _number if is_number else _factor
    tensor, modifier = add(data, term, column, (name, dim), vectors, penalised, priors)
    return [tensor], {column: modifier}


def _number(
    data: Observations,
    term: Lagged,
    column: str,
    names: tuple[str, str],
    vectors: np.ndarray,
    penalised: bool,
    priors: Priors,
) -> tuple[TensorVariable, Modifier]:
    name, dim = names
    values = data.panel.numeric(column)[data.rows]
    fitted = values[data.observed]
    centre = float(fitted.mean())
    entry = spec_of().priors.choose(
        priors,
        {name: f"how a unit of {column} changes the surface"},
        (name, Prior("ScaledNormal", sigma=0.5 * data._family.unit)),
    )
    within = np.eye(vectors.shape[1]) if penalised else term.standardised()
    # The plain product of the cross-basis and the number (Gasparrini et al. 2015). Centring the
    # basis would give another model, unless the formula has the number too.
    tensor = coefficients(
        data,
        entry,
        (dimension(f"{name}.column", [column]), dim),
        RowProduct(term.uncentred(), vectors, RowDesign.of(values[:, None] - centre)),
        standardised=lambda: fitted.var() * within,
    )
    percentiles = tuple(np.percentile(fitted, np.arange(101)).tolist())
    return tensor, Modifier(name, vectors, None, percentiles, by_row=True, centre=centre)


def _factor(
    data: Observations,
    term: Lagged,
    column: str,
    names: tuple[str, str],
    vectors: np.ndarray,
    penalised: bool,
    priors: Priors,
) -> tuple[TensorVariable, Modifier]:
    name, dim = names
    codes, levels = pd.factorize(data.panel.variables[column].iloc[data.rows], sort=True)
    count = len(levels)
    width = vectors.shape[1]
    what = f"A surface for each of the {count:,} levels of {column!r}"
    require_memory(16 * width * (count * width) ** 2, what, "Merge levels, or use models.sb_dlnm.")

    def spreads() -> np.ndarray:
        return np.sqrt(gram([term.design], len(codes)).diagonal() / len(codes))

    tau = deviation_precision(
        data,
        priors,
        (f"{name}.tau", f"{name}.sigma"),
        f"each {column}'s ",
        None if penalised else spreads,
        dim,
    )
    masks = np.ones((1, width)) if tau.size == 1 else np.eye(width)
    deviations = GaussianTerm(
        name,
        (dimension(f"{name}.level", np.asarray(levels)), dim),
        SHARED,
        Precision(tuple(sparse.diags_array(np.tile(m, count), format="csr") for m in masks)),
        (tau,) if tau.size == 1 else tuple(map(tau.element, range(width))),
        RowProduct(term.design, vectors, RowDesign(np.eye(count), codes)),
        mean=np.zeros(count * width),
        start=np.zeros(count * width),
        penalised=True,
        of_surface=True,
    )
    variable = common_variable(deviations, data._family.typical_curvature())
    tensor = record(deviations.design_over(len(codes)).times(variable.ravel()), deviations)
    labels = tuple(np.asarray(levels).tolist())
    return tensor, Modifier(name, vectors, labels, labels, by_row=True)
