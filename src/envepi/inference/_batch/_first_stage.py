"""Fitting each area alone, and reducing it to one curve (Gasparrini and Armstrong 2013)."""

import hashlib
import json
import math
import os
from collections.abc import Hashable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from envepi import models
from envepi.bases import CrossBasis, Formula
from envepi.common import messages
from envepi.common.arguments import one_of
from envepi.common.messages import first_few, warn, warn_by_kind
from envepi.common.writing import try_writing, write_text, writing
from envepi.core.area_curves import PERCENTILES, AreaCurve, contrasted
from envepi.core.estimates import DailyData, Estimates, area_columns
from envepi.core.family_names import family_named
from envepi.core.latent import latent_model
from envepi.core.observations import as_list, subset_mask
from envepi.core.quasi_poisson import DISPERSION
from envepi.core.terms import SHARED
from envepi.data import Panel
from envepi.inference._batch._fingerprint import digest, file_name
from envepi.inference._batch._job import Job, Outcome
from envepi.inference._batch._many import check_workers, dispatch
from envepi.inference._fit import fit
from envepi.storage.arguments import write_argument

# Fewer rows than this are fitted before other processes could have started.
_WORTH_PROCESSES = 200_000


def first_stage(
    panel: Panel,
    formula: str,
    crossbasis: CrossBasis | Sequence[CrossBasis],
    *,
    family: str = "poisson",
    design: str = "time_series",
    strata: str | Sequence[str] | None = None,
    expected: str | None = None,
    trials: str | None = None,
    subset: np.ndarray | None = None,
    term: str | None = None,
    knots: str | None = None,
    at: float | None = None,
    percentiles: float | None = None,
    reference: float | None = None,
    reference_percentile: float | None = None,
    folder: str | os.PathLike[str] | None = None,
    client: Any = None,
    workers: int | None = None,
    progressbar: bool = True,
) -> Estimates:
    """Fit a DLNM to each area alone, and reduce it to the coefficients of its overall curve.

    The priors are flat and nothing is penalised, so the estimates are those of R's ``glm`` and
    ``crossreduce``. An area that cannot be fitted is left out, with a warning. If the panel has
    groups, each area's are fitted apart, and are labelled as ``"area, group"``.

    Parameters
    ----------
    panel, formula, crossbasis, family, design, strata, expected, trials, subset
        As in :func:`envepi.models.dlnm`.
    term
        The name of the cross-basis to reduce, if there are several.
    knots
        ``"area"`` places knots and boundaries on each area's own exposures, and ``"common"`` on all
        together. By default they are the area's own if the basis has ``percentiles=`` or ``df=``.
    at, percentiles, reference, reference_percentile
        One exposure and one reference, as values or as each area's percentiles. With these it is
        reduced to that contrast's curve over the lags instead.
    folder
        Where each area's estimate is saved as it finishes. A rerun skips those whose data and
        arguments are unchanged.
    client, workers, progressbar
        As in :func:`envepi.fit_many`. A small study runs in this process, unless ``workers`` says.

    Returns
    -------
    :class:`Estimates`, for ``models.meta``. Their predictors are the panel's columns that are
    constant within areas, the exposure's ``average`` and ``spread`` (its range), and any
    quasi-Poisson ``dispersion``.

    Examples
    --------
    >>> import envepi
    >>> from envepi import bases, simulation
    >>> city = simulation.city(seed=1, areas=4, summers=2, deaths_per_day=200)
    >>> heat = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ns(df=3))
    >>> first = envepi.first_stage(city.panel, "deaths ~ C(dow)", heat, progressbar=False)
    >>> first.coef.shape, first.vcov.shape
    ((4, 3), (4, 3, 3))
    """
    if not isinstance(panel, Panel):
        raise TypeError(f"Expected an envepi.Panel, not {type(panel).__name__}.")
    check_workers(client, workers)
    link = family_named(family).link
    outcome = Formula(formula).outcome
    contrast = _contrast(at, percentiles, reference, reference_percentile)
    mask = None if subset is None else subset_mask(subset, len(panel))
    panel = _with_groups_as_areas(panel)
    bases, chosen = _placed(panel, as_list(crossbasis), term, knots)
    arguments: dict[str, Any] = {"formula": formula, "crossbasis": bases, "family": family}
    arguments |= {"design": design, "strata": strata, "expected": expected, "trials": trials}
    home = None if folder is None else Path(folder).expanduser()
    if home is not None:
        with writing(home):
            home.mkdir(parents=True, exist_ok=True)
            try_writing(home)

    present = np.unique(panel.area_index)
    options = {"term": chosen.name, "contrast": contrast}
    jobs = []
    for k, area in zip(present, panel.areas[present].tolist(), strict=True):
        own: dict[str, Any] = arguments | {
            "subset": None if mask is None else mask[panel._rows_of(k)]
        }
        rows = panel._of_areas([k])
        build = partial(models.dlnm, rows, spatial=None, penalize=False, priors="paper", **own)
        key = None if home is None else _fingerprint(rows, own | options)
        jobs.append(Job(area, build, 0, options, key, task=_reduce))
    if workers is None and client is None and len(panel) < _WORTH_PROCESSES:
        workers = 1
    found, failures = _run(jobs, home, client, workers, progressbar)

    kept = np.array([k for k, job in zip(present, jobs, strict=True) if job.name in found])
    each = [found[job.name] for job in jobs if job.name in found]
    covariates = area_columns(panel, chosen.exposure).iloc[kept]
    covariates = covariates.drop(columns=[outcome, chosen.exposure], errors="ignore")
    if DISPERSION in each[0] and DISPERSION not in covariates:
        covariates[DISPERSION] = [result[DISPERSION] for result in each]
    estimates = Estimates(
        [result["coef"] for result in each],
        [result["vcov"] for result in each],
        areas=panel.areas[kept],
        covariates=covariates.reset_index(drop=True),
        geography=panel.geography,
        link=link,
    )
    if failures:
        mask = None if mask is None else mask[np.isin(panel.area_index, kept)]
        panel = panel._of_areas(kept)
    curves = [AreaCurve.from_text(result["curve"]) for result in each]
    again = arguments | contrast | {"crossbasis": crossbasis, "term": term, "knots": knots}
    return estimates._know(curves, DailyData(panel, outcome, mask, again), failures)


def _contrast(
    at: Any, percentiles: Any, reference: Any, reference_percentile: Any
) -> dict[str, float]:
    given = {name: value for name, value in locals().items() if value is not None}
    if given and (len(given) != 2 or (at is None) == (percentiles is None)):
        raise ValueError(
            "A lag curve needs at= or percentiles=, and reference= or reference_percentile=."
        )
    for name, value in given.items():
        if not isinstance(value, Real) or not math.isfinite(value):
            raise ValueError(f"{name} must be one number, not {value!r}.")
        if "percentile" in name and not (value == 0 or 1 <= float(value) <= 100):
            raise ValueError(f"{name} must be from 0 to 100 (99 for the 99th), not {value!r}.")
    return {name: float(value) for name, value in given.items()}


def _with_groups_as_areas(panel: Panel) -> Panel:
    """The same rows in the same order, with an area for each area and group."""
    if panel.group is None:
        return panel
    series, codes = np.unique(panel._series, return_inverse=True)
    areas, groups = np.divmod(series, len(panel.groups))
    labels = panel.groups[groups].astype(str)
    if panel.area is not None:
        labels = panel.areas[areas].astype(str) + ", " + labels
    name = f"{panel.area or 'area'} and {panel.group}"
    frame = panel.frame.assign(**{name: pd.Categorical.from_codes(codes, labels, ordered=True)})
    step = None if panel.time is None else panel.step
    return Panel(frame, time=panel.time, area=name, step=step, labels=panel.labels)


def _placed(
    panel: Panel, bases: list[CrossBasis], term: str | None, knots: str | None
) -> tuple[list[CrossBasis], CrossBasis]:
    """The cross-bases, with any common knots frozen; and the one to reduce."""
    names = [basis.name for basis in bases]
    if term not in names and (term is not None or len(names) != 1):
        raise ValueError(f"Choose the cross-basis to reduce with term=: {first_few(names)}.")
    chosen = bases[names.index(term or names[0])]
    if chosen.by is not None:
        raise ValueError(
            f"A first stage gives one curve for each series, so it cannot take by={chosen.by!r}. "
            "Make that column the panel's group, and a predictor in models.meta."
        )
    own = chosen.exposure_basis
    knots = knots or ("common" if own.df is None and own.percentiles is None else "area")
    one_of(knots, "knots", ("area", "common"))
    values = panel.numeric(chosen.exposure)
    placed = chosen.fit(values) if knots == "common" else chosen
    return [placed if basis is chosen else basis for basis in bases], placed


def _fingerprint(panel: Panel, arguments: Mapping[str, Any]) -> str:
    """Changes with an area's rows, with the arguments and with the release."""
    rows = pd.util.hash_pandas_object(panel.frame).to_numpy()
    columns = [*map(str, panel.frame.columns), str(panel.step)]
    whole = hashlib.sha256(rows.tobytes()).hexdigest()
    return digest([whole, columns, write_argument(arguments), version("envepi")])


def _reduce(job: Job) -> Outcome:
    """One area's curve, as JSON."""
    model = job.source()
    # So many Laplace draws have exactly the approximation's mean and covariance.
    draws = max(100, 2 * sum(term.width for term in latent_model(model).indexed_by(SHARED)))
    result = fit(model, "laplace", draws=draws, seed=job.seed, progressbar=False)
    if not result.diagnostics.converged:
        return Outcome(failure=f"It did not converge. {result.diagnostics.problems[0]}")

    surface: Any = result._surfaces[job.options["term"]]
    basis: CrossBasis = surface.crossbasis
    exposures = surface.area_exposures(result)[0][0]
    whole = result.idata["posterior"][surface.variable].to_numpy()[0]
    lags = int(basis.lags[0]), int(basis.lags[-1])
    curve = AreaCurve(
        basis.exposure, basis.exposure_basis, np.percentile(exposures, PERCENTILES), lags
    )
    if contrast := job.options["contrast"]:
        ends = contrasted(contrast, curve.distribution)
        if ends.min() < exposures.min() or ends.max() > exposures.max():
            return Outcome(failure=f"Its exposures do not reach both {ends[0]:g} and {ends[1]:g}.")
        reduced = np.subtract(*basis.exposure_basis(ends)) @ whole
        curve = replace(curve, basis=basis.lag_basis, contrast=contrast)
    else:
        reduced = whole @ basis.lag_matrix.sum(axis=0)

    vcov = np.atleast_2d(np.cov(reduced.T, ddof=0))
    if np.linalg.matrix_rank(np.atleast_2d(np.corrcoef(reduced.T))) < len(vcov):
        return Outcome(failure="The coefficients of its curve cannot be told apart.")
    found = {"coef": reduced.mean(axis=0).tolist(), "vcov": vcov.tolist(), "curve": curve.to_text()}
    found |= {k: x for k, x in result.diagnostics.figures.items() if k == DISPERSION}
    found["notes"] = [note for note in result.diagnostics.notes if "overdispersed" in note]
    return Outcome(json.dumps(found).encode())


def _run(
    jobs: list[Job], home: Path | None, client: Any, workers: int | None, progressbar: bool
) -> tuple[dict[Hashable, dict[str, Any]], dict[Hashable, str]]:
    """Each area's result, from its file or from a fit; and why the others have none."""
    found = {}
    failures = {}
    unsaved = []

    def path_of(job: Job) -> Path:
        assert home is not None
        return (home / file_name(job.name)).with_suffix(".json")

    for job in jobs if home is not None else ():
        # A file that cannot be read is fitted again.
        with suppress(OSError, ValueError, KeyError, TypeError):
            saved = json.loads(path_of(job).read_text(encoding="utf-8"))
            if saved["fingerprint"] == job.fingerprint:
                found[job.name] = saved

    left = [job for job in jobs if job.name not in found]
    bar = tqdm(total=len(jobs), initial=len(found), desc="First stage", disable=not progressbar)
    with bar, closing(dispatch(left, client, workers)) as finished:
        for job, outcome in finished:
            bar.update()
            if outcome.content is None:
                failures[job.name] = str(outcome.failure)
                continue
            said = [(category.__name__, message) for category, message in outcome.said]
            result = json.loads(outcome.content) | {"fingerprint": job.fingerprint, "said": said}
            found[job.name] = result
            try:
                if home is not None:
                    write_text(path_of(job), json.dumps(result))
            except OSError as error:
                unsaved.append(error)

    failures = {job.name: failures[job.name] for job in jobs if job.name in failures}
    reasons = "".join(f"\n- {name!r}: {why}" for name, why in list(failures.items())[:5])
    if not found:
        raise ValueError(f"No area could be fitted.{reasons}")
    if failures:
        warn(
            f"{len(failures):,} of {len(jobs):,} areas could not be fitted, and are left out of "
            f"the estimates and of any burden; .failures has every reason.{reasons}"
        )
    if unsaved:
        warn(f"{len(unsaved):,} estimates could not be saved for a rerun. {unsaved[0]}")
    warn_by_kind(
        (name, getattr(messages, category, UserWarning), message)
        for name, result in found.items()
        for category, message in [*result["said"], *(("DataWarning", n) for n in result["notes"])]
    )
    return found, failures
