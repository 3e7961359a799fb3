"""One chain over all pollutants and outcomes, and the draws that it keeps."""

from collections.abc import Sequence

import numpy as np
import pymc as pm

from envepi.components.convolution.pollutant import PollutionField
from envepi.core.large_variables import SMALL, LargeVariables, watched_cells
from envepi.core.spec import shape_of
from envepi.models.convolution_model._gibbs.exposure import ExposureChain, Pilot
from envepi.models.convolution_model._gibbs.outcome import OutcomeChain, Response
from envepi.models.convolution_model.health import Health

# The name under which a draw's key to the large variables is recorded.
KEY = "::key"
# Where the variables with a value for each time are too large to keep at every draw, they are kept
# at as many draws as twice the limit allows, within these bounds.
_FEWEST = 400
_MOST = 1000
# The values of each such variable that are followed at every draw, for the verdict.
_WATCHED = 6
# Beyond each of these times × sites³, the outcomes are cheap enough for a further round.
_COSTLY = (3e7, 3e8)


def large_sizes(
    model: pm.Model, fields: Sequence[PollutionField], stages: Sequence[Health]
) -> dict[str, int]:
    """The sizes of the variables with a value for each time."""
    names = [f"{field.name}.field" for field in fields]
    names += [f"{field.name}.exposure" for field in fields if field.areas is not None]
    names += [f"{stage.name}.innovation" for stage in stages if stage.matrices]
    dims = model.named_vars_to_dims
    return {name: int(np.prod(shape_of(tuple(dims[name]), model))) for name in names}


def large_store(size: int, chains: int, lengths: tuple[int, ...]) -> LargeVariables:
    """Room for large variables that have this size in all, in chains of any of these lengths."""
    if size * chains * lengths[-1] <= SMALL:
        return LargeVariables(1, lengths[-1])
    kept = np.clip(2 * SMALL / size, _FEWEST, _MOST)
    return LargeVariables(max(1, round(chains * lengths[0] / kept)), lengths[-1])


class Chain:
    """With ``joint`` the outcomes feed back into the fields; without, the model is cut."""

    @np.errstate(all="ignore")
    def __init__(
        self,
        pilots: Sequence[Pilot],
        stages: Sequence[Health],
        joint: bool,
        store: LargeVariables,
        rng: np.random.Generator,
    ) -> None:
        self.joint = joint and bool(stages)
        work = sum(pilot.work for pilot in pilots)
        self._rounds = 1 + self.joint * int(np.searchsorted(_COSTLY, work))
        # The chain may travel to another process, so it holds on to no store.
        self._key = next(store.new_keys())
        self._stride = store.stride
        self._large: dict[int, dict[str, np.ndarray]] = {}

        self.fields = {p.readings.field.pollutant: ExposureChain(p, rng) for p in pilots}
        self.outcomes = [OutcomeChain(stage, self._exposures(), rng) for stage in stages]
        self._parts: dict[str, ExposureChain | OutcomeChain] = {
            **{chain.field.name: chain for chain in self.fields.values()},
            **{chain.health.name: chain for chain in self.outcomes},
        }

    def _exposures(self) -> dict[str, np.ndarray]:
        return {name: chain.state.exposure for name, chain in self.fields.items()}

    @np.errstate(all="ignore")
    def step(self, tuning: bool) -> dict[str, float]:
        """Update each pollutant and then each outcome. Returns their moves' acceptance."""
        for name, chain in self.fields.items():
            response = Response(self.outcomes, name, chain.state.exposure) if self.joint else None
            chain.step(response, tuning)
            if response is not None:
                response.settle(chain.state.exposure)

        for outcome in self.outcomes:
            for _ in range(self._rounds):
                outcome.step(self._exposures(), self.joint, tuning)

        return {
            f"{name}.{move}_acceptance": acceptance
            for name, part in self._parts.items()
            for move, acceptance in part.accepted.items()
        }

    @np.errstate(all="ignore")
    def variables(self) -> dict[str, np.ndarray]:
        """The parameters, a few cells of each large variable, and the key to the rest."""
        small: dict[str, np.ndarray] = {}
        large: dict[str, np.ndarray] = {}
        for part in self._parts.values():
            small |= part.parameters()
            large |= part.grids()

        key = self._key
        self._key += 1
        if key % self._stride == 0:
            self._large[key] = {name: x.copy() for name, x in large.items()}
        watched = {name: x.take(watched_cells(x.size, _WATCHED)) for name, x in large.items()}
        return small | watched | {KEY: np.array(key)}

    def hand_over(self, store: LargeVariables) -> None:
        """Move the large variables that it has drawn since the last call."""
        for key, values in self._large.items():
            store.put(key, values)
        self._large = {}
