"""The zoo: each builder composes components into a PyMC model."""

from envepi.core.builders import rebuild
from envepi.models._dlnm import dlnm
from envepi.models._glmm import glmm
from envepi.models._hierarchical_glm import hierarchical_glm
from envepi.models._lps_dlnm import lps_dlnm
from envepi.models._sb_dlnm import sb_dlnm
from envepi.models.convolution_model.builder import convolution, convolution_exposure
from envepi.models.gst_sem_model.builder import gst_sem
from envepi.models.meta_model.builder import meta
from envepi.models.sdglmc_model.builder import sdglmc

__all__ = [
    "convolution",
    "convolution_exposure",
    "dlnm",
    "glmm",
    "gst_sem",
    "hierarchical_glm",
    "lps_dlnm",
    "meta",
    "rebuild",
    "sb_dlnm",
    "sdglmc",
]
