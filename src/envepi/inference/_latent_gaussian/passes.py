"""Passes over the rows: the likelihood's expansion, and its third-order correction.

The dense design is formed a piece at a time. Pieces are kept between passes only while memory is
plentiful, which changes the time taken and not the result.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import add

import numpy as np

from envepi.common.cores import in_groups
from envepi.common.memory import available_memory
from envepi.core.designs import product
from envepi.core.families import Phi
from envepi.inference._latent_gaussian.expansion import Covariance, Expansion, Links
from envepi.inference._latent_gaussian.joint import Joint
from envepi.inference._latent_gaussian.pieces import Layout, Piece, Sums
from envepi.inference._latent_gaussian.tabled import Tabled
from envepi.numerics.sparse_cholesky import Entries

_PIECE_ROWS = 16_000
# The whole design is kept if it has no more bytes than this, or this share of the memory left.
_MOST_KEPT = 2**30
_KEPT_SHARE = 0.25


class Rows:
    """All the rows of the likelihood."""

    def __init__(self, joint: Joint) -> None:
        self.joint = joint
        self._layout = layout = Layout(joint, Tabled.of(joint, _PIECE_ROWS))
        # Terms with another index cost a piece as much as a row for each of their levels.
        self._parts = joint.family.blocks(max(_PIECE_ROWS, joint.local * bool(joint.by_level)))
        self._kept: list[Piece] = []
        size = 8 * (layout.shared + joint.own) * len(joint.offset)
        if len(self._parts) == 1 or size < min(_MOST_KEPT, _KEPT_SHARE * available_memory()):
            self._kept = self._add_up(list)

    def _add_up[T](self, work: Callable[[Iterator[Piece]], T]) -> T:
        """The sum of ``work`` over groups of the pieces, which run side by side."""
        errors = np.geterr()

        def of_group(numbers: Sequence[int]) -> T:
            with np.errstate(**errors):
                if self._kept:
                    return work(self._kept[k] for k in numbers)
                return work(Piece(self._layout, self._parts[k]) for k in numbers)

        return reduce(add, in_groups(of_group, range(len(self._parts)), len(self.joint.offset)))

    def times(self, x: np.ndarray) -> np.ndarray:
        """The design times a latent vector."""
        joint = self.joint
        result = np.zeros(len(joint.offset))
        for term in joint.common:
            result += product(joint.designs[term], joint.coefficients(x, term))
        for term in joint.by_area:
            own = joint.coefficients(x, term)
            for rows in self._parts:
                columns = joint.designs[term].take(rows).matrix()
                result[rows] += np.einsum("ij,ij->i", columns, own[joint.area_index[rows]])
        if joint.by_level:
            result += joint.level_design @ x[joint.shared :]
        return result

    def transposed(self, by_row: np.ndarray) -> np.ndarray:
        """The design's transpose times a value for each row."""

        def of_pieces(pieces: Iterator[Piece]) -> np.ndarray:
            total = np.zeros(self.joint.size)
            for piece in pieces:
                piece.add_transposed(total, by_row[piece.rows])
            return total

        return self._add_up(of_pieces)

    def expand(self, x: np.ndarray, eta: np.ndarray, dispersion: Phi) -> Expansion:
        """Expand the likelihood at ``x``, whose linear predictor is ``eta``."""
        joint = self.joint
        layout = self._layout
        value, score = joint.family.value_and_score(eta, dispersion)

        def of_pieces(pieces: Iterator[Piece]) -> Sums:
            sums = Sums.zero(layout)
            for piece in pieces:
                piece.add_expansion(sums, eta[piece.rows], dispersion, score[piece.rows])
            return sums

        sums = self._add_up(of_pieces)
        shared = np.zeros((joint.shared, joint.shared))
        shared[np.ix_(layout.places, layout.places)] = sums.shared
        if (tabled := layout.tabled) is not None:
            table = tabled.design.table
            with_dense = table.T @ sums.by_table[:, : layout.shared]
            shared[np.ix_(tabled.places, layout.places)] = with_dense
            shared[np.ix_(layout.places, tabled.places)] = with_dense.T
            shared[np.ix_(tabled.places, tabled.places)] = table.T * sums.table_weights @ table

        linked = sums.linked
        links = Links(linked, Entries.of(linked, joint.pattern)) if joint.by_level else None
        blocks = shared, sums.cross, sums.own, links
        return Expansion(x, eta, dispersion, value, sums.gradient, *blocks)

    def skew(self, at: Expansion, covariance: Covariance) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of ``−½ log |H + Q|`` by the latent vector, and each row's variance."""
        variances = np.empty(len(at.eta))
        by_table = None
        if (tabled := self._layout.tabled) is not None:
            table = tabled.design.table
            with_shared = table @ covariance.shared[tabled.places]
            with_dense = np.ascontiguousarray(with_shared[:, self._layout.places])
            by_table = np.vecdot(with_shared[:, tabled.places], table), with_dense

        def of_pieces(pieces: Iterator[Piece]) -> np.ndarray:
            total = np.zeros(self.joint.size)
            for piece in pieces:
                eta = at.eta[piece.rows]
                found = piece.add_skew(total, eta, at.dispersion, covariance, by_table)
                variances[piece.rows] = found
            return total

        return -0.5 * self._add_up(of_pieces), variances
