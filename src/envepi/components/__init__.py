"""The parts that models are made of. Each works inside any ``with pm.Model():``.

::

    data = components.observations(panel, "deaths ~ C(dow)", heat)
    with pm.Model() as model:
        eta = components.covariates(data) + components.crossbasis(data, heat)
        eta += components.spatial_effect(data, "bym2")[data.area_index]
        components.likelihood(data, eta)
"""

from envepi.components._area_covariates import area_covariates
from envepi.components._covariates import covariates
from envepi.components._crossbasis import crossbasis
from envepi.components._factor._autoregression import autoregression
from envepi.components._factor._loadings import area_loadings, point_loadings
from envepi.components._factor._selection import sparse_coefficients
from envepi.components._field._pollutant import convolution_fields
from envepi.components._interaction import interaction
from envepi.components._likelihood import likelihood
from envepi.components._observations import Observations, observations
from envepi.components._spatial import spatial_effect
from envepi.components._temporal import ar1, random_walk
from envepi.components._varying import varying_crossbasis

__all__ = [
    "Observations",
    "ar1",
    "area_covariates",
    "area_loadings",
    "autoregression",
    "convolution_fields",
    "covariates",
    "crossbasis",
    "interaction",
    "likelihood",
    "observations",
    "point_loadings",
    "random_walk",
    "sparse_coefficients",
    "spatial_effect",
    "varying_crossbasis",
]
