"""The design matrix of a formula, term by term."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from envepi.bases._arguments import Floats
from envepi.bases.functions import Unexpanded
from envepi.common.distinct import distinct_rows, first_rows
from envepi.common.memory import require_memory
from envepi.common.messages import first_few

type Value = Floats | pd.Categorical | Unexpanded

# Eigenvalues of the columns' correlation matrix below this share of the largest count as zero.
_COLLINEAR = 1e-12
# A column whose spread is below this share of its mean is constant but for rounding.
_CONSTANT = 1e-10
_CHUNK = 4096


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
    indices
        Empty unless the design is compact. A term's matrix then has only its distinct rows, and
        ``matrix[indices[name]]`` has all of them.
    """

    intercept: bool
    terms: dict[str, Term]
    indices: dict[str, np.ndarray] = field(default_factory=dict)

    def _index(self, name: str) -> np.ndarray:
        """Each row's place in a term's matrix."""
        if name in self.indices:
            return self.indices[name]
        return np.arange(len(self.terms[name].matrix))

    def _expanded(self) -> "Design":
        """With every row in each term's matrix."""
        terms = {}
        for name, term in self.terms.items():
            index = self._index(name)
            _require_room(name, len(index), len(term.columns))
            terms[name] = Term(term.matrix[index], term.columns)
        return Design(self.intercept, terms)

    def _moments(self, indices: Sequence[np.ndarray]) -> tuple[Floats, Floats]:
        """The columns' means, or zeros without an intercept, and their products about those."""
        tables = [term.matrix for term in self.terms.values()]
        joint = distinct_rows(list(indices))
        counts = np.bincount(joint)
        firsts = first_rows(joint)

        # Centring stands for the intercept, and keeps a covariate such as the year well scaled.
        pairs = list(zip(tables, (index[firsts] for index in indices), strict=True))
        sums = [np.bincount(index, counts, len(table)) @ table for table, index in pairs]
        means = self.intercept * np.concatenate(sums) / len(joint)

        gram = np.zeros((len(means), len(means)))
        for start in range(0, len(counts), _CHUNK):
            part = slice(start, start + _CHUNK)
            rows = np.hstack([table[index[part]] for table, index in pairs]) - means
            rows *= np.sqrt(counts[part, None])
            gram += rows.T @ rows
        return means, gram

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
        chosen = slice(None) if subset is None else np.asarray(subset)
        indices = [self._index(name)[chosen] for name in self.terms]
        owners = np.array([name for name, term in self.terms.items() for _ in term.columns])
        labels = np.array([label for term in self.terms.values() for label in term.columns])
        rows = len(indices[0])
        needed = labels.size + self.intercept
        if rows < needed:
            raise ValueError(
                f"The formula has {needed:,} coefficients, but only {rows:,} rows can be used. "
                "Remove terms or lower their df."
            )
        means, gram = self._moments(indices)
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
    """A compact design, coded as by R's ``model.matrix``, from each variable's value on the rows.

    A factor loses its first level where the rest of its term lies within an earlier term, and
    keeps all levels otherwise. Two kinds of column that R keeps but cannot estimate are left
    out, which leaves the column space as it is: combinations of levels that never occur, and
    the first of a full set of indicators when the model already holds a constant.
    """
    terms = {}
    indices = {}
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
        index = distinct_rows([key for v in product for key in _keys(values[v])])
        firsts = first_rows(index)
        term = reduce(_interact, (_code(v, values[v], firsts, v in contrasted) for v in product))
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
        indices[name] = index
    return Design(intercept, terms, indices)


def _keys(value: Value) -> list[np.ndarray]:
    """Vectors that settle a variable's columns."""
    if isinstance(value, Unexpanded):
        return [value.x]
    if isinstance(value, pd.Categorical):
        return [value.codes]
    return list(value.reshape(len(value), -1).T)


def _require_room(name: str, rows: int, columns: int) -> None:
    what = f"The formula's term {name!r}, with {rows:,} rows and {columns:,} columns,"
    advice = "Lower its df or round its variable; for a factor of many levels, write (1 | g)."
    require_memory(8 * rows * columns, what, advice)


def _code(name: str, value: Value, rows: np.ndarray, contrast: bool) -> Term:
    """A variable's columns on some rows, among which are all its levels."""
    if isinstance(value, Unexpanded):
        _require_room(name, len(rows), value.basis.size)
        value = value.basis(value.x[rows])
    else:
        value = value.take(rows, axis=0)
    if isinstance(value, pd.Categorical):
        used = np.flatnonzero(np.bincount(value.codes))[int(contrast) :]
        _require_room(name, len(rows), len(used))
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
    _require_room(labels[0] if labels else "", len(left.matrix), len(labels))
    products = right.matrix[:, :, None] * left.matrix[:, None, :]
    return Term(products.reshape(len(products), len(labels)), labels)


def _select(term: Term, keep: np.ndarray) -> Term:
    labels = tuple(label for label, kept in zip(term.columns, keep, strict=True) if kept)
    return Term(term.matrix[:, keep], labels)
