import gc
import os
import signal
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from dask_cluster import local_client

import envepi
import support
from envepi import ConvergenceWarning, DataWarning, EnvepiWarning, components, effects, models
from envepi.common.attachment import tag_variables
from envepi.common.cores import allowed_cores
from envepi.inference._batch import _job
from envepi.inference._batch._fingerprint import file_name, fingerprint

QUICK = {"method": "laplace", "draws": 100, "seed": 5, "progressbar": False}
PANELS = [support.panel(seed=seed) for seed in range(2)]


def builds(panel=PANELS[0], **options):
    return partial(models.dlnm, panel, "poisson ~ wind", support.PLAIN, **options)


def by_hand(pull=None):
    data = components.observations(PANELS[0], "poisson ~ wind", support.PLAIN)
    with pm.Model() as model:
        eta = components.covariates(data) + components.crossbasis(data, support.PLAIN)
        components.likelihood(data, eta)
        if pull is not None:
            pm.Potential("pull", -pull * model["intercept"] ** 2)
    return model


def grid():
    return {
        "iid": builds()(),
        ("leroux", 1): builds(PANELS[1], spatial="leroux"),
        "../by hand": by_hand(),
        3: builds(priors={"spatial.sigma": 0.3})(),
    }


def assert_same(fits, others):
    for name in others:
        xr.testing.assert_identical(fits[name].idata, others[name].idata)


def dies(marker=None):
    """A function that kills its own worker: always, or only until it has left the marker."""
    build, parent = builds(), os.getpid()

    def source():
        if os.getpid() != parent and not (marker and marker.exists()):
            if marker:
                marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return build()

    return source


@pytest.fixture(scope="module")
def serial():
    return envepi.fit_many(grid() | {"killed once": builds()}, workers=1, **QUICK)


@pytest.fixture
def fitted(monkeypatch):
    """The seeds of the fits that really run in this process."""
    seeds = []

    def counting(model, **options):
        seeds.append(options["seed"])
        return envepi.fit(model, **options)

    monkeypatch.setattr(_job, "fit", counting)
    return seeds


def test_each_fit_is_that_of_its_own_seed_in_any_order(serial):
    assert list(serial) == [*grid(), "killed once"]
    assert len({fit.seed for fit in serial.values()}) == 5
    alone = envepi.fit(builds()(), **QUICK | {"seed": serial["iid"].seed})
    xr.testing.assert_allclose(*(fit.idata["posterior"].dataset for fit in (alone, serial["iid"])))
    assert_same(serial, envepi.fit_many(dict([*grid().items()][:1:-1]), workers=1, **QUICK))
    assert effects.predict(serial["../by hand"], [10]).shape == (1, 100, 1)


def test_a_rerun_fits_only_what_changed(tmp_path, fitted):
    def refits(source, **changes):
        fitted.clear()
        fits = envepi.fit_many({"a": source}, folder=tmp_path, workers=1, **QUICK | changes)
        assert fits["a"].diagnostics.converged
        return len(fitted)

    assert [refits(builds()()), refits(builds()()), refits(builds())] == [1, 0, 0]
    assert refits(builds(), seed=None) == 0
    assert [refits(builds(), seed=6), refits(builds(), seed=6, draws=101)] == [1, 1]
    assert [refits(builds()), refits(builds(PANELS[1]))] == [1, 1]
    path = tmp_path / file_name("a")
    path.write_bytes(path.read_bytes()[:5000])
    assert refits(builds(PANELS[1])) == 1
    assert [refits(by_hand), refits(by_hand())] == [1, 0]
    assert list(tmp_path.iterdir()) == [path]


def test_what_changes_a_fingerprint():
    def plain(y=1.0, sigma=1.0, family=pm.Normal):
        with pm.Model() as model:
            mean = family("mean", 0, sigma)
            pm.Normal("y", mean * pm.Data("x", [y, 2.0]), observed=[0.0, 1.0])
        return model

    one_more = PANELS[0].assign(poisson=PANELS[0].frame["poisson"] + (np.arange(540) == 300))
    sources = [
        *(builds(), builds(one_more), builds(spatial="icar"), builds(priors="paper")),
        *(by_hand, partial(by_hand, 1.0), partial(by_hand, 2.0)),
        *(plain, partial(plain, y=3.0), partial(plain, sigma=2), partial(plain, family=pm.Laplace)),
    ]
    first, second = ([fingerprint(source(), {}) for source in sources] for _ in range(2))
    assert first == second
    assert len(set(first)) == len(sources)


def test_any_name_is_a_safe_file_name():
    names = ["a/b", "a_b", "A_B", "..", "", "CON", "é" * 400, "\0", 1, "1", 1.5, (1, "a"), None]
    files = [file_name(name) for name in names]
    assert len({file.lower() for file in files}) == len(names)
    assert all(file.isascii() and len(file) < 80 and Path(file).name == file for file in files)
    assert file_name(np.int64(1)) == file_name(1)


def test_a_failure_hides_the_earlier_fit_and_a_replaced_file_is_noticed(tmp_path):
    options = {"folder": tmp_path, "workers": 1, **QUICK}
    first = envepi.fit_many({"a": builds(), "b": builds()}, **options)
    with pytest.warns(EnvepiWarning, match="1 of 2 fits failed"):
        second = envepi.fit_many({"a": builds(spatial="nope"), "b": builds(PANELS[1])}, **options)
    assert (list(second), list(second.failures)) == (["b"], ["a"])
    with pytest.raises(KeyError, match="nope"):
        second["a"]
    with pytest.raises(ValueError, match="replaced by another fit"):
        first["b"]


def test_a_skipped_fit_is_still_unconverged_aloud(tmp_path, fitted, monkeypatch):
    monkeypatch.setattr("envepi.inference._latent_gaussian.laplace._SKEWED", 0.0)
    options = {"folder": tmp_path, **QUICK}
    for _ in range(2):
        with pytest.warns(ConvergenceWarning, match="'skewed': NOT CONVERGED"):
            envepi.fit_many({"skewed": builds()}, workers=1, **options)
    assert len(fitted) == 1


def test_the_temporary_folder_goes_with_the_result():
    fits = envepi.fit_many({"a": builds()}, **QUICK)
    fit, folder = fits["a"], fits.paths["a"].parent
    del fits
    gc.collect()
    assert not folder.exists()
    assert np.isfinite(effects.relative_risk(fit, at=[24], reference=20)).all()


@pytest.mark.parametrize(
    ("sources", "options", "message"),
    [
        ([], {}, "mapping"),
        ({"a": "model"}, {}, "a model or a function"),
        ({object(): builds()}, {}, "name must be"),
        ({}, {"workers": 0}, "workers must be"),
        ({}, {"seed": -1}, "seed must be"),
        ({}, {"client": "address"}, "client must be"),
    ],
)
def test_bad_arguments(sources, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        envepi.fit_many(sources, **options)


def test_local_processes_survive_deaths_and_pass_on_warnings(serial, tmp_path):
    build = builds()

    def noisy():
        warnings.warn(f"NUTS may use {allowed_cores()} core(s)", DataWarning, stacklevel=1)
        return build()

    sources = {"killed once": dies(tmp_path / "died"), **grid(), "fatal": dies(), "noisy": noisy}
    with pytest.warns(EnvepiWarning) as caught:
        fits = envepi.fit_many(sources, workers=2, **QUICK)
    assert (tmp_path / "died").exists()
    assert_same(fits, serial)
    assert list(fits.failures) == ["fatal"]
    said = {warning.category: str(warning.message) for warning in caught}
    assert "'fatal': Its worker died" in said[EnvepiWarning]
    share = max(1, allowed_cores() // 2)
    assert said[DataWarning] == f"'noisy': NUTS may use {share} core(s)"


def with_a_walk():
    data = components.observations(support.panel(support.frame(days=8)), "poisson ~ 1")
    with pm.Model() as model:
        walk = components.random_walk(data)
        components.likelihood(data, components.covariates(data) + walk[data.time_index])
    tag_variables(model)
    return model


def test_a_pickled_model_has_the_same_density_and_fingerprint_in_a_fresh_process():
    def measure(model):
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            point = {name: value + 0.1 for name, value in model.initial_point().items()}
            return f"{model.compile_logp()(point):.8f} {fingerprint(model, {})}"

    model = with_a_walk()
    with model:
        components.autoregression("series", model.coords["time"], 1, lags=1)
        pm.Deterministic("doubled", 2 * model["series"])
    tag_variables(model)

    script = "import pickle, sys; f, model = pickle.load(sys.stdin.buffer); print(f(model))"
    sent = cloudpickle.dumps((measure, model))
    run = subprocess.run([sys.executable, "-c", script], input=sent, capture_output=True)
    assert run.stdout.decode().strip() == measure(model), run.stderr.decode()


@pytest.mark.filterwarnings("ignore:.*Support point not defined")
def test_a_walk_is_fitted_on_a_worker_and_a_custom_dist_at_home(fitted, tmp_path):
    with pm.Model() as custom:
        pm.CustomDist("x", logp=lambda x: -(x**2))
    sources = {"walk": with_a_walk(), "custom": custom}
    options = QUICK | {"method": "nuts", "tune": 100, "chains": 1, "folder": tmp_path}

    with support.heard() as heard:
        fits = envepi.fit_many(sources, workers=2, **options)
    assert any("'custom' cannot be sent to a worker" in said for said in heard)
    assert fits["walk"].idata.posterior["temporal.effect"].shape == (1, 100, 8)
    assert fits["custom"].idata.posterior["x"].shape == (1, 100)
    assert len(fitted) == 1

    with support.heard():
        envepi.fit_many({"walk": with_a_walk()}, workers=1, **options)
    assert len(fitted) == 1


def test_a_script_needs_no_main_guard_and_finds_the_same_fingerprints(serial, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import envepi, support\n"
        "print('started')\n"
        "panel = support.panel()\n"
        "def build(): return envepi.models.dlnm(panel, 'poisson ~ wind', basis)\n"
        "basis = support.PLAIN\n"
        f"fits = envepi.fit_many({{'iid': build}}, folder='fits', workers=2, **{QUICK})\n"
    )
    paths = os.pathsep.join([str(Path(support.__file__).parent), os.environ.get("PYTHONPATH", "")])
    environment = os.environ | {"PYTHONPATH": paths}
    run = subprocess.run(
        [sys.executable, script], cwd=tmp_path, env=environment, capture_output=True, check=True
    )
    assert run.stdout.split() == [b"started"]
    path = tmp_path / "fits" / file_name("iid")
    before = path.stat().st_ino
    again = envepi.fit_many({"iid": builds()()}, folder=path.parent, **QUICK)
    assert path.stat().st_ino == before
    assert_same(serial, again)


def test_a_dask_cluster_with_a_worker_killed_gives_the_serial_results(serial, tmp_path):
    sources = {**grid(), "killed once": dies(tmp_path / "died"), "bad": builds(spatial="nope")}
    with local_client(2, tmp_path / "workers") as client:
        before = set(client.run(os.getpid).values())
        with pytest.warns(EnvepiWarning, match="1 of 6 fits failed"):
            fits = envepi.fit_many(sources, client=client, folder=tmp_path / "fits", **QUICK)
        assert len(before - set(client.run(os.getpid).values())) == 1
    assert (tmp_path / "died").exists()
    assert list(fits.failures) == ["bad"]
    assert_same(fits, serial)


def test_a_keyword_that_chooses_the_method_is_not_incidental():
    model = builds()()
    assert fingerprint(model, {"cores": 2}) == fingerprint(model, {"method": "nuts", "cores": 1})
    assert fingerprint(model, {"cores": 2}) != fingerprint(model, {})
