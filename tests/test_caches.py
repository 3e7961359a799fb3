"""Running where caches cannot be written. A folder under a file is closed even to root."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core import caching, config

import envepi
from envepi.common import caches
from envepi.data import _sources
from envepi.numerics.jit import compiled

SETTINGS = ("PYTENSOR", "NUMBA_CACHE", "XDG_", "MPLCONFIGDIR", "LOCALAPPDATA")
SCRIPT = """
import envepi, pytensor, pytensor.tensor as pt, support
from envepi.numerics.hamiltonian import _kick

model = envepi.models.dlnm(support.panel(), "poisson ~ wind", support.PLAIN)
assert envepi.fit(model, "laplace", seed=1, progressbar=False).diagnostics.converged
x = pt.dscalar()
assert pytensor.function([x], -x, mode="NUMBA")(2) == -2
print(envepi.__file__, pytensor.config.compiledir, _kick.stats.cache_path, sep="\\n")
"""


@pytest.fixture
def closed(tmp_path):
    (tmp_path / "file").touch()
    return tmp_path / "file" / "folder"


def test_a_closed_package_and_home_leave_a_temporary_cache(tmp_path, closed):
    package = tmp_path / "site" / "envepi"
    shutil.copytree(envepi.__path__[0], package, ignore=shutil.ignore_patterns("__pycache__"))
    for module in list(package.rglob("__init__.py")):
        (module.parent / "__pycache__").touch()
    temporary = tmp_path / "temporary"
    temporary.mkdir()
    paths = os.pathsep.join([str(package.parent), str(Path(__file__).parent)])
    environment = {k: v for k, v in os.environ.items() if not k.startswith(SETTINGS)}
    environment |= {"HOME": str(closed), "TMPDIR": str(temporary), "PYTHONPATH": paths}

    command = [sys.executable, "-c", SCRIPT]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    source, *caches = (Path(line).resolve() for line in done.stdout.splitlines())
    assert source.is_relative_to(package)
    assert [cache.is_relative_to(temporary) for cache in caches] == [True, True]
    assert not list(temporary.glob("envepi-*"))


@pytest.mark.parametrize("chosen", ["flags", "file", "writable home"])
def test_a_folder_that_was_chosen_or_works_is_left_alone(tmp_path, closed, monkeypatch, chosen):
    (tmp_path / "rc").write_text("[global]\nbase_compiledir = mine\n" * (chosen == "file"))
    settings = {
        "HOME": str(tmp_path if chosen == "writable home" else closed),
        "PYTENSORRC": str(tmp_path / "rc"),
        "PYTENSOR_FLAGS": "base_compiledir=mine" * (chosen == "flags"),
        "NUMBA_CACHE_DIR": "mine",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    caches.redirect_compilers()
    assert {name: os.environ[name] for name in settings} == settings


def kernel(folder, number):
    source = folder / "kernel.py"
    source.write_text(f"def constant():\n    return {number}\n")
    namespace = {"__name__": "envepi"}
    exec(compile(source.read_text(), source, "exec"), namespace)
    return compiled(namespace["constant"])


def test_a_kernel_compiles_with_no_folder_at_all(tmp_path, closed, monkeypatch):
    monkeypatch.setattr(config, "CACHE_DIR", "")
    monkeypatch.setenv("HOME", str(closed))
    monkeypatch.setenv("XDG_CACHE_HOME", str(closed))
    (tmp_path / "__pycache__").touch()
    function = kernel(tmp_path, 1)
    assert (function(), function.stats.cache_path) == (1, None)


def test_a_full_disk_neither_stops_a_kernel_nor_brings_back_an_older_one(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert kernel(tmp_path, 1)() == 1
    with monkeypatch.context() as patch:
        patch.setattr(caching.IndexDataCacheFile, "_save_data", full)
        function = kernel(tmp_path, 22)
        assert function() == 22
    assert compiled(function.py_func)() == 22


def test_data_are_downloaded_to_the_temporary_cache(closed, monkeypatch):
    monkeypatch.delenv("ENVEPI_DATA", raising=False)
    monkeypatch.setattr("pooch.os_cache", lambda _: closed)
    monkeypatch.setattr(_sources, "_download", lambda *_: None)
    assert _sources.fetch("chicago") == caches.temporary_cache() / "chicago"
