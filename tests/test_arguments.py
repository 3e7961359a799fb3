"""The checks of plain arguments, and that callers go on with the checked value."""

import numpy as np
import pandas as pd
import pytest

from envepi import simulation
from envepi._arguments import one_of, whole


@pytest.mark.parametrize("value", [3, 3.0, np.int8(3), np.float32(3)])
def test_a_whole_number_becomes_an_int(value):
    assert repr(whole(value, "steps", 3)) == "3"


@pytest.mark.parametrize(
    ("error", "values"), [(ValueError, [0, 2.5, np.nan, np.inf]), (TypeError, [True, "3", None])]
)
def test_anything_else_is_refused_by_name(error, values):
    for value in values:
        with pytest.raises(error, match="steps must be a whole number"):
            whole(value, "steps", 1)


def test_the_options_are_listed():
    with pytest.raises(ValueError, match="by must be 'time' or 'area', not 'site'"):
        one_of("site", "by", ("time", "area"))


@pytest.mark.parametrize("simulate", [simulation.region, simulation.network])
def test_a_size_may_be_written_as_a_float(simulate):
    made = (simulate(areas=kind(4), sites=kind(5), days=kind(9), seed=1) for kind in (int, float))
    pd.testing.assert_frame_equal(*(study.monitors.frame for study in made))
