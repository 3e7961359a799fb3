"""The chain runner, and an engine's ``sample`` written with it."""

import _thread
import subprocess
import sys
import threading

import numpy as np
import pymc as pm
import pytest

from envepi.core.diagnostics import judge_chains
from envepi.core.posterior import labelled
from envepi.numerics import run_chains


def counter_class():
    """Workers cannot import this file, but a local class is sent to them by value."""

    class Counter:
        """Independent normals, written over the last ones, with a count of the steps."""

        def __init__(self, rng):
            self.rng = rng
            self.x = np.zeros(6)
            self.steps = 0
            self.tuned = 0

        def step(self, tuning):
            self.rng.standard_normal(out=self.x)
            self.steps += 1
            self.tuned += tuning
            return {"tuned": self.tuned, "diverging": self.steps == 30}

        def variables(self):
            return {"x": self.x, "steps": self.steps}

    return Counter


Counter = counter_class()


def test_warm_up_is_dropped_and_draws_are_thinned():
    idata = run_chains(Counter, draws=9, tune=12, thin=3, chains=2, seed=0)
    np.testing.assert_array_equal(idata["posterior"]["steps"], [range(15, 40, 3)] * 2)
    assert len(np.unique(idata["posterior"]["x"])) == 2 * 9 * 6
    assert (idata["sample_stats"]["tuned"] == 12).all()
    assert idata["sample_stats"]["diverging"].dtype == bool
    assert not idata.attrs


@pytest.mark.parametrize("processes", [False, True])
def test_the_draws_do_not_depend_on_the_cores(processes):
    options = {"draws": 300, "tune": 7, "thin": 2, "chains": 3, "seed": 0}
    several = run_chains(Counter, cores=2, processes=processes, **options)
    assert several.identical(run_chains(Counter, **options))


@pytest.mark.parametrize("option", ["draws", "chains", "tune", "thin", "cores"])
def test_bad_options_are_refused(option):
    with pytest.raises(ValueError, match=f"{option} must be a whole number"):
        run_chains(Counter, **{"draws": 5, "seed": 0, option: -1})


@pytest.mark.parametrize("cores", [1, 2])
def test_an_error_in_a_chain_is_raised(cores):
    class Failing(Counter):
        def step(self, tuning):
            raise LookupError

    with pytest.raises(LookupError):
        run_chains(Failing, draws=5, seed=0, cores=cores)


@pytest.mark.usefixtures("ctrl_c_raises")
def test_ctrl_c_keeps_what_threads_have_drawn_and_the_verdict_says_what_is_missing():
    stuck = threading.Semaphore()

    class Lagging(Counter):
        """One chain stops in its first step, until the other has sent Ctrl-C."""

        sent = threading.Event()

        def step(self, tuning):
            if stuck.acquire(blocking=False):
                self.sent.wait(60)
            elif self.steps == 55 and not self.sent.is_set():
                _thread.interrupt_main()
                self.sent.set()
            return super().step(tuning)

    idata = run_chains(Lagging, draws=10**6, tune=5, chains=2, seed=0, cores=2)
    steps = idata["posterior"]["steps"].to_numpy()
    assert steps.shape[1] >= 45
    np.testing.assert_array_equal(steps, [6 + np.arange(steps.shape[1])])
    assert "interrupted: the fit has 1 of 2 chains" in judge_chains(idata, ["x"]).problems[0]


def test_draws_are_labelled_by_the_model():
    with pm.Model(coords={"row": list("ab"), "column": [10, 20, 30]}) as model:
        x = pm.Normal("x", dims=("row", "column"))
        pm.Normal("plain", shape=6)
        absent = pm.Normal("absent")
        pm.Deterministic("unknown", x.sum() + absent)
    drawn = run_chains(Counter, draws=4, tune=0, seed=0)["posterior"]
    posterior = labelled(model, {**drawn, "plain": drawn["x"]})
    assert list(posterior) == ["x", "plain"]
    np.testing.assert_array_equal(posterior["x"].sel(row="b", column=10), drawn["x"][..., 3])
    np.testing.assert_array_equal(posterior["plain"], drawn["x"])


def test_the_package_loads_nothing_slow():
    script = (
        "import sys, envepi.numerics as n; assert 'xarray' not in sys.modules; "
        "n.run_chains, n.slice_step; assert not {'numba', 'pymc'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
