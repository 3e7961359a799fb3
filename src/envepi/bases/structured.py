"""Reading a formula's structured terms: random levels, walks, penalised splines and maps.

They have no columns in the design. `envepi.components.covariates` adds each through its component.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from formulae import expr

from envepi.bases.syntax import Node, Product, is_group_term, name_of, render

# Each function's first argument, and its keywords. They are those of its component.
SIGNATURES = {
    "iid": ("group", "by", "name"),
    "rw1": ("x", "cyclic", "by", "name"),
    "rw2": ("x", "cyclic", "by", "name"),
    "ar1": ("x", "by", "name"),
    "s": ("x", "df", "by", "name"),
    "spatial": ("kind", "by", "ar1", "name"),
    "interaction": ("kind", "name"),
}
_TRUTH = {"TRUE": True, "FALSE": False}
_HINTS = {
    "k": " The size of the basis is df=.",
    "bs": " For a cycle write rw2(x, cyclic=True), and for random levels iid(g).",
    "replicate": " by= gives an independent copy for each level.",
}


@dataclass(frozen=True)
class StructuredTerm:
    """A term such as ``rw1(month, cyclic=True)``, whose coefficients have a joint prior.

    Attributes
    ----------
    label
        The term as it stands in the formula.
    function
        ``"iid"``, ``"rw1"``, ``"rw2"``, ``"ar1"``, ``"s"``, ``"spatial"`` or ``"interaction"``.
    arguments
        The keywords for its component, as far as the formula gives them.
    """

    label: str
    function: str
    arguments: Mapping[str, Any]

    @property
    def column(self) -> str | None:
        """The column along which it varies, or None if it is over the map."""
        return self.arguments.get("x", self.arguments.get("group"))

    @property
    def by(self) -> str | None:
        """The column whose levels each have a copy of the term."""
        return self.arguments.get("by")

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        return [name for name in (self.column, self.by) if name is not None]

    @property
    def name(self) -> str:
        """The start of the names of its variables and priors."""
        usual = self.function if self.column is None else f"{self.function}.{self.column}"
        return self.arguments.get("name", usual)


def is_structured(node: Node) -> bool:
    """Whether a variable of a formula is a structured term."""
    return is_group_term(node) or (
        isinstance(node, expr.Call) and render(node.callee) in SIGNATURES
    )


def split(products: Sequence[Product]) -> tuple[list[Product], list[StructuredTerm]]:
    """The terms that have columns in the design, and the structured ones."""
    fixed = []
    structured: dict[str, StructuredTerm] = {}
    for product in products:
        found = [node for node in product.values() if is_structured(node)]
        if not found:
            fixed.append(product)
            continue

        if len(product) > 1:
            raise ValueError(
                f"{render(found[0])} cannot be multiplied by another term, as in "
                f"{':'.join(product)}. For a copy of it for each level of a column, give it by=."
            )
        term = read_term(found[0])
        if term.name in structured:
            raise ValueError(
                f"{structured[term.name].label} and {term.label} are both called {term.name!r}, "
                "so their priors could not be told apart. Remove one, or give it name='...'."
            )
        structured[term.name] = term

    for term in structured.values():
        has_line = term.function in ("s", "rw2") and not term.arguments.get("cyclic")
        if has_line and term.by is None and any(list(p) == [term.column] for p in fixed):
            raise ValueError(
                f"{term.label} has a linear part of its own, which cannot be told from that of "
                f"the plain term {term.column!r}. Remove one."
            )
    return fixed, list(structured.values())


def read_term(node: Node) -> StructuredTerm:
    """A structured term with its arguments checked, but not yet against a table."""
    label = render(node)
    try:
        if is_group_term(node):
            return StructuredTerm(label, "iid", {"group": _group(node.expression)})
        function = render(node.callee)
        term = StructuredTerm(label, function, _arguments(function, node.args))
        if term.by is not None and term.by == term.column:
            raise ValueError("by= must be another column than the term's own.")
    except ValueError as error:
        raise ValueError(f"In the formula's term {label}: {error}") from None
    return term


def _group(bar: Node) -> str:
    """The column of ``(1 | g)``."""
    if not (isinstance(bar.left, expr.Literal) and bar.left.value == 1):
        raise ValueError(
            "only random intercepts, (1 | g), can be written so. For a slope in each level write "
            "x:C(g); models.hierarchical_glm pools the areas' slopes."
        )

    group = bar.right
    if isinstance(group, expr.Binary) and group.operator.lexeme in ("/", ":"):
        outer = render(group.left)
        inner = f"iid({render(group.right)}, by={outer})"
        wanted = inner if group.operator.lexeme == ":" else f"iid({outer}) + {inner}"
        if name_of(group.left) and name_of(group.right):
            raise ValueError(f"groups cannot be nested or crossed so. Write {wanted}.")
    return _column(group)


def _arguments(function: str, given: Sequence[Node]) -> dict[str, Any]:
    first, *keywords = SIGNATURES[function]
    usage = f"{function}({first}, {', '.join(f'{key}=' for key in keywords)})"
    unnamed = [node for node in given if not isinstance(node, expr.Assign)]
    if len(unnamed) > 1:
        crossing = " To cross two factors write C(a):C(b)." * (function == "interaction")
        raise ValueError(f"only its first argument goes without a name: {usage}.{crossing}")

    nodes = {first: unnamed[0]} if unnamed else {}
    for node in (node for node in given if isinstance(node, expr.Assign)):
        key = render(node.name)
        if key not in SIGNATURES[function]:
            raise ValueError(f"there is no {key}= in {usage}.{_HINTS.get(key, '')}")
        if key in nodes:
            raise ValueError(f"{key} is given twice.")
        nodes[key] = node.value

    # by=None and name=None are the defaults, spelt out.
    nodes = {k: v for k, v in nodes.items() if not (k in ("by", "name") and render(v) == "None")}
    if first != "kind" and first not in nodes:
        raise ValueError(f"it needs a column: {usage}.")
    return {key: _READERS[key](node) for key, node in nodes.items()}


def _constant(node: Node) -> Any:
    """A number, text or truth value; a bare word is text. None for anything else."""
    if isinstance(node, expr.Literal):
        return node.value
    word = name_of(node)
    return None if word is None else _TRUTH.get(word, word)


def _column(node: Node) -> str:
    name = name_of(node) or _constant(node)
    if not isinstance(name, str):
        raise ValueError(
            f"{render(node)} is not the name of a column. Compute it in the table first, with "
            "panel.assign. Groups and by= are read as levels without C(...)."
        )
    return name


def _kind(node: Node) -> str:
    kind = _constant(node)
    if type(kind) not in (str, int):
        raise ValueError(f"its kind is a word, such as 'bym2' or 'T4', not {render(node)}.")
    return str(kind)


def _name(node: Node) -> str:
    name = _constant(node)
    if not isinstance(name, str) or not name.strip() or "/" in name or ":" in name:
        raise ValueError(f"name= is text without / or :, such as 'season', not {render(node)}.")
    return name


def _cyclic(node: Node) -> bool | float:
    value = _constant(node)
    if not (isinstance(value, bool) or (isinstance(value, int | float) and value > 1)):
        raise ValueError(f"cyclic= is True, False or the period, such as 12, not {render(node)}.")
    return value


def _persists(node: Node) -> bool:
    value = _constant(node)
    if not isinstance(value, bool):
        raise ValueError(f"ar1= is True or False, not {render(node)}.")
    return value


def _df(node: Node) -> int:
    value = _constant(node)
    if type(value) is not int:
        raise ValueError(f"df= is a whole number, not {render(node)}.")
    return value


_READERS: dict[str, Callable[[Node], Any]] = {
    "group": _column,
    "x": _column,
    "by": _column,
    "kind": _kind,
    "name": _name,
    "cyclic": _cyclic,
    "ar1": _persists,
    "df": _df,
}
