"""Damped Newton steps, on objectives whose maximum is known."""

import numpy as np
import pytest

from envepi.numerics.newton import Step, backtrack, damped_newton


def poisson_step(x):
    """For the log rate of a count of 50."""
    change = 50 * np.exp(-x) - 1

    def take(length):
        return x + length * change

    return Step(lambda length: 50 * take(length) - np.exp(take(length)), take)


def test_a_step_that_overflows_is_halved_on_the_way_to_the_maximum():
    x, steps = damped_newton(-8.0, poisson_step, lambda _, gain: gain < 1e-12, 50)
    assert x == pytest.approx(np.log(50), abs=1e-9)
    assert steps < 15


def test_a_quadratic_takes_one_whole_step():
    def step_from(x):
        return Step(lambda length: -(((1 - length) * x) ** 2), lambda length: (1 - length) * x)

    assert backtrack(step_from(3.0)) == (0, 9)
    assert damped_newton(3.0, step_from, lambda x, _: x == 0, 50) == (0, 1)
    assert damped_newton(0.0, step_from, lambda x, _: x == 0, 50) == (0, 0)


def test_giving_up_shows_in_the_count():
    assert damped_newton(30.0, poisson_step, lambda _, gain: gain < 1e-12, 5)[1] == 5


@pytest.mark.parametrize("elsewhere", [0.0, -np.inf, np.nan])
def test_a_step_that_never_gains_is_not_taken(elsewhere):
    step = Step(lambda length: elsewhere if length else 1.0, lambda length: length)
    assert backtrack(step) == (0, 0)
