"""Bayesian spatio-temporal models of what heat and air pollution do to health."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from envepi.common.caches import redirect_compilers as _redirect_compilers
from envepi.common.messages import (
    ConvergenceWarning,
    DataWarning,
    EnvepiWarning,
    ExtrapolationWarning,
)

if TYPE_CHECKING:
    from envepi import (
        assessment,
        bases,
        components,
        core,
        data,
        datasets,
        effects,
        models,
        numerics,
        plots,
        priors,
        report,
        simulation,
    )
    from envepi.assessment import compare, sensitivity
    from envepi.core import builder
    from envepi.data import Geography, Monitors, Panel, area_average, read_monitors, read_panel
    from envepi.effects import summarize
    from envepi.inference import (
        Diagnostics,
        Estimates,
        Fit,
        first_stage,
        fit,
        fit_many,
        fit_pooled,
        load,
    )

__version__ = version("envepi")

_redirect_compilers()

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "Diagnostics",
    "EnvepiWarning",
    "Estimates",
    "ExtrapolationWarning",
    "Fit",
    "Geography",
    "Monitors",
    "Panel",
    "area_average",
    "assessment",
    "bases",
    "builder",
    "compare",
    "components",
    "core",
    "data",
    "datasets",
    "effects",
    "first_stage",
    "fit",
    "fit_many",
    "fit_pooled",
    "load",
    "models",
    "numerics",
    "plots",
    "priors",
    "read_monitors",
    "read_panel",
    "report",
    "sensitivity",
    "simulation",
    "summarize",
]

# Names are imported on first use, so that work on data and bases never loads PyMC.
_HOMES = {
    "Diagnostics": "inference",
    "Estimates": "inference",
    "Fit": "inference",
    "Geography": "data",
    "Monitors": "data",
    "Panel": "data",
    "area_average": "data",
    "builder": "core",
    "compare": "assessment",
    "first_stage": "inference",
    "fit": "inference",
    "fit_many": "inference",
    "fit_pooled": "inference",
    "load": "inference",
    "read_monitors": "data",
    "read_panel": "data",
    "sensitivity": "assessment",
    "summarize": "effects",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"envepi.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"envepi.{name}")
    raise AttributeError(f"module 'envepi' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
