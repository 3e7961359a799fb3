"""Evaluating the variables of a formula, with a fixed table of functions and nothing else.

A value is a constant, a float array with a row for each row of the table, or a factor.
"""

import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulae import expr

from envepi.bases import _constructors
from envepi.bases._arguments import Floats, vector
from envepi.bases._basis import Basis
from envepi.bases.syntax import Node, name_of, render
from envepi.common.arguments import whole
from envepi.common.messages import first_few

CONSTANTS = {"pi": np.pi, "np.pi": np.pi, "TRUE": True, "FALSE": False}

_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power}
_COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}

_learned: ContextVar[slice] = ContextVar("learned", default=slice(None))


@contextmanager
def learning_from(rows: int) -> Iterator[None]:
    """Take knots, centres and scales from a table's first rows, so that later ones are new data."""
    token = _learned.set(slice(rows))
    try:
        yield
    finally:
        _learned.reset(token)


def _known(x: Floats) -> Floats:
    """The values to learn from."""
    learned = x[_learned.get()]
    return learned[~np.isnan(learned)]


def _column(series: pd.Series) -> Floats | pd.Categorical:
    if series.dtype == object:
        series = series.infer_objects()
    if series.dtype.kind in "iuf":
        return series.to_numpy(dtype=float, na_value=np.nan)
    if series.dtype.kind == "M":
        series = series.dt.tz_localize(None) - pd.Timestamp("1970-01-01")
    if series.dtype.kind == "m":
        return (series / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan)
    return pd.Categorical(series)


def _numeric(value: Any) -> Any:
    """The value as floats. Of factors, only true-or-false ones are numbers."""
    if isinstance(value, pd.Categorical) and value.categories.inferred_type != "boolean":
        raise TypeError(
            f"it needs numbers, but got text or categories ({first_few(value.categories)})."
        )
    if isinstance(value, str) or value is None:
        raise TypeError(f"it needs numbers, but got {value!r}.")
    return np.asarray(value, dtype=float)[()]


def _factor(x: Any, *, ref: Any = None) -> pd.Categorical:
    factor = x if isinstance(x, pd.Categorical) else pd.Categorical(x)
    if ref is None:
        return factor
    levels = list(factor.categories)
    if ref not in levels:
        raise ValueError(f"the reference {ref!r} is not among the levels, {first_few(levels, 12)}.")
    return factor.reorder_categories(sorted(levels, key=lambda level: level != ref))


def _scale(x: Any, center: bool = True, scale: bool = True) -> Floats:
    if not isinstance(center, bool) or not isinstance(scale, bool):
        raise TypeError("center and scale are TRUE or FALSE. For other values use I((x - a) / b).")
    x = vector(_numeric(x))
    known = _known(x)
    if center and scale and known.min() == known.max():
        raise ValueError(f"the values are constant, all {known[0]:g}.")
    origin = known.mean() if center else 0.0
    spread = np.sqrt(np.sum((known - origin) ** 2) / (known.size - 1)) if scale else 1.0
    return (x - origin) / spread


def _poly(x: Any, degree: int = 1, *, raw: bool = False) -> Floats:
    """R's ``poly``, whose columns are orthonormal unless ``raw``."""
    x = vector(_numeric(x))
    degree = whole(degree, "degree", 1)
    if raw:
        return np.vander(x, degree + 1, increasing=True)[:, 1:]
    known = _known(x)
    if np.unique(known).size <= degree:
        raise ValueError(f"a polynomial of degree {degree} needs {degree + 1} distinct values.")
    powers = np.vander(_scale(x), degree + 1, increasing=True)
    learned = powers[_learned.get()]
    q, r = np.linalg.qr(learned[~np.isnan(learned[:, 1])])
    columns = np.linalg.solve(r.T, powers.T).T
    columns[np.flatnonzero(~np.isnan(learned[:, 1]))] = q
    return (columns * np.sign(np.diag(r)))[:, 1:]


def basis_call(kind: str, /, x: Any, *args: Any, **options: Any) -> tuple[Floats, Basis]:
    """The variable and the basis, not yet fitted, of a call such as ``ns(x, df=4)``."""
    if "Boundary.knots" in options:
        options["boundary"] = options.pop("Boundary.knots")
    return _numeric(x), getattr(_constructors, kind)(*args, **options)


@dataclass(frozen=True, eq=False)
class Unexpanded:
    """A fitted basis and its variable, which stand for the columns until some rows are wanted."""

    basis: Basis
    x: Floats

    @classmethod
    def of(cls, kind: str, /, *args: Any, **options: Any) -> "Unexpanded":
        x, basis = basis_call(kind, *args, **options)
        return cls(basis.fit(x[_learned.get()] if np.ndim(x) else x), x)

    def columns(self) -> Floats:
        return self.basis(self.x)


def _of_basis(kind: str) -> Callable[..., Floats]:
    def columns(x: Any, *args: Any, **options: Any) -> Floats:
        return Unexpanded.of(kind, x, *args, **options).columns()

    return columns


def _elementwise(function: np.ufunc) -> Callable[..., Floats]:
    def apply(*args: Any) -> Floats:
        # A further argument would be taken by NumPy as the array to write into.
        if len(args) != function.nin:
            raise TypeError(f"{function.__name__} takes {function.nin} argument(s).")
        return function(*map(_numeric, args))

    return apply


FACTORS = ("C", "factor", "as.factor")
_NUMPY = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "tan", "floor")
BASES = ("ns", "bs", "ps", "cr", "cc", "strata", "threshold")

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(FACTORS, _factor),
    "I": lambda x: x,
    "c": lambda *values: np.hstack([_numeric(value) for value in values]),
    "scale": _scale,
    "center": lambda x: _scale(x, scale=False),
    "poly": _poly,
    "pmin": _elementwise(np.minimum),
    "pmax": _elementwise(np.maximum),
    **{name: _of_basis(name) for name in BASES},
    **{name: _elementwise(getattr(np, name)) for name in _NUMPY},
    **{f"np.{name}": _elementwise(getattr(np, name)) for name in (*_NUMPY, "minimum", "maximum")},
}


def _compare(symbol: str, left: Any, right: Any) -> pd.Categorical:
    """True or false, as a factor like R's logicals; missing where either side is."""
    sides = [np.asarray(side) for side in (left, right)]
    if any(side.dtype.kind in "OU" for side in sides):
        kinds = {pd.api.types.infer_dtype(side.ravel().astype(object)) for side in sides}
        if symbol not in ("==", "!=") or ("string" in kinds and len(kinds) > 1):
            raise TypeError("text can only be compared with text, by == or !=.")
    truth = _COMPARISONS[symbol](*sides)
    codes = np.where(pd.isna(sides[0]) | pd.isna(sides[1]), -1, truth)
    return pd.Categorical.from_codes(np.atleast_1d(codes), pd.Index([False, True]))


def _binary(node: Node, frame: pd.DataFrame) -> Any:
    symbol = node.operator.lexeme
    # formulae reads -a^b as (-a)^b and a^b^c as (a^b)^c; R and Python do neither.
    if symbol == "**" and isinstance(node.left, expr.Unary):
        power = expr.Binary(node.left.right, node.operator, node.right)
        return evaluate(expr.Unary(node.left.operator, power), frame)
    if symbol == "**" and isinstance(node.left, expr.Binary):
        raise ValueError("put brackets in a power of a power.")
    left = evaluate(node.left, frame)
    right = evaluate(node.right, frame)
    if symbol in _COMPARISONS:
        return _compare(symbol, left, right)
    if symbol not in _ARITHMETIC:
        raise ValueError(f"{symbol!r} cannot be used inside a function.")
    return _ARITHMETIC[symbol](_numeric(left), _numeric(right))


def arguments(call: Node, frame: pd.DataFrame) -> tuple[list[Any], dict[str, Any]]:
    """The values of a call's positional and named arguments."""
    named = [arg for arg in call.args if isinstance(arg, expr.Assign)]
    args = [evaluate(arg, frame) for arg in call.args if not isinstance(arg, expr.Assign)]
    return args, {render(arg.name): evaluate(arg.value, frame) for arg in named}


def evaluate(node: Node, frame: pd.DataFrame) -> Any:
    """The value of a node on the whole table. Its names must have been checked."""
    if (name := name_of(node)) is not None:
        return _column(frame[name]) if name in frame.columns else CONSTANTS[name]
    match node:
        case expr.Literal():
            return node.value
        case expr.Grouping():
            return evaluate(node.expression, frame)
        case expr.Unary():
            value = _numeric(evaluate(node.right, frame))
            return -value if node.operator.lexeme == "-" else value
        case expr.Binary():
            return _binary(node, frame)
        case expr.Call():
            args, options = arguments(node, frame)
            return FUNCTIONS[render(node.callee)](*args, **options)
    raise ValueError(f"{render(node)} has no value. To compare, write ==.")
