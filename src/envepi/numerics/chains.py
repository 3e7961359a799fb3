"""Running Markov chains side by side, and keeping their draws if they are interrupted."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from envepi.common.arguments import whole
from envepi.common.cores import allowed_cores
from envepi.common.processes import process_map, thread_map

# Arrays of draws, by their group and name.
type _Draws = dict[tuple[str, str], np.ndarray]

# Chains take turns of this many iterations, so that Ctrl-C finds them about equally long.
_TURN = 10
# A turn in another process is longer, because the chain travels there and back.
_TURN_IN_PROCESS = 500


class MarkovChain(Protocol):
    """The state of one chain, with the step that moves it. :func:`run_chains` runs it."""

    def step(self, tuning: bool) -> Mapping[str, float] | None:
        """Make one transition that leaves the posterior invariant.

        Parameters
        ----------
        tuning
            Whether the chain is in its warm-up, the only time at which it may adapt.

        Returns
        -------
        dict or None
            Numbers to keep in ``sample_stats``, with the same names at each step. The verdict
            counts the steps at which ``"diverging"`` is true.
        """

    def variables(self) -> Mapping[str, ArrayLike]:
        """Give the current draw. This is called once for each draw that is kept.

        Returns
        -------
        dict
            The value of each variable, by name. It is copied, as floating-point numbers.
        """


def run_chains(
    start: Callable[[np.random.Generator], MarkovChain],
    *,
    draws: int,
    seed: int | np.random.Generator,
    progress: bool = False,
    chains: int = 4,
    tune: int = 1000,
    thin: int = 1,
    cores: int | None = 1,
    processes: bool = False,
) -> xr.DataTree:
    """Run Markov chains side by side. The draws do not depend on the number of cores.

    Ctrl-C returns the draws so far, with the attribute ``interrupted``. If no chain has left its
    warm-up, ``KeyboardInterrupt`` is raised.

    Parameters
    ----------
    start
        Makes a :class:`MarkovChain` from a NumPy generator, which must give all of that chain's
        random numbers. Chains should start far apart, or their agreement says little.
    draws
        The number to keep from each chain.
    seed
        An integer or a generator, from which each chain's generator is spawned.
    progress
        Whether to show a progress bar.
    chains
        The number of chains.
    tune
        The steps of warm-up in each chain, which are not kept.
    thin
        The steps for each draw that is kept.
    cores
        The most chains to run at once; None for as many as there are cores to use.
    processes
        Whether several cores mean processes, to which the chains are pickled, or threads.
        Threads gain only if a step spends its time in compiled code.

    Returns
    -------
    xarray.DataTree
        The group ``posterior`` holds each variable by chain and draw, and ``sample_stats`` what
        the steps returned, if anything.

    Examples
    --------
    >>> from envepi.numerics import run_chains, slice_step
    >>> class Normal:
    ...     def __init__(self, rng):
    ...         self.rng = rng
    ...         self.x = rng.uniform(-10, 10)
    ...
    ...     def step(self, tuning):
    ...         self.x = slice_step(lambda x: -0.5 * (x - 3) ** 2, self.x, 8.0, self.rng)
    ...
    ...     def variables(self):
    ...         return {"x": self.x}
    >>> x = run_chains(Normal, draws=500, tune=50, seed=1)["posterior"]["x"]
    >>> x.shape, round(float(x.mean()))
    ((4, 500), 3)
    """
    settings = Settings(draws, chains, tune, cores)
    thin = whole(thin, "thin", 1)
    return Runner(start, settings, seed, progress, processes).run(thin, settings.workers)


@dataclass
class Settings:
    """The options that all samplers have, checked."""

    draws: int
    chains: int
    tune: int
    cores: int | None

    def __post_init__(self) -> None:
        self.draws = whole(self.draws, "draws", 1)
        self.chains = whole(self.chains, "chains", 1)
        self.tune = whole(self.tune, "tune", 0)
        if self.cores is not None:
            self.cores = whole(self.cores, "cores", 1)

    @property
    def workers(self) -> int:
        """The number of chains that can run at once."""
        return min(self.chains, self.cores or allowed_cores())


class Runner:
    """Chains with their draws so far. They can be run on, if those are not enough.

    In processes, a chain makes ``journey`` iterations before it comes back. After each turn,
    ``collect`` is given the chain, in this process.
    """

    def __init__(
        self,
        start: Callable[[np.random.Generator], MarkovChain],
        settings: Settings,
        seed: int | np.random.Generator,
        progress: bool,
        processes: bool = False,
        journey: int = _TURN_IN_PROCESS,
        collect: Callable[[Any], None] = lambda _: None,
    ) -> None:
        self._settings = settings
        self._progress = progress
        self._processes = processes
        self._journey = journey
        self._collect = collect
        self._draws: _Draws = {}
        self._thin = 1
        # Each chain's next iteration. Those of the warm-up are negative.
        self._next = np.full(settings.chains, -settings.tune)

        streams = np.random.default_rng(seed).spawn(settings.chains)
        with thread_map(1 if processes else settings.workers) as spread:
            self._chains = list(spread(start, streams))

    def run(self, thin: int, workers: int, draws: int | None = None) -> xr.DataTree:
        """Run until there are ``draws``, by default all the settings', ``thin`` iterations apart.

        To run on, call it again with more draws; or, after all of them, with a multiple of
        ``thin``, which overwrites the last result.
        """
        settings = self._settings
        draws = draws or settings.draws
        factor = thin // self._thin
        for values in self._draws.values() if factor > 1 else ():
            values[:, : settings.draws // factor] = values[:, factor - 1 :: factor]
        self._thin = thin
        self._end = draws * thin

        total = settings.chains * (settings.tune + self._end)
        done = int((settings.tune + self._next).sum())
        self._bar = tqdm(
            desc="Sampling", total=total, initial=done, disable=not self._progress, leave=False
        )
        try:
            with self._bar, threadpool_limits(1, "blas"):
                if workers > 1 and not self._processes:
                    self._run_in_threads(workers)
                else:
                    self._run_in_rounds(workers)
        except KeyboardInterrupt:
            lengths = self._next.clip(0) // thin
            return keep_finished(self._padded(lengths), lengths, settings.chains, draws)
        return _tree({key: values[:, :draws] for key, values in self._draws.items()})

    def _turn(self, index: int, length: int) -> range:
        """The iterations of a chain's next turn."""
        return range(self._next[index], min(self._next[index] + length, self._end))

    def _run_in_rounds(self, workers: int) -> None:
        """Give every chain the same turn, here or in processes. Ctrl-C drops the whole round."""
        with process_map(workers) as spread:
            while turn := self._turn(0, _TURN if workers == 1 else self._journey):
                mapping = spread
                if workers > 1 and turn.start == -self._settings.tune:
                    # One step is made here, so that the workers find its compiled code cached.
                    mapping = map
                    turn = turn[:1]
                results = list(mapping(partial(_advance, turn=turn, thin=self._thin), self._chains))
                for index, result in enumerate(results):
                    self._keep(index, turn, *result)

    def _run_in_threads(self, workers: int) -> None:
        """After its turn a chain joins the queue again, so that no thread waits for another."""
        pool = ThreadPoolExecutor(workers)
        jobs: dict[Future[Any], tuple[int, range]] = {}

        def enqueue(index: int) -> None:
            if turn := self._turn(index, _TURN):
                jobs[pool.submit(_advance, self._chains[index], turn, self._thin)] = index, turn

        try:
            for index in range(len(self._chains)):
                enqueue(index)
            while jobs:
                # Short waits, because some systems deliver Ctrl-C only between them.
                for job in wait(jobs, 0.1, FIRST_COMPLETED).done:
                    index, turn = jobs.pop(job)
                    self._keep(index, turn, *job.result())
                    enqueue(index)
        finally:
            pool.shutdown(cancel_futures=True)

    def _keep(self, index: int, turn: range, chain: MarkovChain, new: _Draws) -> None:
        first = max(turn.start, 0) // self._thin
        for key, values in new.items():
            if key not in self._draws:
                shape = (self._settings.chains, self._settings.draws, *values.shape[1:])
                dtype = bool if key == ("sample_stats", "diverging") else float
                self._draws[key] = np.empty(shape, dtype)
            self._draws[key][index, first : first + len(values)] = values

        self._collect(chain)
        self._chains[index] = chain
        self._next[index] = turn.stop
        self._bar.update(len(turn))

    def _padded(self, lengths: np.ndarray) -> xr.DataTree:
        """The draws up to the end of the longest chain, with the others padded."""
        draws = {key: values[:, : lengths.max()] for key, values in self._draws.items()}
        unfinished = np.arange(lengths.max()) >= lengths[:, None]
        for values in draws.values():
            values[unfinished] = False if values.dtype == bool else np.nan
        return _tree(draws)


def _advance(chain: MarkovChain, turn: range, thin: int) -> tuple[MarkovChain, _Draws]:
    """Make the iterations of one turn, and collect the draws among them."""
    kept = defaultdict(list)
    for iteration in turn:
        stats = chain.step(iteration < 0) or {}
        if iteration >= 0 and (iteration + 1) % thin == 0:
            for group, values in ("posterior", chain.variables()), ("sample_stats", stats):
                for name, value in values.items():
                    kept[group, name].append(np.array(value))
    return chain, {key: np.array(values) for key, values in kept.items()}


def _tree(draws: _Draws) -> xr.DataTree:
    groups: dict[str, dict[str, Any]] = defaultdict(dict)
    for (group, name), values in draws.items():
        own = [f"{name}_dim_{axis}" for axis in range(values.ndim - 2)]
        groups[group][name] = ("chain", "draw", *own), values
        groups[group] |= {"chain": np.arange(len(values)), "draw": np.arange(values.shape[1])}
    return xr.DataTree.from_dict({name: xr.Dataset(group) for name, group in groups.items()})


def keep_finished(
    idata: xr.DataTree, lengths: np.ndarray, chains_asked: int, draws_asked: int
) -> xr.DataTree:
    """Cut interrupted chains, padded with NaN, to the equally long ones with most draws in all.

    Where that leaves draws out, all are kept as ``unfinished_posterior``, with their padding.
    """
    if not lengths.any():
        raise KeyboardInterrupt("No chain had left warm-up: there are no draws.") from None
    length = int(max(np.sort(lengths), key=lambda n: n * (lengths >= n).sum()))
    chosen = np.flatnonzero(lengths >= length)

    groups = {}
    for name, node in idata.children.items():
        group = node.to_dataset()
        if not name.startswith("warmup"):
            group = group.isel(draw=slice(length))
        groups[name] = group.isel(chain=chosen).assign_coords(chain=np.arange(len(chosen)))
    if lengths.sum() > length * len(chosen):
        groups["unfinished_posterior"] = idata["posterior"].to_dataset()

    result = xr.DataTree.from_dict(groups)
    result.attrs = idata.attrs | {
        "interrupted": 1,
        "chains_asked": chains_asked,
        "draws_asked": draws_asked,
        "divergences_left_out": count_divergences(idata) - count_divergences(result),
    }
    return result


def count_divergences(idata: xr.DataTree) -> int:
    """The number of divergent draws, which is 0 for a sampler that has no such thing."""
    stats = idata.children.get("sample_stats", xr.DataTree())
    return int(stats["diverging"].sum()) if "diverging" in stats else 0
