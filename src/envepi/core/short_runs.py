"""Chains whose draws are dear: they are judged early, and run on only while they must."""

from collections.abc import Callable, Sequence

import xarray as xr

from envepi.core.diagnostics import Diagnostics, mixed_too_slowly
from envepi.numerics.chains import Runner

_DEFAULT_DRAWS = 1000
_EARLIER = (400, 500, 700)


def lengths_of(draws: int | None, is_large: bool) -> tuple[int, ...]:
    """The numbers of draws in each chain at which to judge them."""
    return (draws,) if draws else (*_EARLIER * is_large, _DEFAULT_DRAWS)


def run_on(
    runner: Runner,
    workers: int,
    lengths: Sequence[int],
    judge: Callable[[xr.DataTree], Diagnostics],
) -> tuple[xr.DataTree, Diagnostics]:
    """The first of these lengths that mixes well enough, or else the last."""
    for length in lengths:
        idata = runner.run(1, workers, length)
        verdict = judge(idata)
        if idata.attrs.get("interrupted") or not mixed_too_slowly(verdict):
            break
    return idata, verdict
