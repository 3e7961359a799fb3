import support
from envepi import bases, models


def test_no_dimension_has_a_comma_at_which_nutpie_would_split_it():
    heat = bases.CrossBasis("temp", lag=1, name="heat, by day")
    model = models.dlnm(support.panel(), "poisson ~ ns(wind, df=2)", heat)
    assert "beta.ns(wind, df=2)" in model.named_vars
    assert [dim for dim in model.coords if "," in dim] == []
