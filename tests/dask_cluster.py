"""A Dask cluster on this machine."""

from contextlib import contextmanager

import pytest


@contextmanager
def local_client(workers, folder):
    """Each worker is a process with one thread."""
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            local_directory=folder,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client
