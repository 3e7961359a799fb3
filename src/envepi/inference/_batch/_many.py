"""Fitting many models, each saved as it finishes."""

import os
import weakref
from collections import defaultdict
from collections.abc import Hashable, Mapping
from contextlib import closing
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pymc as pm
from tqdm import tqdm

from envepi.common.cores import allowed_cores
from envepi.common.messages import ConvergenceWarning, EnvepiWarning, first_few, warn, warn_by_kind
from envepi.common.writing import atomically, try_writing, writing
from envepi.core.spec import require_graph
from envepi.inference._batch import _pools
from envepi.inference._batch._fingerprint import file_name, fingerprint, seed_for
from envepi.inference._batch._fits import Fits, Saved
from envepi.inference._batch._job import Job, Outcome, Said, Source, can_travel, failed, portable
from envepi.storage import netcdf
from envepi.storage.fits import read_diagnostics


def fit_many(
    models: Mapping[Any, Source],
    *,
    folder: str | os.PathLike[str] | None = None,
    client: Any = None,
    workers: int | None = None,
    seed: int | None = None,
    progressbar: bool = True,
    **fit_options: Any,
) -> Fits:
    """Fit models side by side. One that fails is reported, and loses no others.

    Parameters
    ----------
    models
        By name, a model or a function without arguments that builds one. A function runs on the
        worker, and must give the same model each time: seed whatever it simulates.
    folder
        Where each fit is saved as it finishes. A rerun skips those whose data, specification,
        options and seed are unchanged. By default, a temporary folder. A fit that cannot be
        written stays in memory, with a warning.
    client
        A ``dask.distributed.Client``. Its workers need envepi, but not this machine's disk.
    workers
        Local processes; by default one for each core allowed. With 1, all runs in this process.
    seed
        Each fit's seed comes from this and its name, so not from the order or the place in which
        it ran. Without one, a saved fit stands whatever its seed.
    progressbar
        Whether to show how many fits have finished.
    **fit_options
        As in :func:`envepi.fit`, such as ``method`` and ``draws``.

    Returns
    -------
    A mapping from each name to its :class:`Fit`, in the order of ``models``. Its ``failures`` say
    why any other model has none.

    Examples
    --------
    Two priors for the area effect, in a simulated city:

    >>> import envepi
    >>> from envepi import bases, models, simulation
    >>> city = simulation.city(seed=1, areas=4, summers=2, deaths_per_day=40)
    >>> heat = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ns(df=3))
    >>> model = models.dlnm(city.panel, "deaths ~ C(dow)", heat, expected="population")
    >>> both = {"iid": model, "leroux": models.rebuild(model, spatial="leroux")}
    >>> fits = envepi.fit_many(both, seed=1, workers=1, progressbar=False)
    >>> {name: fit.diagnostics.converged for name, fit in fits.items()}
    {'iid': True, 'leroux': True}
    """
    _check(models, client, workers, seed)
    names = {name: file_name(name) for name in models}
    scratch = TemporaryDirectory(prefix="envepi-") if folder is None else None
    home = Path(scratch.name if scratch else folder or "").expanduser().resolve()
    # A folder that cannot be written to should say so before the first fit, not after it.
    with writing(home):
        home.mkdir(parents=True, exist_ok=True)
        try_writing(home)
    root = int(np.random.default_rng().integers(2**31) if seed is None else seed)
    saved: dict[Hashable, Saved] = {}
    failures: dict[Hashable, str] = {}
    unsaved: dict[Hashable, OSError] = {}
    heard: dict[Said, list[Hashable]] = defaultdict(list)
    earlier: dict[Hashable, tuple[int, tuple[Said, ...]]] = {}

    def settle(job: Job, outcome: Outcome) -> None:
        path = home / names[job.name]
        used = job.seed
        said = outcome.said
        if outcome.content is not None:
            try:
                with atomically(path) as partial:
                    partial.write_bytes(outcome.content)
            except OSError as error:
                unsaved[job.name] = OSError(*error.args)
        elif outcome.failure is None:
            used = earlier[job.name][0]
            said = said + earlier[job.name][1]
        if outcome.interrupted:
            kept = f"The draws of {job.name!r} so far are in {path}."
            raise KeyboardInterrupt(str(unsaved.get(job.name, kept)))
        if outcome.failure is None:
            content = outcome.content if job.name in unsaved else None
            saved[job.name] = Saved(path, models[job.name], outcome.fingerprint, used, content)
        else:
            failures[job.name] = outcome.failure
            bar.set_postfix_str(f"{len(failures)} failed")
        for warning in said:
            heard[warning].append(job.name)
        bar.update()

    with tqdm(total=len(models), desc="Fitting", unit=" fits", disable=not progressbar) as bar:
        jobs = []
        for name, source in models.items():
            job = Job(name, portable(source), seed_for(root, name), fit_options)
            if (found := _earlier(home / names[name])) and (seed is None or found[1] == job.seed):
                job = replace(job, saved=found[0])
                earlier[name] = found[1:]
            try:
                if isinstance(source, pm.Model):
                    job = replace(job, fingerprint=fingerprint(source, fit_options))
            except Exception as error:
                settle(job, failed(error))
                continue
            if job.saved is not None and job.saved == job.fingerprint:
                settle(job, Outcome(fingerprint=job.saved))
            else:
                jobs.append(job)
        with closing(dispatch(jobs, client, workers)) as finished:
            for job, outcome in finished:
                settle(job, outcome)

    saved = {name: saved[name] for name in models if name in saved}
    failures = {name: failures[name] for name in models if name in failures}
    result = Fits(saved, failures, unsaved)
    if scratch is not None:
        weakref.finalize(result, scratch.cleanup)
    _report(result, heard, len(models))
    return result


def _check(models: Any, client: Any, workers: Any, seed: Any) -> None:
    if not isinstance(models, Mapping):
        raise TypeError(f"Expected a mapping from name to model, not {type(models).__name__}.")
    for name, source in models.items():
        require_graph(source)
        if not (isinstance(source, pm.Model) or callable(source)):
            raise TypeError(
                f"{name!r} must be a model or a function that builds one, not "
                f"{type(source).__name__}."
            )
    _check_whole("seed", seed, 0)
    check_workers(client, workers)


def _check_whole(name: str, value: Any, least: int) -> None:
    if value is not None and not (isinstance(value, Integral) and int(value) >= least):
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")


def check_workers(client: Any, workers: Any) -> None:
    _check_whole("workers", workers, 1)
    if client is not None and not hasattr(client, "nthreads"):
        raise TypeError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    if client is not None and workers is not None:
        raise ValueError("workers= counts local processes: with client=, size the cluster instead.")


def _earlier(path: Path) -> tuple[str | None, int, tuple[Said, ...]] | None:
    """A saved fit's fingerprint, seed and warning. One that cannot be read is fitted again."""
    try:
        document, _ = netcdf.read(path)
    except (OSError, ValueError):
        return None
    verdict = read_diagnostics(document)
    said = () if verdict.converged else ((ConvergenceWarning, str(verdict)),)
    return document["fingerprint"], document["seed"], said


def dispatch(jobs: list[Job], client: Any, workers: int | None) -> _pools.Finished:
    workers = workers or min(allowed_cores(), len(jobs))
    if client is None and workers <= 1:
        yield from _pools.here(jobs)
        return

    staying = {job.name: job for job in jobs if not can_travel(job.source)}
    if staying:
        warn(
            f"{first_few(map(repr, staying))} cannot be sent to a worker, for a pm.CustomDist, and "
            "will be fitted in this process. To use a worker, give a function that builds it."
        )
    going = [job for job in jobs if job.name not in staying]
    if client is None:
        yield from _pools.in_processes(going, workers)
    else:
        yield from _pools.on_cluster(going, client)
    yield from _pools.here(list(staying.values()))


def _report(fits: Fits, heard: dict[Said, list[Hashable]], total: int) -> None:
    """Warn only once all is saved, since a warning may be set to raise."""
    if failures := fits.failures:
        reasons = "".join(f"\n- {name!r}: {why}" for name, why in list(failures.items())[:5])
        summary = f"{len(failures):,} of {total:,} fits failed; .failures has every reason."
        warn(summary + reasons, EnvepiWarning)
    if fits.unsaved:
        warn(
            f"{len(fits.unsaved):,} of {total:,} fits could not be saved, and are only in memory: "
            f"{first_few(map(repr, fits.unsaved))}. {next(iter(fits.unsaved.values()))} Then keep "
            "each of .unsaved with fits[name].save(path)."
        )
    warn_by_kind((name, *said) for said, names in heard.items() for name in names)
