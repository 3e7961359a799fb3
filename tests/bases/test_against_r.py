"""Formulas against R's model.matrix, and cc against mgcv. model_matrices.R makes the values."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from envepi import bases

R = json.loads(Path(__file__).with_name("model_matrices.json").read_text())


@pytest.mark.parametrize("text", R["matrices"])
def test_design_equals_model_matrix(text):
    expected = np.array(R["matrices"][text], dtype=float)
    design = bases.Formula(f"y ~ {text}").design(pd.DataFrame(R["table"]))
    ones = np.ones((len(expected), int(design.intercept)))
    actual = np.hstack([ones, *(term.matrix for term in design.terms.values())])
    if actual.shape == expected.shape:
        np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-9)
    else:  # R keeps a column that it cannot estimate.
        for matrix in (actual, expected, np.hstack([actual, expected])):
            assert np.linalg.matrix_rank(matrix) == actual.shape[1]


def test_cyclic_spline_equals_mgcv():
    x, expected = R["table"]["x"], R["cc"]
    basis = bases.cc(df=5, intercept=True).fit(x)
    np.testing.assert_allclose(basis.knots, expected["knots"], atol=1e-9)
    np.testing.assert_allclose(basis(x), expected["basis"], atol=1e-9)
    spacing = np.diff(basis.knots).mean()
    np.testing.assert_allclose(basis.penalty / spacing**3, expected["penalty"], atol=1e-9)
