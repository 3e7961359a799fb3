"""The private names of libraries that envepi relies on, for want of a public route.

pyproject.toml bounds each library's version. If one of these tests fails after a bound is raised,
the code that it names needs another route.
"""

import importlib
import inspect

import pandas as pd
import pytest
from numba.core import caching


def test_pandas_gives_read_stata_the_row_count_and_the_sets_of_labels(tmp_path):
    path = tmp_path / "a.dta"
    frame = pd.DataFrame({"deaths": [3, 0, 1], "sex": [1, 2, 1]})
    frame.to_stata(path, write_index=False, value_labels={"sex": {1: "male", 2: "female"}})

    with pd.read_stata(path, iterator=True) as reader:
        reader.variable_labels()
        assert reader._nobs == 3
        assert reader._lbllist == ["", "sex"]


@pytest.mark.parametrize("method", ["load_overload", "save_overload"])
def test_numba_calls_the_guard_that_make_numba_cache_optional_replaces(method):
    # Assigning to the guard would succeed even if numba had dropped it, so look for the call.
    source = inspect.getsource(getattr(caching.Cache, method))
    assert "with self._guard_against_spurious_io_errors():" in source


def test_numba_names_the_index_that_a_failed_save_removes():
    cache = caching.FunctionCache(_kernel)
    assert cache._cache_file._index_path.endswith(".nbi")


def test_nutpie_calls_the_function_that_keep_whole_wraps():
    # The attribute nutpie.sample is the function of that name, not the module.
    module = importlib.import_module("nutpie.sample")
    source = inspect.getsource(module)
    _, definition, rest = source.partition("def _add_arrow_data(")
    assert definition
    assert "dims" in rest.partition(")")[0]
    assert "_add_arrow_data(" in source.replace(definition, "")


def _kernel():
    return 1


def test_rdata_reads_each_objects_flags_through_the_method_that_is_extended():
    from rdata.parser._parser import Parser

    assert "info_int = self.parse_int()" in inspect.getsource(Parser.parse_R_object)
