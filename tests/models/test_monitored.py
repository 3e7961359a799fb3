"""The keywords that the models of monitors share mean the same in each."""

import tomllib

import numpy as np
import pytest

import envepi
import factors
from envepi import models
from envepi.cli._analysis import _builder
from envepi.core.spec import spec_of
from fields import fields_in

pytestmark = pytest.mark.parametrize("builder", ["gst_sem", "convolution"])
PANEL, MONITORS = factors.wrapped(*factors.tables())
NAMES = {"outcomes": factors.OUTCOMES, "pollutants": factors.POLLUTANTS}


def build(builder, **options):
    return getattr(models, builder)(PANEL, MONITORS, **NAMES | options)


def from_file(builder, line):
    table = tomllib.loads(line) | NAMES | {"builder": builder}
    return _builder(table)[1]


def logged(model):
    if fields := fields_in(model):
        return tuple(field.log for field in fields.values())
    return factors.system_of(model).logged


def has_offset(model):
    return [bool(outcome.data.offset.any()) for outcome in spec_of(model).outcomes]


@pytest.mark.parametrize(
    ("written", "wanted"),
    [
        ("true", (True, True)),
        ("false", (False, False)),
        ("[]", (False, False)),
        ('"pm"', (False, True)),
        ('["no2"]', (True, False)),
        ("{ pm = true }", (False, True)),
        ("{ pm = false, no2 = true }", (True, False)),
    ],
)
def test_every_form_of_log_can_be_written_in_a_file(builder, written, wanted):
    assert logged(build(builder, **from_file(builder, f"log = {written}"))) == wanted


@pytest.mark.parametrize("log", ["pm", ["pm"], {"pm": True}])
def test_a_loaded_fit_keeps_its_logs_and_offsets(builder, log, tmp_path):
    model = build(builder, log=log, expected={"old": "people", "young": None})
    values = {name: np.abs(x) for name, x in factors.arbitrary(model).items()}
    loaded = envepi.load(factors.fit_at(model, values).save(tmp_path / "fit.nc")).model
    assert (logged(loaded), has_offset(loaded)) == ((False, True), [False, True])


@pytest.mark.parametrize(
    ("log", "error", "message"),
    [
        ("wind", ValueError, "log names wind, not among the pollutants"),
        ({"wind": False}, ValueError, "log names wind, not among the pollutants"),
        ([True, False], ValueError, "log must be the name"),
        ({"pm": "no"}, TypeError, "log must be True or False"),
        (None, TypeError, "log must be True or False"),
    ],
)
def test_a_slip_in_log_is_refused(builder, log, error, message):
    with pytest.raises(error, match=message):
        build(builder, log=log)


def test_names_may_come_as_arrays(builder):
    model = build(
        builder, pollutants=np.array(factors.POLLUTANTS), log=MONITORS.frame[["pm"]].columns
    )
    assert logged(model) == (False, True)


@pytest.mark.parametrize(
    "expected", [{}, {"old": "people"}, dict.fromkeys(["young", "old", "all"], "people")]
)
def test_expected_by_name_must_name_each_outcome(builder, expected):
    with pytest.raises(ValueError, match=r"for each outcome \(young.*old\).*Give None"):
        build(builder, expected=expected)


def test_an_outcome_has_no_offset_only_if_told_so(builder):
    options = from_file(builder, 'expected = { old = "people", young = "none" }')
    assert options["expected"] == {"old": "people", "young": None}
    assert has_offset(build(builder, **options)) == [False, True]
