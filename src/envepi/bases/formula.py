"""R-style formulas for the outcome and its covariates."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
from formulae import expr
from numpy.typing import ArrayLike

from envepi.bases._basis import Basis
from envepi.bases.design import Design, Value, assemble
from envepi.bases.functions import (
    BASES,
    CONSTANTS,
    FACTORS,
    FUNCTIONS,
    Unexpanded,
    arguments,
    basis_call,
    evaluate,
)
from envepi.bases.structured import SIGNATURES, StructuredTerm, is_structured, read_term, split
from envepi.bases.syntax import (
    Node,
    Product,
    expand,
    name_of,
    operands,
    parse,
    quote_columns,
    render,
    unquoted,
    walk,
)
from envepi.common.messages import DataWarning, first_few, warn


@dataclass(frozen=True)
class Formula:
    """A formula such as ``"deaths ~ C(dow) + ns(doy, df=3):C(year)"``, read as R reads it.

    It sees the table's columns and a fixed set of functions, never the caller's variables.
    Structured terms, such as ``(1 | region)`` or ``rw1(t)``, are listed by `structured_terms`.

    Parameters
    ----------
    text
        The formula, as ``outcome ~ covariates``, or ``outcome ~ 1`` for none.

    Attributes
    ----------
    outcome
        The column on the left side.

    Examples
    --------
    >>> import pandas as pd
    >>> from envepi import bases
    >>> frame = pd.DataFrame({"deaths": [4, 7, 5], "pm10": [20, 35, 28], "holiday": [0, 1, 0]})
    >>> design = bases.Formula("deaths ~ log(pm10) + C(holiday)").design(frame)
    >>> [term.columns for term in design.terms.values()]
    [('log(pm10)',), ('C(holiday)[1]',)]
    """

    text: str
    outcome: str = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.text, str):
            raise TypeError(f"A formula is text such as 'deaths ~ C(dow)', not {self.text!r}.")
        bare = unquoted(self.text)
        if bare.count("~") != 1 or not all(side.strip() for side in bare.split("~")):
            raise ValueError(
                f"A formula has the form 'outcome ~ covariates', or 'outcome ~ 1' for none; "
                f"got {self.text!r}."
            )
        right = bare.partition("~")[2]
        if "||" in right:
            raise ValueError(
                f"|| cannot go in the formula {self.text!r}. A random intercept is (1 | g)."
            )
        if re.search(r"(?<![\w.])offset\s*\(", right):
            raise ValueError(
                f"offset() cannot go in the formula {self.text!r}. Give the model expected=, the "
                "column of population or expected counts (not its log)."
            )
        object.__setattr__(self, "outcome", _outcome(self.text[: bare.index("~")].strip()))

    def __str__(self) -> str:
        return self.text

    def variables(self, columns: Iterable[str]) -> list[str]:
        """The columns that the right side reads, those of its structured terms included.

        Parameters
        ----------
        columns
            The names of the table's columns, which must include the outcome.

        Returns
        -------
        The names, in the order in which the formula uses them.
        """
        names = [name for name in columns if isinstance(name, str)]
        if self.outcome not in names:
            raise ValueError(
                f"The outcome {self.outcome!r} is not a column. {_hint(self.outcome, names)}"
            )
        return self._read(names)[2]

    def structured_terms(self, columns: Iterable[str]) -> list[StructuredTerm]:
        """The terms that have a prior of their own structure, and no columns in the design.

        Parameters
        ----------
        columns
            The names of the table's columns.

        Returns
        -------
        The terms, in the formula's order.

        Examples
        --------
        >>> from envepi import bases
        >>> formula = bases.Formula("deaths ~ pm10 + (1 | region) + rw1(month, cyclic=True)")
        >>> terms = formula.structured_terms(["deaths", "pm10", "region", "month"])
        >>> [term.name for term in terms]
        ['iid.region', 'rw1.month']
        """
        return split(self._parsed(columns)[2])[1]

    def design(
        self,
        frame: pd.DataFrame,
        rows: ArrayLike | None = None,
        *,
        fixed_only: bool = False,
        compact: bool = False,
    ) -> Design:
        """Evaluate the right side on a table.

        Parameters
        ----------
        frame
            The table. Knots, centres and scales come from all its non-missing values.
        rows
            The positions of the rows wanted; by default all. Levels of a factor that do not occur
            in them get no column. No variable may be missing in them.
        fixed_only
            Leave the structured terms out, for a caller that adds them itself. Otherwise a formula
            that has any is refused.
        compact
            Hold each term's distinct rows once, with the design's ``indices``.

        Returns
        -------
        The `Design` on those rows.
        """
        if not fixed_only and (structured := self.structured_terms(frame.columns)):
            raise ValueError(
                f"{structured[0].label} cannot be used here, where every term needs columns of its "
                "own: write C(...) or ns(...). Structured terms go in the formula of glmm, dlnm, "
                "lps_dlnm, sb_dlnm or hierarchical_glm, or of components.covariates."
            )
        positions = np.arange(len(frame))
        if rows is not None:
            positions = positions[np.asarray(rows)] if np.size(rows) else positions[:0]
        if positions.size == 0:
            raise ValueError(f"There are no rows on which to evaluate {self.text!r}.")
        intercept, products, _, nodes = self._read(frame.columns)
        values = {name: _value(name, node, frame, positions) for name, node in nodes.items()}
        design = assemble(intercept, products, values)
        return design if compact else design._expanded()

    def _new_levels(self, frame: pd.DataFrame, rows: np.ndarray, usual: np.ndarray) -> np.ndarray:
        """Which rows have a factor's level, or a term's mix of levels, that no usual one has."""
        _, products, _, nodes = self._read(frame.columns)
        values = {name: _value(name, node, frame, rows) for name, node in nodes.items()}
        codes = {name: x.codes for name, x in values.items() if isinstance(x, pd.Categorical)}
        new = np.zeros(len(rows), dtype=bool)
        for product in products:
            if factors := [codes[name] for name in product if name in codes]:
                levels = pd.MultiIndex.from_arrays(factors)
                new |= ~levels.isin(levels[usual].unique())
        return new

    def _numeric_variables(self, frame: pd.DataFrame) -> list[str]:
        """The columns of numbers that enter as numbers, and not only as a factor's levels."""
        _, _, read, nodes = self._read(frame.columns)
        names = {
            name_of(part)
            for node in nodes.values()
            if not _calls(node, FACTORS)
            for part in walk(node)
        }
        structured = self.structured_terms(frame.columns)
        names |= {term.column for term in structured if term.function != "iid"}
        return [name for name in read if name in names and frame[name].dtype.kind in "iuf"]

    def _quantile_bases(self, frame: pd.DataFrame) -> dict[str, tuple[np.ndarray, Basis]]:
        """The variable and the basis of each term that takes its knots from quantiles of rows."""
        nodes = self._read(frame.columns)[3]
        found = {}
        for name, node in nodes.items():
            if _calls(node, ("ns", "bs", "strata")):
                # This names the term in any error about its arguments.
                _value(name, node, frame, np.arange(0))
                args, options = arguments(node, frame)
                x, basis = basis_call(render(node.callee), *args, **options)
                if basis.knots is None and np.ndim(x) == 1:
                    found[name] = x, basis
        return found

    def _read(
        self, labels: Iterable[object]
    ) -> tuple[bool, list[list[str]], list[str], dict[str, Node]]:
        """The intercept, the fixed terms, all the columns read, and the fixed terms' variables."""
        columns = [label for label in labels if isinstance(label, str)]
        tree, intercept, every = self._parsed(columns)
        products, structured = split(every)
        used = {name: node for product in products for name, node in product.items()}
        order = [name_of(node) or render(node) for node in walk(tree)]
        nodes = {name: used[name] for name in order if name in used}

        parts = {name: [name_of(part) for part in walk(node)] for name, node in nodes.items()}
        parts |= {term.label: [*term.columns] for term in structured}
        names = (name for variable in order for name in parts.get(variable, ()))
        read = list(dict.fromkeys(name for name in names if name is not None and name in columns))
        if self.outcome in read:
            raise ValueError(f"The outcome {self.outcome!r} is on both sides of {self.text!r}.")
        if twice := [name for name in read if columns.count(name) > 1]:
            raise ValueError(f"The table has several columns named {first_few(twice)}.")
        return intercept, [list(product) for product in products], read, nodes

    def _parsed(self, labels: Iterable[object]) -> tuple[Node, bool, list[Product]]:
        """The right side's tree with its names checked, the intercept, and all the other terms."""
        columns = [label for label in labels if isinstance(label, str)]
        text = self.text[unquoted(self.text).index("~") + 1 :]
        quoted = quote_columns(text, columns)
        tree = parse(quoted)
        if quoted != text and _is_valid(text, columns):
            raise ValueError(
                f"{text.strip()!r} is ambiguous: it could mean {quoted.strip()!r}. Write those "
                "backticks if it does; otherwise change the spacing so that it names no column."
            )
        intercept, products = expand(tree)
        _check_operands(tree, columns)
        _check_clashes(tree, products)
        return tree, intercept, products


def _calls(node: Node, functions: Collection[str]) -> bool:
    return isinstance(node, expr.Call) and render(node.callee) in functions


def _outcome(text: str) -> str:
    try:
        tree = parse(text)
    except ValueError:
        if "`" not in text:
            return text  # No expression, so it can only be a name, such as 75+.
        raise
    if (name := name_of(tree)) is not None:
        return name
    if isinstance(tree, expr.Literal):
        return text
    raise ValueError(
        f"The left side of a formula must be one column, not {text!r}. Compute it in the table "
        f"first or, if that is the column's name, write `{text}`."
    )


def _hint(name: str, choices: Collection[str], what: str = "columns") -> str:
    folded = {choice.casefold(): choice for choice in choices}
    near = [repr(folded[match]) for match in get_close_matches(name.casefold(), folded)]
    guess = f"Did you mean {' or '.join(near)}? " if near else ""
    return f"{guess}The {what} are {first_few(choices, 30)}."


def _check_operands(tree: Node, columns: list[str]) -> None:
    for node in operands(tree):
        if is_structured(node):
            for name in read_term(node).columns:
                _check_column(name, columns)
        else:
            check_names(node, columns)


def _check_column(name: str, columns: list[str]) -> None:
    if name not in columns:
        raise ValueError(
            f"{name!r} in the formula is not a column, and a formula sees no Python "
            f"variables. {_hint(name, columns)}"
        )


def check_names(tree: Node, columns: list[str]) -> None:
    """Refuse an expression that names anything but columns, constants and the fixed functions."""
    for node in walk(tree):
        name = name_of(node)
        if name is not None and name not in CONSTANTS:
            _check_column(name, columns)
        if isinstance(node, expr.Call) and is_structured(node):
            raise ValueError(f"{render(node)} is a term by itself, and cannot go in a function.")
        if isinstance(node, expr.Call) and (function := render(node.callee)) not in FUNCTIONS:
            raise ValueError(
                f"{function}() cannot be used in a formula: compute it as a column of the table. "
                + _hint(function, [*SIGNATURES, *FUNCTIONS], "functions")
            )


def _check_clashes(tree: Node, products: list[Product]) -> None:
    """Terms go by name, so a column named ``log(x)`` or ``a:b`` cannot stand beside that term."""
    computed = {render(node) for node in walk(tree) if isinstance(node, expr.Call)}
    computed |= {":".join(product) for product in products if len(product) > 1}
    if clashes := [name for node in walk(tree) if (name := name_of(node)) in computed]:
        raise ValueError(f"Column {clashes[0]!r} is named like a term of the formula: rename it.")


def _is_valid(text: str, columns: list[str]) -> bool:
    try:
        tree = parse(text)
        expand(tree)
        _check_operands(tree, columns)
    except ValueError:
        return False
    return True


def _value(name: str, node: Node, frame: pd.DataFrame, rows: np.ndarray) -> Value:
    """One variable, computed on the whole table and checked on the rows."""
    basis = None
    try:
        with np.errstate(all="ignore"):
            if _calls(node, BASES):
                args, options = arguments(node, frame)
                unexpanded = Unexpanded.of(render(node.callee), *args, **options)
                basis = unexpanded.basis
                value: Any = unexpanded.x
            else:
                value = evaluate(node, frame)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"In the formula's term {name!r}: {error}") from None
    if np.shape(value)[:1] != (len(frame),):
        raise ValueError(f"The formula's term {name!r} does not give a value for each row.")
    value = value.take(rows, axis=0)
    is_factor = isinstance(value, pd.Categorical)
    bad = value.isna() if is_factor else ~np.isfinite(value)
    if bad.any():
        labels = frame.index[rows[bad.reshape(rows.size, -1).any(axis=1)]]
        raise ValueError(
            f"The formula's term {name!r} is missing or not finite in rows {first_few(labels)}. "
            "Look for missing values, a log of zero or less, or a division by zero."
        )
    if is_factor and name_of(node) is not None:
        _warn_of_numbers_as_text(name, value.categories)
    return value if basis is None else Unexpanded(basis, value)


def _warn_of_numbers_as_text(name: str, levels: pd.Index) -> None:
    """One stray cell turns a column of measurements into text, and so into a factor."""
    if levels.inferred_type == "string" and levels.size > 2:
        numeric = np.asarray(levels.str.fullmatch(r"\s*[-+]?\d+([.,]\d*)?\s*"))
        if numeric.mean() > 0.5:
            others = f" (apart from {first_few(levels[~numeric])})" if not numeric.all() else ""
            warn(
                f"Column {name!r} holds numbers as text{others}, so it is used as a factor with "
                f"{levels.size:,} levels. Convert it to numbers, or write C({name}) to confirm.",
                DataWarning,
            )
