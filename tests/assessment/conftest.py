from dataclasses import replace

import matplotlib.pyplot as plt
import pytest

import envepi
import support
from envepi import models


@pytest.fixture(scope="session")
def panel():
    return support.panel()


@pytest.fixture(scope="session")
def build(panel):
    """A small DLNM of a family's simulated outcome, with any arguments changed."""

    def build(family="poisson", /, **changes):
        arguments = {"panel": panel, "crossbasis": support.PLAIN, **support.arguments(family)}
        return models.dlnm(**arguments | changes)

    return build


@pytest.fixture(scope="session")
def fitted():
    def fitted(model, draws=400, seed=1, **options):
        fit = envepi.fit(model, "laplace", draws=draws, seed=seed, progressbar=False, **options)
        assert fit.diagnostics.converged
        return fit

    return fitted


@pytest.fixture(scope="session")
def fit(build, fitted):
    return fitted(build())


@pytest.fixture(scope="session")
def unconverged(fit):
    return replace(fit, diagnostics=replace(fit.diagnostics, problems=("It did not settle.",)))


@pytest.fixture(scope="session")
def quick():
    """Keywords for whatever calls fit_many."""
    return {"method": "laplace", "draws": 400, "seed": 1, "workers": 1, "progressbar": False}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
