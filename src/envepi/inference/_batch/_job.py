"""One fit, as it runs wherever it is sent. Its result travels as the bytes of its file."""

import io
import threading
import warnings
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import cloudpickle
import pymc as pm
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from threadpoolctl import threadpool_limits

from envepi.common.cores import core_limit
from envepi.common.messages import EnvepiWarning
from envepi.core.builders import recipe_of, with_priors
from envepi.core.spec import spec_of
from envepi.inference._batch._fingerprint import fingerprint
from envepi.inference._fit import fit
from envepi.storage.fits import write

type Source = pm.Model | Callable[[], pm.Model]
type Said = tuple[type[Warning], str]

# Warning filters, BLAS's threads and PyTensor's settings belong to a process, not to a thread.
_ONE_AT_A_TIME = threading.RLock()


@dataclass(frozen=True)
class Job:
    """``fingerprint`` is the model's, if it is built already; ``saved`` that of an earlier fit.

    A ``task`` takes the place of fitting and writing the file.
    """

    name: Hashable
    source: Source
    seed: int
    options: Mapping[str, Any]
    fingerprint: str | None = None
    saved: str | None = None
    task: "Callable[[Job], Outcome] | None" = None


@dataclass(frozen=True)
class Outcome:
    """With neither ``content`` nor ``failure``, the earlier fit stands."""

    content: bytes | None = None
    fingerprint: str | None = None
    failure: str | None = None
    said: tuple[Said, ...] = ()
    interrupted: bool = False


def failed(error: BaseException) -> Outcome:
    return Outcome(failure=f"{type(error).__name__}: {error}")


def portable(source: Source) -> Source:
    """A builder's model as its recipe, which is smaller than the model and means the same."""
    if not isinstance(source, pm.Model):
        return source
    try:
        recipe = recipe_of(source)
    except ValueError:
        return source
    if not recipe.built_in:
        # A user's function may read globals that have changed since, or simulate without a seed.
        return source if can_travel(source) else partial(recipe.build, **recipe.arguments)
    return partial(with_priors, recipe.build, recipe.arguments, spec_of(source).priors.entries)


def run(job: Job, cores: int | None = None) -> Outcome:
    with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EnvepiWarning)
        token = core_limit.set(cores or core_limit.get())
        try:
            outcome = _attempt(job)
        except (Exception, SystemExit) as error:
            outcome = failed(error)
        finally:
            core_limit.reset(token)
    said = dict.fromkeys((_known(w.category), str(w.message)) for w in caught)
    return replace(outcome, said=tuple(said))


def run_pickled(job: bytes, cores: int | None = None) -> Outcome:
    """Unpickling here makes a job that a worker cannot read a failure, not a dead worker."""
    try:
        with _ONE_AT_A_TIME:
            unpickled = cloudpickle.loads(job)
    except Exception as error:
        return failed(error)
    return run(unpickled, cores)


def can_travel(source: Source) -> bool:
    """A ``pm.CustomDist`` cannot: PyMC keeps its ``logp`` in a registry of this process."""
    variables = source.basic_RVs if isinstance(source, pm.Model) else []
    return not any(isinstance(rv.owner.op, CustomDistRV | CustomSymbolicDistRV) for rv in variables)


def _attempt(job: Job) -> Outcome:
    # The number of threads changes the last digits of a product, and chains magnify those.
    with threadpool_limits(1, "blas"):
        if job.task is not None:
            return job.task(job)
        model = job.source if isinstance(job.source, pm.Model) else job.source()
        if not isinstance(model, pm.Model):
            raise TypeError(f"The function gave a {type(model).__name__}, not a model.")
        key = job.fingerprint or fingerprint(model, job.options)
        if key == job.saved:
            return Outcome(fingerprint=key)
        result = fit(model, seed=job.seed, progressbar=False, **job.options)
        file = io.BytesIO()
        write(result, file, None if result.interrupted else key)
    return Outcome(file.getvalue(), key, interrupted=result.interrupted)


def _known(category: type[Warning]) -> type[Warning]:
    """The nearest class of warning that every process can import."""
    return next(
        c for c in category.__mro__ if c.__module__ in ("builtins", EnvepiWarning.__module__)
    )
