"""A panel with a row for each area, time and group."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from two_stages import AGES, LINE, ages, by_age

import envepi
import support
from envepi import Panel, components, models
from envepi.core.spec import spec_of


@given(st.integers(0, 2**32 - 1))
def test_lags_keep_within_each_area_and_group(seed):
    table = ages(days=12).sample(frac=0.8, random_state=seed)
    table["own"] = np.arange(len(table))
    panel = Panel(table, time="date", area="area", group="age", step="1 day")
    known = table.set_index(["area", "age", "date"])["own"]
    for lag in (1, 3, -2):
        keys = panel.frame.assign(date=panel.frame["date"] - pd.Timedelta(days=lag))
        expected = known.reindex(pd.MultiIndex.from_frame(keys[["area", "age", "date"]]))
        np.testing.assert_array_equal(panel.history("own", [lag])[:, 0], expected)


def test_repeated_rows_are_named_and_suggest_a_group():
    table = ages(days=3)
    with pytest.raises(ValueError, match="group="):
        Panel(table, time="date", area="area")
    with pytest.raises(ValueError, match=r"a at 2015-01-01 \(young\)"):
        by_age(pd.concat([table, table[:1]]))
    with pytest.raises(ValueError, match="group column 'age' is missing"):
        by_age(table.assign(age=table["age"].where(table.index > 0)))


def test_zeros_are_restored_with_what_the_groups_share():
    whole = by_age(ages(days=200, rate=0.7))
    table = whole.frame
    # The days on which nobody died would have no exposure at all.
    kept = (table["deaths"] > 0) | (table["age"] == "old")
    with pytest.warns(envepi.DataWarning, match="no zeros"):
        by_age(table[table["deaths"] > 0]).warn_if_zeros_omitted("deaths")
    restored = by_age(table[kept]).complete("deaths")
    pd.testing.assert_frame_equal(restored.frame, table, check_dtype=False)

    weather = table.drop_duplicates(["area", "date"])[["area", "date", "temp"]]
    events = table.loc[table.index.repeat(table["deaths"]), ["area", "date", "age"]]
    counted = Panel.from_events(events, time="date", area="area", group="age", exposure=weather)
    pd.testing.assert_frame_equal(counted.frame[table.columns[:5]], table.iloc[:, :5])


def test_a_file_keeps_its_groups_as_written(tmp_path):
    names = {"young": "00", "middle": "01.10", "old": "NA"}
    table = ages(days=5)
    table.assign(age=table["age"].map(names)).to_csv(tmp_path / "ages.csv", index=False)
    panel = envepi.read_panel(tmp_path / "ages.csv", time="date", area="area", group="age")
    assert panel.groups.tolist() == list(names.values())


def test_strata_keep_within_groups():
    data = components.observations(by_age(days=59), "deaths ~ 1", strata=["month"])
    assert len(data._family.totals) == 2 * len(AGES) * 2


def test_a_shared_exposure_is_expanded_once_and_gives_the_same_design():
    shared = by_age(days=50)
    gaps = by_age(shared.frame.drop(index=[10, 70, 71]))
    own = shared.assign(temp=shared.numeric("temp") + shared.group_index)
    for panel, cells in ((shared, 100), (gaps, 100), (own, 300)):
        model = models.dlnm(panel, "deaths ~ C(age)", support.PLAIN)
        spec = spec_of(model)
        design = spec.terms["temp.coef"].design
        basis = spec.surfaces["temp"].crossbasis
        dense = basis.matrix(panel.history("temp", basis.lags))[spec.data.rows]
        assert len(design.cells) == cells
        np.testing.assert_allclose(
            design.matrix() - design.matrix()[0], dense - dense[0], atol=1e-9
        )


def test_models_of_one_row_for_each_area_and_time_refuse():
    with pytest.raises(ValueError, match="has groups"):
        models.sdglmc(by_age(days=30), "deaths ~ 1", exposure="temp", trend=None)
    with pytest.raises(ValueError, match="has groups"):
        envepi.bases.exposure_trend(by_age(days=30), "temp")
    assert len(models.dlnm(by_age(days=30), "deaths ~ C(age)", LINE).free_RVs) > 3
