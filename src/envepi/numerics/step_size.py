"""Tuning a step size by stochastic approximation (Robbins and Monro 1951), during warm-up."""

from typing import Any

import numpy as np

_SMALLEST = 1e-4


def acceptance_probability(log_ratio: Any) -> Any:
    """Metropolis's, for one log ratio or many. NaN is a refusal."""
    return np.fmax(np.exp(np.minimum(log_ratio, 0.0)), 0.0)


class StepSize:
    """A step size, or an array of them, that moves towards a ``target`` rate of acceptance.

    After warm-up it is an average of the iterates, in which the last third counts most.
    """

    def __init__(self, initial: Any, target: float, largest: float = np.inf) -> None:
        self._target = target
        self._largest = largest
        self._updates = 0
        self._log = np.log(initial)
        self._mean_log = self._log

    def value(self, tuning: bool) -> Any:
        return np.minimum(np.exp(self._log if tuning else self._mean_log), self._largest)

    def adapt(self, acceptance: Any) -> None:
        """Learn from the probability with which the last proposal was accepted."""
        self._updates += 1
        change = 3 * (acceptance - self._target) / np.sqrt(self._updates + 9)
        # The iterates may pass the largest size, or else their average could never reach it.
        self._log = np.clip(self._log + change, np.log(_SMALLEST), np.log(2 * self._largest))
        self._mean_log = self._mean_log + (self._log - self._mean_log) * 6 / (self._updates + 5)
