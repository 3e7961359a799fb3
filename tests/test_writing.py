"""A write that fails names its file, leaves nothing half written, and loses no fit."""

import errno
import io
import os
import signal
import subprocess
import sys
import threading
import tracemalloc
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import envepi
import support
from envepi import models, report
from envepi.report.folder import replacing
from envepi.storage import _shield, netcdf

resource = pytest.importorskip("resource", reason="needs a limit on the size of files")

QUICK = {"method": "laplace", "draws": 200, "seed": 1, "progressbar": False}
BUILD = partial(models.dlnm, support.panel(), "poisson ~ wind", support.PLAIN)


@contextmanager
def files_up_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def fails_cleanly(write, path, sizes):
    before = contents(".")
    for size in sizes:
        with files_up_to(size), pytest.raises(OSError, match="limit on a file's size") as caught:
            write(path)
        assert caught.value.errno == errno.EFBIG
        assert path in str(caught.value)
        assert ".partial" not in str(caught.value)
        assert contents(".") == before


def fail_every_writer():
    """Runs in a process of its own, since the limit would bind pytest's files too."""
    fit = envepi.fit(BUILD(), **QUICK)
    page = report.make(fit, checks=False)
    table = pd.DataFrame({"x": np.arange(999)})
    writers = {
        "fit.nc": fit.save,
        "page.html": page.save,
        "x.csv": partial(report.write_csv, table),
    }
    for name, write in writers.items():
        fails_cleanly(write, name, [100])
        size = write(name).stat().st_size
        fails_cleanly(write, name, [0, 1, *range(size // 7, size - 1, size // 7), size - 1])
    xr.testing.assert_identical(envepi.load("fit.nc").idata, fit.idata)

    largest = max(path.stat().st_size for path in page.save_tables("tables"))
    fails_cleanly(page.save_tables, "tables", [0, 10, largest - 1])

    large = xr.DataTree.from_dict({k: xr.Dataset({"x": ("n", np.ones(500_000))}) for k in "ab"})
    with files_up_to(3_000_000), pytest.raises(OSError, match="too large"):
        netcdf.write(Path("large.nc"), {}, large)

    with files_up_to(9000), pytest.warns(envepi.EnvepiWarning, match="2 of 2 fits could not be"):
        fits = envepi.fit_many({"a": BUILD, "b": BUILD}, folder="many", workers=1, **QUICK)
    assert not contents("many")
    assert not fits.paths
    assert "many" in str(fits.unsaved["a"])
    again = envepi.fit_many({"a": BUILD}, **QUICK)
    xr.testing.assert_identical(envepi.load(fits["a"].save("a.nc")).idata, again["a"].idata)

    with replacing(Path("results")) as new:
        (new / "fit.nc").write_text("old")
    Path("results/mine.txt").write_text("mine" * 100)
    before = contents("results")
    for size in (4, 100):
        # Too little for the list of results, and then for a copy of the user's file.
        keeping = pytest.raises(OSError, match="The results are in")
        with files_up_to(size), keeping as caught, replacing(Path("results")) as new:
            (new / "fit.nc").write_text("new")
        kept = Path(str(caught.value).rpartition(" are in ")[2].removesuffix("."))
        assert [path.read_text() for path in kept.glob("[!.]*")] == ["new"]
        assert contents("results") == before


def test_every_writer_fails_cleanly_at_any_size(tmp_path):
    paths = os.pathsep.join([str(Path(__file__).parent), os.environ.get("PYTHONPATH", "")])
    done = subprocess.run(
        [sys.executable, "-B", "-c", "import test_writing; test_writing.fail_every_writer()"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": paths},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def test_what_could_not_be_written_can_be_read_back(tmp_path):
    class Small(io.FileIO):
        def write(self, data):
            if self.tell() >= 4:
                raise OSError(errno.ENOSPC, "full")
            return super().write(data[: 4 - self.tell()])

    plain = io.BytesIO()
    with Small(tmp_path / "file", "w+") as file:
        shield = _shield._Shield(file)
        for stream in (plain, shield):
            for place, piece in [(0, b"abc"), (2, b"defgh"), (9, b"ij"), (1, b"k")]:
                stream.seek(place)
                stream.write(piece)
            stream.seek(-10, os.SEEK_END)
        assert shield.read(9) == plain.read(9)
    assert shield.error.errno == errno.ENOSPC


@pytest.mark.usefixtures("ctrl_c_raises")
def test_ctrl_c_does_not_break_into_a_write(tmp_path):
    finished = threading.Event()

    def write(stream):
        os.kill(os.getpid(), signal.SIGINT)
        stream.write(b"whole")
        finished.set()

    with pytest.raises(KeyboardInterrupt):
        _shield.write_shielded(tmp_path / "file", write)
    assert finished.wait(60)


def test_saving_makes_no_copy_of_the_draws(tmp_path):
    draws = xr.Dataset({name: ("draw", np.ones(1_000_000)) for name in "abcd"})
    netcdf.write(tmp_path / "first.nc", {}, xr.DataTree(draws.isel(draw=[0])))
    tracemalloc.start()
    try:
        netcdf.write(tmp_path / "fit.nc", {}, xr.DataTree(draws))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < draws.nbytes / 4
