"""Running nutpie within a share of the cores, and keeping its draws if it is interrupted."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from envepi.common.caches import make_numba_cache_optional
from envepi.common.cores import allowed_cores
from envepi.core.nutpie_dims import keep_whole
from envepi.numerics.chains import keep_finished

# For a posterior near a standard normal. Integrating that part exactly doubles the step. Left free,
# the step can then grow to half a period, which only flips the signs.
_NEARLY_NORMAL = {"exact_normal_trajectory": True, "max_step_size": 0.7}


def compile_graph(model: Any, **options: Any) -> Any:
    """A PyMC model as nutpie samples it."""
    # Imported here, so that a Laplace fit does not wait for nutpie and numba to load.
    import nutpie

    make_numba_cache_optional()
    return nutpie.compile_pymc_model(model, **options)


def sample(compiled: Any, settings: dict[str, Any]) -> xr.DataTree:
    """Sample. After Ctrl-C, return what there is; if that is only warm-up, raise it again."""
    import nutpie

    settings = {"chains": 4, "save_warmup": False} | settings
    keep_whole(getattr(compiled, "coords", None) or ())
    if settings.get("cores") is None:
        limit = allowed_cores()
        settings = settings | {"cores": min(limit, settings["chains"] or limit)}
    sampler = nutpie.sample(compiled, **settings, blocking=False)
    try:
        return sampler.wait()
    except KeyboardInterrupt:
        with warnings.catch_warnings():
            # ArviZ takes fewer draws than chains for a mix-up of the two.
            warnings.filterwarnings("ignore", "Found chain dimension to be longer")
            idata = sampler.abort()
        lengths = _lengths(idata)
        return keep_finished(idata, lengths, settings["chains"] or len(lengths), settings["draws"])
    except BaseException:
        sampler.cancel()
        raise


def _lengths(idata: xr.DataTree) -> np.ndarray:
    """The number of draws that each chain had made when it was stopped."""
    if "sample_stats" not in idata.children or "logp" not in idata["sample_stats"]:
        return np.zeros(0, int)
    return idata["sample_stats"].dataset["logp"].notnull().sum("draw").to_numpy()


def sample_density(
    make_density: Callable[[], Callable[[np.ndarray], tuple[float, np.ndarray]]],
    make_record: Callable[[], Callable[[np.ndarray], Mapping[str, np.ndarray]]],
    example: Mapping[str, np.ndarray],
    start: Callable[[int], np.ndarray],
    settings: dict[str, Any],
) -> xr.DataTree:
    """Sample a posterior that is close to a standard normal, from functions and not a graph.

    Each chain makes two: its log density with the gradient, and one from a position to what is
    kept of it, which is like ``example``. ``start`` takes a seed to a first position.
    """
    from nutpie.compiled_pyfunc import from_pyfunc

    compiled = from_pyfunc(
        len(start(0)),
        make_density,
        lambda *_: make_record(),
        [value.dtype for value in example.values()],
        [value.shape for value in example.values()],
        list(example),
        make_initial_point_fn=start,
    )
    return sample(compiled, _NEARLY_NORMAL | settings)
