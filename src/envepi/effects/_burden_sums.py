"""Adding up attributable events over rows, a few at a time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from envepi.common.cores import in_order
from envepi.core.designs import chunks
from envepi.core.surface import Range, RowRisk
from envepi.effects._days import Days
from envepi.effects.curves import Curve

# Numbers in a work array: enough that threads seldom wait for the interpreter.
_BUDGET = 2**20
# A tangent is taken over this share of the distance that it is followed for.
_TANGENT = 1e-5
OPEN = (np.asarray(-np.inf), np.asarray(np.inf))


@dataclass(frozen=True, eq=False)
class Part:
    """Some ``rows`` that share a curve, a reference, and the ``limits`` of exposures that count.

    Where a number changes the surface, each row's lies the share ``towards[row]`` of the way from
    ``curve`` to ``other``. ``own_rows`` says that they are rows of the fit's own panel.
    """

    rows: np.ndarray
    curve: Curve
    reference: np.ndarray
    limits: Range
    log_linear: bool
    own_rows: bool
    other: Curve | None = None
    towards: np.ndarray | None = None

    def log_risk(self) -> RowRisk:
        own = self.curve
        if self.own_rows and (
            risk := own.surface.on_own_rows(own.fit, own.position, self.reference)
        ):
            return risk

        first, second = (
            None if curve is None else _Risk(curve, self.reference, self.log_linear)
            for curve in (self.curve, self.other)
        )

        def at(rows: np.ndarray, sources: np.ndarray, x: np.ndarray, limits: Range) -> np.ndarray:
            assert first is not None
            total = first.log(x, limits)
            if second is not None and self.towards is not None:
                total += self.towards[rows, None] * (second.log(x, limits) - total)
            return total

        return at


class _Risk:
    """A curve against its reference. With ``log_linear`` it follows its tangents past its ends."""

    def __init__(self, curve: Curve, reference: np.ndarray, log_linear: bool) -> None:
        self.curve = curve
        self._log_linear = log_linear
        self._reference = reference[..., None]
        self._lags = curve.surface.lags
        self._log_risk = curve.log_risk()
        self._overall_reference = self._at(self._reference[..., None], self._lags)

    def _at(self, x: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Rows × draws, for exposures with a column for each of the lags, or one for all."""
        inside = x.clip(*self.curve.limits) if self._log_linear else x
        total = self._on_curve(inside, lags)
        if self._log_linear and (inside != x).any():
            total += (total - self._on_curve(inside - _TANGENT * (x - inside), lags)) / _TANGENT
        return total

    def _on_curve(self, x: np.ndarray, lags: np.ndarray) -> np.ndarray:
        values = self._log_risk(np.broadcast_to(x, (*x.shape[:-1], len(lags))), lags)
        return np.moveaxis(values, -1, 0).reshape(values.shape[-1], -1)

    def _by_lag(self, exposure: np.ndarray) -> np.ndarray:
        """Lags × draws, for one exposure, or one in each draw."""
        return np.vstack([self._at(exposure[..., None], lag) for lag in self._lags[:, None]])

    @cached_property
    def _references(self) -> np.ndarray:
        return self._by_lag(self._reference)

    @cached_property
    def _stand_in(self) -> tuple[np.ndarray, np.ndarray]:
        """An exposure to put in the place of those that do not count, and its log risk against
        the references, lags × draws.
        """
        exposure = self.curve.percentile(np.array([50]))
        return exposure, self._by_lag(exposure) - self._references

    def log(self, x: np.ndarray, limits: Range) -> np.ndarray:
        """Rows × draws of the log relative risk of exposures, rows × lags, within the limits."""
        low, high = (np.ravel(end) for end in limits)
        if x.shape[1] > 1 and low.size == high.size == 1:
            return self._where((x >= low) & (x <= high), x)
        if x.shape[1] == 1:
            total = self._at(x, self._lags)
            total -= self._overall_reference
            total *= (x >= low) & (x <= high)
            return total

        total = np.zeros((len(x), self._references.shape[1]))
        for k, references in enumerate(self._references):
            column = x[:, [k]]
            piece = self._at(column, self._lags[[k]]) - references
            piece *= (column >= low) & (column <= high)
            total += piece
        return total

    def _where(self, counts: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The same where every draw counts the same exposures."""
        if self._reference.size == 1 or counts.all():
            total = self._at(np.where(counts, x, self._reference.flat[0]), self._lags)
        else:
            exposure, excess = self._stand_in
            total = self._at(np.where(counts, x, exposure), self._lags)
            total -= (1.0 - counts) @ excess

        total -= self._overall_reference
        total[~counts.any(axis=1)] = 0
        return total


@dataclass(frozen=True, eq=False)
class Sums:
    """For each group of rows: its attributable events and all its events, by draw; and the mean of
    the part that comes from exposures beyond those fitted.
    """

    burden: np.ndarray
    events: np.ndarray
    extrapolated: np.ndarray


def add_up(
    days: Days,
    parts: Iterable[Part],
    cells: np.ndarray,
    shape: tuple[int, int],
    tick: Callable[[int], object],
) -> Sums:
    """``cells`` numbers each row's group, and ``shape`` is groups × draws."""
    rescaled = days.exposure is not days.observed
    totals = np.zeros(shape) if rescaled else np.bincount(cells, days.events, shape[0])[:, None]
    sums = Sums(np.zeros(shape), totals, np.zeros(shape[0]))
    # A row needs its draws, and a few arrays of its lags.
    width = shape[1] + 4 * days.sources.length

    def pieces() -> Iterator[tuple[Part, RowRisk, np.ndarray]]:
        for part in parts:
            # Rows without events add nothing, and in small areas they are most rows.
            rows = part.rows[days.events[part.rows] > 0]
            if days.sources.length == 1 and not rescaled and not part.curve.surface.is_latent:
                x = days.exposure[days.sources.latest[rows]]
                counts = (x >= part.limits[0].min()) & (x <= part.limits[1].max())
                tick(int(np.count_nonzero(~counts)))
                rows = rows[counts]
            log_risk = part.log_risk()
            for chunk in chunks(len(rows), max(1, _BUDGET // width)):
                yield part, log_risk, rows[chunk]
                tick(chunk.stop - chunk.start)

    for present, own in in_order(lambda piece: _of_rows(days, cells, *piece), pieces()):
        sums.burden[present] += own.burden
        sums.extrapolated[present] += own.extrapolated
        if rescaled:
            totals[present] += own.events
    return sums


def _of_rows(
    days: Days, cells: np.ndarray, part: Part, log_risk: RowRisk, rows: np.ndarray
) -> tuple[np.ndarray, Sums]:
    """The groups that some of a part's rows are in, and those rows' sums."""
    present, places = np.unique(cells[rows], return_inverse=True)
    add = sparse.csc_array((days.events[rows], places, np.arange(len(rows) + 1)))
    sources = days.sources.take(rows).index()
    x = days.exposure[sources]
    share = _attributable_share(log_risk(rows, sources, x, part.limits))
    growth = np.ones((len(rows), 1))
    if rescaled := days.exposure is not days.observed:
        before = log_risk(rows, sources, days.observed[sources], OPEN)
        growth = np.exp(log_risk(rows, sources, x, OPEN) - before)

    least, most = part.curve.limits
    excess = np.zeros(len(rows))
    if (beyond := ((x < least) | (x > most)).any(axis=1)).any():
        fitted = np.maximum(part.limits[0], least), np.minimum(part.limits[1], most)
        within = _attributable_share(log_risk(rows[beyond], sources[beyond], x[beyond], fitted))
        excess[beyond] = ((share[beyond] - within) * growth[beyond]).mean(axis=1)
    return present, Sums(add @ (share * growth if rescaled else share), add @ growth, add @ excess)


def _attributable_share(log_risk: np.ndarray) -> np.ndarray:
    """``1 − 1 / RR``, in place."""
    np.negative(log_risk, out=log_risk)
    np.expm1(log_risk, out=log_risk)
    return np.negative(log_risk, out=log_risk)
