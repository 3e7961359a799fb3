"""Restating terms with few levels as shared ones, for the sampler.

A few random levels trade off against the intercept, by an amount that grows with their standard
deviation. Only the stage of the shared coefficients follows that exactly, at a cost that is cubic
in their number.
"""

import math
from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np
from scipy import sparse

from envepi.core.designs import RowDesign
from envepi.core.latent import LatentModel, levels_of
from envepi.core.precisions import Precision
from envepi.core.terms import SHARED, GaussianTerm

_MOST_LEVELS = 48


def fold_small_terms(latent: LatentModel) -> tuple[LatentModel, dict[str, np.ndarray]]:
    """The same model, and by name the basis (levels × coefficients) of each term that it folds."""
    folded = {}
    bases = {}
    room = _MOST_LEVELS
    for term in sorted(latent.by_level, key=lambda term: math.prod(term.levels)):
        levels = math.prod(term.levels)
        if levels <= room and term.design is None and all(w.size == 1 for w in term.weights):
            folded[term], bases[term.name] = _as_shared(latent, term)
            room -= levels
    return replace(latent, terms=tuple(folded.get(term, term) for term in latent.terms)), bases


def _as_shared(latent: LatentModel, term: GaussianTerm) -> tuple[GaussianTerm, np.ndarray]:
    structures = [axis.structure for axis in term.axes]
    basis = reduce(np.kron, (structure.spectrum[0] for structure in structures))
    products = (reduce(np.kron, each) for each in product(*(s.dense for s in structures)))
    matrices = tuple(sparse.csr_array(basis.T @ matrix @ basis) for matrix in products)
    levels = np.ravel_multi_index(levels_of(latent.data, term.index), term.levels)

    shared = GaussianTerm(
        term.name,
        term.dims,
        SHARED,
        Precision(matrices),
        term.kronecker_weights,
        RowDesign(basis, np.asarray(levels)),
        mean=np.zeros(basis.shape[1]),
        start=np.zeros(basis.shape[1]),
        penalised=True,
    )
    return shared, basis
