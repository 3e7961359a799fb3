"""What a report is asked for, checked against the model before anything is computed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm

from envepi.common.messages import first_few
from envepi.core.model_summary import first_stages, outcomes, panel_of
from envepi.core.spec import spec_of
from envepi.core.surface import Surface
from envepi.data import Panel
from envepi.effects.burden_parts import check_ahead
from envepi.effects.exposures import numbers, ranks
from envepi.effects.percent import check_increment
from envepi.report._covariates import quantities

_BY_SURFACE = ("reference", "reference_percentile", "at", "percentiles")
# The keywords of `effects.attributable` that a projection may set.
PROJECTION = (
    *("on", "exposure", "events", "convention", "extrapolate"),
    *("by", "baseline", "perspective", "kind", "population", "given", "term"),
)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of :func:`envepi.report.make`."""

    title: str | None = None
    reference: Any = None
    reference_percentile: Any = None
    at: Any = None
    percentiles: Any = None
    per: Any = None
    labels: Mapping[str, str] = field(default_factory=dict)
    notes: str | Sequence[str] = ()
    checks: bool = True
    population: str | float | None = None
    projection: Mapping[str, Any] | None = None

    def of_surface(self, term: str) -> dict[str, Any]:
        """The references and exposures that were given for a cross-basis or a covariate."""
        given = {name: getattr(self, name) for name in _BY_SURFACE}
        own = {k: v.get(term) if isinstance(v, Mapping) else v for k, v in given.items()}
        return {name: value for name, value in own.items() if value is not None}

    def check(self, model: pm.Model) -> None:
        """Refuse what could not be honoured for this model."""
        if not isinstance(self.title, str | None):
            raise TypeError(f"title must be text, not {self.title!r}.")
        if not isinstance(self.checks, bool):
            raise TypeError(f"checks must be true or false, not {self.checks!r}.")
        if not (isinstance(self.notes, Sequence) and all(isinstance(x, str) for x in self.notes)):
            raise TypeError(f"notes must be text or a list of texts, not {self.notes!r}.")
        if not isinstance(self.labels, Mapping) or not all(
            isinstance(label, str) for label in self.labels.values()
        ):
            raise TypeError(f"labels must give a text for each column, not {self.labels!r}.")
        surfaces = spec_of(model).surfaces
        covariates = quantities(model)
        columns = [*(surface.exposure for surface in surfaces.values()), *covariates]
        columns += [*spec_of(model).slopes, *(rows.formula.outcome for rows in outcomes(model))]
        columns += [daily.outcome for daily in first_stages(model)]
        if unknown := [name for name in self.labels if name not in columns]:
            raise ValueError(
                f"labels names {first_few(map(repr, unknown))}, but the model's exposures and "
                f"outcomes are: {first_few(map(repr, columns)) or 'none'}."
            )
        if self.per is not None:
            _check_per(self.per, model)
        kind = "covariates" if covariates else "cross-bases"
        for name in _BY_SURFACE:
            _check_terms(name, getattr(self, name), list(surfaces) or covariates, kind)
        for term in (*surfaces, *covariates):
            _check_values(self.of_surface(term))
        if self.population is not None and not surfaces:
            raise ValueError("population is for the burden of a cross-basis, and there is none.")
        fitted = [*filter(None, [panel_of(model)])]
        for panel in fitted if isinstance(self.population, str) else ():
            panel.numeric(str(self.population))
        if self.projection is not None:
            self._check_projection(self.projection, surfaces, fitted)

    def _check_projection(
        self, asked: Any, surfaces: Mapping[str, Surface], fitted: list[Panel]
    ) -> None:
        if not isinstance(asked, Mapping) or not asked.keys() <= set(PROJECTION):
            raise ValueError(f"projection is a mapping with some of {', '.join(PROJECTION)}.")
        if not asked.keys() & {"on", "exposure"}:
            raise ValueError("A projection needs other exposures, as on or as exposure.")
        term = asked.get("term", next(iter(surfaces)) if len(surfaces) == 1 else None)
        if term not in surfaces:
            raise ValueError(f"A projection needs one cross-basis, as term: {first_few(surfaces)}.")
        if not any("reference" in name for name in self.of_surface(term)):
            raise ValueError("A projection needs a reference or a reference_percentile.")
        check_ahead(surfaces[term], fitted, asked)


def _check_per(per: Any, model: pm.Model) -> None:
    spec = spec_of(model)
    if covariates := quantities(model):
        if isinstance(per, Mapping):
            _check_terms("per", per, covariates, "covariates")
        for value in per.values() if isinstance(per, Mapping) else [per]:
            check_increment(value)
        return
    if spec.process is None or not spec.process.increments:
        if spec.slope is None:
            raise ValueError("per is for a model with a slope, and this one has none.")
        check_increment(per)
        return
    names = spec.process.increments
    if isinstance(per, Mapping) and set(per) != set(names):
        raise ValueError(f"per must give a number for each of {first_few(map(repr, names))}.")
    for value in per.values() if isinstance(per, Mapping) else [per]:
        check_increment(value)


def _check_terms(name: str, value: Any, terms: list[str], kind: str) -> None:
    if value is None:
        return
    if not terms:
        raise ValueError(f"{name} is for a cross-basis, and this model has none.")
    if isinstance(value, Mapping):
        if unknown := [term for term in value if term not in terms]:
            raise ValueError(
                f"{name} names {first_few(map(repr, unknown))}, but the model's {kind} are "
                f"{first_few(map(repr, terms))}."
            )
    elif len(terms) > 1 and name in ("reference", "at") and not isinstance(value, str):
        raise ValueError(
            f"The model has several {kind}, each in its own units. Give {name} for each by "
            f"its name: {first_few(map(repr, terms))}."
        )


def _check_values(given: dict[str, Any]) -> None:
    for one, other in (_BY_SURFACE[:2], _BY_SURFACE[2:]):
        if one in given and other in given:
            raise ValueError(f"Give {one} or {other}, not both.")
    for name, value in given.items():
        if name == "reference" and isinstance(value, str) and value == "minimum":
            continue
        if name.startswith("reference") and (
            isinstance(value, bool) or not isinstance(value, Real)
        ):
            also = ' or "minimum"' * (name == "reference")
            raise ValueError(f"{name} must be a number{also}, not {value!r}.")
        values = (ranks if "percentile" in name else numbers)(value, name)
        if len(np.unique(values)) < len(values):
            raise ValueError(f"{name} has the same value twice: {value!r}.")
