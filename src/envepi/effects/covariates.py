"""A covariate's effect as a surface with one lag, worked out from the formula and the draws."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from envepi import bases
from envepi.bases.design import assemble
from envepi.bases.functions import evaluate, learning_from
from envepi.bases.syntax import Node, name_of, walk
from envepi.common.messages import ExtrapolationWarning, first_few, warn
from envepi.core.observations import Observations, area_shares
from envepi.core.posterior import Posterior
from envepi.core.protocols import LogRisk
from envepi.core.spec import ModelSpec, spec_of, storable
from envepi.core.surface import Surface, fitted_exposures, level_of


@dataclass(frozen=True, eq=False)
class Piece:
    """Draws of coefficients, chain × draw × columns (× levels), and their columns at any values.

    ``levels`` are the only values at which it has columns, if it has none between them.
    """

    draws: xr.DataArray
    columns: Callable[[np.ndarray], np.ndarray]
    levels: np.ndarray | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Covariate(Surface):
    """The sum of all the terms of one column. ``by`` is a dimension along which some have copies.

    Unless that is the areas, it can be read only for one ``level``, a position along it.
    """

    column: str
    pieces: tuple[Piece, ...]
    by: str | None = None
    level: int | None = None

    @property
    def name(self) -> str:
        return self.column

    @property
    def exposure(self) -> str:
        return self.column

    @property
    def lags(self) -> np.ndarray:
        return np.zeros(1, dtype=int)

    @property
    def by_area(self) -> bool:
        return self.by == "area"

    @property
    def levels(self) -> tuple[float, ...] | None:
        known = [set(piece.levels.tolist()) for piece in self.pieces if piece.levels is not None]
        return tuple(sorted(set.intersection(*known))) if known else None

    @property
    def can_turn(self) -> bool:
        return sum(piece.draws.shape[2] for piece in self.pieces) > 1

    @property
    def groups(self) -> pd.Index | None:
        """The levels that have a curve each, while none is chosen."""
        if self.by is None or self.by_area or self.level is not None:
            return None
        return next(p.draws.get_index(self.by) for p in self.pieces if self.by in p.draws.dims)

    def given(self, values: Mapping[str, Any]) -> Self:
        groups = self.groups
        if groups is None or not isinstance(values, Mapping) or list(values) != [groups.name]:
            return super().given(values)
        levels = groups.tolist()
        level = level_of(str(groups.name), levels, values[str(groups.name)])
        return replace(self, level=levels.index(level))

    def columns(self, x: np.ndarray) -> np.ndarray:
        return np.hstack([piece.columns(x) for piece in self.pieces])

    def log_risk(self, fit: Any, area: int | None) -> LogRisk:
        self._require_level()

        def chosen(draws: np.ndarray) -> np.ndarray:
            if draws.ndim == 3:
                return draws
            if self.by_area and area is None:
                return draws @ area_shares(fit.observations)
            return draws[..., area if self.by_area else self.level]

        coefficients = np.concatenate([chosen(p.draws.to_numpy()) for p in self.pieces], axis=-1)

        def at(exposures: np.ndarray, _: np.ndarray) -> np.ndarray:
            columns = self.columns(exposures.ravel()).reshape(*exposures.shape[:-1], -1)
            return (
                coefficients @ columns.T if columns.ndim == 2 else np.matvec(columns, coefficients)
            )

        return at


def beyond_its_level(fit: Posterior, surface: Surface, x: np.ndarray) -> xr.DataArray | None:
    """Levels × values: which lie outside the level's own rows. None if there is one curve."""
    if not isinstance(surface, Covariate) or (groups := surface.groups) is None:
        return None
    data = fit.observations
    table = data.panel.variables
    by = next((name for name in table if surface.by in _dims_of(str(name))), data.panel.time)
    values = pd.Series(_numbers(data, surface.column)[surface.seen])
    ends = values.groupby(table[by].to_numpy()[surface.seen]).agg(["min", "max"]).reindex(groups)
    inside = (x >= ends[["min"]].to_numpy()) & (x <= ends[["max"]].to_numpy())
    return xr.DataArray(~inside, {groups.name: groups}, (groups.name, "exposure"))


def warn_if_beyond_a_level(fit: Posterior, surface: Surface, x: np.ndarray) -> None:
    """Values outside the range of all the levels together have a warning of their own."""
    x = np.unique(x[(x >= surface.limits[0]) & (x <= surface.limits[1])])
    beyond = beyond_its_level(fit, surface, x)
    if beyond is not None and beyond.any():
        by = beyond.dims[0]
        levels = beyond.get_index(by)[beyond.any("exposure").to_numpy()]
        values = first_few(f"{value:g}" for value in x[beyond.any([by]).to_numpy()])
        warn(
            f"The rows with {by} {first_few(levels)} do not reach {surface.exposure} of {values}. "
            "There that level's curve is extrapolated: it follows the prior, not the data.",
            ExtrapolationWarning,
        )


def covariate_names(spec: ModelSpec) -> list[str]:
    """The columns of numbers that the formula or a penalised spline reads."""
    if spec.data is None:
        return []
    table = spec.data.panel.variables
    read = dict.fromkeys([*spec.data.formula.variables(table.columns), *spec.smooths.values()])
    area = spec.data.panel.area
    return [name for name in read if table[name].dtype.kind in "iufb" and name != area]


def covariate(fit: Posterior, column: str) -> Covariate:
    """All that a model makes of one column, if that does not depend on any other."""
    data = fit.observations
    posterior = fit.idata["posterior"].to_dataset()
    _refuse_other_routes(fit, column)
    seen = np.zeros(len(data.panel), dtype=bool)
    seen[data.rows[data.observed]] = True

    pieces = [*_fixed_pieces(data, posterior, column), *_structured_pieces(fit, column)]
    if not pieces:
        raise ValueError(f"{column!r} only groups the rows. Use effects.term_effect.")
    copies = list(dict.fromkeys(str(dim) for piece in pieces for dim in piece.draws.dims[3:]))
    if len(copies) > 1:
        raise ValueError(
            f"The curve of {column} differs by {' and by '.join(copies)}. Read each of its terms "
            "with effects.term_effect."
        )
    return Covariate(
        column=column,
        pieces=tuple(pieces),
        by=copies[0] if copies else None,
        **fitted_exposures(_numbers(data, column), seen),
    )


def _dims_of(column: str) -> set[str]:
    """What a structured term may call the dimension of a column's levels."""
    return {storable(column), f"{storable(column)}.level"} - {"area", "time"}


def _numbers(data: Observations, column: str) -> np.ndarray:
    return data.panel.variables[column].to_numpy(dtype=float, na_value=np.nan)


def _refuse_other_routes(fit: Posterior, column: str) -> None:
    """A part of a column's effect must not pass for the whole."""
    spec = spec_of(fit.model)
    data = fit.observations
    posterior = fit._whole
    word = re.compile(rf"(?<![\w.]){re.escape(column)}(?![\w.(])")

    is_time = column == data.panel.time or (column == "t" and "t" not in data.panel.frame)

    routes = [f"the cross-basis {k!r}" for k, s in spec.surfaces.items() if s.exposure == column]
    routes += [f"the surface of {k}" for k, s in spec.surfaces.items() if column in s.modifiers]
    if column in spec.slopes:
        routes.append("a slope (see effects.percent_change)")
    if column in (data.strata or ()):
        routes.append("the strata")
    for name, draws in posterior.items():
        own = [dim for dim in map(str, draws.dims) if dim.endswith(".column")]
        labels = [str(label) for dim in own for label in draws[dim].to_numpy()]
        of_formula = str(name).startswith("beta.")
        if not of_formula and not str(name).endswith(".coef") and any(map(word.search, labels)):
            routes.append(str(name))
        # A trend can be told from maps that vary about it, but not from a walk or curves by time.
        of_smooth = str(name).removesuffix(".effect") in spec.smooths
        over_time = is_time and "time" in (draws.dims if of_smooth else draws.dims[2:3])
        over_time &= not _runs_along(fit, str(name), column)
        if str(name).endswith(".effect") and (over_time or _dims_of(column) & {*draws.dims[3:]}):
            routes.append(f"{name} (see effects.term_effect)")
    if routes:
        raise ValueError(
            f"{column} also acts through {first_few(routes)}, so its terms in the formula are only "
            "a part of its effect."
        )


def _fixed_pieces(data: Observations, posterior: xr.Dataset, column: str) -> list[Piece]:
    table = data.panel.variables
    _, products, _, nodes = data.formula._read(table.columns)
    pieces = []
    for product in products:
        label = ":".join(product)
        read = {name_of(part) for name in product for part in walk(nodes[name])} & {*table.columns}
        if column not in read:
            continue
        if others := sorted(map(str, read - {column})):
            raise ValueError(
                f"{column} enters the term {label} together with {first_few(others)}, so it has "
                f"no effect of its own. Combine the draws of beta.{label} yourself or, for a curve "
                f"in each level of a factor, write s({column}, by=...)."
            )
        if (variable := storable(f"beta.{label}")) not in posterior:
            raise ValueError(
                f"The term {label} has no coefficients {variable} that all the rows share, so the "
                f"effect of {column} cannot be read from this model."
            )
        draws = posterior[variable]
        labels = [str(text) for text in draws[draws.dims[2]].to_numpy()]
        term = _FormulaTerm(data, column, {name: nodes[name] for name in product}, labels)
        pieces.append(Piece(draws, term, term.levels))
    return pieces


class _FormulaTerm:
    """A term's columns at any values, with the knots, centres and levels that it was fitted on."""

    def __init__(
        self, data: Observations, column: str, nodes: dict[str, Node], labels: Sequence[str]
    ) -> None:
        self._column = column
        self._nodes = nodes
        self._labels = labels
        self._is_boolean = data.panel.variables[column].dtype.kind == "b"
        self._learned = _numbers(data, column)
        self._fitted = np.unique(self._learned[data.rows])

        values = self._values(self._fitted)
        self._factors = {k: v for k, v in values.items() if isinstance(v, pd.Categorical)}
        self._table = self._coded(values)
        itself = any(len(v.unique()) == len(self._fitted) for v in self._factors.values())
        self.levels = self._fitted if itself else None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        # Knots are placed again at each evaluation, so a burden looks its many rows up instead.
        places = np.searchsorted(self._fitted, x).clip(max=len(self._fitted) - 1)
        columns = self._table[places]
        if (new := self._fitted[places] != x).any():
            distinct, index = np.unique(x[new], return_inverse=True)
            values = self._values(distinct)
            self._check(values, distinct)
            columns[new] = self._coded(values)[index]
        return columns

    def _values(self, x: np.ndarray) -> dict[str, Any]:
        both = pd.Series(np.append(self._learned, x))
        if self._is_boolean and np.isin(x, (0, 1)).all():
            both = both.astype("boolean")
        with learning_from(len(self._learned)), np.errstate(all="ignore"):
            frame = both.to_frame(self._column)
            return {k: evaluate(node, frame)[-len(x) :] for k, node in self._nodes.items()}

    def _check(self, values: dict[str, Any], x: np.ndarray) -> None:
        for name, value in values.items():
            if name in self._factors:
                known = np.isin(np.asarray(value), np.asarray(self._factors[name]))
            else:
                known = np.isfinite(value).reshape(len(x), -1).all(axis=1)
            if not known.all():
                _refuse_values(f"The term {name}", self._column, x[~known])

    def _coded(self, values: dict[str, Any]) -> np.ndarray:
        """With an indicator for every level, of which the fit's own are picked by label."""
        (term,) = assemble(False, [list(values)], values)._expanded().terms.values()
        frame = pd.DataFrame(term.matrix, columns=list(term.columns))
        return frame.reindex(columns=self._labels, fill_value=0.0).to_numpy(copy=True)


def _refuse_values(term: str, column: str, x: np.ndarray) -> None:
    listed = first_few(f"{value:g}" for value in np.unique(x))
    raise ValueError(f"{term} has no value where {column} is {listed}.")


def _structured_pieces(fit: Posterior, column: str) -> list[Piece]:
    smooths = spec_of(fit.model).smooths
    pieces = []
    for variable, draws in fit.idata["posterior"].to_dataset().items():
        name, _, suffix = str(variable).rpartition(".")
        if suffix == "effect" and smooths.get(name) == column:
            pieces.append(Piece(draws, spline_through(draws)))
        elif _runs_along(fit, str(variable), column):
            pieces.append(_piece_by_level(name, column, draws))
    return pieces


def _runs_along(fit: Posterior, variable: str, column: str) -> bool:
    """Whether a variable is a term that is labelled first by the column's values."""
    spec = spec_of(fit.model)
    own = _dims_of(column)
    # A slope's pieces over time multiply an exposure.
    if column == fit.observations.panel.time and spec.slope is None:
        own.add("time")
    return variable.endswith(".effect") and bool(own & {*fit._whole[variable].dims[2:3]})


def spline_through(heights: xr.DataArray) -> bases.Basis:
    """The basis whose coefficients are a penalised spline's heights at its knots."""
    knots = heights[heights.dims[2]].to_numpy()
    return bases.cr(knots=knots, intercept=True).fit(knots)


def _piece_by_level(name: str, column: str, draws: xr.DataArray) -> Piece:
    levels = pd.Index(draws[draws.dims[2]].to_numpy().astype(float))

    def indicators(x: np.ndarray) -> np.ndarray:
        places = levels.get_indexer(pd.Index(x))
        if (places < 0).any():
            _refuse_values(f"The term {name}", column, x[places < 0])
        return (places[:, None] == np.arange(len(levels))).astype(float)

    return Piece(draws, indicators, levels.to_numpy())
