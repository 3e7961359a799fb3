"""Which rows of a panel a model uses: one mask for outcome, offset and every design."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from envepi.bases import CrossBasis, Formula
from envepi.common.distinct import distinct_rows
from envepi.common.memory import require_memory
from envepi.common.messages import DataWarning, warn
from envepi.core.families import Family
from envepi.core.family_names import CONDITIONAL, family_named
from envepi.core.time_axis import Timeline
from envepi.core.time_splines import warn_of_crowded_knots
from envepi.data import Panel
from envepi.data.columns import require, require_order

# Losing the first days of a series to the lag is routine; losing this share to gaps is not.
_ALARMING_LOSS = 0.1
# What a model and its fit take for each row, apart from the columns of exposure bases.
_BYTES_PER_ROW = 250
FEWER_ROWS = "Fit fewer areas or years at a time, add areas together, or ask for more memory."
OUTSIDE = "are outside the subset"


@dataclass(frozen=True, eq=False, repr=False)
class Observations:
    """The rows that a model describes, and its outcome. Made by :func:`observations`.

    Attributes
    ----------
    rows
        Positions in ``panel.frame``: the rows with all that the linear predictor needs, and so the
        length of what components return.
    observed
        Marks those of them in the likelihood.
    dropped
        Counts the rows left out of it, by reason.
    strata
        The columns that, with the area and group, define a conditional likelihood's strata.
    """

    panel: Panel
    formula: Formula
    rows: np.ndarray
    observed: np.ndarray
    offset: np.ndarray
    dropped: Mapping[str, int]
    strata: tuple[str, ...] | None
    _family: Family
    _size_column: str | None
    # Which rows have an outcome; each one's stratum; and the observed ones in the family's order.
    _recorded: np.ndarray
    _stratum: np.ndarray | None
    _order: np.ndarray
    # Where these rows are days and the outcomes are sums: the rows of those, and each day's.
    _sums: "Observations | None" = None
    _period: np.ndarray | None = None

    @property
    def family(self) -> str:
        """The likelihood's name."""
        return self._family.name

    @property
    def link(self) -> str:
        """``"log"``, ``"logit"`` or ``"identity"``."""
        return self._family.link

    @property
    def _has_shapes(self) -> bool:
        """Whether the areas can be drawn on a map."""
        geography = self.panel.geography
        return geography is not None and geography.shapes is not None

    @property
    def _restricted(self) -> bool:
        """Whether ``subset=`` left any row out."""
        return OUTSIDE in self.dropped

    @cached_property
    def area_index(self) -> np.ndarray:
        """Each row's position in ``panel.areas``."""
        return self.panel.area_index[self.rows]

    @cached_property
    def _timeline(self) -> Timeline:
        steps = self.panel.step_index[self.rows]
        return Timeline.of(self.panel, steps.min(), steps.max())

    @property
    def times(self) -> pd.Index:
        """The panel's times, from the first of these rows to the last."""
        return self._timeline.labels

    @cached_property
    def time_index(self) -> np.ndarray:
        """Each row's position in `times`."""
        return np.searchsorted(self._timeline.steps, self.panel.step_index[self.rows])

    def _days_of(self, periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places of some periods' days among the rows, and where in those each one starts."""
        assert self._period is not None
        first, after = (np.searchsorted(self._period, periods, side) for side in ("left", "right"))
        starts = np.cumsum(after - first) - (after - first)
        return np.repeat(first - starts, after - first) + np.arange((after - first).sum()), starts

    def __repr__(self) -> str:
        used = f"{self.observed.sum():,} of {len(self.panel.frame):,} rows are in the likelihood"
        reasons = "; ".join(f"{count:,} {reason}" for reason, count in self.dropped.items())
        return f"{used} ({reasons})." if reasons else f"{used}."


def as_list(crossbasis: CrossBasis | Sequence[CrossBasis]) -> list[CrossBasis]:
    """One cross-basis or several, as a list."""
    listed = list(crossbasis) if isinstance(crossbasis, list | tuple) else [crossbasis]
    checked = [item for item in listed if isinstance(item, CrossBasis)]
    if len(checked) < len(listed):
        raise TypeError(f"Expected a bases.CrossBasis or a list of them, not {crossbasis!r}.")
    return checked


def select_rows(
    panel: Panel,
    formula: str,
    crossbasis: CrossBasis | Sequence[CrossBasis] = (),
    *,
    family: str,
    expected: str | None = None,
    trials: str | None = None,
    subset: np.ndarray | None = None,
    strata: str | Sequence[str] | None = None,
    as_recorded: bool = True,
) -> Observations:
    """The rows that have all that a model reads. Arguments are as in :func:`observations`.

    Only an outcome that is ``as_recorded`` can show signs that small counts were left out.
    """
    if not isinstance(panel, Panel):
        raise TypeError(
            f"Expected an envepi.Panel, not {type(panel).__name__}. "
            "Wrap the table: envepi.Panel(frame, time=..., area=...)."
        )
    require_memory(_BYTES_PER_ROW * len(panel), f"A model of {len(panel):,} rows", FEWER_ROWS)
    kind = family_named(family)
    parsed = Formula(formula)
    outcome = parsed.outcome
    y = panel.numeric(outcome) if kind.link == "identity" else panel.counts(outcome)
    if kind.link != "identity" and as_recorded:
        panel.warn_if_zeros_omitted(outcome)
    size_column, size = _sizes(panel, kind, outcome, y, expected, trials)

    routine = {}
    gaps = {}
    if subset is not None:
        routine[OUTSIDE] = ~subset_mask(subset, len(y))
    for basis in as_list(crossbasis):
        name = basis.exposure
        history = panel._windows(basis.lags)
        missing = np.isnan(panel.numeric(name))
        lags = f"lags {basis.lags[0]} to {basis.lags[-1]}"
        routine[f"lack the earlier rows for {lags} of {name}"] = ~history.whole
        within = f" within {lags}" if basis.lags[-1] else ""
        gaps[f"have {name} missing{within}"] = history.sums(missing) > 0
    strata = None if strata is None else _strata(panel, strata, kind)
    covariates = [*parsed.variables(panel.variables.columns), *(strata or ())]
    for name in [*covariates, *_modifying_columns(panel, as_list(crossbasis), covariates, strata)]:
        gaps[f"have {name} missing"] = panel.variables[name].isna().to_numpy()
    if size_column is not None:
        gaps[f"have {size_column} missing"] = np.isnan(size)
        gaps[f"have {size_column} of zero"] = size == 0

    usable = np.ones(len(y), dtype=bool)
    dropped = {}
    for reason, lost in (routine | gaps).items():
        dropped[reason] = int(np.count_nonzero(usable & lost))
        usable &= ~lost
    rows = np.flatnonzero(usable)
    y = y[rows]
    size = size[rows]
    observed = recorded = ~np.isnan(y)
    dropped[f"have no {outcome}"] = int(np.count_nonzero(~recorded))
    if strata is None:
        stratum = None
        order = np.flatnonzero(observed)
        bound = kind(y[order], size[order] if kind.link == "logit" else None)
    else:
        stratum = _number_strata(panel, rows, strata)
        observed = recorded & (np.bincount(stratum, np.nan_to_num(y))[stratum] > 0)
        dropped[f"are in strata with no {outcome}"] = int(np.count_nonzero(recorded & ~observed))
        order = np.flatnonzero(observed)[np.argsort(stratum[observed], kind="stable")]
        bound = CONDITIONAL[kind.name](y[order], stratum=pd.factorize(stratum[order])[0])

    offset = np.log(size) if kind.link == "log" else np.zeros(len(rows))
    counted = {reason: count for reason, count in dropped.items() if count}
    result = Observations(
        panel,
        parsed,
        rows,
        observed,
        offset,
        counted,
        strata,
        bound,
        size_column,
        recorded,
        stratum,
        order,
    )
    _check_informative(result)
    check_covariates(panel, parsed)
    lost_to_gaps = sum(dropped[reason] for reason in gaps)
    if lost_to_gaps > _ALARMING_LOSS * len(rows) or (subset is None and len(rows) < len(panel) / 2):
        warn(f"Many rows drop out: {result}", DataWarning)
    return result


def _modifying_columns(
    panel: Panel, bases: list[CrossBasis], covariates: list[str], strata: tuple[str, ...] | None
) -> list[str]:
    """The cross-bases' ``by`` columns. One without an effect of its own lends it to the surface."""
    names = list(dict.fromkeys(basis.by for basis in bases if basis.by is not None))
    modelled = {*covariates, *(basis.exposure for basis in bases), strata and panel.group}
    for name in names:
        require(name, panel.variables.columns)
        if name in modelled or name in ("year", "month", "doy", "t"):
            continue
        column = panel.variables[name]
        if column.groupby(panel.area_index).nunique().max() > 1:
            number = column.dtype.kind in "iuf" and name != panel.group
            warn(
                f"{name!r} changes a surface but is not in the formula, so its own effect can pass "
                f"for such a change. Add {name if number else f'C({name})'} to the formula.",
                DataWarning,
            )
    return names


def check_covariates(panel: Panel, formula: Formula) -> None:
    """Warn of codes and slips among a formula's numbers, and of uneven splines of time."""
    for name in formula._numeric_variables(panel.variables):
        panel._warn_of_suspects(name)
    warn_of_crowded_knots(panel, formula)


def without_unknown_levels(
    data: Observations, formula: Formula, recorded: np.ndarray | None = None
) -> Observations:
    """Drop the rows with a factor's level that no outcome has, such as a year of lag history.

    Nothing can be learnt or predicted there. ``recorded`` marks the panel's rows that have an
    outcome, where that is not only the one of ``data``.
    """
    known = data._recorded if recorded is None else recorded[data.rows]
    if known.all():
        return data
    return keeping(data, ~formula._new_levels(data.panel.variables, data.rows, known))


def keeping(data: Observations, keep: np.ndarray) -> Observations:
    """Some of the rows. If an observed one goes, the family must be bound again."""
    new_places = np.cumsum(keep) - 1
    return replace(
        data,
        rows=data.rows[keep],
        observed=data.observed[keep],
        offset=data.offset[keep],
        _recorded=data._recorded[keep],
        _stratum=None if data._stratum is None else data._stratum[keep],
        _order=new_places[data._order[keep[data._order]]],
    )


def _strata(panel: Panel, strata: str | Sequence[str], family: type[Family]) -> tuple[str, ...]:
    if family.name not in CONDITIONAL:
        raise ValueError(
            f"Strata can be conditioned away for {', '.join(CONDITIONAL)} outcomes, not for "
            f"{family.name}. Use design='time_series'."
        )
    panel._require_time("A design with strata")
    names = (strata,) if isinstance(strata, str) else tuple(strata)
    for name in names:
        require(name, panel.variables.columns)
    return tuple(name for name in dict.fromkeys(names) if name not in (panel.area, panel.group))


def _number_strata(panel: Panel, rows: np.ndarray, strata: tuple[str, ...]) -> np.ndarray:
    """Number the rows' strata as they first appear, which keeps each area's together."""
    columns = [pd.factorize(panel.variables[name].iloc[rows])[0] for name in strata]
    return distinct_rows([panel._series[rows], *columns]) if len(rows) else rows


def subset_mask(subset: np.ndarray, rows: int) -> np.ndarray:
    mask = np.asarray(subset)
    if mask.dtype != bool or mask.shape != (rows,):
        raise ValueError(f"subset must be True or False for each of panel.frame's {rows:,} rows.")
    require_order(subset, "subset")
    return mask


def _sizes(
    panel: Panel,
    family: type[Family],
    outcome: str,
    y: np.ndarray,
    expected: str | None,
    trials: str | None,
) -> tuple[str | None, np.ndarray]:
    """The column of expected counts or of trials, and its checked values."""
    if trials is not None and (family.link != "logit" or expected is not None):
        raise ValueError("trials= is for family='binomial', and takes the place of expected=.")
    if expected is not None and family.link == "identity":
        raise ValueError("expected= is for counts: a Gaussian model has no use for it.")
    column = expected if trials is None else trials
    if column is None:
        size = np.ones(len(y))
    elif isinstance(column, str):
        size = panel.counts(column) if family.link == "logit" else panel.expected(column, outcome)
    else:
        raise TypeError("expected= and trials= take a column's name. Add one with panel.assign.")

    if family.link == "logit" and (y > size).any():
        limit = f"{column!r}" if column else "1, and no trials= column was given,"
        raise ValueError(f"{outcome!r} exceeds {limit} at {panel.describe_rows(y > size)}.")
    return column, size


def _check_informative(data: Observations) -> None:
    y = data._family.y
    outcome = data.formula.outcome
    if len(y) == 0 and data.panel.time is None:
        raise ValueError(f"No row can be used: {data} A row needs an outcome and every covariate.")
    if len(y) == 0:
        raise ValueError(
            f"No row can be used: {data} A row needs an outcome, every covariate, and exposure "
            f"at each lag (the step is {data.panel.step}). Shorten the lag or supply more rows."
        )
    if y.min() == y.max() and (y[0] == 0 or data.link == "identity"):
        raise ValueError(f"{outcome!r} is {y[0]:g} on every usable row: there is nothing to model.")
    if data._stratum is not None and len(np.unique(data._stratum[data.observed])) == len(y):
        raise ValueError(
            f"Each stratum (area × {' × '.join(data.strata or ())}) has one row, so there is "
            "nothing to compare it with. Give coarser strata=."
        )


def area_shares(data: Observations) -> np.ndarray:
    """Each area's share of the events or, for a Gaussian outcome, of the rows."""
    events = None if data.link == "identity" else data._family.y
    totals = np.bincount(data.area_index[data._order], events, len(data.panel.areas))
    return totals / totals.sum()
