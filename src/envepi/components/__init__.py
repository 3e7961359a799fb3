"""The parts that models are made of. Each works inside any ``with pm.Model():``.

::

    data = components.observations(panel, "deaths ~ C(dow)", heat)
    with pm.Model() as model:
        eta = components.covariates(data) + components.crossbasis(data, heat)
        eta += components.spatial_effect(data, "bym2")[data.area_index]
        components.likelihood(data, eta)
"""

from envepi.components._likelihood import likelihood
from envepi.components._varying_surface import varying_crossbasis
from envepi.components.common_surface import crossbasis
from envepi.components.convolution.pollutant import convolution_fields
from envepi.components.interactions import interaction
from envepi.components.loadings import area_loadings, point_loadings
from envepi.components.model_rows import observations
from envepi.components.own_covariates import area_covariates
from envepi.components.shared_covariates import covariates
from envepi.components.smooth import smooth_term
from envepi.components.spatial import spatial_effect
from envepi.components.ssvs import sparse_coefficients
from envepi.components.structured import (
    ar1_term,
    iid_term,
    interaction_term,
    rw1_term,
    rw2_term,
    spatial_term,
)
from envepi.components.temporal import ar1, random_walk
from envepi.components.var.autoregression import autoregression
from envepi.core.observations import Observations

__all__ = [
    "Observations",
    "ar1",
    "ar1_term",
    "area_covariates",
    "area_loadings",
    "autoregression",
    "convolution_fields",
    "covariates",
    "crossbasis",
    "iid_term",
    "interaction",
    "interaction_term",
    "likelihood",
    "observations",
    "point_loadings",
    "random_walk",
    "rw1_term",
    "rw2_term",
    "smooth_term",
    "sparse_coefficients",
    "spatial_effect",
    "spatial_term",
    "varying_crossbasis",
]
