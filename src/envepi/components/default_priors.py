"""The default priors of levels and confounders: plausible counts, without residual confounding.

A prior that gives plausible counts lets a term move the log rate by about ``σ = 1``. With ``k``
columns and ``N`` events, it takes back the share ``k / (σ² N)`` of the term's fit. If the term's
size is ``f``, that biases an exposure which follows it by up to about ``10 f k / (σ² √N)`` standard
errors. So ``σ`` is widened until that is `_TOLERATED`, with ``f`` from a rough fit of the term.
"""

import numpy as np

from envepi.core.designs import RowDesign
from envepi.core.observations import Observations
from envepi.priors import Prior

_TOLERATED = 0.05
# The scale where no count can be implausible, or the terms must carry the baseline.
WIDE = 2.5
# However large an overdispersed count is, it tells no more than about this many events do.
_MOST_EVENTS = 10.0


def intercept_spread(data: Observations) -> float:
    """The standard deviation of the intercept about the overall rate, in the family's unit."""
    return 1.0 if _predicts_counts(data) else WIDE


def area_spread(data: Observations) -> float:
    """The standard deviation of each area's own level, in the family's unit."""
    if not _predicts_counts(data):
        return WIDE
    score, weight = _by_level(data, data.area_index, len(data.panel.areas))
    explained = np.sum(score[weight > 0] ** 2 / weight[weight > 0])
    return min(_spread(data, len(weight), explained, weight.sum()), WIDE)


def term_prior(data: Observations, columns: RowDesign) -> Prior:
    """For the coefficients of one centred term."""
    if not _predicts_counts(data):
        return Prior("ScaledNormal", sigma=WIDE * data._family.unit)
    score, weight = _by_level(data, columns.index, len(columns.table))
    total = max(weight.sum(), 1.0)
    table = columns.table - weight @ columns.table / total
    table /= np.abs(table).max(axis=0).clip(np.finfo(float).tiny)

    # One step of Fisher scoring from the model with an intercept alone.
    gradient = score @ table
    step = np.linalg.lstsq(table.T @ (weight[:, None] * table), gradient)[0]
    return Prior("Zellner", sigma=_spread(data, len(step), gradient @ step, total))


def _predicts_counts(data: Observations) -> bool:
    """Whether the linear predictor sets the size of counts. Strata fix their own totals."""
    return data._family.link != "identity" and data.strata is None


def _by_level(data: Observations, index: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The score and the information of the linear predictor at the overall rate, summed."""
    family = data._family
    rows = data._order
    logit = family.link == "logit"
    sizes = np.exp(data.offset[rows] - data.offset[rows].max())
    if family.trials is not None:
        sizes = sizes * family.trials
    rate = family.y.sum() / sizes.sum()
    score = family.y - rate * sizes
    weight = rate * sizes * (1 - rate * logit)
    return np.bincount(index[rows], score, count), np.bincount(index[rows], weight, count)


def _spread(data: Observations, columns: int, explained: float, information: float) -> float:
    """``σ`` for a term, given its score statistic and the information in all the rows."""
    family = data._family
    events = max(information, 1.0)
    size = np.sqrt(max(explained, 0.0) / events)
    if family.dispersion is not None:
        events = min(events, _MOST_EVENTS * len(family.y))
    needed = np.sqrt(10 * size * columns / (_TOLERATED * np.sqrt(events)))
    return max(1.0, round(float(needed), 1))
