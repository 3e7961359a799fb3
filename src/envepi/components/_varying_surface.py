"""A distributed lag non-linear term with a surface for each area."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from envepi.bases import CrossBasis
from envepi.common.memory import require_memory
from envepi.components._modifiers import area_columns, modifier_term
from envepi.components._shapes import SHAPES, smooth_shapes
from envepi.components.by_column import by_column, deviation_precision
from envepi.components.coefficients import independent_scales
from envepi.components.common_surface import common_surface, surface_prior
from envepi.components.declarations import proportion
from envepi.components.lagged import Lagged, lagged
from envepi.components.own_covariates import WINBUGS_VAGUE
from envepi.components.spatial import areas_of, kind_named, layers
from envepi.components.variables import area_term
from envepi.core.designs import AreaProduct, RowDesign, chunks
from envepi.core.hyperparameters import Weight
from envepi.core.observations import FEWER_ROWS, Observations, area_shares
from envepi.core.precisions import independent
from envepi.core.spec import derive, dimension
from envepi.core.terms import AREA, GaussianTerm
from envepi.numerics.dense_cholesky import inverse_root
from envepi.priors import Prior
from envepi.priors.table import Priors


def varying_crossbasis(
    data: Observations,
    basis: CrossBasis,
    spatial: str | None = "leroux",
    *,
    name: str = "spatial",
    knots: str | None = None,
    modifiers: str | Sequence[str] = (),
    rho_per_coefficient: bool = False,
    penalize: bool = True,
    ridge: bool = False,
    shapes: int = SHAPES,
    priors: Priors = "default",
) -> TensorVariable:
    """A surface for each area, as its contribution to each row's linear predictor.

    For a cross-basis of ``tmean``, area ``a`` has the coefficients ``tmean.area_coef``::

        β[a] = tmean.coef + Σ_m modifier_m[a] tmean.by_m + <name>.deviation[a]

    Each column of the deviations has the prior ``spatial`` with its own ``<name>.sigma``.
    ``tmean.pooled_coef`` is the mean of ``β`` over areas, weighted by their events. The exposure
    basis is centred within each area, so the model needs area intercepts or strata.

    Parameters
    ----------
    data
        The model's rows, from :func:`observations`.
    basis
        The cross-basis. Give it to :func:`observations` too, so that each row has its history.
    spatial
        A kind of :func:`spatial_effect`; or None, for areas that share nothing, each with the
        prior of ``tmean.coef``.
    name
        The start of the names of the deviations and their priors.
    knots
        ``"area"`` places knots and boundaries on each area's own exposures, and ``"common"`` on
        all together. By default they are the area's own if the basis has ``percentiles=``.
    modifiers
        Columns with one value for each area. Numbers act linearly; anything else is a factor.
    rho_per_coefficient
        Give each column its own ``ρ`` (for ``bym2``, its own ``φ``).
    penalize, ridge, shapes
        As in :func:`crossbasis` for the shared part. If that is penalised, the deviations and the
        modifiers act through the ``shapes`` smoothest surfaces, and one ``sigma`` scales them all.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.

    Returns
    -------
    A value for each of ``data.rows``.
    """
    if knots not in (None, "area", "common"):
        raise ValueError(f"knots must be 'area' or 'common', not {knots!r}.")
    if not (isinstance(shapes, int) and shapes > 0):
        raise ValueError(f"shapes must be a whole number, 1 or more, not {shapes!r}.")
    own_knots = knots == "area" or (knots is None and basis.exposure_basis.percentiles is not None)
    if own_knots and basis.exposure_basis.fitted:
        if knots is not None:
            raise ValueError("knots='area' needs a basis whose knots are not frozen yet.")
        own_knots = False
    term = lagged(data, basis, centre_areas=True, area_knots=own_knots)
    kind = None if spatial is None else kind_named(spatial)
    area = dimension("area", areas_of(data.panel, kind or "iid")[0])
    dims = term.dims()
    penalised = penalize and bool(term.basis.penalties())
    tables = area_columns(
        data.panel, [modifiers] if isinstance(modifiers, str) else list(modifiers)
    )
    if kind is None and (penalised or tables):
        raise ValueError(
            "With spatial=None the areas share nothing, so there can be no modifiers and no "
            "penalty. Use spatial='iid' to pool the areas without a map, or penalize=False."
        )
    if rho_per_coefficient and kind not in ("leroux", "car", "bym2"):
        raise ValueError(f"rho_per_coefficient is for 'leroux', 'car' and 'bym2', not {spatial!r}.")

    if kind is None:
        vectors = _unpooled_shapes(data, term, priors)
    else:
        vectors = smooth_shapes(term, ridge, shapes) if penalised else np.eye(term.design.shape[1])
    what = f"A surface for each area, on {len(data.rows):,} rows,"
    require_memory(8 * len(data.rows) * vectors.shape[1], what, FEWER_ROWS)
    matrix = np.empty((len(data.rows), vectors.shape[1]))
    for rows in chunks(len(matrix)):
        matrix[rows] = term.design.take(rows).matrix() @ vectors
    design = RowDesign(matrix, np.arange(len(matrix)))
    column = dimension(f"{name}.column", range(matrix.shape[1]))
    if kind is None:
        structure = independent(len(data.panel.areas))
        pieces = []
        fields = [
            GaussianTerm(
                f"{name}.deviation",
                (area, column),
                AREA,
                structure,
                (Weight(),),
                design,
                of_surface=True,
            )
        ]
    else:
        ones = np.ones((len(data.panel.areas), 1))
        shared = term.design if penalised else AreaProduct(design, ones, data.area_index)
        pieces = [common_surface(data, term, shared, penalize, ridge, priors)]
        fields = _fields(
            data, name, kind, design, (area, column), penalised, rho_per_coefficient, priors
        )
    pieces.append(area_term(data, *fields))
    described = {}
    for key, table in tables.items():
        piece, described[key] = modifier_term(
            data, term, key, table, (column, vectors, design), priors
        )
        pieces.append(piece)

    def area_coefficients(v: Any) -> Any:
        own = sum(v[field.name] for field in fields)
        own += sum(tables[key].to_numpy() @ v[m.variable] for key, m in described.items())
        whole = own @ vectors.T
        whole = whole.reshape((*(whole.shape[k] for k in range(whole.ndim - 1)), *term.basis.shape))
        return whole if kind is None else whole + v[f"{term.name}.coef"][..., None, :, :]

    whole = f"{term.name}.area_coef"
    pooled = f"{term.name}.pooled_coef"
    weights = area_shares(data)
    derive(whole, area_coefficients, (area, *dims))
    derive(pooled, lambda v: weights @ v[whole].swapaxes(-3, -2), dims)
    if basis.by in described:
        raise ValueError(f"{basis.by!r} is both a modifier and the cross-basis's by=. Keep one.")
    changes, by_row = by_column(data, term, penalised, ridge, shapes, priors)
    term.register(pooled, area_variable=whole, modifiers=described | by_row)
    return pt.add(*pieces, *changes)


def _unpooled_shapes(data: Observations, term: Lagged, priors: Priors) -> np.ndarray:
    """The matrix that turns standard normals into draws from the prior of ``<name>.coef``."""
    entry = surface_prior(term, data._family.unit, priors, WINBUGS_VAGUE)
    scales, standardised = independent_scales(entry, term.design.shape[1])
    try:
        root = inverse_root(term.standardised())
    except np.linalg.LinAlgError:
        raise ValueError(
            f"The columns of {entry.name} are collinear: use fewer basis functions."
        ) from None
    return scales[:, None] * root.T if standardised else np.diag(scales)


def _fields(
    data: Observations,
    name: str,
    kind: str,
    design: RowDesign,
    dims: tuple[str, str],
    one_scale: bool,
    rho_per_coefficient: bool,
    priors: Priors,
) -> list[GaussianTerm]:
    """The layers of the deviations, with their hyperparameters."""

    def spreads() -> np.ndarray:
        return design.table[data._recorded].std(axis=0)

    def tau(suffix: str, what: str) -> Weight:
        names = f"{name}.tau{suffix}", f"{name}.sigma{suffix}"
        return deviation_precision(
            data, priors, names, f"the areas' {what}", None if one_scale else spreads, dims[1]
        )

    def share(symbol: str, meaning: str) -> tuple[Weight, Weight]:
        dim = dims[1] if rho_per_coefficient else None
        uniform = Prior("Uniform", lower=0, upper=1)
        return proportion(
            priors,
            f"{name}.{symbol}",
            meaning,
            paper=uniform,
            zero_allowed=symbol == "rho",
            dim=dim,
        )

    found = layers(kind, areas_of(data.panel, kind)[1], True, tau, share)
    return [
        GaussianTerm(
            f"{name}.{layer.replace('effect', 'deviation')}",
            dims,
            AREA,
            *rest,
            design,
            of_surface=True,
        )
        for layer, rest in found.items()
    ]
