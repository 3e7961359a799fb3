"""The wait before the first draw: importing, building and compiling, with caches cold and warm.

Each builder gets a model so small, and so few draws, that little else is timed. Those draws are no
result. Cold runs have empty caches of compiled kernels and graphs, but cached bytecode.
"""

import json
import os
import sys
import tempfile
import time
import warnings

# By name, a case of calibration_cases and the method.
PATHS = {
    "laplace": ("lps_dlnm", "laplace"),
    "nuts": ("sb_dlnm-case-crossover", "nuts"),
    "hmc": ("sdglmc", "hmc"),
    "gst_sem": ("gst_sem", "gibbs"),
    "convolution": ("convolution", "gibbs"),
}


def waited(path):
    warnings.simplefilter("ignore")
    (name, method), times = PATHS[path], [time.perf_counter()]
    import envepi
    from calibration_cases import CASES

    fit = envepi.fit
    times.append(time.perf_counter())
    model = CASES[name].model()
    times.append(time.perf_counter())
    options = {} if method == "laplace" else {"chains": 1, "tune": 10}
    fit(model, method, draws=10, seed=1, progressbar=False, **options)
    times.append(time.perf_counter())
    parts = ("import", "build", "first draws")
    return {part: round(times[k + 1] - times[k], 1) for k, part in enumerate(parts)}


def main(*paths):
    from common import measure

    for path in paths or PATHS:
        with tempfile.TemporaryDirectory() as cache:
            os.environ.update(NUMBA_CACHE_DIR=cache, PYTENSOR_FLAGS=f"base_compiledir={cache}")
            for state in ("cold", "warm"):
                measure(sys.executable, __file__, "waited", path, state)


if __name__ == "__main__":
    # `common` imports the library, which must not happen before the clock starts.
    if sys.argv[1:2] == ["waited"]:
        print(json.dumps(waited(sys.argv[2])))
    else:
        main(*sys.argv[1:])
