"""The verdict on a fit, in plain words."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from envepi.common.messages import warn
from envepi.numerics.chains import count_divergences
from envepi.numerics.mixing import mixing

_RHAT = 1.01
_BULK = 400
_TAIL = 200
# Up to this share of divergent draws is reported without failing the fit.
_DIVERGENT = 0.001
_DIVERGED = "draws diverged, so the sampler may have missed part of the posterior."
_DISAGREE = "The chains disagree about"
_TOO_FEW = "independent ones, short of"
# In a variable with this many elements, the limit on R-hat allows for their number. It is taken for
# one that a single quantity in mixed chains passes by chance this often.
_MANY = 100
_BY_CHANCE = 0.01
_DECIMALS = {"pareto_k": 2, "dispersion": 3}


@dataclass(frozen=True)
class Diagnostics:
    """Whether a fit can be trusted. Printing it gives the verdict.

    Attributes
    ----------
    method
        How the model was fitted.
    problems
        Why it did not converge, and what to try. There are none if it did.
    notes
        Lesser cautions.
    figures
        The numbers behind both.
    """

    method: str
    problems: tuple[str, ...]
    notes: tuple[str, ...]
    figures: Mapping[str, float]

    @property
    def converged(self) -> bool:
        return not self.problems

    def __repr__(self) -> str:
        verdict = "Converged" if self.converged else "NOT CONVERGED: do not report these results"
        shown = ", ".join(
            f"{name.replace('_', ' ')} {value:,.{_DECIMALS.get(name, 3 * ('rhat' in name))}f}"
            for name, value in self.figures.items()
        )
        lines = [f"- {line}" for line in self.problems + self.notes]
        return "\n".join([f"{verdict} ({self.method}; {shown}).", *lines])


def diverged_too_often(verdict: Diagnostics) -> bool:
    """Whether divergences are among the reasons why a fit did not converge."""
    return any(_DIVERGED in problem for problem in verdict.problems)


def mixed_too_slowly(verdict: Diagnostics) -> bool:
    """Whether R-hat or the effective sample size is among those reasons."""
    return any(_DISAGREE in problem or _TOO_FEW in problem for problem in verdict.problems)


def rhat_limits(elements: int, chains: int) -> np.ndarray:
    """The most that the largest R-hat of a variable may be, the second largest, and so on.

    In chains that have mixed, ``R-hat² − 1`` is nearly a multiple of a chi-square, with a degree of
    freedom for each half chain but one. These are the limits of Simes's (1986) test: the j-th
    largest must be no rarer among the elements than 1.01 is for a single one.
    """
    if elements < _MANY:
        return np.full(elements, _RHAT)
    freedom = 2 * chains - 1
    quantiles = special.chdtri(freedom, _BY_CHANCE * np.arange(1, elements + 1) / elements)
    return np.sqrt(1 + (_RHAT**2 - 1) * quantiles / quantiles[-1])


def _disagreement(rhats: Mapping[str, np.ndarray], chains: int) -> str | None:
    """The problem with the variable whose R-hat is furthest beyond its limit, if any is."""
    found = []
    for name, values in rhats.items():
        falling = np.sort(np.nan_to_num(values, nan=np.inf, posinf=np.inf))[::-1]
        limits = rhat_limits(len(falling), chains)
        place = (falling - limits).argmax()
        found.append((falling[place] - limits[place], name, falling[place], limits[place]))

    excess, name, rhat, limit = max(found, key=lambda each: each[0])
    if excess <= 0:
        return None
    return (
        f"{_DISAGREE} {name} (R-hat {rhat:.3f}, above {round(limit, 3)}). Raise draws= and tune=; "
        "if that does not help, tighten its prior."
    )


def _worst(values: Mapping[str, np.ndarray], row: int, sign: float) -> tuple[str, float]:
    """The variable with the greatest value times ``sign``. A stuck chain's NaN counts as worst."""
    signed = {name: np.nan_to_num(sign * v[row], nan=np.inf).max() for name, v in values.items()}
    name = max(signed, key=signed.__getitem__)
    return name, sign * float(signed[name])


def judge_chains(
    idata: xr.DataTree,
    names: Iterable[str],
    method: str = "nuts",
    *,
    also: Mapping[str, np.ndarray] | None = None,
) -> Diagnostics:
    """Judge Markov chains by the rules of Vehtari et al. (2021).

    Parameters
    ----------
    idata
        The draws, in the group ``posterior``. The verdict counts ``diverging`` in
        ``sample_stats``, if it is there, and says if the chains were interrupted.
    names
        The variables to judge.
    method
        The sampler's name, which becomes the fit's ``method``.
    also
        Other quantities to judge, by name, as arrays whose first axes are chain and draw.

    Returns
    -------
    Diagnostics
        The verdict, from the worst R-hat and effective sample sizes, and the divergences.
    """
    posterior = idata["posterior"].to_dataset().transpose("chain", "draw", ...)
    chains = posterior.sizes["chain"]
    length = posterior.sizes["draw"]
    draws = {name: posterior[name].to_numpy() for name in names} | dict(also or {})

    verdict = _judge_mixing(draws, chains, length, count_divergences(idata), method)
    if idata.attrs.get("interrupted"):
        return _with_interruption(verdict, chains, length, idata.attrs)
    return verdict


def _judge_mixing(
    draws: Mapping[str, np.ndarray], chains: int, length: int, divergent: int, method: str
) -> Diagnostics:
    if chains < 2 or length < 20:
        problem = (
            f"{chains} chain(s) of {length} draws are too few to tell whether the sampler "
            "converged. Use at least two chains and several hundred draws."
        )
        return Diagnostics(method, (problem,), (), {"draws": float(chains * length)})

    found = {name: mixing(values) for name, values in draws.items()}
    rhat = _worst(found, 0, 1)[1]
    slowest, bulk = _worst(found, 1, -1)
    thinnest, tail = _worst(found, 2, -1)
    bulk = max(bulk, 0)
    tail = max(tail, 0)

    problems: list[str] = []
    notes: list[str] = []
    if disagreement := _disagreement({name: each[0] for name, each in found.items()}, chains):
        problems.append(disagreement)
    if bulk < _BULK or tail < _TAIL:
        name, count, needed = (slowest, bulk, _BULK) if bulk < _BULK else (thinnest, tail, _TAIL)
        problems.append(
            f"The draws of {name} are worth {count:.0f} {_TOO_FEW} {needed}. Raise draws=."
        )
    if divergent:
        (problems if divergent > _DIVERGENT * chains * length else notes).append(
            f"{divergent} of {chains * length} {_DIVERGED} Raise target_accept= towards 1, or "
            "tighten the priors on scales."
        )
    figures = {"max_rhat": rhat, "min_ess": bulk, "min_tail_ess": tail, "divergences": divergent}
    return Diagnostics(method, tuple(problems), tuple(notes), figures)


def _with_interruption(
    verdict: Diagnostics, chains: int, length: int, attrs: Mapping[Any, Any]
) -> Diagnostics:
    """Say what is missing. Leaving out the slow chains must not make the rest look good."""
    said = (
        f"Sampling was interrupted: the fit has {chains} of {attrs['chains_asked']} chains, with "
        f"{length:,} of {attrs['draws_asked']:,} draws each."
    )
    doubts = []
    if chains < attrs["chains_asked"]:
        doubts.append("The chains that lagged are left out, and they may have disagreed.")
    if attrs["divergences_left_out"]:
        doubts.append(f"{attrs['divergences_left_out']} of the draws left out diverged.")

    if doubts:
        problem = " ".join([said, *doubts, "Fit again and let it finish."])
        return replace(verdict, problems=(problem, *verdict.problems))
    if verdict.converged:
        warn(said)
    return replace(verdict, notes=(said, *verdict.notes))
