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
import shapely
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from envepi import effects, plots
from envepi.common.messages import warn
from envepi.common.spreadsheet import flattened
from envepi.data.column_labels import in_a_sentence
from envepi.plots import style

# A table of more rows starts folded; and the page holds no more than the second number.
_FOLDED = 30
_SHOWN = 1000
INTERVALS = "Posterior medians and 95% credible intervals."
_ESTIMATES = ("median", "observed", "lower", "upper")


@dataclass(frozen=True)
class Text:
    """A paragraph, whose ``kind`` is text, caution, code, answer or methods."""

    text: str
    kind: str = "text"


@dataclass(frozen=True)
class Facts:
    """A list of sentences, each with a label that may be empty."""

    items: list[tuple[str, str]]
    kind: str = "facts"


@dataclass(frozen=True)
class Picture:
    """A figure as PNG in base 64. One with several panels is ``wide``.

    ``size`` is in pixels. ``spots`` are a map's areas, each as an SVG path and its text.
    """

    png: str
    caption: str
    kind: str = "picture"
    wide: bool = False
    size: tuple[int, int] = (840, 600)
    spots: tuple[tuple[str, str], ...] = ()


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
    """A heading and what stands under it. ``labels`` give columns their names on axes.

    It starts folded unless it ``is_open``.
    """

    title: str
    converged: bool
    labels: dict[str, str] = field(default_factory=dict)
    parts: list[Text | Facts | Picture | Table] = field(default_factory=list)
    is_open: bool = False

    plots = plots

    def name(self, column: str) -> str:
        """What to call a column within a sentence."""
        return in_a_sentence(self.labels[column]) if column in self.labels else column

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
        figure = Figure(figsize=(5.6, 4.0), dpi=150, layout="constrained")
        token = style.LABELS.set(self.labels)
        try:
            axes = np.atleast_1d(draw(ax=figure.add_subplot()))
        finally:
            style.LABELS.reset(token)
        if len(axes) > 1:
            figure.set_size_inches(style.panel_size(len(axes)))
        for ax in axes:
            self._finish(ax)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=figure.dpi, metadata={"Software": None})
        png = base64.b64encode(buffer.getvalue()).decode()
        width, height = map(int, figure.bbox.size)
        spots = tuple(spot for ax in axes if ax in style.MAPPED for spot in _spots(ax, height))
        self.parts.append(Picture(png, caption, "picture", len(axes) > 1, (width, height), spots))

    def _finish(self, ax: Axes) -> None:
        ax.spines[["top", "right"]].set_visible(False)
        for column, label in self.labels.items():
            if ax.get_xlabel() == style.text(column):
                ax.set_xlabel(style.text(label))
        if not any(text.get_text().startswith("NOT CONVERGED") for text in ax.texts):
            style.stamp(ax, self.converged)

    @contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """Let the report go on without something that this fit cannot give, and say so."""
        try:
            yield
        except ValueError as reason:
            warn(f"The report leaves out {what}. {reason}")


def _spots(ax: Axes, height: int) -> Iterator[tuple[str, str]]:
    """Each area's outline in the picture's pixels, with its name and value."""
    shapes, values = style.MAPPED[ax]
    in_pixels = shapely.transform(
        shapes.to_numpy(), lambda xy: ax.transData.transform(xy) * [1, -1] + [0, height]
    )
    for label, shape, value in zip(shapes.index, in_pixels, values, strict=True):
        outline = shape.buffer(7, quad_segs=2) if shape.geom_type == "Point" else shape
        rings = shapely.get_rings(shapely.get_parts(outline.simplify(0.8)))
        points = [shapely.get_coordinates(ring)[:-1] for ring in rings]
        path = "".join("M" + " ".join(f"{x:.0f},{y:.0f}" for x, y in own) + "Z" for own in points)
        yield path, f"{label}: {'no value' if np.isnan(value) else f'{value:.4g}'}"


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
