"""Short summaries as HTML, for notebooks. Everything passed in is text, and is escaped."""

from collections.abc import Iterable
from html import escape

import pandas as pd

_LEFT = 'style="text-align:left;vertical-align:top"'
# Jupyter reads text between dollar signs as mathematics, except under these classes.
_NO_MATHS = 'class="tex2jax_ignore mathjax_ignore"'


def card(
    title: str,
    facts: Iterable[tuple[str, str]] = (),
    *,
    table: pd.DataFrame | None = None,
    alarm: bool = False,
) -> str:
    """A title, labelled facts and a table. An alarm's title is white on red."""
    style = ' style="background:#B2182B;color:white;padding:0.3em 0.6em"' * alarm
    rows = "".join(_row([label], [text]) for label, text in facts)
    parts = [f"<p><strong{style}>{escape(title)}</strong></p>", rows and f"<table>{rows}</table>"]
    if table is not None and len(table):
        head = _row([table.index.name or "", *table.columns], [])
        body = "".join(_row([name], cells) for name, *cells in table.itertuples())
        parts.append(f"<table><thead>{head}</thead><tbody>{body}</tbody></table>")
    return f"<div {_NO_MATHS}>{''.join(parts)}</div>"


def as_text(title: str, facts: Iterable[tuple[str, str]]) -> str:
    """The same as `card`, for a terminal."""
    return "\n  ".join([title, *(f"{label}: {text}" if label else text for label, text in facts)])


def from_repr(item: object) -> str:
    """The card of something whose ``repr`` is a title and indented lines."""
    title, *lines = repr(item).split("\n  ")
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return f"<div {_NO_MATHS}><p><strong>{escape(title)}</strong></p><ul>{items}</ul></div>"


def _row(heads: Iterable[object], cells: Iterable[object]) -> str:
    tagged = [*(("th", head) for head in heads), *(("td", cell) for cell in cells)]
    return f"<tr>{''.join(f'<{tag} {_LEFT}>{escape(str(x))}</{tag}>' for tag, x in tagged)}</tr>"
