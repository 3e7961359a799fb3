"""From the text of a formula to its terms.

formulae parses the text. Its tree is expanded here by R's rules, since formulae's own expansion
tells ``a:b`` from ``b:a`` and refuses interactions with ``bs``.
"""

import re
from collections.abc import Collection, Iterator
from typing import Any

from formulae import expr
from formulae.parser import ParseError, Parser
from formulae.scanner import ScanError, Scanner

type Node = Any
# The variables multiplied in a term, by name. The intercept is the empty product.
type Product = dict[str, Node]

_QUOTED = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')""")
_NAME = re.compile(r"[^\W\d_][\w.]*")
_NUMBER = re.compile(r"(?<![\w.])(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?(?![\w.])")


def unquoted(text: str) -> str:
    """The text with whatever stands in quotes or backticks blanked, keeping positions."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _substitute(pattern: str | re.Pattern[str], replacement: Any, text: str) -> str:
    """Substitute outside quotes and backticks."""
    parts = _QUOTED.split(text)
    parts[::2] = [re.sub(pattern, replacement, part) for part in parts[::2]]
    return "".join(parts)


def quote_columns(text: str, columns: Collection[str]) -> str:
    """Put backticks round the bare column names that would not be read as one name."""
    awkward = [
        name
        for name in columns
        if name in text
        and re.search(r"\w", name)
        and not (_NAME.fullmatch(name) or _NUMBER.fullmatch(name))
    ]
    if not awkward:
        return text
    choices = "|".join(map(re.escape, sorted(awkward, key=len, reverse=True)))
    return _substitute(rf"(?<![\w.])(?:{choices})(?![\w.])", r"`\g<0>`", text)


def _plain_number(match: re.Match[str]) -> str:
    return f"{float(match[0]):.40f}" if match[2] else match[0].rstrip(".")


def parse(text: str) -> Node:
    """The tree of one side of a formula, allowing R's ``^``, lists in brackets and ``1e-3``."""
    source = _substitute(_NUMBER, _plain_number, text)
    for written, read in ((r"\^", "**"), (r"\[", " c("), (r"\]", ")")):
        source = _substitute(written, read, source)
    try:
        if re.search("[`'\"]", unquoted(source)):
            raise ParseError("a quote or backtick is not closed")
        parser = Parser(Scanner(source).scan(add_intercept=False))
        tree = parser.parse()
        if not parser.at_end():
            raise ParseError(f"unexpected {parser.peek().lexeme!r}")
    except (ScanError, ParseError) as error:
        raise ValueError(
            f"Cannot read {text.strip()!r} in the formula: {str(error).rstrip('.')}. "
            "Check the spelling, and put `backticks` round unusual column names."
        ) from None
    return tree


def name_of(node: Node) -> str | None:
    """The name, if the node is a name alone."""
    if isinstance(node, expr.Variable):
        return node.name.lexeme
    return node.expression.lexeme[1:-1] if isinstance(node, expr.QuotedName) else None


def render(node: Node) -> str:
    """The node as text, in standard spacing."""
    if (name := name_of(node)) is not None:
        return name if _NAME.fullmatch(name) else f"`{name}`"
    match node:
        case expr.Call():
            return f"{render(node.callee)}({', '.join(map(render, node.args))})"
        case expr.Assign():
            return f"{render(node.name)}={render(node.value)}"
        case expr.Grouping():
            return f"({render(node.expression)})"
        case expr.Unary():
            return f"{node.operator.lexeme}{render(node.right)}"
        case expr.Binary():
            symbol = {"**": "^", ":": ":"}.get(node.operator.lexeme, f" {node.operator.lexeme} ")
            return f"{render(node.left)}{symbol}{render(node.right)}"
    return node.lexeme or str(node.value)


def walk(node: Node) -> Iterator[Node]:
    """The node and all below it, except the names of functions and of keywords."""
    yield node
    match node:
        case expr.Call():
            children = node.args
        case expr.Assign():
            children = [node.value]
        case expr.Grouping():
            children = [node.expression]
        case expr.Unary():
            children = [node.right]
        case expr.Binary():
            children = [node.left, node.right]
        case _:
            children = []
    for child in children:
        yield from walk(child)


def is_group_term(node: Node) -> bool:
    """Whether the node is written as in lme4: ``(1 | g)``."""
    return isinstance(node, expr.Grouping) and _is_bar(node.expression)


def _is_bar(node: Node) -> bool:
    return isinstance(node, expr.Binary) and node.operator.lexeme == "|"


def operands(node: Node) -> Iterator[Node]:
    """What a formula's own operators join: names, calls, numbers and group terms."""
    match node:
        case expr.Grouping() if not is_group_term(node):
            yield from operands(node.expression)
        case expr.Unary():
            yield from operands(node.right)
        case expr.Binary():
            yield from operands(node.left)
            yield from operands(node.right)
        case _:
            yield node


def expand(tree: Node) -> tuple[bool, list[Product]]:
    """Whether there is an intercept, and the other terms with main effects first, as in R."""
    intercept = [True]
    terms = _expand(tree, intercept, adding=True)
    return intercept[-1], sorted(terms, key=len)


def _distinct(terms: list[Product]) -> list[Product]:
    first: dict[frozenset[str], Product] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())


def _crossed(left: list[Product], right: list[Product]) -> list[Product]:
    return _distinct([a | b for a in left for b in right])


def _expand(node: Node, intercept: list[bool], adding: bool) -> list[Product]:
    """The terms of a node. Each 0 or 1 met appends its verdict to ``intercept``."""
    if (name := name_of(node)) is not None:
        return [{name: node}]
    match node:
        case expr.Call():
            return [{render(node): node}]
        case expr.Grouping() if is_group_term(node):
            return [{render(node): node}]
        case expr.Grouping():
            return _expand(node.expression, intercept, adding)
        case expr.Literal() if node.value in (0, 1):
            intercept.append(bool(node.value) == adding)
            return []
        case expr.Unary() if node.operator.lexeme == "+":
            return _expand(node.right, intercept, adding)
        case expr.Unary():
            _expand(node.right, intercept, not adding)
            return []
        case expr.Binary() if node.operator.lexeme in ("+", "-", "*", ":", "/", "**"):
            return _combine(node, intercept, adding)
        case expr.Binary() if _is_bar(node):
            raise ValueError("A group term goes in brackets of its own, as in x + (1 | g).")
    raise ValueError(
        f"{render(node)} is not a term of a formula. Wrap arithmetic and comparisons in I(...), "
        "and put `backticks` round unusual column names."
    )


def _combine(node: Node, intercept: list[bool], adding: bool) -> list[Product]:
    symbol = node.operator.lexeme
    left = _expand(node.left, intercept, adding)
    if symbol == "**":
        power = node.right.value if isinstance(node.right, expr.Literal) else None
        if len(left) < 2 or not isinstance(power, int) or power < 1:
            raise ValueError(
                f"In a formula ^ crosses terms, as in (a + b)^2. For a power, write "
                f"I({render(node)})."
            )
        terms = left
        for _ in range(min(power, len(left)) - 1):
            terms = _crossed(left, terms)
        return terms
    right = _expand(node.right, intercept, adding != (symbol == "-"))
    if symbol == "+":
        return _distinct(left + right)
    if symbol == "-":
        return [term for term in left if all(term.keys() != gone.keys() for gone in right)]
    if not left or not right:
        raise ValueError(f"{render(node)} needs a variable on each side of {symbol!r}.")
    if symbol == ":":
        return _crossed(left, right)
    if symbol == "*":
        return _distinct(left + right + _crossed(left, right))
    outer = {name: variable for term in left for name, variable in term.items()}
    return _distinct(left + _crossed([outer], right))
