"""The section on what to cite, and on the software that made the fit."""

from envepi.core import model_summary
from envepi.core.spec import spec_of
from envepi.inference import Fit
from envepi.report.parts import Section
from envepi.storage.specification import builder_named

_DLNM = (
    "Gasparrini A, Armstrong B, Kenward MG (2010). Distributed lag non-linear models. Statistics "
    "in Medicine 29(21), 2224–2234."
)
_STRATA = (
    "Armstrong BG, Gasparrini A, Tobias A (2014). Conditional Poisson models: a flexible "
    "alternative to conditional logistic case cross-over analysis. BMC Medical Research "
    "Methodology 14, 122."
)
_SUMS = (
    "Basagaña X, Ballester J (2024). Unbiased temperature-related mortality estimates using weekly "
    "and monthly health data: a new method for environmental epidemiology and climate impact "
    "studies. The Lancet Planetary Health 8(10), e766–e777."
)
_BURDEN = (
    "Gasparrini A, Leone M (2014). Attributable risk from distributed lag models. BMC Medical "
    "Research Methodology 14, 55."
)


def sources(section: Section, fit: Fit, *, burden: bool) -> None:
    strata = any(rows.strata is not None for rows in model_summary.outcomes(fit.model))
    build = builder_named(model_summary.builder_name(fit.model) or "")
    papers = {
        "The model": getattr(build, "citation", None),
        "Cross-bases": _DLNM if spec_of(fit.model).basis_surfaces else None,
        "The design": _STRATA if strata else None,
        "Sums of days": _SUMS if any(o.fine for o in spec_of(fit.model).outcomes) else None,
        "Attributable risk": _BURDEN if burden else None,
        "Software": ", ".join(f"{name} {version}" for name, version in fit.versions.items()),
    }
    section.facts((what, paper) for what, paper in papers.items() if paper)
