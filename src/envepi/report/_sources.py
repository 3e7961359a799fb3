"""The section on what to cite, and on the software that made the fit."""

from envepi.core import model_summary
from envepi.inference import Fit
from envepi.report.parts import Section

_RUTTEN = (
    "Rutten S, Sumalinab B, Gressani O, Neyens T, Duarte E, Hens N, Faes C. Distributed lag "
    "non-linear models with Laplacian-P-splines for analysis of spatially structured time series."
)
_ZACCARDI = (
    "Zaccardi C, Valentini P, Ippoliti L, Schmidt AM. On the PM2.5–mortality relationship: a "
    "Bayesian model for spatio-temporal confounding."
)
_FONTANELLA = (
    "Fontanella L, Ippoliti L, Valentini P. A hierarchical Bayesian spatio-temporal model to "
    "estimate the short-term effects of air pollution on human health."
)
# A new builder adds its paper here.
PAPERS = {
    "lps_dlnm": _RUTTEN,
    "sb_dlnm": (
        "Quijal-Zamorano M, Martinez-Beneito MA, Ballester J, Marí-Dell'Olmo M (2024). Spatial "
        "Bayesian distributed lag non-linear models (SB-DLNM) for small-area exposure-lag-response "
        "epidemiological modelling. International Journal of Epidemiology 53(3), dyae061."
    ),
    "sdglmc": _ZACCARDI,
    "hierarchical_glm": _ZACCARDI,
    "gst_sem": (
        "Gamerman D, Ippoliti L, Valentini P (2022). A dynamic structural equation approach to "
        "estimate the short-term effects of air pollution on human health. Journal of the Royal "
        "Statistical Society C, doi:10.1111/rssc.12584."
    ),
    "convolution": _FONTANELLA,
    "convolution_exposure": _FONTANELLA,
}
_DLNM = (
    "Gasparrini A, Armstrong B, Kenward MG (2010). Distributed lag non-linear models. Statistics "
    "in Medicine 29(21), 2224–2234."
)
_STRATA = (
    "Armstrong BG, Gasparrini A, Tobias A (2014). Conditional Poisson models: a flexible "
    "alternative to conditional logistic case cross-over analysis. BMC Medical Research "
    "Methodology 14, 122."
)
_BURDEN = (
    "Gasparrini A, Leone M (2014). Attributable risk from distributed lag models. BMC Medical "
    "Research Methodology 14, 55."
)


def sources(section: Section, fit: Fit, *, burden: bool) -> None:
    strata = any(rows.strata is not None for rows in model_summary.outcomes(fit.model))
    papers = {
        "The model": PAPERS.get(model_summary.builder_name(fit.model) or ""),
        "Cross-bases": _DLNM if fit._surfaces else None,
        "The design": _STRATA if strata else None,
        "Attributable risk": _BURDEN if burden else None,
        "Software": ", ".join(f"{name} {version}" for name, version in fit.versions.items()),
    }
    section.facts((what, paper) for what, paper in papers.items() if paper)
