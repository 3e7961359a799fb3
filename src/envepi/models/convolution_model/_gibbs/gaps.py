"""Filling gaps in the readings with draws, so that the filter reaches a steady state.

The posterior stays the same. But the draws and the field hold each other in place, most of all
where a whole day or much of a site's series is missing. Such gaps are left open.
"""

import numpy as np

from envepi.models.convolution_model._gibbs.marginal import Factor, LevelPrior, Readings, marginal

# Filling pays beyond these times × sites³, with gaps in up to this share of the cells.
_WORTH_FILLING = 2e7
_MOST_GAPS = 0.15
# The most that a filled gap may remember of its last draw.
_LONGEST_MEMORY = 0.9
# The share of the times that must be steady once the gaps are filled.
_LEAST_STEADY = 0.7


def worth_filling(readings: Readings) -> bool:
    return readings.work > _WORTH_FILLING and 0 < readings.missing.mean() <= _MOST_GAPS


def memory(factor: Factor, prior: LevelPrior) -> np.ndarray:
    """In the filled cells: how much of a shift of them all is left after a sweep, on average."""

    def noise(readings: Readings) -> np.ndarray:
        own = factor.refilled(readings)
        b = marginal(own, prior)[1].mean(np.zeros(len(prior.precision)))
        return readings.residuals(b) - own.colour(own.centre(b))

    readings = factor.readings
    b = np.zeros(len(prior.precision))
    shifted = readings.with_residuals(b, readings.residuals(b) + 1)
    return 1 - (noise(shifted) - noise(readings))


def with_drawn_gaps(
    whole: Readings, u: np.ndarray, prior: LevelPrior, rng: np.random.Generator
) -> Readings:
    """The readings with draws in the gaps that mix; or as they are, if that would save too little.

    ``u`` should be near the mode.
    """
    storage = whole.storage()
    remembered = memory(Factor(whole.filled(whole.missing), u, storage), prior)
    gaps = whole.missing & (remembered <= _LONGEST_MEMORY)
    filled = whole.filled(gaps)
    if not gaps.any() or Factor(filled, u, storage).steady_share < _LEAST_STEADY:
        return whole

    factor = Factor(whole, u, storage)
    b = marginal(factor, prior)[1].mean(rng.standard_normal(len(prior.precision)))
    field = factor.colour(factor.centre(b) + rng.standard_normal(whole.shape))
    return filled.with_residuals(b, factor.noisy(field, rng))
