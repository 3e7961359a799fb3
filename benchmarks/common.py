"""What the benchmarks share: the London model, and timing each contender in its own process."""

import json
import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

import arviz as az
import numpy as np
import xarray as xr

from envepi import bases

FORMULA = "deaths ~ C(dow) + ns(doy, df=3):C(year)"
HEAT = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ps(df=9), lag_basis=bases.ps(df=10))
AT, REFERENCE = [10, 18, 20, 22, 24, 26], 14
RESULTS = Path(__file__).parent / "results"


def resumed(name, compute, *arguments):
    """What `compute` gives, kept in results/ so that a study can be stopped and run on."""
    path = RESULTS / ("-".join(map(str, (name, *arguments))) + ".json")
    if not path.exists():
        text = json.dumps(compute(*arguments))
        RESULTS.mkdir(exist_ok=True)
        path.write_text(text)
    return json.loads(path.read_text())


def measure(*command):
    """Run a command whose last line of output is JSON; return that with its peak memory."""
    process = subprocess.Popen([str(word) for word in command], stdout=subprocess.PIPE, text=True)
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command} failed:\n{output}")
    peak = usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    result = json.loads(output.splitlines()[-1]) | {"peak_gb": round(peak, 2)}
    print(Path(str(command[1])).name, *command[2:], result, flush=True)
    return result


def contender(script, *arguments):
    """Run one function of a benchmark in a fresh process."""
    return measure(sys.executable, script, *arguments)


def run(main, *contenders):
    """Run the comparison or, when named on the command line, one of its contenders."""
    named = {function.__name__: function for function in contenders}
    if len(sys.argv) > 1 and sys.argv[1] in named:
        print(json.dumps(named[sys.argv[1]](*sys.argv[2:])), flush=True)
        return
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    targets = main(*sys.argv[1:])
    for target, met in targets.items():
        print("met   " if met else "MISSED", target)
    sys.exit(0 if all(targets.values()) else 1)


def mixing(draws):
    """The worst R-hat and bulk ESS among draws whose first axes are chain and draw."""
    values = np.asarray(draws)
    data = xr.Dataset({"x": (("chain", "draw", "k"), values.reshape(*values.shape[:2], -1))})
    return {"rhat": float(az.rhat(data)["x"].max()), "ess": float(az.ess(data)["x"].min())}


def mixed(result):
    return result["rhat"] <= 1.01 and result["ess"] >= 400


def plain_design(panel, formula=FORMULA, basis=HEAT):
    """A model as plain matrices: rows in use, covariates, cross-basis, frozen bases."""
    heat = basis.fit(panel.numeric("tmean"))
    cross = heat.matrix(panel.history("tmean", heat.lags))
    rows = np.flatnonzero(~np.isnan(cross).any(axis=1))
    terms = bases.Formula(formula).design(panel.variables, rows).terms.values()
    return rows, np.hstack([term.matrix for term in terms]), cross[rows], heat


def overall_contrast(heat, at=AT, reference=REFERENCE):
    """The matrix that takes cross-basis coefficients to overall log risks."""
    change = heat.exposure_basis(at) - heat.exposure_basis([reference])
    return np.kron(change, heat.lag_matrix.sum(axis=0))


def write_for_bam(folder, panel, formula, basis, at, reference):
    """The files that bam.R reads. It reports the overall risk at one exposure."""
    rows, covariates, cross, heat = plain_design(panel, formula, basis)
    arrays = {
        "y": panel.counts("deaths")[rows],
        "area": panel.area_index[rows],
        "Z": covariates,
        "W": cross,
        "contrast": overall_contrast(heat, [at], reference),
    }
    for name, array in (arrays | heat.penalties(ridge=True)).items():
        np.ascontiguousarray(array, dtype=float).tofile(Path(folder, name))
    return {"rows": len(rows)}


def bam(script, *arguments):
    """Time mgcv::bam on what a script's contender ``export`` writes. Needs Rscript with mgcv."""
    with tempfile.TemporaryDirectory() as folder:
        contender(script, "export", folder, *arguments)
        return measure("Rscript", Path(__file__).with_name("bam.R"), folder)


def area_heat(exposure):
    """The cross-basis of Quijal-Zamorano et al."""
    lags = bases.ns(knots=bases.log_knots(8, 2))
    return bases.CrossBasis(
        exposure, 8, exposure_basis=bases.ns(percentiles=[50, 90]), lag_basis=lags
    )
