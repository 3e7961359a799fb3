"""The checks of plain arguments, and that callers go on with the checked value."""

import numpy as np
import pandas as pd
import pytest

import envepi
import support
from envepi import assessment, bases, effects, models, simulation
from envepi.common.arguments import one_of, whole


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


def test_a_list_for_one_name_is_refused_in_words(tmp_path):
    table, two = support.frame(days=20), ["area", "temp"]
    table.to_csv(tmp_path / "a.csv")
    panel = support.panel(table)
    model = models.dlnm(panel, "poisson ~ 1", support.PLAIN)
    fit = envepi.fit(model, draws=20, seed=1, progressbar=False)
    for call in (
        lambda: envepi.Panel(table, time="date", area=two),
        lambda: envepi.Panel(table, time=two),
        lambda: envepi.Panel.from_events(table, time="date", name=two),
        lambda: envepi.Monitors(table, time="date", site=two, coords=("temp", "wind"), crs="km"),
        lambda: envepi.read_panel(tmp_path / "a.csv", time="date", area=two),
        lambda: panel.counts(two),
        lambda: panel.history(two, [0]),
        lambda: bases.CrossBasis("temp", 1, name=two),
        lambda: effects.relative_risk(fit, term=two),
        lambda: effects.attributable(fit, reference=20, term=two),
        lambda: effects.modifier_curves(fit, two),
        lambda: assessment.p_values(fit, outcome=two),
        lambda: assessment.score(fit, two),
        lambda: envepi.compare({"a": fit, "b": fit}, two),
    ):
        with pytest.raises(TypeError, match=r"must be one name, not the list \['area', 'temp'\]"):
            call()


def test_a_list_of_cross_bases_is_not_quietly_taken_for_true():
    both = [support.SMOOTH, bases.CrossBasis("wind", 0)]
    with pytest.warns(envepi.EnvepiWarning, match=r"wind included.*\{'wind': False\}"):
        models.sb_dlnm(support.panel(), "poisson ~ 1", both, vary=["temp"])
