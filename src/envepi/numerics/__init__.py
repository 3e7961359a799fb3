"""Numerical methods that know no model. The names here are for writing a sampler of your own."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from envepi.numerics.chains import MarkovChain, run_chains
    from envepi.numerics.slice_sampling import slice_step

__all__ = ["MarkovChain", "run_chains", "slice_step"]

# Names are imported on first use, so that one method does not load the libraries of another.
_HOMES = {"MarkovChain": "chains", "run_chains": "chains", "slice_step": "slice_sampling"}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
