"""The linear predictor and its transpose, without the design matrix.

A cross-basis term is a convolution: its coefficients fold into one short filter per exposure
column, so a row costs exposure columns × lags operations, on a tenth of the matrix's memory.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from envepi.common.distinct import distinct_rows, first_rows
from envepi.core.designs import AreaProduct, Design, LagDesign, RowDesign, RowProduct
from envepi.core.terms import GaussianTerm
from envepi.inference._latent_gaussian import row_kernels as kernels
from envepi.inference._latent_gaussian.joint import Joint

_BLOCK = 256


class _Operator(NamedTuple):
    times: Callable[..., None]
    transposed: Callable[..., None]
    arrays: tuple[np.ndarray, ...]


def _unsigned(index: np.ndarray) -> np.ndarray:
    """Half the memory traffic, and no check for negative indices."""
    return np.array(index, dtype=np.uint32, order="C")


def _table(group: list[tuple[RowDesign, np.ndarray]], owner: np.ndarray | int) -> _Operator:
    """Covariates with few distinct rows; ``owner`` says whose coefficients each row uses."""
    index = distinct_rows([design.index for design, _ in group])
    firsts = first_rows(index)
    table = np.hstack([design.take(firsts).matrix() for design, _ in group])
    places = _unsigned(np.hstack([places for _, places in group]))
    arrays = places, np.ascontiguousarray(table), _unsigned(owner * len(table) + index)
    return _Operator(kernels.table_times, kernels.table_transposed, arrays)


def _convolution(design: LagDesign, places: np.ndarray) -> _Operator:
    lags = len(design.lag_matrix)
    (cells, columns) = design.cells.shape
    width = lags + -lags % kernels.LAG_GROUP
    # A full history is a run of consecutive panel rows, read here from the oldest.
    filters = np.pad(design.lag_matrix[::-1], ((0, width - lags), (0, 0))).copy()
    # Overlapping blocks, each contiguous: memory is then read once, in order.
    padded = np.pad(design.cells, ((0, -cells % _BLOCK + width), (0, 0)))
    blocks = sliding_window_view(padded, _BLOCK + width, axis=0)[::_BLOCK].copy()
    arrays = (
        _unsigned(places.reshape(columns, -1)),
        blocks,
        filters,
        _unsigned(design.history.latest - lags + 1),
    )
    return _Operator(kernels.lagged_times, kernels.lagged_transposed, arrays)


def _row_product(design: RowProduct, places: np.ndarray) -> _Operator:
    """A convolution for each of the factors."""
    shapes = design.shapes
    base = _convolution(design.base, np.arange(len(shapes)))
    factors = design.factors.matrix().T.copy()
    pairs = list(zip(factors, places.reshape(len(factors), -1), strict=True))

    def times(eta: np.ndarray, x: np.ndarray) -> None:
        for factor, own in pairs:
            effect = np.zeros(len(eta))
            base.times(effect, shapes @ x[own], *base.arrays)
            eta += factor * effect

    def transposed(score: np.ndarray, gradient: np.ndarray) -> None:
        for factor, own in pairs:
            by_column = np.zeros(len(shapes))
            base.transposed(factor * score, by_column, *base.arrays)
            gradient[own] += by_column @ shapes

    return _Operator(times, transposed, ())


def _by_area(joint: Joint, terms: list[GaussianTerm]) -> _Operator:
    """One pass for all the terms that act through an area term's design."""
    every = np.arange(joint.size)
    own = joint.designs[next(t for t in terms if t in joint.by_area)]
    # The sparse map from the latent vector to each area's summed coefficients.
    pieces = []
    for term in terms:
        mix = (
            term.design.by_area
            if isinstance(term.design, AreaProduct)
            else sparse.eye_array(joint.areas)
        )
        block = sparse.coo_array(
            sparse.kron(sparse.csr_array(mix), sparse.eye_array(own.shape[1]), format="coo")
        )
        pieces.append((block.row, joint.coefficients(every, term).ravel()[block.col], block.data))
    targets, sources, factors = map(np.concatenate, zip(*pieces, strict=True))
    edges = np.searchsorted(joint.area_index, np.arange(joint.areas + 1))
    arrays = _unsigned(sources), _unsigned(targets), factors, own.matrix().T.copy(), edges
    return _Operator(kernels.area_times, kernels.area_transposed, arrays)


def _by_level(joint: Joint) -> _Operator:
    """One pass for all the terms with another index."""
    design = joint.level_design
    shape = design.shape[0], -1
    arrays = _unsigned(design.indices.reshape(shape) + joint.shared), design.data.reshape(shape)
    return _Operator(kernels.level_times, kernels.level_transposed, arrays)


def _repeats(design: RowDesign, areas: int) -> bool:
    """Whether the areas have mostly the same rows, as with covariates of time alone."""
    return len(design.table) < design.shape[0] and len(design.table) * areas <= 2 * design.shape[0]


def _base(term: GaussianTerm) -> Design | None:
    return term.design.base if isinstance(term.design, AreaProduct) else term.design


class DesignOperator:
    """All of a model's terms, each with the cheapest operator for its design."""

    def __init__(self, joint: Joint) -> None:
        self._offset = joint.offset
        self._size = joint.size
        self._operators: list[_Operator] = []
        shared: list[tuple[RowDesign, np.ndarray]] = []
        own: list[tuple[RowDesign, np.ndarray]] = []
        passes: dict[Design | None, list[GaussianTerm]] = {}
        for term in joint.columns:
            design = joint.designs[term]
            places = np.atleast_2d(joint.coefficients(np.arange(joint.size), term))
            width = design.shape[1]
            common = term in joint.common
            if common and isinstance(design, LagDesign):
                self._operators.append(_convolution(design, places))
            elif isinstance(design, RowProduct):
                self._operators.append(_row_product(design, places))
            elif common and isinstance(design, RowDesign):
                shared.append((design, places))
            elif isinstance(design, RowDesign) and width > 1 and _repeats(design, joint.areas):
                own.append((design, places))
            else:
                passes.setdefault(_base(term), []).append(term)
        self._operators += [_by_area(joint, terms) for terms in passes.values()]
        if joint.by_level:
            self._operators.append(_by_level(joint))
        for group, owner in ((shared, 0), (own, joint.area_index)):
            if group:
                self._operators.append(_table(group, np.asarray(owner)))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        eta = self._offset.copy()
        for times, _, arrays in self._operators:
            times(eta, x, *arrays)
        return eta

    def transposed(self, score: np.ndarray) -> np.ndarray:
        gradient = np.zeros(self._size)
        for _, transposed, arrays in self._operators:
            transposed(score, gradient, *arrays)
        return gradient
