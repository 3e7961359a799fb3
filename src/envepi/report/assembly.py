"""Choosing a fit's sections, and putting them on a page."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import count, groupby
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
import pymc as pm

from envepi.common.display import card
from envepi.common.messages import (
    ConvergenceWarning,
    EnvepiWarning,
    first_few,
    warn,
    without_repeats,
)
from envepi.common.spreadsheet import write_csv
from envepi.common.writing import write_text
from envepi.core import model_summary
from envepi.core.measures import UNCONVERGED, checked
from envepi.core.spec import spec_of
from envepi.effects.covariates import Covariate
from envepi.effects.exposures import surface_of
from envepi.effects.levels import each_level
from envepi.inference import Fit
from envepi.report import (
    _burden,
    _checks,
    _covariates,
    _estimates,
    _methods,
    _slope,
    _sources,
    _summary,
    _surfaces,
    _terms,
    _time_control,
    background,
)
from envepi.report.folder import replacing
from envepi.report.options import Options
from envepi.report.parts import Section, Table

# The sections that follow the findings.
_BACKGROUND = (
    *("Verdict", "Data", "First stage", "Model and priors", "Parameters", "Checks"),
    *("Methods", "What to cite", "Analysis file"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """A fit's report. Made by :func:`make`.

    Attributes
    ----------
    title
        The page's heading.
    converged
        The fit's verdict.
    cautions
        What else a reader should know first: warnings about the data, extrapolation, and predictive
        checks that fail.
    """

    title: str
    converged: bool
    cautions: tuple[str, ...]
    _notes: tuple[str, ...]
    _summary: Section
    _sections: tuple[Section, ...]

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table in full, by name. If the fit did not converge, each row says so."""
        mark = {} if self.converged else {"warning": UNCONVERGED}
        return {table.name: table.frame.assign(**mark) for table in _tables(self._sections)}

    @cached_property
    def html(self) -> str:
        """The page. It holds its figures and styles, and no script."""
        pages = jinja2.Environment(
            loader=jinja2.PackageLoader("envepi.report", "."),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        pages.globals |= {"runs": lambda parts: groupby(parts, lambda part: part.kind), "zip": zip}
        return pages.get_template("page.html").render(
            report=self,
            notes=self._notes,
            summary=self._summary,
            sections=self._sections,
            mark=UNCONVERGED,
        )

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the page, as one HTML file.

        Parameters
        ----------
        path
            Where to write. A file already there is replaced once the new one is whole.

        Returns
        -------
        The file's path.
        """
        target = Path(path).expanduser()
        write_text(target, self.html)
        return target

    def save_tables(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write each of ``tables`` as ``<name>.csv``, by :func:`write_csv`.

        Earlier tables are replaced all at once, so that two fits' never mix; files that you have
        added are kept.

        Parameters
        ----------
        folder
            It must be new, empty, or one that this wrote.

        Returns
        -------
        The paths of the files.
        """
        target = Path(folder).expanduser()
        with replacing(target) as new:
            paths = [write_csv(table, new / f"{name}.csv") for name, table in self.tables.items()]
        return [target / path.name for path in paths]

    def _facts(self) -> list[tuple[str, str]]:
        return [
            ("Verdict", "Converged" if self.converged else UNCONVERGED),
            *(("Caution", line) for line in self.cautions),
            ("Sections", "; ".join(section.title for section in self._sections)),
            ("Tables", ", ".join(self.tables)),
        ]

    def __repr__(self) -> str:
        return "\n  ".join([f"Report: {self.title}", *map(": ".join, self._facts())])

    def _repr_html_(self) -> str:
        return card(f"Report: {self.title}", self._facts(), alarm=not self.converged)


def make(
    fit: Fit,
    *,
    title: str | None = None,
    reference: float | str | Mapping[str, float | str] | None = None,
    reference_percentile: float | Mapping[str, float] | None = None,
    at: Sequence[float] | Mapping[str, Sequence[float]] | None = None,
    percentiles: Sequence[float] | Mapping[str, Sequence[float]] | None = None,
    per: float | Mapping[str, float] | None = None,
    labels: Mapping[str, str] | None = None,
    notes: str | Sequence[str] = (),
    checks: bool = True,
    population: str | float | None = None,
    projection: Mapping[str, Any] | None = None,
) -> Report:
    """Report on a fit: the answer first; then its effects, data, model, checks and methods.

    The sections on effects follow from what the model holds, so a model composed by hand and a
    loaded fit get theirs too. The report summarises the data, and holds none of its rows.

    Parameters
    ----------
    fit
        The fit to report on.
    title
        The page's heading. By default it names the exposures and the outcomes.
    reference, reference_percentile
        The exposure to compare with: a number, ``"minimum"``, or a percentile. With several
        cross-bases, a mapping from their names. Without one the tables use the median and have no
        attributable numbers, and the summary of a temperature uses that of least risk. In a model
        without a cross-basis, they are for its covariates.
    at, percentiles
        The exposures in the tables, by default eight percentiles; or a mapping, as above. Lags
        and maps are shown at the highest.
    per
        The increment of exposure for a slope or for ``models.convolution``, by default 10 of its
        units. For the latter it may be a mapping by pollutant. For the covariates of a model
        without a cross-basis it is 1 by default, and may be a mapping by column.
    labels
        What to call each exposure and outcome, with any units in brackets: ``"Ozone (ppb)"``.
    notes
        Paragraphs to put under the verdict, such as the data's credit.
    checks
        False leaves out what takes longest: the posterior predictive checks, and the refits with
        more and less control for time.
    population
        As in :func:`envepi.effects.burden_table`. The report has that table if this is given, or
        if the reference is ``"minimum"``.
    projection
        Keywords of :func:`envepi.effects.attributable`, such as ``on``, ``by`` and ``baseline``,
        for a section on the burden under other exposures. It needs a reference.

    Returns
    -------
    A :class:`Report`. Nothing is written until you save it.

    Examples
    --------
    >>> import envepi
    >>> from envepi import bases, models, report, simulation
    >>> city = simulation.city(seed=1, areas=4, summers=2, deaths_per_day=40)
    >>> heat = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ns(df=3))
    >>> model = models.dlnm(city.panel, "deaths ~ C(dow)", heat, expected="population")
    >>> fit = envepi.fit(model, seed=1, progressbar=False)
    >>> page = report.make(fit, title="A simulated city", reference=18, checks=False)
    >>> page.converged
    True
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     page.save(f"{folder}/report.html").name
    'report.html'
    """
    options = {name: value for name, value in locals().items() if name != "fit"}
    options["labels"] = labels or {}
    return assemble(checked(fit), Options(**options))


def assemble(fit: Fit, options: Options, source: str = "") -> Report:
    """``source`` is the text of the analysis file, if there was one."""
    options.check(fit.model)
    converged = fit._converged_or_warn()
    sections = []
    own = getattr(model_summary.panel_of(fit.model), "labels", {})
    words = _summary.Words(own | dict(options.labels))
    labels = words.labels
    summary = Section("Summary", converged, labels, is_open=True)

    def add(title: str, fill: Callable[[Section, Fit], Any]) -> Any:
        sections.append(Section(title, converged, labels))
        return fill(sections[-1], fit)

    with warnings.catch_warnings(record=True, action="always") as caught, without_repeats():
        add("Verdict", background.verdict)
        add("Data", background.data)
        add("First stage", _estimates.first_stage)
        add("Model and priors", background.model)
        curves = list(fit._surfaces)
        if plain := _covariates.is_plain_regression(fit.model):
            numbers = add("Covariates", partial(_covariates.covariates, per=options.per))
            curves = _with_curves(fit, numbers, options)
        headline = _summarise(summary, fit, curves, options, words)
        for term in curves:
            fill = partial(_surfaces.surface, term=term, options=options)
            add(f"Effect of {summary.name(term)}", fill)
            for given, _ in each_level(surface_of(fit, term)):
                for column, level in given.items():
                    add(f"{term}: {column} {level}", partial(fill, level=given))
        if (asked := options.projection) is not None:
            term = asked.get("term", curves[0])
            against = {k: v for k, v in options.of_surface(term).items() if "reference" in k}
            add("Projection", partial(_burden.projection, asked=asked, against=against))
        for name in spec_of(fit.model).slopes:
            add(
                f"Effect of {summary.name(name)}",
                partial(_slope.slope, name=name, per=options.per or 10),
            )
        if (process := spec_of(fit.model).process) is not None:
            add(process.heading, lambda part, _: process.report(part, fit, options.per or 10))
        if headline and options.checks and converged:
            vary = partial(_time_control.time_control, against=headline)
            if sentence := add("Control for time", vary):
                summary.say(sentence)
        _warn_if_not_rebuilt(fit.model)
        if spec_of(fit.model).data is not None:
            add("Area effects", _surfaces.area_effects)
            add("Time effects", _slope.time_effects)
            for name in _terms.further_terms(fit):
                if spec_of(fit.model).smooths.get(name) not in {*curves} - {*fit._surfaces}:
                    add(f"Term {name}", partial(_terms.term, name=name))
        if plain and _terms.has_fitted_risks(fit):
            add("Fitted risks", _terms.fitted_risks)
        add("Parameters", background.parameters)
        failed = add("Checks", _checks.checks) if options.checks else []
        burden = any(table.name.startswith("attributable") for table in _tables(sections))
        burden |= any("attributable" in getattr(part, "text", "") for part in summary.parts)
        add("Methods", partial(_methods.methods, words=words, burden=burden))
        add("What to cite", partial(_sources.sources, burden=burden))
        if source:
            add("Analysis file", lambda section, _: section.say(source, "code"))
    # A verdict against the fit heads the page already; doubts about one table of a good fit do not.
    said = [w for w in caught if converged or w.category is not ConvergenceWarning]
    raised = {str(w.message): w.category for w in said}
    for message, category in raised.items():
        warnings.warn(message, category, stacklevel=3)
    ours = [message for message, category in raised.items() if issubclass(category, EnvepiWarning)]

    _name_apart(sections)
    shown = [section for section in sections if section.parts]
    findings = [section for section in shown if section.title not in _BACKGROUND]
    if not summary.parts and findings:
        findings[0].is_open = True
    return Report(
        options.title or _summary.title(fit, words, curves),
        converged,
        (*ours, *failed),
        (options.notes,) if isinstance(options.notes, str) else tuple(options.notes),
        summary,
        (*findings, *(section for section in shown if section.title in _BACKGROUND)),
    )


def _summarise(
    section: Section, fit: Fit, curves: list[str], options: Options, words: _summary.Words
) -> dict[str, Any] | None:
    """Fill the summary. Returns the keywords of the first effect that it states, if any."""
    stated = []
    for term in curves:
        surface = surface_of(fit, term)
        if not surface.contrast and surface.groups is None and surface.levels is None:
            with section.attempt(f"the summary of {term}"):
                stated.append(_summary.of_surface(section, fit, term, options, words))
    for name in spec_of(fit.model).slopes:
        if fit._link != "identity":
            _summary.of_slope(section, fit, name, options.per or 10, words)
            stated.append({"term": name, "per": options.per or 10})
    return stated[0] if stated else None


def _with_curves(fit: Fit, numbers: Mapping[str, Covariate], options: Options) -> list[str]:
    """The covariates that get a section: the curved ones, and any that the options name."""
    single = [name for name, surface in numbers.items() if surface.groups is None]
    asked = [name for name in _covariates.quantities(fit.model) if options.of_surface(name)]
    if unmet := [name for name in asked if name not in single]:
        warn(
            f"The report leaves out the references and exposures for {first_few(unmet)}: the "
            "effect there depends on another column."
        )
    return [k for k in single if k in asked or not _covariates.is_straight(fit, numbers[k])]


def _warn_if_not_rebuilt(model: pm.Model) -> None:
    """A file holds a model's surfaces and slope, but what follows from monitors needs the graph."""
    if _covariates.lacks_its_monitors(model):
        builder = model_summary.builder_name(model)
        warn(
            f"The report leaves out the effects of models.{builder}, which need the "
            "model. Load the fit without rebuild=False."
        )


def _tables(sections: Sequence[Section]) -> list[Table]:
    return [part for section in sections for part in section.parts if isinstance(part, Table)]


def _name_apart(sections: Sequence[Section]) -> None:
    """Number the tables whose names would be one file's, also where case is ignored."""
    taken: set[str] = set()
    for section in sections:
        for place, part in enumerate(section.parts):
            if isinstance(part, Table):
                names = (part.name + f"_{k}" * (k > 1) for k in count(1))
                name = next(name for name in names if name.lower() not in taken)
                taken.add(name.lower())
                section.parts[place] = replace(part, name=name)
