"""What a burden is asked for, and which curve, reference and range that gives each row."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from envepi.common.arguments import one_of
from envepi.common.messages import first_few
from envepi.core.spec import spec_of
from envepi.core.surface import Range, Surface, level_of
from envepi.data import Panel
from envepi.effects import _rows
from envepi.effects._burden_sums import OPEN, Part
from envepi.effects._days import Days
from envepi.effects._series import climates, person_years, same_labels
from envepi.effects.curves import Curve, curves_of, warn_if_outside
from envepi.effects.levels import at_level, each_level
from envepi.effects.references import Reference, References, for_each, is_by_area, references_for
from envepi.inference import Fit

# Looking forward, a column that changes the surface may change within this share of the lags.
_RARELY = 0.1


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `attributable` that say what to count."""

    reference: Reference
    reference_percentile: float | None = None
    perspective: str = "forward"
    kind: str = "number"
    between: Any = None
    by: Any = None
    exposure: Any = None
    convention: str = "fixed"
    scale_up: bool = True
    extrapolate: str = "basis"
    baseline: Any = None
    population: Any = None

    def __post_init__(self) -> None:
        one_of(self.perspective, "perspective", ("backward", "forward"))
        one_of(self.kind, "kind", ("fraction", "number", "rate"))
        one_of(self.convention, "convention", ("rescaled", "fixed"))
        one_of(self.extrapolate, "extrapolate", ("basis", "log_linear"))
        if self.convention == "rescaled" and self.exposure is None:
            raise ValueError(
                "convention='rescaled' moves the events from the observed exposures to those of "
                "exposure=, which is not given."
            )
        if self.population is not None and self.kind != "rate":
            raise ValueError("population= is for kind='rate'.")

    def check_surface(self, surface: Surface) -> None:
        if surface.contrast:
            raise ValueError("A lag curve is of one exposure. For a burden, pool overall curves.")
        if self.perspective == "backward" and not surface.by_lag:
            raise ValueError("An overall curve has no lags to look backward over. Look forward.")

    def check(self, fit: Fit, surface: Surface) -> None:
        if (link := surface.link(fit)) != "log":
            kind = f"a {surface.observations(fit).family}" if spec_of(fit.model).data else "this"
            raise ValueError(
                "Attributable risk needs relative risks, and so the log link, but "
                f"{kind} model has the {link} link."
            )
        self.check_surface(surface)
        if self.reference is None and self.reference_percentile is None:
            raise TypeError(
                "A burden is measured against an exposure of your choice. Give reference= (a value "
                "or 'minimum') or reference_percentile=."
            )

    def baseline_along(self, axes: Mapping[str, Any]) -> dict[str, Any]:
        """The baseline's label along some of the dimensions of ``by``, given all their labels."""
        dims = list(axes)
        baseline = self.baseline
        chosen = baseline if isinstance(baseline, Mapping) else dict.fromkeys(dims[-1:], baseline)
        if not chosen or not chosen.keys() <= set(dims):
            known = first_few(dims) or "none"
            raise ValueError(f"baseline= is a label along a dimension of by=, which has {known}.")
        return {dim: level_of(dim, pd.Index(axes[dim]).tolist(), x) for dim, x in chosen.items()}


def check_ahead(surface: Surface, fitted: list[Panel], asked: Mapping[str, Any]) -> None:
    """Refuse what `attributable` would of some keywords, as far as that needs no fit."""
    own = {field.name: asked[field.name] for field in fields(Request) if field.name in asked}
    request = Request(None, **own)
    request.check_surface(surface.given(asked.get("given", {})))
    if (on := asked.get("on")) is None and not fitted:
        raise ValueError("These estimates have no daily data. Give the projection some, as on.")
    for panel in fitted if on is None else (climates(on) or {None: on}).values():
        everywhere = np.ones(len(panel), bool)
        for column in (surface.exposure, asked.get("events"), request.exposure):
            if isinstance(column, str):
                panel.numeric(column)
        if request.kind == "rate":
            person_years(panel, request.population, ~everywhere)
        _, axes = _rows.groups(panel, request.by, everywhere)
        if request.baseline is not None:
            request.baseline_along(axes)


def parts_of(
    fit: Fit, whole: Surface, panel: Panel, days: Days, request: Request
) -> tuple[list[Part], dict[str, Any]]:
    """The usable rows by their curve; and the attributes that say what the references are."""
    parts = []
    said = []
    log_linear = request.extrapolate == "log_linear"
    own_rows = whole.has_rows and panel is whole.observations(fit).panel
    for given, surface, usable in _by_level(whole, panel, days, request.perspective):
        level = given | dict(whole.chosen)
        between = request.between
        if isinstance(between, tuple | list):
            between = tuple(at_level(end, level) for end in between)
        own = replace(request, reference=at_level(request.reference, level), between=between)
        curves, references, slices = _curves(fit, surface, panel, usable, own)
        if not log_linear:
            warn_if_outside(surface, curves, [*map(days.read, slices)], references.values)
        said.append(references.attrs)

        ends, towards = _along_number(surface, panel, usable)
        ranges = _ranges(curves, references.values, between)
        for k, rows in enumerate(slices):
            first, *others = (replace(curves[k], surface=end) for end in ends)
            members = rows.start + np.flatnonzero(usable[rows])
            part = Part(members, first, references.values[k], ranges[k], log_linear, own_rows)
            parts.append(replace(part, other=others[0], towards=towards) if others else part)
    differ = len({attrs["reference"] for attrs in said}) > 1
    return parts, said[0] | ({"reference": "each level's given value"} if differ else {})


def _by_level(
    whole: Surface, panel: Panel, days: Days, perspective: str
) -> Iterator[tuple[dict[str, Any], Surface, np.ndarray]]:
    """Each level that has usable rows, with its surface and those rows."""
    if (name := whole.varies_with) is None:
        yield {}, whole, days.usable
        return
    column = _rows.column(panel, name, name)
    if (blank := column.isna().to_numpy() & days.usable).any():
        raise ValueError(f"{name!r} changes the surface, but {panel.describe_rows(blank)} lack it.")
    codes, written = pd.factorize(column.where(days.usable))
    if perspective == "forward" and len(whole.lags) > 1:
        later = panel.lag_index(-whole.lags[-1:])[days.usable, 0]
        every = pd.factorize(column)[0]
        if np.mean((every[later] != every[days.usable]) & (later >= 0)) > _RARELY:
            raise ValueError(
                f"{name!r} changes within the lags, so a day's exposure has no one curve to look "
                "forward on. Look backward, or hold it at one value with given=."
            )
    if (groups := whole.groups) is None:
        yield {}, whole, days.usable
        return
    levels = [level_of(name, groups.tolist(), value) for value in written]
    for given, surface in each_level(whole):
        if own := [code for code, level in enumerate(levels) if level == given[name]]:
            yield given, surface, np.isin(codes, own)


def _along_number(
    surface: Surface, panel: Panel, usable: np.ndarray
) -> tuple[list[Surface], np.ndarray | None]:
    """The surface at a modifying number's two ends, and how far between them each row is."""
    if (name := surface.varies_with) is None:
        return [surface], None
    modifier = surface.modifiers[name]
    values = panel.numeric(name)
    modifier.warn_if_beyond(name, values[usable])
    low = modifier.numbers.min()
    high = modifier.numbers.max()
    return [surface.given({name: end}) for end in (low, high)], (values - low) / (high - low)


def _curves(
    fit: Fit, surface: Surface, panel: Panel, usable: np.ndarray, request: Request
) -> tuple[list[Curve], References, list[slice]]:
    """The curves of the areas that have usable rows, or one for all if nothing differs by area;
    their references; and their rows.
    """
    reference = request.reference
    percentile = request.reference_percentile
    ends = request.between if isinstance(request.between, tuple) else ()
    varies = surface.by_area
    by_area = varies or any(map(is_by_area, (reference, *ends)))
    slices = [panel._rows_of(None)]
    areas = None
    if by_area:
        present = np.unique(panel.area_index[usable])
        slices = [*map(panel._rows_of, present)]
        known = surface.areas(fit)
        areas = known[same_labels(panel.areas[present], known, "area")]
    curves = curves_of(fit, surface, areas)
    if not varies:
        # A common surface is informed by every area's exposures.
        curves = [replace(curve, limits=surface.limits) for curve in curves]
    if varies or is_by_area(reference):
        return curves, references_for(surface, curves, reference, percentile), slices
    together = curves_of(fit, surface, pooled=True) if by_area else curves
    shared = references_for(surface, together, reference, percentile)
    return curves, replace(shared, values=shared.values * len(curves)), slices


def _ranges(curves: list[Curve], references: list[np.ndarray], between: Any) -> list[Range]:
    """For each curve, the least and the greatest exposure that counts."""
    if between is None:
        return [OPEN] * len(curves)
    if isinstance(between, str) and between in ("heat", "above"):
        return [(x, OPEN[1]) for x in references]
    if isinstance(between, str) and between in ("cold", "below"):
        return [(OPEN[0], x) for x in references]
    if not isinstance(between, tuple | list) or len(between) != 2:
        raise ValueError(
            f"between must be 'above', 'below', 'heat', 'cold' or a pair (low, high), "
            f"not {between!r}."
        )
    lows, highs = (
        [limit] * len(curves)
        if end is None or (isinstance(end, Real) and end == limit)
        else for_each(curves, end, "Each end of between")
        for end, limit in zip(between, OPEN, strict=True)
    )
    ranges = list(zip(lows, highs, strict=True))
    if all((low > high).all() for low, high in ranges):
        raise ValueError(f"between must have its lower end first, not {describe_range(between)}.")
    return ranges


def describe_range(between: Any) -> str:
    if between is None or isinstance(between, str):
        return between or "all"
    return " to ".join(
        "open" if end is None else f"{end:g}" if isinstance(end, Real) else "given values"
        for end in between
    )
