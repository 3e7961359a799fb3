import os
import shutil
import subprocess
from dataclasses import replace

import pytest

import envepi
from envepi import bases, models, report, simulation

HEAT = bases.CrossBasis("tmean", lag=3, exposure_basis=bases.ps(df=5), lag_basis=bases.ps(df=4))


@pytest.fixture(scope="package")
def fit():
    city = simulation.city(seed=1, areas=12, summers=2, deaths_per_day=6)
    model = models.lps_dlnm(city.panel, "deaths ~ C(dow)", HEAT, expected="population")
    result = envepi.fit(model, seed=1, draws=400, progressbar=False)
    assert result.diagnostics.converged
    return result


@pytest.fixture(scope="package")
def page(fit):
    return report.make(fit, reference=18, at=[22, 26], title="Heat in a simulated city")


@pytest.fixture(scope="package")
def stalled_page(fit):
    stalled = replace(fit, diagnostics=replace(fit.diagnostics, problems=("It stalled.",)))
    with pytest.warns(envepi.ConvergenceWarning):
        return report.make(stalled, reference=18)


@pytest.fixture
def chromium(tmp_path):
    """Run headless Chromium on a file, and return what it prints."""
    program = shutil.which(os.environ.get("ENVEPI_CHROMIUM", "chromium"))
    if program is None:
        pytest.skip("needs Chromium: put it on PATH, or name it in ENVEPI_CHROMIUM")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    # It refuses to start its sandbox as root.
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)

    def run(path, *options):
        command = [program, *flags, f"--user-data-dir={tmp_path / 'profile'}", *options]
        done = subprocess.run([*command, path.as_uri()], capture_output=True, timeout=120)
        assert done.returncode == 0, done.stderr
        return done.stdout.decode()

    return run
