"""Keeping to the cores allowed, and using them also on a Dask worker."""

import os
from functools import partial

import joblib
import pytest
from dask_cluster import local_client

import factors
from envepi.common import cores as limits
from envepi.common.cores import allowed_cores, core_limit
from envepi.core import nuts
from envepi.models.gst_sem_model.engine import gibbs_stages


@pytest.fixture
def large_machine(monkeypatch, tmp_path):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 64)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(limits, "_CONTROL_GROUPS", tmp_path)
    for name in limits._ALLOWANCES:
        monkeypatch.delenv(name, raising=False)


@pytest.mark.usefixtures("large_machine")
@pytest.mark.parametrize(
    ("settings", "cores"),
    [
        ({}, 64),
        ({"SLURM_CPUS_PER_TASK": "3", "SLURM_CPUS_ON_NODE": "12"}, 3),
        ({"NSLOTS": "5"}, 5),
        ({"LSB_DJOB_NUMPROC": "200"}, 64),
        ({"NCPUS": "0", "PBS_NUM_PPN": "", "PYTHON_CPU_COUNT": "default"}, 64),
    ],
)
def test_a_scheduler_sets_the_cores(monkeypatch, settings, cores):
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    assert allowed_cores() == cores


@pytest.mark.usefixtures("large_machine")
def test_a_quota_further_up_binds_and_so_does_a_workers_share(tmp_path):
    (tmp_path / "membership").write_text("1:name=systemd:/other\n0::/user/job\n")
    (tmp_path / "user/job").mkdir(parents=True)
    (tmp_path / "user/job/cpu.max").write_text("max 100000\n")
    (tmp_path / "user/cpu.max").write_text("250000 100000\n")
    for share, cores in [(None, 3), (2, 2), (8, 3)]:
        token = core_limit.set(share)
        found = allowed_cores()
        core_limit.reset(token)
        assert found == cores


def test_the_affinity_mask_binds(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)
    assert allowed_cores() == 1


@pytest.mark.usefixtures("large_machine")
@pytest.mark.parametrize(("given", "used"), [({}, 3), ({"cores": None}, 3), ({"cores": 4}, 4)])
def test_nutpie_keeps_to_the_allowance_unless_told_otherwise(monkeypatch, given, used):
    def sample(compiled, cores, **_):
        raise LookupError(cores)

    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "3")
    monkeypatch.setattr("nutpie.sample", sample)
    with pytest.raises(LookupError, match=str(used)):
        nuts.sample(None, {"chains": 4} | given)


def test_gibbs_chains_leave_a_dask_worker_and_draw_the_same(tmp_path):
    run = partial(gibbs_stages, factors.system_of(factors.build()), 4, 1, False, chains=2, tune=2)
    (serial,) = run(cores=1)

    def on_worker():
        from envepi.models.gst_sem_model._gibbs.chain import Chain

        # Only this process counts its sweeps.
        sweeps = []
        step = Chain.step
        Chain.step = lambda chain, tuning: sweeps.append(step(chain, tuning))
        (idata,) = run(cores=2)
        return idata, len(sweeps), allowed_cores()

    with local_client(1, tmp_path) as client:
        idata, sweeps, cores = client.submit(on_worker).result()
    assert (sweeps, cores) == (2, 1), "each chain makes only its first sweep on the worker"
    assert idata.identical(serial)
