"""Design matrices, kept in the compact form that their structure allows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from envepi import bases
from envepi.common.cores import in_groups
from envepi.common.distinct import distinct_rows, first_rows
from envepi.core.lazy import eager, lazy
from envepi.data.lags import Windows

_CHUNK = 2048

# How a design's arrays enter `times`: `lazy` for a tensor of coefficients, `eager` for an array.
type Constant = Callable[..., Any]


@dataclass(frozen=True, eq=False)
class RowDesign:
    """``table[index]``: covariates of time alone repeat in every area, and are held once."""

    table: np.ndarray
    index: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray) -> "RowDesign":
        # A mix of all the columns tells most rows apart at once; one of a spline's tells few.
        mix = (matrix * np.sqrt(np.arange(2, matrix.shape[1] + 2))).sum(axis=1)
        index = distinct_rows([mix, *matrix.T] if np.isfinite(mix).all() else list(matrix.T))
        table = np.empty((index.max() + 1, matrix.shape[1]))
        table[index] = matrix
        return cls(table, index)

    @classmethod
    def of_terms(cls, design: bases.Design, names: Sequence[str]) -> "RowDesign":
        """Some terms of a formula's design, side by side."""
        indices = [design._index(name) for name in names]
        index = distinct_rows(indices)
        firsts = first_rows(index)
        tables = (
            design.terms[name].matrix[i[firsts]] for name, i in zip(names, indices, strict=True)
        )
        distinct = cls.of(np.hstack([*tables]))
        return cls(distinct.table, distinct.index.astype(np.int32)[index])

    @classmethod
    def ones(cls, rows: int) -> "RowDesign":
        return cls(np.ones((1, 1)), np.zeros(rows, dtype=np.uint8))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.index), self.table.shape[1]

    def take(self, rows: np.ndarray | slice) -> "RowDesign":
        return replace(self, index=self.index[rows])

    def matrix(self) -> np.ndarray:
        return self.table[self.index]

    def times(self, coefficients: Any, constant: Constant = lazy) -> Any:
        return (constant(self.table) @ coefficients)[constant(self.index)]


@dataclass(frozen=True, eq=False)
class LagDesign:
    """A cross-basis matrix, as its two bases and the lags that join them.

    ``cells`` is the exposure basis at every row of the panel, and ``history`` says which of
    those are each row's lags. Columns run through the lag basis fastest.
    """

    cells: np.ndarray
    lag_matrix: np.ndarray
    history: Windows

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.history.latest), self.cells.shape[1] * self.lag_matrix.shape[1]

    def take(self, rows: np.ndarray | slice) -> "LagDesign":
        return replace(self, history=self.history.take(rows))

    def matrix(self) -> np.ndarray:
        lagged = self.cells.take(self.history.index(), axis=0)
        return (lagged.transpose(0, 2, 1) @ self.lag_matrix).reshape(self.shape)

    def times(self, coefficients: Any, constant: Constant = lazy) -> Any:
        rows = self.shape[0]
        lags = self.history.length
        first = self.history.latest.min() - lags + 1
        cells = self.cells[first : self.history.latest.max() + 1]
        by_lag = coefficients.reshape((cells.shape[1], -1)) @ self.lag_matrix.T

        def places() -> np.ndarray:
            return ((self.history.index() - first) * lags + np.arange(lags)).ravel()

        effects = (constant(cells) @ by_lag).ravel()[constant(places, (rows * lags,), "int64")]
        return effects.reshape((rows, lags)).sum(axis=1)

    def convolved(self, coefficients: np.ndarray) -> np.ndarray:
        """`times` for numbers, by shifting each lag's effects in place of looking them up."""
        latest = self.history.latest
        lags = self.history.length
        cells = self.cells[latest.min() - lags + 1 : latest.max() + 1]
        effects = self.lag_matrix @ coefficients.reshape(cells.shape[1], -1).T @ cells.T
        total = np.zeros(len(cells) - lags + 1)
        for lag, effect in enumerate(effects):
            total += effect[lags - 1 - lag : len(cells) - lag]
        return total[latest - latest.min()]


@dataclass(frozen=True, eq=False)
class AreaProduct:
    """Each column of ``by_area[area_index]`` times each column of ``base``.

    Coefficients on it act as coefficients of each area on ``base``, so it can share the one pass
    over the rows that an area term with that design makes.
    """

    base: RowDesign
    by_area: np.ndarray
    area_index: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.area_index), self.by_area.shape[1] * self.base.shape[1]

    def take(self, rows: np.ndarray | slice) -> "AreaProduct":
        return AreaProduct(self.base.take(rows), self.by_area, self.area_index[rows])

    def matrix(self) -> np.ndarray:
        products = self.by_area[self.area_index, :, None] * self.base.matrix()[:, None, :]
        return products.reshape(self.shape)

    def times(self, coefficients: Any, constant: Constant = lazy) -> Any:
        own = self.by_area @ coefficients.reshape((self.by_area.shape[1], -1))
        return (own[constant(self.area_index)] * constant(self.base.matrix, self.base.shape)).sum(
            axis=1
        )


@dataclass(frozen=True, eq=False)
class RowProduct:
    """Each column of ``factors`` times each column of ``base @ shapes``, row by row."""

    base: LagDesign
    shapes: np.ndarray
    factors: RowDesign

    @property
    def shape(self) -> tuple[int, int]:
        return self.base.shape[0], self.factors.shape[1] * self.shapes.shape[1]

    def take(self, rows: np.ndarray | slice) -> "RowProduct":
        return RowProduct(self.base.take(rows), self.shapes, self.factors.take(rows))

    def _shaped(self) -> np.ndarray:
        parts = chunks(self.shape[0])
        return np.vstack([self.base.take(part).matrix() @ self.shapes for part in parts])

    def matrix(self) -> np.ndarray:
        return (self.factors.matrix()[:, :, None] * self._shaped()[:, None, :]).reshape(self.shape)

    def times(self, coefficients: Any, constant: Constant = lazy) -> Any:
        width = self.shapes.shape[1]
        own = self.factors.times(coefficients.reshape((-1, width)), constant)
        return (own * constant(self._shaped, (self.shape[0], width))).sum(axis=1)


type Design = RowDesign | LagDesign | AreaProduct | RowProduct


def product(design: Design, coefficients: np.ndarray) -> np.ndarray:
    """A design times a vector of numbers, without its matrix."""
    if isinstance(design, RowDesign):
        return design.times(coefficients, eager)
    parts = (design.take(part) for part in chunks(design.shape[0], 4 * _CHUNK))
    return np.concatenate(
        [
            part.convolved(coefficients)
            if isinstance(part, LagDesign)
            else part.times(coefficients, eager)
            for part in parts
        ]
    )


def chunks(rows: int, size: int = _CHUNK) -> list[slice]:
    """Slices that cover some rows."""
    return [slice(start, min(start + size, rows)) for start in range(0, rows, size)]


def side_by_side(designs: list[Design], rows: int) -> np.ndarray:
    """The designs as one dense matrix, built in pieces that stay in the processor's cache."""
    edges = np.cumsum([0, *(design.shape[1] for design in designs)])
    matrix = np.empty((rows, edges[-1]))

    def fill(parts: Sequence[slice]) -> None:
        for part in parts:
            for design, start, stop in zip(designs, edges, edges[1:], strict=False):
                matrix[part, start:stop] = design.take(part).matrix()

    in_groups(fill, chunks(rows), rows)
    return matrix


def gram(designs: list[Design], rows: int) -> np.ndarray:
    """``XᵀX`` for the designs side by side, without holding ``X``."""
    pieces = (np.hstack([d.take(part).matrix() for d in designs]) for part in chunks(rows))
    return np.asarray(sum(piece.T @ piece for piece in pieces))
