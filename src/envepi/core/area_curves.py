"""What areas' first-stage coefficients are coefficients of, without any daily data."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from envepi.bases import Basis
from envepi.core.pooled_knots import RANKS

# The percentiles that stand for an area's exposures.
_TAIL = np.arange(1, 10) / 10
PERCENTILES = np.unique([*range(101), 2.5, 97.5, *_TAIL, *(99 + _TAIL)])


@dataclass(frozen=True, eq=False)
class AreaCurve:
    """One area's fitted ``basis``, and its ``exposures`` at each of `PERCENTILES`.

    The basis is in exposure, for the effect over all of ``lags``. With a ``contrast``, which holds
    the keywords of one exposure and one reference, it is in lag.
    """

    exposure: str
    basis: Basis
    exposures: np.ndarray
    lags: tuple[int, int] = (0, 0)
    contrast: Mapping[str, float] = field(default_factory=dict)

    @property
    def distribution(self) -> np.ndarray:
        """Values that have the area's percentiles."""
        return np.interp(100 * RANKS, PERCENTILES, self.exposures)

    @property
    def form(self) -> tuple[Any, ...]:
        """What curves must share for their coefficients to be pooled."""
        basis = self.basis
        rule = basis.kind, basis.degree, basis.side, basis.intercept, basis.percentiles
        by_value = basis.df is None and basis.percentiles is None
        placed = basis.knots if by_value else len(basis.knots or ())
        return self.exposure, self.lags, sorted(self.contrast.items()), rule, placed

    def to_text(self) -> str:
        """As JSON."""
        plain = {"basis": self.basis.to_dict(), "exposures": self.exposures.tolist()}
        return json.dumps(vars(self) | plain | {"contrast": dict(self.contrast)})

    @classmethod
    def from_text(cls, text: str) -> Self:
        stored = json.loads(text)
        curve = cls(**stored | {"basis": Basis.from_dict(stored["basis"])})
        exposures = np.array(curve.exposures, float).reshape(PERCENTILES.shape)
        return replace(curve, exposures=exposures, lags=tuple(stored["lags"]))


def contrasted(contrast: Mapping[str, float], exposures: np.ndarray) -> np.ndarray:
    """A lag curve's exposure and reference, among some exposures."""
    pairs = (("at", "percentiles"), ("reference", "reference_percentile"))
    return np.array(
        [
            contrast[value] if value in contrast else np.percentile(exposures, contrast[rank])
            for value, rank in pairs
        ]
    )


def curves_from_percentiles(
    exposure: str, basis: Basis, table: pd.DataFrame
) -> Sequence[AreaCurve]:
    """A curve for each row of a table whose columns are percentiles, as 99 or "99%"."""
    ranks = pd.to_numeric(table.columns.astype(str).str.strip("% "), errors="coerce").to_numpy()
    values = table.to_numpy(float)[:, np.argsort(ranks)]
    ranks = np.sort(ranks)
    if len(ranks) < 2 or (ranks[0], ranks[-1]) != (0, 100) or not np.diff(ranks).all():
        raise ValueError(
            "exposures must be labelled by percentile, each once, from 0 (the least exposure) to "
            "100 (the greatest)."
        )
    if not np.isfinite(values).all() or (np.diff(values) < 0).any():
        raise ValueError("exposures must be known at each percentile, and must rise with them.")

    curves = []
    for row in values:
        curve = AreaCurve(exposure, basis, np.interp(PERCENTILES, ranks, row))
        curves.append(replace(curve, basis=basis.fit(curve.distribution)))
    return curves
