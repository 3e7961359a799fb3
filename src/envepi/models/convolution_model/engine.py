"""Running the chains, and judging them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from envepi.common.arguments import whole
from envepi.common.cores import allowed_cores
from envepi.common.messages import first_few
from envepi.common.processes import thread_map
from envepi.components.convolution.pollutant import PollutionField
from envepi.core.diagnostics import Diagnostics, judge_chains
from envepi.core.hyperparameters import hypers_of
from envepi.core.posterior import label_groups
from envepi.core.short_runs import lengths_of, run_on
from envepi.core.spec import spec_of
from envepi.models.convolution_model.health import Health
from envepi.numerics.chains import Runner, Settings

# With fewer times × sites² than this, a fit is too brief to share out among cores.
_WORTH_CORES = 300_000
# Up to this, threads would fight for the interpreter. Beyond it, chains are too large to travel.
_MOST_IN_PROCESSES = 6_000_000
# The iterations for which a chain stays in another process.
_JOURNEY = 100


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
            return "it is for a model with outcomes"
        blocks = [block for field in fields for block in field.mean.blocks]
        blocks += [
            b for stage in stages for b in (*stage.mean.blocks, stage.area, *stage.slopes.values())
        ]
        weights = [w for field in fields for w in (*field.parameters, *field.level_parameters)]
        weights += [w for stage in stages for w in (stage.dispersion, *stage.weights)]
        weights += [w for block in blocks if block.term is not None for w in block.term.weights]
        reason = None
        if odd := spec_of(model).priors.sharing():
            reason = f"the prior of {first_few(odd)} is a shared variable"
        elif odd := [block.name for block in blocks if block.term is None and block.value is None]:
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
        tune: int | None = None,
        cores: int | None = None,
        **unknown: Any,
    ) -> tuple[xr.DataTree, Diagnostics]:
        """Sample. The draws do not depend on the number of cores."""
        if unknown:
            raise ValueError(
                f"method={method!r} has no use for {first_few(unknown)}, "
                "only chains, tune and cores."
            )
        # Imported here, so that other models do not wait for numba to load.
        from envepi.models.convolution_model._gibbs import chain
        from envepi.models.convolution_model._gibbs.exposure import pilot

        work = max(len(field.timeline.steps) * len(field.sites) ** 2 for field in self.fields)
        if cores is None:
            cores = allowed_cores() if work > _WORTH_CORES else 1
        lengths = lengths_of(draws, work > _WORTH_CORES)
        if tune is None:
            tune = 150 if len(lengths) == 1 else 80
        settings = Settings(lengths[-1], chains, whole(tune, "tune", 1), cores)
        large = chain.large_sizes(model, self.fields, self.stages)
        store = chain.large_store(sum(large.values()), settings.chains, lengths)

        def judge(idata: xr.DataTree) -> Diagnostics:
            names = [str(name) for name in idata["posterior"].data_vars if name != chain.KEY]
            return judge_chains(idata, names, method)

        rng = np.random.default_rng(seed)
        # The exposure is a variable of the graph, which must not travel to the workers.
        fields = [replace(field, exposure=None) for field in self.fields]
        with thread_map(settings.workers) as spread:
            pilots = list(spread(pilot, fields, rng.spawn(len(fields))))
        start = partial(chain.Chain, pilots, self.stages, method == "gibbs", store)
        processes = _WORTH_CORES < work <= _MOST_IN_PROCESSES
        collect = partial(chain.Chain.hand_over, store=store)
        runner = Runner(start, settings, rng, progress, processes, _JOURNEY, collect)
        idata, verdict = run_on(runner, settings.workers, lengths, judge)

        recorded = idata["posterior"].to_dataset()
        label_groups(model, idata, lambda group: group.drop_vars(large))
        store.add_to(idata, model, recorded[chain.KEY].to_numpy())
        if "sample_stats" not in idata.children:
            idata["sample_stats"] = xr.Dataset(coords=recorded.coords)

        figures = {name: value for name, value in verdict.figures.items() if name != "divergences"}
        return idata, replace(verdict, figures=figures)
