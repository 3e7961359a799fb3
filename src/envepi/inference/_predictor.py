"""The linear predictor and its transpose, without the design matrix.

A cross-basis term is a convolution: its coefficients fold into one short filter per exposure
column, so a row costs exposure columns × lags operations on data that stay in the cache.
"""

from typing import Protocol

import numpy as np

from envepi.components._designs import Design, LagDesign, RowDesign, distinct_rows
from envepi.inference import _kernels
from envepi.inference._joint import Joint


class _Operator(Protocol):
    def add(self, eta: np.ndarray, coefficients: np.ndarray) -> None: ...
    def transposed(self, score: np.ndarray) -> np.ndarray: ...


def _unsigned(index: np.ndarray) -> np.ndarray:
    """Half the memory traffic, and no check for negative indices."""
    return np.ascontiguousarray(index, dtype=np.uint32)


def _merged(designs: list[RowDesign]) -> RowDesign:
    index = distinct_rows([design.index for design in designs])
    firsts = np.unique(index, return_index=True)[1]
    return RowDesign(np.hstack([design.take(firsts).matrix() for design in designs]), index)


class _Table:
    """Covariates with few distinct rows. Given areas, the coefficients are areas × columns."""

    def __init__(self, design: RowDesign, area_index: np.ndarray | int = 0, areas: int = 0) -> None:
        self._table, distinct = design.table, len(design.table)
        self._index = _unsigned(area_index * distinct + design.index)
        self._shape = (areas, distinct) if areas else (distinct,)
        self._size = max(areas, 1) * distinct

    def add(self, eta: np.ndarray, coefficients: np.ndarray) -> None:
        _kernels.gather_add(eta, (coefficients @ self._table.T).ravel(), self._index)

    def transposed(self, score: np.ndarray) -> np.ndarray:
        return _kernels.scatter(score, self._index, self._size).reshape(self._shape) @ self._table


class _Convolution:
    def __init__(self, design: LagDesign) -> None:
        lags, self._cells = len(design.lag_matrix), len(design.cells)
        width = -(-lags // _kernels.LAG_GROUP) * _kernels.LAG_GROUP
        # A full history is a run of consecutive panel rows, read here from the oldest.
        assert (np.diff(design.history, axis=1) == -1).all()
        self._oldest = _unsigned(design.history[:, -1])
        self._filters = np.pad(design.lag_matrix[::-1], ((0, width - lags), (0, 0)))
        self._series = np.ascontiguousarray(np.pad(design.cells, ((0, width), (0, 0))).T)

    def add(self, eta: np.ndarray, coefficients: np.ndarray) -> None:
        taps = coefficients.reshape(len(self._series), -1) @ self._filters.T
        _kernels.gather_add(eta, _kernels.convolve(self._series, taps, self._cells), self._oldest)

    def transposed(self, score: np.ndarray) -> np.ndarray:
        weights = _kernels.scatter(score, self._oldest, self._cells)
        return (
            _kernels.correlate(self._series, weights, len(self._filters)) @ self._filters
        ).ravel()


class _ByArea:
    def __init__(self, design: Design, area_index: np.ndarray, areas: int) -> None:
        self._columns = np.ascontiguousarray(design.matrix().T)
        self._edges = np.searchsorted(area_index, np.arange(areas + 1))

    def add(self, eta: np.ndarray, coefficients: np.ndarray) -> None:
        _kernels.area_dot_add(eta, self._columns, self._edges, coefficients)

    def transposed(self, score: np.ndarray) -> np.ndarray:
        return _kernels.area_sums(score, self._columns, self._edges)


class Predictor:
    """All of a model's terms, each with the cheapest operator for its design."""

    def __init__(self, joint: Joint) -> None:
        self._joint = joint
        shared, own = joint.split(np.arange(joint.size))
        self._operators: list[tuple[_Operator, np.ndarray]] = []
        tables: dict[bool, list[tuple[RowDesign, np.ndarray]]] = {False: [], True: []}
        for term, design in joint.designs.items():
            local = term in joint.by_area
            places = np.ascontiguousarray((own if local else shared)[..., joint.columns[term]])
            if local and not (isinstance(design, RowDesign) and self._suits_areas(design)):
                self._operators.append((_ByArea(design, joint.area_index, joint.areas), places))
            elif isinstance(design, RowDesign):
                tables[local].append((design, places))
            else:
                self._operators.append((_Convolution(design), places))
        for local, group in tables.items():
            if group:
                merged, places = _merged([d for d, _ in group]), np.hstack([p for _, p in group])
                table = _Table(merged, joint.area_index, joint.areas) if local else _Table(merged)
                self._operators.append((table, places))

    def _suits_areas(self, design: RowDesign) -> bool:
        """Whether a table of areas × distinct rows is small, and saves enough to pay its lookups."""
        return design.shape[1] > 1 and len(design.table) * self._joint.areas <= 2 * design.shape[0]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        eta = self._joint.offset.copy()
        for operator, places in self._operators:
            operator.add(eta, x[places])
        return eta

    def transposed(self, score: np.ndarray) -> np.ndarray:
        gradient = np.empty(self._joint.size)
        for operator, places in self._operators:
            gradient[places] = operator.transposed(score)
        return gradient
