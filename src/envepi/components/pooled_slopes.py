"""An exposure's coefficients in each area, drawn from one distribution."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from envepi.common.distinct import distinct_rows
from envepi.components.coefficients import coefficients
from envepi.components.declarations import precision
from envepi.components.variables import LOG_2PI, Whitened, area_term, gaussian_variable
from envepi.core.designs import AreaProduct, RowDesign
from envepi.core.hyperparameters import Weight
from envepi.core.lazy import lazy
from envepi.core.observations import Observations
from envepi.core.precisions import independent
from envepi.core.rows import use
from envepi.core.slope import Piece, Slope
from envepi.core.spec import derive, dimension, record, spec_of
from envepi.core.terms import AREA, GaussianTerm, Wishart
from envepi.priors import Prior
from envepi.priors.table import Entry, Priors

# Zaccardi et al.'s prior for every coefficient that is not pooled.
VAGUE = Prior("Normal", mu=0, sigma=1000)
# Their inverse-Wishart has p + 1.1 degrees of freedom and the scale 1e-4 I. Under it, one over
# each variance has this distribution.
_EXTRA_DF = 1.1
_SCALE = 1e-4
_MARGINAL = Prior("Gamma", alpha=(_EXTRA_DF + 1) / 2, beta=_SCALE / 2)


@dataclass(frozen=True, eq=False)
class SlopeDesign:
    """A slope that is ``weights @ coefficients`` on each row, and the ``values`` it multiplies.

    ``spreads`` is the typical size of each column of weights. With ``exclusive`` the columns are
    indicators, of which each row has one.
    """

    exposure: str
    values: np.ndarray
    weights: np.ndarray
    labels: tuple[str, ...]
    spreads: np.ndarray
    exclusive: bool = False

    @property
    def matrix(self) -> np.ndarray:
        return self.values[:, None] * self.weights


def pooled_slopes(
    data: Observations, slope: SlopeDesign, name: str, *, full: bool, priors: Priors
) -> TensorVariable:
    """Add ``<name>.mean`` and each area's ``<name>.deviation``; return their part of each row.

    The columns are centred within each area, so the model needs area intercepts.
    """
    use(data)
    areas = len(data.panel.areas)
    width = len(slope.labels)
    unit = data._family.unit
    matrix = slope.matrix
    matrix -= pd.DataFrame(matrix).groupby(data.area_index).transform("mean").to_numpy()
    design = RowDesign(matrix, np.arange(len(matrix)))
    column = f"{name}.column"
    # A coefficient of one over its size moves the linear predictor by about 1.
    sizes = slope.values.std() * slope.spreads
    meaning = f"coefficients of {slope.exposure}, as the mean of the areas' distribution"
    entry = spec_of().priors.choose(
        priors,
        {f"{name}.mean": meaning},
        (f"{name}.mean", Prior("ScaledNormal", sigma=0.5 * unit)),
        (f"{name}.mean", VAGUE),
    )
    shared = AreaProduct(design, np.ones((areas, 1)), data.area_index) if areas > 1 else design
    dims = (dimension(column, slope.labels),)
    weights = _on_grid(data, slope.weights)
    eta = coefficients(data, entry, dims, shared, standardised=lambda: np.diag(sizes**2))
    pieces = [Piece(f"{name}.mean", weights)]

    if areas > 1:
        area = dimension("area", data.panel.areas)
        structure = independent(areas)
        pieces.append(Piece(f"{name}.deviation", weights))
        if full and width > 1:
            eta += _correlated(data, name, design, (area, column), sizes / unit, priors)
        else:
            weight = precision(
                priors,
                (f"{name}.tau", f"{name}.sigma"),
                f"the areas' own parts of the coefficients of {slope.exposure}",
                typical=0.05 * unit / sizes / np.sqrt(width),
                paper=(f"{name}.tau", _MARGINAL),
                dim=column,
            )
            own = GaussianTerm(
                f"{name}.deviation",
                (area, column),
                AREA,
                structure,
                (weight,),
                design,
                of_surface=True,
            )
            eta += area_term(data, own)
        if not full and width > 1 and slope.exclusive:
            weight = precision(
                priors,
                (f"{name}.area.tau", f"{name}.area.sigma"),
                "the part of each area's slope that its seasons share",
                typical=0.05 * unit / slope.values.std(),
                paper=(f"{name}.area.tau", _MARGINAL),
            )
            total = RowDesign(matrix.sum(axis=1, keepdims=True), design.index)
            eta += area_term(
                data,
                GaussianTerm(
                    f"{name}.area.effect",
                    (area,),
                    AREA,
                    structure,
                    (weight,),
                    total,
                    of_surface=True,
                ),
            )
            pieces.append(Piece(f"{name}.area.effect"))
    spec_of().add_slope(Slope(slope.exposure, _times(data)[0], data.panel.areas, tuple(pieces)))
    return eta


def _times(data: Observations) -> tuple[pd.Index, np.ndarray]:
    """The times that have a usable row, and each row's place among them."""
    used, places = np.unique(data.time_index, return_inverse=True)
    return data.times[used], places


def _on_grid(data: Observations, weights: np.ndarray) -> np.ndarray:
    """Times × areas × columns, held once for all areas if it depends on the time alone."""
    times, places = _times(data)
    if (weights == weights[0]).all():
        return weights[:1, None].copy()
    by_area = distinct_rows([places, *weights.T]).max() >= len(times)
    grid = np.full((len(times), len(data.panel.areas) if by_area else 1, weights.shape[1]), np.nan)
    grid[places, data.area_index * by_area] = weights
    return grid


def _correlated(
    data: Observations,
    name: str,
    design: RowDesign,
    dims: tuple[str, str],
    sizes: np.ndarray,
    priors: Priors,
) -> TensorVariable:
    """Deviations whose covariance is inverse-Wishart, by Bartlett's factors of its inverse."""
    areas = len(data.panel.areas)
    width = len(sizes)
    about = f"the inverse-Wishart prior of {name}.covariance"
    df = spec_of().priors.choose(
        priors,
        {f"{name}.df": f"degrees of freedom of {about}"},
        (f"{name}.df", width + _EXTRA_DF),
        (f"{name}.df", width + _EXTRA_DF),
    )
    scale = spec_of().priors.choose(
        priors,
        {
            f"{name}.scale": f"diagonal of the scale matrix of {about}",
            f"{name}.standardised_scale": f"diagonal of the scale of {about}, for standard columns",
        },
        (f"{name}.standardised_scale", 4e-4),
        (f"{name}.scale", _SCALE),
    )
    spread = np.sqrt(_number(scale, 0)) / (
        np.ones(width) if scale.name == f"{name}.scale" else sizes
    )
    names = f"{name}.bartlett_squares", f"{name}.bartlett_normals"
    wishart = Wishart(_number(df, width - 1), spread, names)
    below = np.tril_indices(width, -1)
    pm.ChiSquared(names[0], wishart.df - np.arange(width), dims=dims[1])
    pm.Normal(names[1], dims=dimension(f"{name}.pair", range(len(below[0]))))
    places = np.eye(width**2).reshape(width, width, -1)

    def lower(v: Any) -> Any:
        flat = v[names[0]] ** 0.5 @ places[np.diag_indices(width)] + v[names[1]] @ places[below]
        batch = (flat.shape[k] for k in range(flat.ndim - 1))
        return flat.reshape((*batch, width, width)) / spread[:, None]

    def covariance(v: Any) -> Any:
        inverse = (np if isinstance(v, dict) else pt).linalg.inv(lower(v))
        return inverse.mT @ inverse

    model = pm.modelcontext(None)
    other = dimension(f"{name}.other_column", model.coords[dims[1]])
    derive(f"{name}.covariance", covariance, (dims[1], other))

    # The information in an average area's rows, for coordinates as in ``area_variable``.
    observed = design.table[data.observed]
    information = data._family.typical_curvature() * observed.T @ observed / areas

    def root(factor: Any) -> Any:
        return pt.linalg.cholesky(factor @ factor.T + information)

    def colour(z: Any, factor: Any) -> Any:
        x = pt.linalg.solve_triangular(factor.T, z.T, lower=False).T
        return pt.specify_shape(x, (areas, width))

    def logp(x: Any, factor: Any) -> Any:
        scaling = pt.log(pt.diagonal(factor)).sum() - 0.5 * width * LOG_2PI
        return areas * scaling - 0.5 * ((x @ factor) ** 2).sum()

    deviation = gaussian_variable(
        f"{name}.deviation",
        dims,
        lower(model),
        np.zeros((areas, width)),
        draw=lambda factor, _: colour(pm.Normal.dist(size=(areas, width)), factor),
        logp=logp,
        transform=Whitened(
            lambda x, factor: pt.specify_shape(x @ root(factor), (areas, width)),
            lambda z, factor: colour(z, root(factor)),
            lambda factor: -areas * pt.log(pt.diagonal(root(factor))).sum(),
        ),
    )
    term = GaussianTerm(
        f"{name}.deviation",
        dims,
        AREA,
        independent(areas),
        (Weight(),),
        design,
        of_surface=True,
        wishart=wishart,
    )
    return record((deviation[pt.constant(data.area_index)] * lazy(design.table)).sum(axis=1), term)


def _number(entry: Entry, above: float) -> float:
    if isinstance(entry.setting, Prior) or entry.setting <= above:
        raise ValueError(f"{entry.name} must be a number above {above:g}, not {entry.setting}.")
    return entry.setting
