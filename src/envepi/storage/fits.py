"""Saving a fit, and loading it again."""

import os
from pathlib import Path
from typing import IO, Any

import pymc as pm
import xarray as xr

from envepi.common.writing import atomically
from envepi.components.var.autoregression import autoregressions
from envepi.core.diagnostics import Diagnostics
from envepi.core.posterior import Posterior
from envepi.storage import netcdf
from envepi.storage._probe import write_probe
from envepi.storage.arguments import read_argument, write_argument
from envepi.storage.cells import Unstorable
from envepi.storage.restore import Different, ModelWithoutGraph, rebuilt, verify
from envepi.storage.specification import write_specification


def save(fit: Posterior, path: str | os.PathLike[str]) -> Path:
    target = Path(path).expanduser()
    with atomically(target) as partial:
        write(fit, partial)
    return target


def write(fit: Posterior, target: Path | IO[bytes], fingerprint: str | None = None) -> None:
    if isinstance(fit.model, ModelWithoutGraph):
        specification = fit.model.specification
        probe = fit.model.probe
    else:
        specification = write_specification(fit.model)
        probe = write_probe(fit.model, fit.idata)
    verdict = fit.diagnostics
    document = {
        "model": specification,
        "probe": probe,
        "method": fit.method,
        "options": {name: write_option(value) for name, value in fit.options.items()},
        "seed": int(fit.seed),
        "diagnostics": {
            "problems": list(verdict.problems),
            "notes": list(verdict.notes),
            "figures": {name: float(value) for name, value in verdict.figures.items()},
        },
        "versions": dict(fit.versions),
        "fingerprint": fingerprint,
    }
    netcdf.write(target, document, fit.idata)


def write_option(value: Any) -> Any:
    """Options are a record only, so one such as a callback is kept by its name."""
    try:
        return write_argument(value)
    except Unstorable:
        return getattr(value, "__name__", type(value).__name__)


def read_diagnostics(document: dict[str, Any]) -> Diagnostics:
    stored = document["diagnostics"]
    problems = tuple(stored["problems"])
    notes = tuple(stored["notes"])
    return Diagnostics(document["method"], problems, notes, stored["figures"])


def restore(
    path: Path,
    document: dict[str, Any],
    idata: xr.DataTree,
    *,
    model: pm.Model | None = None,
    rebuild: bool = True,
) -> Posterior:
    specification = document["model"]
    probe = document["probe"]
    given = model is not None
    try:
        if given:
            verify(model, specification, probe, idata)
        elif rebuild and specification["recipe"] is not None:
            model = rebuilt(specification, probe, idata)
        else:
            model = ModelWithoutGraph(specification, probe)
    except Different as reason:
        which = "The model given" if given else "The model as this release builds it"
        hint = _unit_innovations_hint(model, specification) if given else ""
        raise ValueError(
            f"{which} is not the one saved in {path} by envepi "
            f"{document['versions'].get('envepi')}: {reason}. {hint}For the saved draws without "
            "the model, use envepi.load(path, rebuild=False)."
        ) from None
    options = {name: read_argument(value) for name, value in document["options"].items()}
    verdict = read_diagnostics(document)
    return Posterior(model, idata, verdict, document["seed"], options, document["versions"])


def _unit_innovations_hint(model: pm.Model, specification: dict[str, Any]) -> str:
    """The first release gave observed autoregressions no intercept or covariance."""
    for name, process in autoregressions(model).items():
        saved = specification["priors"].keys() & {f"{name}.initial", f"{name}.level"}
        if process.innovations is not None and saved == {f"{name}.initial"}:
            return (
                f"The saved {name} has no intercept or covariance: give its autoregression "
                "unit_innovations=True to open it, and fit again unless that suits the data. "
            )
    return ""
