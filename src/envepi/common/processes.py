"""Worker threads, and processes that can be started anywhere, also by a Dask worker."""

import multiprocessing
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import joblib
from joblib.externals.loky import ProcessPoolExecutor
from threadpoolctl import threadpool_limits

_STARTING = threading.Lock()


class Pool(ProcessPoolExecutor):
    """Processes that end when their parent does.

    Python denies children to a daemon process, such as a Dask worker, lest they be left behind
    when it is killed. These cannot be, so the rule is lifted while they start.
    """

    def __init__(self, workers: int, env: dict[str, str] | None = None) -> None:
        super().__init__(workers, initializer=_end_with, initargs=(os.getpid(),), env=env)

    def submit(self, *arguments: Any, **keywords: Any) -> Any:
        process = multiprocessing.current_process()
        with _STARTING:
            daemon = process.daemon
            process.daemon = False
            try:
                return super().submit(*arguments, **keywords)
            finally:
                process.daemon = daemon


def _end_with(parent: int) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    # Windows gives an orphan no new parent, and may start Python through a launcher.
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


@contextmanager
def thread_map(workers: int) -> Iterator[Callable[..., Iterable[Any]]]:
    """Give a ``map`` that runs in several threads; or for one worker in this, as Ctrl-C needs."""
    with ThreadPoolExecutor(workers) as pool:
        yield map if workers == 1 else pool.map


@contextmanager
def process_map(workers: int) -> Iterator[Callable[..., Iterable[Any]]]:
    """Give a ``map`` that runs in several processes, or for one worker in this.

    They start when it is first used, and keep BLAS to one thread each.
    """
    with _STARTING:
        daemon = multiprocessing.current_process().daemon
    if workers == 1:
        yield map
    elif not daemon:
        # joblib keeps its processes for the next fit, but in a daemon it would use none.
        parallel = joblib.Parallel(workers, max_nbytes=None)
        yield lambda work, items: parallel(joblib.delayed(_unthreaded)(work, x) for x in items)
    else:
        pool = Pool(workers)
        try:
            yield lambda work, items: pool.map(partial(_unthreaded, work), items)
        finally:
            pool.shutdown(kill_workers=True)


def _unthreaded(work: Callable[[Any], Any], item: Any) -> Any:
    with threadpool_limits(1, "blas"):
        return work(item)
