"""Newton's method, damped by halving each step (Nocedal and Wright 2006, chapter 3).

The caller solves for the step, since only it knows the structure of its Hessian.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_MOST_HALVINGS = 30
# A fall by this share of the objective is put down to rounding.
_ROUNDING = 1e-11


class Step[State](NamedTuple):
    """A Newton step, as functions of the share of it that is taken, from 0 to 1."""

    objective: Callable[[float], float]
    take: Callable[[float], State]


def backtrack[State](step: Step[State]) -> tuple[State, float]:
    """Halve a step until the objective does not fall, and take it. Also returns the gain."""
    with np.errstate(all="ignore"):
        start = step.objective(0.0)
        floor = start - _ROUNDING * abs(start)
        for halvings in range(_MOST_HALVINGS):
            length = 0.5**halvings
            value = step.objective(length)
            if value >= floor:
                gain = value - start
                break
        else:
            length = gain = 0.0
    return step.take(length), gain


def damped_newton[State](
    state: State,
    step_from: Callable[[State], Step[State]],
    converged: Callable[[State, float], bool],
    most_steps: int,
) -> tuple[State, int]:
    """Maximise an objective.

    Parameters
    ----------
    state
        The starting point, with whatever the caller needs to step from it.
    step_from
        Gives the Newton step from a state.
    converged
        Says whether to stop, given a state and the gain of the step to it: at first, infinity.
    most_steps
        The number of steps after which to give up.

    Returns
    -------
    tuple
        The last state, and the number of steps taken, which is ``most_steps`` on giving up.
    """
    gain = np.inf
    for steps in range(most_steps):
        if converged(state, gain):
            return state, steps
        state, gain = backtrack(step_from(state))
    return state, most_steps
