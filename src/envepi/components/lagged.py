"""A cross-basis evaluated on a model's rows."""

import warnings
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from envepi.bases import Basis, CrossBasis
from envepi.common.memory import require_memory
from envepi.common.messages import DataWarning, ExtrapolationWarning, warn
from envepi.core.basis_surface import BasisSurface
from envepi.core.designs import LagDesign, chunks
from envepi.core.observations import FEWER_ROWS, Observations
from envepi.core.own_effects import exposure_history
from envepi.core.rows import use
from envepi.core.spec import dimension, spec_of, storable
from envepi.core.surface import fitted_exposures

# How many percentiles a subset may move a knot by, without a warning.
_STRAY = 10


@dataclass(frozen=True, eq=False)
class Lagged:
    """``spread`` is the covariance of the exposure columns, which the design has centred.

    ``exposures`` are the fields of its `Surface` that come from the panel. ``means`` are what the
    centring took from each run of the design's cells.
    """

    basis: CrossBasis
    area_bases: tuple[Basis, ...] | None
    exposures: dict[str, Any]
    design: LagDesign
    spread: np.ndarray
    means: tuple[tuple[slice, np.ndarray], ...]

    @property
    def name(self) -> str:
        return storable(self.basis.name)

    def dims(self) -> tuple[str, str]:
        """The coefficients' dimensions, added to the current model."""
        exposure, lag = map(range, self.basis.shape)
        return dimension(f"{self.name}.exposure_column", exposure), dimension(
            f"{self.name}.lag_column", lag
        )

    def uncentred(self) -> LagDesign:
        cells = self.design.cells.copy()
        for rows, mean in self.means:
            cells[rows] += mean
        return replace(self.design, cells=cells)

    def standardised(self, penalised: bool = False) -> np.ndarray:
        """The precision under which each standardised shape in exposure has an overall effect of
        about unit variance. It depends on the functions that the bases span, not on their units.
        """
        basis = self.basis
        lag_matrix = self.basis.lag_matrix
        exposure = self.spread
        lag = len(lag_matrix) * lag_matrix.T @ lag_matrix

        def definite(matrix: np.ndarray, axis: Basis) -> np.ndarray:
            # A penalised basis may have more columns than the data can tell apart.
            slack = 1e-4 * matrix.diagonal().mean() * (penalised and axis.penalty is not None)
            return matrix + slack * np.eye(len(matrix))

        return np.kron(definite(exposure, basis.exposure_basis), definite(lag, basis.lag_basis))

    def register(self, variable: str, **details: Any) -> None:
        """Leave the surface on the current model, for effects."""
        spec_of().surfaces[self.basis.name] = BasisSurface(
            crossbasis=self.basis,
            variable=variable,
            area_bases=self.area_bases,
            **self.exposures,
            **details,
        )


def lagged(
    data: Observations, basis: CrossBasis, *, centre_areas: bool = False, area_knots: bool = False
) -> Lagged:
    """Check the exposure, freeze the knots and build the design, centred overall or by area."""
    use(data)
    if basis.name in spec_of().surfaces:
        raise ValueError(f"Two cross-bases are called {basis.name!r}: give one another name=.")
    values, history, seen = exposure_history(data, basis.exposure, basis.lags)
    panel = data.panel
    areas = panel.area_index
    exposures = fitted_exposures(values, seen)
    if (shared := panel._cells(values)) is not None:
        # Groups share their exposure, so each area and time counts once and is expanded once.
        firsts, cell = shared
        seen = np.bincount(cell, seen) > 0
        exposures = fitted_exposures(values, np.isin(np.arange(len(panel)), firsts[seen]))
        history = replace(history, latest=cell[history.latest])
        values = values[firsts]
        areas = areas[firsts]
    fitted = basis.fit(values)
    if data._restricted:
        _warn_if_knots_stray(basis, fitted.exposure_basis, values, seen)
    what = f"The basis of {basis.exposure!r} on {len(values):,} rows"
    require_memory(8 * len(values) * fitted.shape[0], what, FEWER_ROWS)
    cells = fitted.exposure_basis(values)
    area_bases = []
    means = []
    edges = np.searchsorted(areas, np.arange(len(panel.areas) + 1))
    runs = [slice(a, b) for a, b in pairwise(edges)] if centre_areas else [slice(None)]
    for area, rows in zip(panel.areas, runs, strict=False):
        own = fitted.exposure_basis
        if seen[rows].any():
            if area_knots:
                try:
                    # Values past a given boundary were named once, for all areas together.
                    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
                        own = basis.exposure_basis.fit(values[rows])
                except ValueError as error:
                    raise ValueError(
                        f"{basis.exposure!r} in area {area}: {error} Or use knots='common'."
                    ) from None
                cells[rows] = own(values[rows])
            mean = cells[rows].mean(axis=0, where=seen[rows, None])
            cells[rows] -= mean
            means.append((rows, mean))
        area_bases.append(own)

    spread = np.zeros((cells.shape[1], cells.shape[1]))
    for rows in chunks(len(cells)):
        visible = cells[rows][seen[rows]]
        spread += visible.T @ visible
        np.nan_to_num(cells[rows], copy=False)
    spread /= np.count_nonzero(seen)
    if not spread.any():
        within = " within each area" if centre_areas else ""
        raise ValueError(
            f"The basis of {basis.exposure!r} is constant{within} on the rows in use, so its "
            "effect cannot be estimated."
        )
    design = LagDesign(cells, fitted.lag_matrix, history)
    own_bases = tuple(area_bases) if area_knots else None
    return Lagged(fitted, own_bases, exposures, design, spread, tuple(means))


def _warn_if_knots_stray(
    basis: CrossBasis, fitted: Basis, values: np.ndarray, seen: np.ndarray
) -> None:
    """Knots go at percentiles of all the exposures, which a subset's may be far from."""
    given = basis.exposure_basis
    if given.knots is not None or given.kind == "ps" or not fitted.knots:
        return
    whole, used = (
        100 * np.searchsorted(np.sort(x), fitted.knots) / len(x)
        for x in (values[~np.isnan(values)], values[seen])
    )
    if abs(gap := whole - used).max() > _STRAY:
        worst = abs(gap).argmax()
        warn(
            f"The knots of {basis.exposure!r} are placed on all the panel's rows, not on the "
            f"subset: the one at {fitted.knots[worst]:.4g} is at percentile {whole[worst]:.0f} of "
            f"all exposures, but {used[worst]:.0f} of those in use. Give knots= and boundary=, or "
            "build the Panel from the rows you want and their history.",
            DataWarning,
        )
