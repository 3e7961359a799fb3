"""Bases against values computed by R's dlnm."""

import warnings

import numpy as np
import pandas as pd
import pytest

from envepi import bases
from envepi.common.messages import ExtrapolationWarning
from envepi.data import Panel

KEYWORDS = {"Boundary.knots": "boundary", "breaks": "knots", "thr.value": "knots"}
SIDES = {"h": "above", "l": "below", "d": "both"}


def translate(args):
    options = {KEYWORDS.get(name, name): value for name, value in args.items()}
    if "side" in options:
        options["side"] = SIDES[options["side"]]
    function = options.pop("fun")
    return getattr(bases, "threshold" if function == "thr" else function)(**options)


def assert_equal(actual, expected):
    expected = np.array(expected, dtype=float)
    assert np.shape(actual) == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-9)


@pytest.fixture(scope="module")
def dlnm(reference):
    return reference("bases")


@pytest.mark.parametrize("index", range(18))
def test_onebasis(dlnm, index):
    case = dlnm["onebasis"][index]
    basis = translate(case["args"]).fit(dlnm["x"])
    assert_equal(basis(dlnm["x"]), case["basis"])
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        assert_equal(basis(dlnm["new"]), case["basis_at_new"])
    if "knots" in case:
        assert_equal(basis.knots, case["knots"])
    if "penalty" in case:
        # dlnm's penalty for cr is in the units of x; ours is in knot spacings.
        unit = np.diff(basis.knots).mean() if basis.kind == "cr" else 1
        assert_equal(basis.penalty / unit**3, case["penalty"])
    else:
        assert basis.penalty is None


def test_every_case_is_run(dlnm):
    assert (len(dlnm["onebasis"]), len(dlnm["crossbasis"])) == (18, 4)


def test_knot_helpers(dlnm):
    for case in dlnm["logknots"]:
        assert_equal(bases.log_knots(case["lag"], case["nk"]), case["knots"])
    (case,) = dlnm["equalknots"]
    assert_equal(bases.equal_knots(dlnm["x"], case["nk"]), case["knots"])


@pytest.mark.parametrize("index", range(4))
def test_crossbasis(dlnm, index):
    case = dlnm["crossbasis"][index]
    args = case["args"]
    frame = pd.DataFrame({"x": dlnm["x"], "group": args.get("group", 1)})
    frame["day"] = frame.groupby("group").cumcount()
    panel = Panel(frame, time="day", area="group")
    cross = bases.CrossBasis(
        "x",
        args["lag"],
        exposure_basis=translate(args["argvar"]),
        lag_basis=translate(args["arglag"]),
    ).fit(dlnm["x"])
    assert_equal(cross.matrix(panel.history("x", cross.lags)), case["crossbasis"])
