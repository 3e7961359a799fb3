"""A fit's surface as it applies to one area, or to all together."""

import warnings
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from envepi.bases import Basis
from envepi.common.messages import ExtrapolationWarning, first_few, warn
from envepi.core.observations import area_shares
from envepi.core.pooled_knots import basis_without_outcomes, mean_basis, mean_distribution
from envepi.core.surface import Surface
from envepi.data import Panel
from envepi.data.labels import match, quoted, tidy
from envepi.inference import Fit


@dataclass(frozen=True, eq=False)
class Curve:
    """``coefficients`` are chain × draw × exposure columns × lag columns, read with ``basis``.

    ``area`` is a label, or None for all areas together, and ``rows`` its part of the panel.
    Percentiles are those of ``exposures``; ``limits`` are the range that was fitted.
    """

    area: Any
    rows: slice
    basis: Basis
    coefficients: np.ndarray
    exposures: np.ndarray
    limits: tuple[float, float]

    def columns(self, x: np.ndarray | float) -> np.ndarray:
        """The basis along a new last axis. The caller warns of extrapolation, once."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ExtrapolationWarning)
            flat = self.basis(np.ravel(x))
        return flat.reshape(*np.shape(x), flat.shape[1])

    def outside(self, x: np.ndarray | float) -> np.ndarray:
        """Those of these exposures that lie beyond the fitted range."""
        x = np.ravel(x)
        return x[(x < self.limits[0]) | (x > self.limits[1])]

    def percentile(self, ranks: np.ndarray | float) -> np.ndarray:
        # An integer basis has no value between its levels.
        if self.basis.kind == "integer":
            return np.percentile(self.exposures, ranks, method="lower")
        return np.percentile(self.exposures, ranks)


def curves_of(
    fit: Fit, surface: Surface, areas: Any = None, pooled: bool | None = None
) -> list[Curve]:
    """The one curve of all areas together, or one for each area asked for."""
    if pooled not in (None, True, False):
        raise TypeError(f"pooled must be True or False, not {pooled!r}.")
    if pooled and areas is not None:
        raise ValueError("The pooled curve is that of all areas: give areas= or pooled=True.")
    panel, posterior = fit.observations.panel, fit.idata["posterior"]
    values = panel.numeric(surface.crossbasis.exposure)
    edges = np.searchsorted(panel.area_index, np.arange(len(panel.areas) + 1))
    area_rows = [slice(start, stop) for start, stop in pairwise(edges)]
    seen = [values[rows][surface.seen[rows]] for rows in area_rows]
    whole = _pooled_curve(fit, surface, seen)
    if pooled or (pooled is None and areas is None and surface.area_variable is None):
        return [whole]

    own = None if surface.area_variable is None else posterior[surface.area_variable].to_numpy()
    placed = [basis for basis, x in zip(surface.area_bases or (), seen, strict=False) if x.size]
    curves = []
    for k in _positions(panel, areas):
        known = values[area_rows[k]][~np.isnan(values[area_rows[k]])]
        if surface.area_bases is None:
            basis = whole.basis
        elif seen[k].size:
            basis = surface.area_bases[k]
        else:
            basis = basis_without_outcomes(placed, whole.basis, known)
        exposures = next(x for x in (seen[k], known, whole.exposures) if x.size)
        informed = seen[k].size or surface.area_bases is not None
        limits = (exposures.min(), exposures.max()) if informed else surface.limits
        coefficients = whole.coefficients if own is None else own[:, :, k]
        curves.append(Curve(panel.areas[k], area_rows[k], basis, coefficients, exposures, limits))
    return curves


def _pooled_curve(fit: Fit, surface: Surface, seen: list[np.ndarray]) -> Curve:
    """The curve of all areas together. ``seen`` holds each area's fitted exposures."""
    rows = slice(0, len(fit.observations.panel))
    coefficients = fit.idata["posterior"][surface.variable].to_numpy()
    if surface.area_bases is None:
        basis = surface.crossbasis.exposure_basis
        return Curve(None, rows, basis, coefficients, np.concatenate(seen), surface.limits)

    shares = area_shares(fit.observations)
    counted = np.flatnonzero(shares)
    basis = mean_basis([surface.area_bases[k] for k in counted], shares[counted])
    exposures = mean_distribution([seen[k] for k in counted], shares[counted])
    return Curve(None, rows, basis, coefficients, exposures, (exposures[0], exposures[-1]))


def _positions(panel: Panel, areas: Any) -> np.ndarray:
    if areas is None:
        return np.arange(len(panel.areas))
    labels = tidy(list(areas) if np.iterable(areas) and not isinstance(areas, str) else [areas])
    if labels.empty or labels.has_duplicates:
        raise ValueError(f"areas must name one area or more, each once, not {areas!r}.")
    places = match(labels, panel.areas)
    if (places < 0).any():
        raise ValueError(
            f"The panel has no areas {quoted(labels[places < 0])}. Its labels are "
            f"{quoted(panel.areas)}."
        )
    return places


def area_labels(curves: list[Curve]) -> pd.Index | None:
    """The curves' areas, or None for the curve of all together."""
    return None if curves[0].area is None else pd.Index([c.area for c in curves], name="area")


def sample_coords(fit: Fit) -> dict[str, Any]:
    return {dim: fit.idata["posterior"][dim].to_numpy() for dim in ("chain", "draw")}


def warn_if_outside(
    surface: Surface, curves: list[Curve], at: list[np.ndarray], references: list[np.ndarray]
) -> None:
    """One warning for all exposures and references that lie outside their curve's range."""
    found = []
    for curve, x, reference in zip(curves, at, references, strict=True):
        beyond = np.unique(curve.outside(x))
        # The furthest on each side stand for a long series.
        texts = [f"{x:g}" for x in (beyond if len(beyond) <= 5 else beyond[[0, -1]])]
        texts = texts if len(beyond) <= 5 else [f"{len(beyond):,} values, {' to '.join(texts)}"]
        texts = [f"the reference {x:g}" for x in curve.outside(reference)[:1]] + texts
        if texts:
            found.append((curve, ", ".join(texts)))
    if not found:
        return
    (first, values), basis = found[0], surface.crossbasis
    message = (
        f"The model was fitted on {basis.exposure} from {first.limits[0]:g} to {first.limits[1]:g}"
        f"{'' if first.area is None else f' in area {first.area}'}. Outside that range ({values}) "
        "the result is extrapolated: it follows the shape of the basis, not the data."
    )
    if len(found) > 1:
        message += f" So it is in {first_few(curve.area for curve, _ in found[1:])}."
    if basis.exposure_basis.kind == "ps":
        message += " A P-spline fades beyond its boundary: widen ps(boundary=...) or use cr."
    warn(message, ExtrapolationWarning)
