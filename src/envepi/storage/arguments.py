"""Bases, priors and the other arguments of a builder, as plain data."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable

from envepi.bases import Basis, CrossBasis
from envepi.core.area_curves import AreaCurve
from envepi.core.estimates import DailyData, Estimates
from envepi.data import Geography, Monitors, Panel
from envepi.priors import Prior, PriorSet
from envepi.priors.table import from_pymc
from envepi.storage import _tables
from envepi.storage.cells import read_cell, write_cell

# The file's name for each attribute of a basis.
_BASIS = {
    "kind": "kind",
    "df": "df",
    "knots": "knots",
    "percentiles": "percentiles",
    "degree": "degree",
    "penalty_order": "order",
    "side": "side",
    "intercept": "intercept",
    "boundary": "boundary",
    "fitted_range": "range",
}
# These are written only where a basis has them.
_RATES = ("decay", "smoothing")


def write_basis(basis: Basis) -> dict[str, Any]:
    values = {key: getattr(basis, name) for key, name in _BASIS.items()}
    values |= {name: rates for name in _RATES if (rates := getattr(basis, name))}
    return {key: list(v) if isinstance(v, tuple) else v for key, v in values.items()}


def read_basis(stored: Mapping[str, Any]) -> Basis:
    fields = {name: stored[key] for key, name in _BASIS.items()}
    return Basis(**fields | {name: stored[name] for name in _RATES if name in stored})


def write_crossbasis(basis: CrossBasis) -> dict[str, Any]:
    return {
        "name": basis.name,
        "exposure": basis.exposure,
        "lags": [int(basis.lags[0]), int(basis.lags[-1])],
        "exposure_basis": write_basis(basis.exposure_basis),
        "lag_basis": write_basis(basis.lag_basis),
        **({} if basis.by is None else {"by": basis.by}),
    }


def read_crossbasis(stored: Mapping[str, Any]) -> CrossBasis:
    return CrossBasis(
        stored["exposure"],
        tuple(stored["lags"]),
        exposure_basis=read_basis(stored["exposure_basis"]),
        lag_basis=read_basis(stored["lag_basis"]),
        name=stored["name"],
        by=stored.get("by"),
    )


def write_prior(prior: Any) -> Any:
    """A distribution with its parameters, or the number or numbers that stand in its place."""
    if not isinstance(prior, Prior):
        return np.asarray(prior, dtype=float).tolist()
    parameters = {key: write_prior(value) for key, value in prior.parameters.items()}
    named = {} if prior.name is None else {"name": prior.name}
    return {"distribution": prior.distribution, "parameters": parameters, **named}


def read_prior(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    parameters = {key: read_prior(value) for key, value in stored["parameters"].items()}
    return Prior(stored["distribution"], name=stored.get("name"), **parameters)


def write_argument(value: Any) -> Any:
    """Like a cell, but it may also be or contain arrays, tables and the library's own types."""

    def tagged(kind: str, content: Any) -> dict[str, Any]:
        return {"type": kind, "value": content}

    match value:
        case Basis():
            return tagged("basis", write_basis(value))
        case CrossBasis():
            return tagged("crossbasis", write_crossbasis(value))
        case Prior():
            return tagged("prior", write_prior(value))
        case TensorVariable():
            return write_argument(from_pymc(value))
        case PriorSet():
            return tagged("prior_set", [value.base, write_argument(value.overrides)])
        case Panel():
            return tagged("panel", _tables.write_panel(value))
        case Estimates():
            return tagged("estimates", _write_estimates(value))
        case Monitors():
            return tagged("monitors", _tables.write_monitors(value))
        case Geography():
            return tagged("geography", _tables.write_geography(value))
        case pd.DataFrame():
            return tagged("table", [_tables.write_table(value), _tables.write_column(value.index)])
        case pd.Series():
            return tagged("series", [*map(_tables.write_column, (value, value.index))])
        case np.ndarray() | pd.Index() | pd.api.extensions.ExtensionArray():
            array = np.asarray(value)
            return tagged("array", [_tables.write_column(pd.Series(array.ravel())), [*array.shape]])
        case list() | tuple():
            kind = "list" if isinstance(value, list) else "tuple"
            return tagged(kind, [*map(write_argument, value)])
        case Mapping():
            return tagged("mapping", [[write_cell(k), write_argument(v)] for k, v in value.items()])
    return write_cell(value)


def _write_estimates(estimates: Estimates) -> dict[str, Any]:
    daily = estimates._daily
    curves = estimates._curves
    parts = {
        "areas": estimates.areas,
        "covariates": estimates.covariates.reset_index(drop=True),
        "geography": estimates.geography,
        "link": estimates.link,
        "failures": estimates.failures,
        "curves": None if curves is None else [curve.to_text() for curve in curves],
        "daily": None if daily is None else [daily.panel, daily.outcome, daily.subset],
    }
    written = {name: write_argument(part) for name, part in parts.items()}
    return {"coef": estimates.coef, "vcov": estimates.vcov, **written}


def _read_estimates(stored: Mapping[str, Any]) -> Estimates:
    parts = {name: read_argument(x) for name, x in stored.items() if name not in ("coef", "vcov")}
    curves, daily, failures = (parts.pop(name) for name in ("curves", "daily", "failures"))
    return Estimates(stored["coef"], stored["vcov"], **parts)._know(
        curves and [AreaCurve.from_text(text) for text in curves],
        daily and DailyData(*daily),
        failures,
    )


_READERS: dict[str, Callable[[Any], Any]] = {
    "basis": read_basis,
    "crossbasis": read_crossbasis,
    "prior": read_prior,
    "prior_set": lambda parts: PriorSet(parts[0], read_argument(parts[1])),
    "panel": _tables.read_panel,
    "estimates": _read_estimates,
    "monitors": _tables.read_monitors,
    "geography": _tables.read_geography,
    "table": lambda parts: _tables.read_table(parts[0]).set_axis(_tables.read_index(parts[1])),
    "series": lambda parts: _tables.read_column(parts[0]).set_axis(_tables.read_index(parts[1])),
    "array": lambda parts: np.array(_tables.read_column(parts[0])).reshape(parts[1]),
    "list": lambda items: [*map(read_argument, items)],
    "tuple": lambda items: tuple(map(read_argument, items)),
    "mapping": lambda pairs: {read_cell(k): read_argument(v) for k, v in pairs},
}


def read_argument(stored: Any) -> Any:
    if isinstance(stored, dict) and stored["type"] in _READERS:
        return _READERS[stored["type"]](stored["value"])
    return read_cell(stored)
