"""Where jobs run. Each function yields every job with its outcome, as they finish."""

import uuid
import warnings
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from typing import Any

import cloudpickle

from envepi.common.cores import allowed_cores
from envepi.common.processes import Pool
from envepi.inference._batch._job import Job, Outcome, failed, run, run_pickled

type Finished = Generator[tuple[Job, Outcome]]

_DIED = Outcome(
    failure="Its worker died each time that it ran. If memory ran out, use fewer workers or draws."
)
_THREADS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"
# Jobs handed to a cluster beyond those running: each holds a copy of its data.
_BACKLOG = 32


def here(jobs: Sequence[Job]) -> Finished:
    for job in jobs:
        yield job, run(job)


def in_processes(jobs: Sequence[Job], workers: int) -> Finished:
    """Each worker is a pool of its own, because a death breaks a pool and all that it runs."""
    workers = min(workers, len(jobs))
    cores = max(1, allowed_cores() // max(workers, 1))
    waiting = deque((job, False) for job in jobs)
    running: dict[Any, tuple[Job, bool, Any]] = {}
    pools: list[Any] = []
    idle: list[Any] = []
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                job, again = waiting.popleft()
                try:
                    pickled = cloudpickle.dumps(job)
                except Exception as error:
                    yield job, failed(error)
                    continue
                if not idle:
                    pools.append(Pool(1, env=dict.fromkeys(_THREADS, str(cores))))
                    idle.append(pools[-1])
                pool = idle.pop()
                try:
                    running[pool.submit(run_pickled, pickled, cores)] = job, again, pool
                except BrokenExecutor:
                    waiting.appendleft((job, again))
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job, again, pool = running.pop(future)
                if not isinstance(future.exception(), BrokenExecutor):
                    idle.append(pool)
                    yield job, _outcome(future)
                elif again:
                    yield job, _DIED
                else:
                    waiting.append((job, True))
    finally:
        for pool in pools:
            pool.shutdown(kill_workers=pool not in idle)


def on_cluster(jobs: Sequence[Job], client: Any) -> Finished:
    """Dask reruns a dead worker's jobs, but may give up on those that only stood beside the cause.

    They get a last turn, one at a time.
    """
    from distributed import KilledWorker

    suspects = []
    for job, outcome in _submitted(jobs, client, sum(client.nthreads().values()) + _BACKLOG):
        if isinstance(outcome, KilledWorker):
            suspects.append(job)
        else:
            yield job, outcome
    for job, outcome in _submitted(suspects, client, 1):
        yield job, _DIED if isinstance(outcome, KilledWorker) else outcome


def _submitted(jobs: Sequence[Job], client: Any, at_once: int) -> Generator[tuple[Job, Any]]:
    from distributed import KilledWorker, as_completed

    waiting = deque(jobs)
    finished = as_completed(loop=client.loop)
    running: dict[Any, Job] = {}
    try:
        while waiting or running:
            while waiting and len(running) < at_once:
                job = waiting.popleft()
                try:
                    pickled = cloudpickle.dumps(job)
                except Exception as error:
                    yield job, failed(error)
                    continue
                with warnings.catch_warnings():
                    # Scattered data, which Dask would advise, is lost with the worker that has it.
                    warnings.filterwarnings("ignore", "Sending large graph")
                    key = f"envepi-fit-{uuid.uuid4().hex}"
                    future = client.submit(run_pickled, pickled, key=key)
                running[future] = job
                finished.add(future)
            if running:
                future = next(finished)
                cause = future.exception() if future.status == "error" else None
                outcome = cause if isinstance(cause, KilledWorker) else _outcome(future)
                future.release()
                yield running.pop(future), outcome
    finally:
        if running:
            client.cancel(list(running))


def _outcome(future: Any) -> Outcome:
    try:
        outcome: Outcome = future.result()
    except Exception as error:
        return failed(error)
    return outcome
