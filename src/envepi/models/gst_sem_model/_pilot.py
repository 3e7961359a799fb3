"""Rough factors from principal components, which scale the priors and start the samplers."""

import numpy as np

from envepi.components.var.equations import check_length, lagged
from envepi.models.gst_sem_model.series import Series


def pilot_factors(
    name: str,
    series: Series,
    size: int,
    lead: np.ndarray,
    lags: int,
    inputs: np.ndarray | None = None,
    span: range = range(0),
) -> np.ndarray:
    """Steps × factors, scaled to unit innovations. A side that has ``inputs`` is of counts."""
    values = series.values
    weights = 1 / series.units[series.variable]
    if inputs is not None:
        failures = np.where(series.trials > 0, series.trials - values + 0.5, 1)
        values = np.log((values + 0.5) / failures) - series.offset
        weights = np.sqrt(np.nansum(series.values, axis=1) / series.seen.sum(axis=1).clip(1))
    residuals = np.zeros(values.shape)
    for j, seen in enumerate(series.seen):
        design = series.design_of(np.array(j), np.flatnonzero(seen))
        design = design / series.spreads
        fitted = design @ np.linalg.lstsq(design, values[j, seen])[0]
        residuals[j, seen] = weights[j] * (values[j, seen] - fitted)
    patterns, strengths, courses = np.linalg.svd(residuals, full_matrices=False)
    if (found := int((strengths > 1e-8 * strengths[0]).sum())) < size:
        raise ValueError(
            f"{name}={size} is too many: once their terms are taken out, the {len(values):,} "
            f"series vary in only {found} independent way(s)."
        )
    factors = courses[:size].T * np.where(patterns[:, :size].sum(axis=0) < 0, -1, 1)

    rows = int((~lead).sum())
    parts = [lagged(factors, range(1, lags + 1), lead)]
    parts += [] if inputs is None else [lagged(inputs, span, lead)]
    design = np.hstack([part.reshape(rows, part[0].size) for part in parts])
    check_length(name, rows, design.shape[1] + size)
    shocks = factors[~lead] - design @ np.linalg.lstsq(design, factors[~lead])[0]
    variances, axes = np.linalg.eigh(shocks.T @ shocks / (rows - design.shape[1]))
    return factors @ (axes / np.sqrt(variances.clip(1e-12))) @ axes.T
