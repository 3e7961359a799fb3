"""What a report is made of. All of it is text, which the template escapes."""

import base64
import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from envepi import effects, plots
from envepi.common.messages import warn
from envepi.common.spreadsheet import flattened
from envepi.plots import style

# A table of more rows starts folded; and the page holds no more than the second number.
_FOLDED = 30
_SHOWN = 1000
INTERVALS = "Posterior medians and 95% credible intervals."
_ESTIMATES = ("median", "observed", "lower", "upper")


@dataclass(frozen=True)
class Text:
    """A paragraph, whose ``kind`` is ``"text"``, ``"caution"`` or ``"code"``."""

    text: str
    kind: str = "text"


@dataclass(frozen=True)
class Facts:
    """A list of sentences, each with a label that may be empty."""

    items: list[tuple[str, str]]
    kind: str = "facts"


@dataclass(frozen=True)
class Picture:
    """A figure as PNG in base 64. One with several panels is ``wide``."""

    png: str
    caption: str
    kind: str = "picture"
    wide: bool = False


@dataclass(frozen=True, eq=False)
class Table:
    """A table, with the ``name`` of its CSV file."""

    name: str
    frame: pd.DataFrame
    caption: str
    kind: str = "table"

    @property
    def folded(self) -> bool:
        return len(self.frame) > _FOLDED

    @property
    def hidden(self) -> int:
        """How many rows only the CSV file has."""
        return max(len(self.frame) - _SHOWN, 0)

    @property
    def numeric(self) -> list[bool]:
        return [dtype.kind in "iuf" for dtype in self.frame.dtypes]

    def rows(self) -> list[list[str]]:
        """The cells as text. Estimates are rounded to suit the width of their intervals."""
        shown = self.frame.head(_SHOWN)
        return [
            [
                _cell(value, places if name in _ESTIMATES else 3 if _is_probability(name) else None)
                for name, value in zip(shown.columns, row, strict=True)
            ]
            for row, places in zip(shown.itertuples(index=False), _places(shown), strict=True)
        ]


@dataclass
class Section:
    """A heading and what stands under it. ``labels`` give columns their names on axes."""

    title: str
    converged: bool
    labels: dict[str, str] = field(default_factory=dict)
    parts: list[Text | Facts | Picture | Table] = field(default_factory=list)

    plots = plots

    def say(self, text: str, kind: str = "text") -> None:
        self.parts.append(Text(text, kind))

    def facts(self, items: Any) -> None:
        self.parts.append(Facts([("", item) if isinstance(item, str) else item for item in items]))

    def table(self, name: str, frame: pd.DataFrame, caption: str) -> None:
        """Add a table. The page marks an unconverged one itself, in place of its warnings."""
        flat = flattened(frame).drop(columns="warning", errors="ignore")
        self.parts.append(Table(name, flat, caption))

    def estimates(self, name: str, draws: xr.DataArray, caption: str) -> None:
        """Add the draws' summary, with the rise behind each row, and where it starts."""
        labels = draws.isel(chain=0, draw=0, drop=True).to_dataframe("value")
        rises = {key: labels[key].to_numpy() for key in ("per", "reference") if key in labels}
        self.table(slug(name), effects.summarize(draws).assign(**rises), f"{caption} {INTERVALS}")

    def picture(self, draw: Callable[..., Any], caption: str) -> None:
        """Add what a plot function draws on ``ax=``, without pyplot, which might want a display."""
        figure = Figure(figsize=(5.6, 4.0), layout="constrained")
        axes = np.atleast_1d(draw(ax=figure.add_subplot()))
        if len(axes) > 1:
            figure.set_size_inches(style.panel_size(len(axes)))
        for ax in axes:
            self._finish(ax)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=150, metadata={"Software": None})
        png = base64.b64encode(buffer.getvalue()).decode()
        self.parts.append(Picture(png, caption, wide=len(axes) > 1))

    def _finish(self, ax: Axes) -> None:
        ax.spines[["top", "right"]].set_visible(False)
        for column, label in self.labels.items():
            name, _, reference = ax.get_xlabel().partition(" (reference: ")
            if name == style.text(column):
                ax.set_xlabel(style.text(label) + (reference and f" (reference: {reference}"))
        if not any(text.get_text().startswith("NOT CONVERGED") for text in ax.texts):
            style.stamp(ax, self.converged)

    @contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """Let the report go on without something that this fit cannot give, and say so."""
        try:
            yield
        except ValueError as reason:
            warn(f"The report leaves out {what}. {reason}")


def slug(name: str) -> str:
    """A label as part of a file's name."""
    return re.sub(r"[^A-Za-z0-9_]+", "_", name).strip("_")[:80] or "table"


def _is_probability(column: object) -> bool:
    return column in ("p", "at_limit") or str(column).startswith("P(")


def _places(table: pd.DataFrame) -> list[int | None]:
    """Decimal places for each row: the same for all, unless they are on very different scales."""
    if not {"lower", "upper"} <= set(table.columns):
        return [None] * len(table)
    widths = (table["upper"] - table["lower"]).to_numpy(float)
    known = np.isfinite(widths) & (widths > 1e-12)
    if not known.any():
        return [None] * len(table)
    places = (2 - np.floor(np.log10(np.where(known, widths, 1)))).clip(0, 12).astype(int)
    if np.ptp(places[known]) <= 2:
        return [int(np.median(places[known]))] * len(table)
    return [int(p) if is_known else None for p, is_known in zip(places, known, strict=True)]


def _cell(value: Any, places: int | None) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if pd.isna(value) is True:
        return ""
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, Integral) or not isinstance(value, Real):
        return str(value)
    if abs(float(value)) >= 1e10:
        return f"{value:.3g}"
    if places is not None:
        return f"{value:z.{places}f}"
    return f"{value:.0f}" if abs(float(value)) >= 1e4 else f"{value:.5g}"
