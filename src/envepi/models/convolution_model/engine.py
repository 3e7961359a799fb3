"""Running the chains, and judging them."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from tqdm import tqdm

from envepi.common.arguments import whole
from envepi.common.cores import allowed_cores
from envepi.common.messages import first_few
from envepi.components.convolution.pollutant import PollutionField
from envepi.core.diagnostics import Diagnostics
from envepi.core.hyperparameters import hypers_of
from envepi.core.nuts import judge
from envepi.models.convolution_model.health import Health

# Chains advance together by this many iterations, so that Ctrl-C leaves them of one length.
_BLOCK = 10
# With fewer times × sites² than this, chains in threads only fight for the interpreter.
_WORTH_THREADS = 300_000


@dataclass(frozen=True, eq=False)
class ConvolutionEngine:
    """``"gibbs"`` samples the joint posterior, and ``"cut"`` gives the fields no feedback."""

    fields: Sequence[PollutionField]
    stages: Sequence[Health]
    methods = ("gibbs", "cut")

    def refusal(self, model: pm.Model, method: str) -> str | None:
        fields = self.fields
        stages = self.stages
        if method == "cut" and not stages:
            return "it has no outcomes"
        blocks = [block for field in fields for block in field.mean.blocks]
        blocks += [
            b for stage in stages for b in (*stage.mean.blocks, stage.area, *stage.slopes.values())
        ]
        weights = [w for field in fields for w in (*field.parameters, *field.level_parameters)]
        weights += [w for stage in stages for w in (stage.dispersion, *stage.weights)]
        weights += [w for block in blocks if block.term is not None for w in block.term.weights]
        reason = None
        if odd := [block.name for block in blocks if block.term is None and block.value is None]:
            reason = f"the prior of {first_few(odd)} is not a normal with fixed parameters"
        elif odd := [hyper.name for hyper in hypers_of(weights) if hyper.prior._density() is None]:
            reason = f"the prior of {first_few(odd)} has no closed form here"
        return reason

    def sample(
        self,
        model: pm.Model,
        method: str,
        *,
        draws: int | None,
        seed: int,
        progress: bool,
        chains: int = 4,
        tune: int = 150,
        cores: int | None = None,
        **unknown: Any,
    ) -> tuple[xr.DataTree, Diagnostics]:
        """Sample. The draws do not depend on the number of cores."""
        if unknown:
            raise ValueError(
                f"method={method!r} has no use for {first_few(unknown)}, "
                "only chains, tune and cores."
            )
        chains, tune = whole(chains, "chains", 1), whole(tune, "tune", 1)
        cores = None if cores is None else whole(cores, "cores", 1)
        # Imported here, so that other models do not wait for numba to load.
        from envepi.models.convolution_model._gibbs.chain import Chain, Trace
        from envepi.models.convolution_model._gibbs.exposure import pilot

        fields = self.fields
        stages = self.stages
        draws = draws or 1000
        if cores is None:
            work = max(len(field.timeline.steps) * len(field.sites) ** 2 for field in fields)
            cores = allowed_cores() if work > _WORTH_THREADS else 1
        streams, done = np.random.default_rng(seed).spawn(len(fields) + chains), 0
        bar = tqdm(total=tune + draws, desc="Sampling", disable=not progress, leave=False)
        with ThreadPoolExecutor(cores) as pool, bar:

            def each[R](function: Callable[..., R], *arguments: Any) -> list[R]:
                mapping: Any = map if cores == 1 else pool.map
                return list(mapping(np.errstate(all="ignore")(function), *arguments))

            def advance(block: range, number: int) -> None:
                for draw in block:
                    running[number].advance(tuning=draw < 0)
                    if draw >= 0:
                        trace.record(running[number], number, draw)

            pilots = each(pilot, fields, streams)
            running = each(
                partial(Chain, pilots, stages, method == "gibbs"), streams[len(fields) :]
            )
            trace = Trace(running[0], chains, draws)
            try:
                for first in range(-tune, draws, _BLOCK):
                    block = range(first, min(first + _BLOCK, draws))
                    each(partial(advance, block), range(chains))
                    done = block.stop
                    bar.update(len(block))
            except KeyboardInterrupt:
                if done <= 0:
                    raise KeyboardInterrupt(
                        "No chain had left warm-up: there are no draws."
                    ) from None

        idata, judged = trace.groups(model, done)
        if done < draws:
            asked = {"chains_asked": chains, "draws_asked": draws, "divergences_left_out": 0}
            idata.attrs = judged.attrs = {"interrupted": 1, **asked}
        verdict = judge(judged, list(map(str, judged["posterior"].data_vars)), method)
        figures = {name: value for name, value in verdict.figures.items() if name != "divergences"}
        return idata, replace(verdict, figures=figures)
