"""The commands on a disk that fills up."""

import errno
import tempfile
from pathlib import Path

import pytest

import envepi


@pytest.fixture
def full_for(monkeypatch):
    """Have a write fail at its last step, for the files that a function picks."""
    replace = Path.replace

    def choose(picked):
        def failing(path, target):
            if picked(target):
                raise OSError(errno.ENOSPC, "No space left on device")
            return replace(path, target)

        monkeypatch.setattr(Path, "replace", failing)

    return choose


def test_a_fit_that_cannot_be_saved_is_kept_on_another_disk(write, run, full_for, monkeypatch):
    analysis = write()
    other = Path("other disk").resolve()
    other.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(other))
    before = set(Path().iterdir())
    full_for(lambda target: not target.is_relative_to(other))

    said = run("fit", analysis, status=1).err
    assert f"{Path('analysis-results', 'fit.nc')} (No space left on device)" in said
    assert set(Path().iterdir()) == before
    (kept,) = other.glob("*/fit.nc")
    assert str(kept) in said
    assert envepi.load(kept).seed == 1


def test_init_leaves_no_half_written_file(write, run, full_for):
    before = set(Path().iterdir())
    full_for(lambda target: True)
    said = run("init", "table.csv", "--exposure", "temp", "--outcome", "poisson", status=1).err
    assert "analysis.toml (No space left on device)" in said
    assert set(Path().iterdir()) == before
