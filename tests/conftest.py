"""Fixtures and settings shared by all tests."""

import gc
import json
import os
import signal
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
# Compiling makes millions of objects, and each of Python's frequent collections walks through them.
gc.set_threshold(100_000, 20, 100)


@pytest.fixture(scope="session", autouse=True)
def _without_c():
    """Graphs run in numba or in Python. PyTensor would still compile C to fold their constants."""
    import pytensor

    with pytensor.config.change_flags(cxx=""):
        yield


def pytest_xdist_auto_num_workers():
    """A worker for each core allowed, up to eight: each needs a gigabyte or two."""
    from envepi.common.cores import allowed_cores

    # The workers inherit these, and would otherwise each spin up threads for all the cores.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    return min(allowed_cores(), 8)


@pytest.fixture(scope="session")
def reference():
    """Read a file of values computed by other software; see tests/reference/README.md."""
    folder = Path(__file__).parent / "reference"
    return lambda name: json.loads((folder / f"{name}.json").read_text())


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets. Tests that need it skip where it is absent."""
    folder = os.environ.get("ENVEPI_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the public data sets: set ENVEPI_DATA to their folder")
    return Path(folder)


@pytest.fixture(scope="session")
def london(public_data):
    from envepi import datasets

    return datasets.london()


@pytest.fixture(scope="session")
def chicago(public_data):
    from envepi import datasets

    return datasets.chicago()


@pytest.fixture(scope="session")
def glasgow(public_data):
    from envepi import datasets

    return datasets.glasgow()


@pytest.fixture(scope="session")
def lombardy(public_data):
    from envepi import datasets

    return datasets.lombardy()


@pytest.fixture
def ctrl_c_raises():
    """A shell has its background jobs ignore the signal."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """With ENVEPI_NO_SKIPS set, as in CI, a skipped test is a failed one."""
    report = yield
    if report.skipped and os.environ.get("ENVEPI_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"skipped, and ENVEPI_NO_SKIPS is set: {report.longrepr}"
    return report
