"""Hamiltonian Monte Carlo for a posterior that is close to a standard normal.

The normal's own motion is a rotation, which is exact at any step (Shahbaba et al. 2014), and a
quarter turn gives an independent draw. Only the remainder takes steps, often one or two for a
draw, and a Metropolis test makes the chain exact. NUTS goes on to a half turn before it knows to
stop, and in 10⁵ dimensions its bookkeeping costs more than the gradients.
"""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from numbers import Integral
from threading import Event
from typing import Any, Protocol

import numpy as np
import xarray as xr
from tqdm import tqdm

from envepi.common.cores import allowed_cores
from envepi.numerics.chains import squared
from envepi.numerics.jit import compiled

# The angle of a trajectory. A little past a quarter turn makes up for the rejections.
_TURN = (1.45, 2.0)
# Now and then steps are shorter, so that a chain cannot stay stuck where the density is steep.
_CAREFUL, _SHORTER = 0.1, 3
_MOST_STEPS, _DIVERGENT = 256, 1000.0


class Target(Protocol):
    """One chain's view of a posterior. The first ``adapted`` coordinates may need rescaling."""

    size: int
    adapted: int

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient."""

    def record(self, position: np.ndarray, fresh: bool) -> Mapping[str, np.ndarray]:
        """What to keep of a draw; ``fresh`` says that it is the last position evaluated."""


@dataclass(frozen=True)
class Settings:
    draws: int
    chains: int = 4
    tune: int = 150
    cores: int | None = None
    target_accept: float = 0.9

    def __post_init__(self) -> None:
        for name, least in (("chains", 1), ("tune", 0), ("cores", 1)):
            value = getattr(self, name)
            if not (isinstance(value, Integral) and int(value) >= least) and (name, value) != (
                "cores",
                None,
            ):
                raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")
        if not 0 < self.target_accept < 1:
            raise ValueError(f"target_accept must be between 0 and 1, not {self.target_accept!r}.")


@compiled
def _kick(z: np.ndarray, p: np.ndarray, gradient: np.ndarray, size: float, angle: float) -> float:
    """Push the momentum by the remainder's gradient, then rotate. Returns the kinetic energy."""
    cos, sin, energy = np.cos(angle), np.sin(angle), 0.0
    for k in range(len(z)):
        pushed = p[k] + size * (gradient[k] + z[k])
        z[k], p[k] = cos * z[k] + sin * pushed, cos * pushed - sin * z[k]
        energy += p[k] * p[k]
    return energy / 2


class _Chain:
    """The target's position is ``z``, but ``centre + scale × z`` in the adapted coordinates."""

    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        self.target, self.rng, self.head = target, rng, slice(target.adapted)
        self.centre, self.scale = np.zeros(target.adapted), np.ones(target.adapted)
        for attempt in range(30):
            # Wider than the posterior, if the density is finite there.
            self.z = rng.uniform(-2, 2, target.size) * 0.8**attempt
            self.value, self.gradient = self.evaluate(self.z)
            if np.isfinite(self.value):
                return
        raise ValueError("The posterior density is not finite at any starting point.")

    def position(self, z: np.ndarray) -> np.ndarray:
        position = z.copy()
        position[self.head] = self.centre + self.scale * z[self.head]
        return position

    def evaluate(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.target(self.position(z))
        gradient[self.head] *= self.scale
        return value, gradient

    def move(self, step: float) -> tuple[bool, dict[str, float]]:
        """One transition; whether it moved, and its statistics."""
        turn, careful = self.rng.uniform(*_TURN), self.rng.random() < _CAREFUL
        count = min(math.ceil(turn / step) * (_SHORTER if careful else 1), _MOST_STEPS)
        step = min(turn / count, step)
        z, p, gradient = self.z.copy(), self.rng.standard_normal(len(self.z)), self.gradient
        start = p @ p / 2 - self.value
        for k in range(count):
            _kick(z, p, gradient, step if k else step / 2, step)
            value, gradient = self.evaluate(z)
            if not np.isfinite(value):
                break
        error = float(_kick(z, p, gradient, step / 2, 0.0) - value - start)
        diverged = not error < _DIVERGENT
        chance = 0.0 if diverged else math.exp(-max(error, 0.0))
        if moved := self.rng.random() < chance:
            self.z, self.value, self.gradient = z, value, gradient
        stats = {"logp": self.value, "diverging": diverged, "acceptance_rate": chance}
        return moved, stats | {"n_steps": count, "step_size": step}

    def rescale(self, history: list[tuple[np.ndarray, np.ndarray]]) -> None:
        """Match a normal to draws and their gradients. If it is one, a few draws suffice."""
        z, gradients = np.moveaxis(np.array(history), 1, 0)
        doubt = 2 / len(history)
        variance = np.sqrt((z.var(axis=0) + doubt) / (gradients.var(axis=0) + doubt))
        centre, scale = z.mean(axis=0) + variance * gradients.mean(axis=0), np.sqrt(variance)
        self.centre, self.scale = self.centre + self.scale * centre, self.scale * scale
        self.z[self.head] = (self.z[self.head] - centre) / scale
        self.gradient[self.head] *= scale

    def warm_up(self, settings: Settings, tick: Callable[[], bool]) -> float:
        """Adapt the scales, and return the step, found by stochastic approximation."""
        log_step, steps, history = math.log(0.5), [], []
        for k in range(settings.tune):
            chance = self.move(math.exp(log_step))[1]["acceptance_rate"]
            log_step += (chance - settings.target_accept) * 3 / math.sqrt(k + 10)
            log_step = min(max(log_step, math.log(1e-4)), math.log(_TURN[1]))
            steps.append(log_step)
            if k >= settings.tune // 10:
                history.append((self.z[self.head].copy(), self.gradient[self.head].copy()))
            if k in (settings.tune * 3 // 10, settings.tune * 7 // 10) and len(history) >= 20:
                self.rescale(history)
                history = []
            if not tick():
                break
        return math.exp(np.mean(steps[len(steps) * 7 // 10 :] or [log_step]))


def hmc(make: Callable[[], Target], settings: Settings, seed: int, progress: bool) -> xr.DataTree:
    """Sample in threads. After Ctrl-C, return what there is, as `squared` leaves it."""
    stop, shape = Event(), (settings.chains, settings.draws)
    found: dict[str, dict[str, np.ndarray]] = {"posterior": {}, "sample_stats": {}}

    def tick() -> bool:
        bar.update()
        return not stop.is_set()

    def run(index: int, stream: np.random.SeedSequence) -> None:
        if stop.is_set():
            return
        chain = _Chain(make(), np.random.default_rng(stream))
        step = chain.warm_up(settings, tick)
        for k in range(settings.draws):
            if not tick():
                return
            moved, stats = chain.move(step)
            draw = chain.target.record(chain.position(chain.z), moved)
            both: tuple[Mapping[str, Any], ...] = draw, stats
            for group, values in zip(found.values(), both, strict=True):
                for name, value in values.items():
                    if name not in group:
                        group.setdefault(name, np.full(shape + np.shape(value), np.nan))
                    group[name][index, k] = value

    cores = settings.cores or allowed_cores()
    interrupted = False
    total = settings.chains * (settings.tune + settings.draws)
    with (
        tqdm(desc="Sampling", total=total, disable=not progress, leave=False) as bar,
        ThreadPoolExecutor(min(cores, settings.chains)) as pool,
    ):
        streams = np.random.SeedSequence(seed).spawn(settings.chains)
        jobs = [pool.submit(run, *job) for job in enumerate(streams)]
        try:
            # Short waits, because some systems deliver Ctrl-C only between them.
            while (state := wait(jobs, 0.1)).not_done and not any(
                j.exception() for j in state.done
            ):
                pass
        except KeyboardInterrupt:
            interrupted = True
        finally:
            stop.set()
    for job in jobs:
        job.result()
    coords = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    groups = {
        name: xr.Dataset(
            {k: (("chain", "draw", f"{k}_dim")[: v.ndim], v) for k, v in group.items()}, coords
        )
        for name, group in found.items()
    }
    if "diverging" in groups["sample_stats"]:
        groups["sample_stats"]["diverging"] = groups["sample_stats"]["diverging"] == 1
    idata = xr.DataTree.from_dict(groups)
    if (kept := squared(idata, *shape) if interrupted else idata) is None:
        raise KeyboardInterrupt("No chain had left warm-up: there are no draws.")
    return kept
