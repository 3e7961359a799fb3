import dataclasses
import datetime as dt
import io
import json
import subprocess
import sys
from decimal import Decimal

import arviz as az
import geopandas as gpd
import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
import xarray as xr

import envepi
import support
from envepi import ConvergenceWarning, Panel, bases, components, effects, models, plots
from envepi.components import common_surface, shared_covariates
from envepi.priors import Prior, PriorSet, describe
from envepi.storage import _tables, netcdf


def quick(model):
    return envepi.fit(model, "laplace", draws=100, seed=3, progressbar=False)


def risks(fit):
    return effects.relative_risk(fit, at=[17, 24], reference=20)


def through_a_file(document, idata=None):
    file = io.BytesIO()
    netcdf.write(file, document, xr.DataTree() if idata is None else idata)
    return file.getvalue()


def rewritten(path, target, change):
    document, idata = netcdf.read(path)
    change(document)
    netcdf.write(target, document, idata)
    return target


@pytest.fixture(scope="module")
def fit():
    priors = PriorSet("paper", {"spatial.rho": Prior("Beta", alpha=2, beta=2), "beta": 0.05})
    options = {"expected": "people", "priors": priors, "subset": np.arange(540) % 60 < 55}
    return quick(models.lps_dlnm(support.panel(), "poisson ~ wind", support.SMOOTH, **options))


@pytest.fixture(scope="module")
def path(fit, tmp_path_factory):
    return fit.save(tmp_path_factory.mktemp("saved") / "fit.nc")


def test_a_loaded_fit_is_the_fit(fit, path):
    loaded = envepi.load(path)
    xr.testing.assert_identical(loaded.idata, fit.idata)
    xr.testing.assert_identical(risks(loaded), risks(fit))
    xr.testing.assert_allclose(effects.predict(loaded, "all"), effects.predict(fit, "all"))
    pd.testing.assert_frame_equal(describe(loaded.model), describe(fit.model))
    assert set(describe(loaded.model)["source"]) == {"paper", "user"}
    assert repr(loaded) == repr(fit)
    assert (loaded.diagnostics, loaded.options) == (fit.diagnostics, fit.options)
    assert loaded.versions["pymc"] == pm.__version__
    other = [describe(models.rebuild(f.model, spatial="car")) for f in (loaded, fit)]
    pd.testing.assert_frame_equal(*other)


def test_arviz_and_xarray_open_it(fit, path):
    for opener in (az.from_netcdf, xr.open_datatree):
        with opener(path) as tree:
            xr.testing.assert_equal(tree["posterior"].dataset, fit.idata["posterior"].dataset)
            assert tree.attrs["envepi_format"] == 1
            assert json.loads(tree["envepi/document"].values.tobytes())["seed"] == 3


def test_the_same_effects_in_a_new_process(fit, path):
    code = (
        "import envepi, sys; fit = envepi.load(sys.argv[1]); "
        "print(envepi.effects.relative_risk(fit, at=[17, 24], reference=20).values.tolist())"
    )
    run = subprocess.run([sys.executable, "-c", code, path], capture_output=True, check=True)
    np.testing.assert_array_equal(json.loads(run.stdout), risks(fit))


@pytest.mark.parametrize("family", support.FAMILIES[1:])
def test_every_family_with_and_without_its_graph(family, tmp_path):
    table = support.frame()
    table.loc[[20, 90], family] = np.nan
    fit = quick(
        models.dlnm(support.panel(table), crossbasis=support.PLAIN, **support.arguments(family))
    )
    path = fit.save(tmp_path / "fit.nc")
    for rebuild in (True, False):
        data = envepi.load(path, rebuild=rebuild).observations
        assert (repr(data), data.family) == (repr(fit.observations), family)
        for name in ("rows", "observed", "offset"):
            np.testing.assert_array_equal(getattr(data, name), getattr(fit.observations, name))


def test_awkward_names_labels_and_shapes(tmp_path):
    names = {"poisson": "75+", "temp": "PM2.5", "wind": "m/s", "area": "código"}
    table = support.frame(areas=[3, 10, 7], days=80).rename(columns=names)
    boxes = [shapely.box(k, 0, k + 1, 1) for k in range(4)]
    shapes = gpd.GeoDataFrame(geometry=boxes, index=[10, 3, 7, 99], crs=27700).rename_axis("código")
    panel = Panel(table, time="date", area="código", geography=shapes)
    basis = bases.CrossBasis("PM2.5", lag=(1, 2), name="$µg/m³")
    fit = quick(models.lps_dlnm(panel, "`75+` ~ `m/s` + C(dow)", basis))
    loaded = envepi.load(fit.save(tmp_path / "é ü.nc"))
    xr.testing.assert_identical(loaded.idata, fit.idata)
    xr.testing.assert_identical(risks(loaded), risks(fit))
    kept = loaded.observations.panel
    assert kept.geography.shapes.crs == shapes.crs
    assert kept.geography.shapes.geom_equals_exact(panel.geography.shapes, 0).all()
    assert (kept.geography.adjacency != panel.geography.adjacency).nnz == 0
    pd.testing.assert_index_equal(kept.areas, panel.areas)
    assert {field.name for field in dataclasses.fields(Panel)} <= set(vars(kept))
    assert repr(kept) == repr(panel)


@pytest.mark.parametrize("repeats", [1, 200])
def test_every_type_of_column(repeats, tmp_path):
    days = pd.to_datetime(["2020-03-29 00:30", None, "2020-10-25 12:00"])
    columns = {
        "text": ["São Tomé", None, ""],
        "string": pd.array(["NA", pd.NA, "a\0b"], dtype="string"),
        "no text": pd.array([None] * 3, dtype="str"),
        "objects": [1, "1", None],
        "more": [True, np.nan, (1.5, pd.NA)],
        "dates": [dt.date(2020, 1, 1), Decimal("1.10"), b"\xff"],
        "factor": pd.Categorical(["é", None, "a"], ["z", "é", "a"], ordered=True),
        "cut": pd.cut([1.0, 5.0, np.nan], [0, 2.5, np.inf]),
        "Int64": pd.array([2**62 + 1, None, -1], dtype="Int64"),
        "Float32": pd.array([0.1, None, np.inf], dtype="Float32"),
        "boolean": pd.array([True, None, False]),
        "bool": [True, False, True],
        "uint8": np.array([0, 255, 3], dtype="uint8"),
        "half": np.array([0.1, np.nan, -np.inf], dtype="float16"),
        "naive": days.as_unit("s"),
        "london": days.tz_localize("Europe/London"),
        "dateutil": days.tz_localize("UTC"),
        "offset": days.tz_localize(dt.timezone(dt.timedelta(hours=5.5))),
        "span": days - days[0],
        "period": days.to_period("M"),
        "arrow": pd.array([1, None, 3], dtype="int64[pyarrow]"),
        "complex": [1j, 2, 3],
        "points": gpd.array.from_shapely([shapely.Point(0, 1), None, shapely.Point(2, 3)], 4326),
        "$array": [0.1, np.nan, 1e-300],
        7: [1, 2, 3],
    }
    frame = pd.concat([pd.DataFrame(columns)] * repeats, ignore_index=True)
    panel = Panel(frame.assign(day=range(len(frame))), time="day")
    (tmp_path / "panel.nc").write_bytes(through_a_file({"panel": _tables.write_panel(panel)}))
    kept = _tables.read_panel(netcdf.read(tmp_path / "panel.nc")[0]["panel"])
    pd.testing.assert_frame_equal(kept.frame, panel.frame, check_exact=True)


def test_groups_of_any_labels(tmp_path):
    coords = {
        "when": pd.date_range("2020-01-01", periods=2, tz="Europe/Paris"),
        "day": pd.date_range("2020-01-01", periods=2),
        "mixed": np.array([1, "é"], dtype=object),
    }
    variables = {
        "x": (list(coords), np.ones((2, 2, 2))),
        "message": (("day", "mixed"), np.array([[None, "é"], ["", None]], dtype=object)),
        "flag": ("day", [True, False]),
    }
    tree = xr.DataTree.from_dict({"extra": xr.Dataset(variables, coords)})
    (tmp_path / "tree.nc").write_bytes(through_a_file({}, tree))
    xr.testing.assert_equal(netcdf.read(tmp_path / "tree.nc")[1], tree)


def test_later_defaults_do_not_alter_a_loaded_model(tmp_path, monkeypatch):
    fit = quick(models.lps_dlnm(support.panel(), "poisson ~ wind", support.SMOOTH))
    path = fit.save(tmp_path / "fit.nc")
    monkeypatch.setitem(
        common_surface._PENALTIES, "lag", common_surface._PENALTIES["lag"]._replace(mean=7.0)
    )
    monkeypatch.setitem(models.lps_dlnm.__wrapped__.__kwdefaults__, "ridge", False)
    assert not describe(models.rebuild(fit.model)).equals(describe(fit.model))
    pd.testing.assert_frame_equal(describe(envepi.load(path).model), describe(fit.model))


def test_a_model_that_now_builds_otherwise_is_refused(fit, path, monkeypatch):
    design = shared_covariates.RowDesign
    monkeypatch.setattr(design, "ones", lambda n: design(np.full((1, 1), 1.001), np.zeros(n, int)))
    with pytest.raises(ValueError, match=r"another linear predictor.*rebuild=False"):
        envepi.load(path)
    bare = envepi.load(path, rebuild=False)
    xr.testing.assert_identical(risks(bare), risks(fit))


@pytest.mark.parametrize(
    ("argument", "value", "part"),
    [("subset", None, "observations/usable"), ("spatial", "car", "another prior precision")],
)
def test_a_recipe_that_gives_another_model_is_refused(path, tmp_path, argument, value, part):
    def change(document):
        document["model"]["recipe"]["arguments"][argument] = value

    with pytest.raises(ValueError, match=part):
        envepi.load(rewritten(path, tmp_path / "other.nc", change))


@pytest.mark.parametrize("name", ["rebuild", "_dlnm", "os.getcwd"])
def test_a_file_can_name_only_a_builder(path, tmp_path, name):
    other = rewritten(path, tmp_path / "x.nc", lambda d: d["model"]["recipe"].update(builder=name))
    with pytest.raises(ValueError, match="no builder"):
        envepi.load(other)


def by_hand(seed=0, pull=None):
    data = components.observations(support.panel(seed=seed), "poisson ~ wind", support.PLAIN)
    with pm.Model() as model:
        eta = components.covariates(data) + components.crossbasis(data, support.PLAIN)
        components.likelihood(data, eta)
        if pull is not None:
            pm.Potential("pull", -pull * model["intercept"] ** 2)
    return model


def test_a_model_composed_by_hand(tmp_path):
    fit = quick(by_hand())
    path = envepi.load(fit.save(tmp_path / "a.nc")).save(tmp_path / "b.nc")
    loaded = envepi.load(path)
    xr.testing.assert_identical(risks(loaded), risks(fit))
    assert plots.exposure_response(loaded, reference=20) is not None
    assert repr(loaded) == repr(fit)
    pd.testing.assert_frame_equal(describe(loaded.model), describe(fit.model))
    for needs_graph in (
        lambda: effects.predict(loaded, "all"),
        lambda: envepi.fit(loaded.model),
        lambda: pm.sample_posterior_predictive(loaded.idata, loaded.model),
    ):
        with pytest.raises(ValueError, match="model=model"):
            needs_graph()
    whole = envepi.load(path, model=by_hand())
    xr.testing.assert_allclose(effects.predict(whole, "all"), effects.predict(fit, "all"))
    with pytest.raises(ValueError, match=r"not the one saved.*panel/columns/temp"):
        envepi.load(path, model=by_hand(seed=1))


def test_a_model_that_only_its_graph_describes_is_known_by_its_density(tmp_path):
    # The draws need only be a point at which to evaluate the model.
    fit = dataclasses.replace(quick(by_hand()), model=by_hand(pull=1.0))
    path, same = fit.save(tmp_path / "fit.nc"), by_hand(pull=1.0)
    assert envepi.load(path, model=same).model is same
    with pytest.raises(ValueError, match="another log density"):
        envepi.load(path, model=by_hand(pull=2.0))


def test_unconverged_stays_so(fit, tmp_path):
    verdict = dataclasses.replace(fit.diagnostics, problems=("The search did not settle.",))
    path = dataclasses.replace(fit, diagnostics=verdict).save(tmp_path / "fit.nc")
    with pytest.warns(ConvergenceWarning, match="did not settle"):
        loaded = envepi.load(path)
    with pytest.warns(ConvergenceWarning):
        assert risks(loaded).attrs["converged"] == 0


def test_bad_files(fit, path, tmp_path):
    whole, bad = path.read_bytes(), tmp_path / "bad.nc"
    place = whole.index(fit.idata["posterior"]["temp.coef"].values.tobytes()) + 99
    flipped = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
    for content, message in [
        (b"", "damaged"),
        (whole[: len(whole) // 2], "damaged"),
        (whole[:-10], "damaged"),
        (flipped, r"damaged.*temp\.coef"),
        (b"date,deaths\n", "not a NetCDF-4 file"),
    ]:
        bad.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            envepi.load(bad)
    fit.idata.to_netcdf(bad, engine="h5netcdf")
    with pytest.raises(ValueError, match="not a fit saved by envepi"):
        envepi.load(bad)
    bad.write_bytes(whole)
    with h5py.File(bad, "r+") as file:
        file.attrs["envepi_format"] = netcdf.FORMAT + 1
    with pytest.raises(ValueError, match="Upgrade envepi"):
        envepi.load(bad)
    with pytest.raises(FileNotFoundError):
        envepi.load(tmp_path / "absent.nc")


def test_a_write_that_fails_leaves_the_earlier_file(fit, tmp_path, monkeypatch):
    path = fit.save(tmp_path / "fit.nc")
    before = path.read_bytes()

    def half_written(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(xr.Dataset, "dump_to_store", half_written)
    with pytest.raises(OSError, match="No space"):
        fit.save(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])
    with pytest.raises(FileNotFoundError, match="no folder"):
        fit.save(tmp_path / "absent" / "fit.nc")
