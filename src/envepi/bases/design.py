"""The design matrix of a formula, term by term."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from envepi.bases._arguments import Floats
from envepi.common.messages import first_few

type Value = Floats | pd.Categorical

# Eigenvalues of the columns' correlation matrix below this share of the largest count as zero.
_COLLINEAR = 1e-12
# A column whose spread is below this share of its mean is constant but for rounding.
_CONSTANT = 1e-10


@dataclass(frozen=True, eq=False)
class Term:
    """The columns of one term of a formula.

    Attributes
    ----------
    matrix
        The values, of shape (rows, k).
    columns
        The labels of the k columns.
    """

    matrix: Floats
    columns: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Design:
    """The design matrix of a formula, term by term. Made by `Formula.design`.

    Attributes
    ----------
    intercept
        Whether the formula has an intercept.
    terms
        The terms by name. The intercept is not among them.
    """

    intercept: bool
    terms: dict[str, Term]

    def check_rank(self, subset: ArrayLike | None = None) -> None:
        """Raise a ValueError that names any constant or collinear terms.

        The verdict does not depend on the units of any column.

        Parameters
        ----------
        subset
            A mask or positions that restrict the check to some rows of the design.
        """
        if not self.terms:
            return
        matrix = np.hstack([term.matrix for term in self.terms.values()])
        if subset is not None:
            matrix = matrix[np.asarray(subset)]
        owners = np.array([name for name, term in self.terms.items() for _ in term.columns])
        labels = np.array([label for term in self.terms.values() for label in term.columns])
        rows = len(matrix)
        needed = labels.size + self.intercept
        if rows < needed:
            raise ValueError(
                f"The formula has {needed:,} coefficients, but only {rows:,} rows can be used. "
                "Remove terms or lower their df."
            )
        # Centring stands for the intercept, and keeps a covariate such as the year well scaled.
        means = np.ones(rows) @ matrix / rows if self.intercept else np.zeros(labels.size)
        matrix -= means
        gram = matrix.T @ matrix
        norms = np.sqrt(np.diag(gram))
        constant = norms <= _CONSTANT * np.sqrt(rows) * np.abs(means)
        if constant.any():
            raise ValueError(
                f"The formula's {_named(owners[constant])} constant on the rows used, in "
                f"{first_few(labels[constant])}, so no effect can be estimated. "
                "Remove or simplify the term."
            )
        values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
        involved = np.linalg.norm(vectors[:, values < _COLLINEAR * values[-1]], axis=1) > 1e-4
        if involved.any():
            counting = ", counting the intercept" if self.intercept else ""
            raise ValueError(
                f"The formula's {_named(owners[involved])} collinear on the rows used{counting}: "
                f"the effects of {first_few(labels[involved])} cannot be told apart. "
                "Remove a term or lower its df."
            )


def _named(owners: np.ndarray) -> str:
    names = [repr(name) for name in dict.fromkeys(owners.tolist())]
    return f"term {names[0]} is" if len(names) == 1 else f"terms {first_few(names)} are"


def assemble(
    intercept: bool, products: Sequence[Sequence[str]], values: Mapping[str, Value]
) -> Design:
    """Code the terms as R's ``model.matrix`` does, given each variable's value on the rows.

    A factor loses its first level where the rest of its term lies within an earlier term, and
    keeps all levels otherwise. Two kinds of column that R keeps but cannot estimate are left
    out, which leaves the column space as it is: combinations of levels that never occur, and
    the first of a full set of indicators when the model already holds a constant.
    """
    terms = {}
    has_constant = intercept
    first_factor_pending = not intercept
    for position, product in enumerate(products):
        name = ":".join(product)
        factors = [v for v in product if isinstance(values[v], pd.Categorical)]
        earlier = [set(), *map(set, products[:position])]
        contrasted = [v for v in factors if any(set(product) - {v} <= term for term in earlier)]
        if first_factor_pending and factors:
            contrasted = [v for v in contrasted if v != min(factors, key=list(values).index)]
            first_factor_pending = False
        term = reduce(_interact, (_code(v, values[v], v in contrasted) for v in product))
        if len(factors) > 1:
            term = _select(term, term.matrix.any(axis=0))
        if len(factors) == len(product) and not contrasted:
            if has_constant:
                term = _select(term, np.arange(len(term.columns)) > 0)
            has_constant = True
        if not term.columns:
            raise ValueError(
                f"The formula's term {name!r} is constant on the rows used: too few of its "
                "levels occur there. Remove it."
            )
        terms[name] = term
    return Design(intercept, terms)


def _code(name: str, value: Value, contrast: bool) -> Term:
    if isinstance(value, pd.Categorical):
        used = np.flatnonzero(np.bincount(value.codes))[int(contrast) :]
        labels = tuple(f"{name}[{_level(level)}]" for level in value.categories[used])
        return Term((value.codes[:, None] == used).astype(float), labels)
    if value.ndim == 1:
        return Term(value[:, None], (name,))
    return Term(value, tuple(f"{name}[{k + 1}]" for k in range(value.shape[1])))


def _level(level: object) -> object:
    return int(level) if isinstance(level, float) and level.is_integer() else level


def _interact(left: Term, right: Term) -> Term:
    """Every product of columns, the left varying fastest as in R."""
    labels = tuple(f"{a}:{b}" for b in right.columns for a in left.columns)
    products = right.matrix[:, :, None] * left.matrix[:, None, :]
    return Term(products.reshape(len(products), len(labels)), labels)


def _select(term: Term, keep: np.ndarray) -> Term:
    labels = tuple(label for label, kept in zip(term.columns, keep, strict=True) if kept)
    return Term(term.matrix[:, keep], labels)
