"""Declaring the model's parameters, and reading back how each was declared."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from envepi.components._description import description
from envepi.components._hyper import _free
from envepi.components._terms import CommonTerm
from envepi.components._weights import Power, Weight
from envepi.priors import Prior
from envepi.priors._ledger import Priors, ledger


def scalar(
    priors: Priors,
    owner: str,
    name: str,
    meaning: str,
    default: Prior | float,
    *,
    start: float,
    upper: float = np.inf,
) -> Weight:
    """Declare ``<owner>.<name>``, between 0 and ``upper``. The bare name sets it for all owners."""
    whole = f"{owner}.{name}"
    entry = ledger().choose(priors, {whole: meaning}, (whole, default), groups=[name])
    allowed = "positive" if upper == np.inf else f"between 0 and {upper:g}"
    if isinstance(entry.setting, Prior):
        if entry.setting._support()[0] < 0 or entry.setting._support()[1] > upper:
            raise ValueError(f"{whole} must be {allowed}, but {entry.setting} allows other values.")
        return Weight(1.0, (Power(_free(entry, upper, start, None)),))
    if not (0 < entry.setting < upper or (entry.setting == 0 and upper == 1)):
        raise ValueError(f"{whole} must be {allowed}; it cannot be fixed at {entry.setting:g}.")
    return Weight(entry.setting)


@dataclass(frozen=True, eq=False)
class Block:
    """Coefficients: with a normal prior (``term``), fixed (``value``), or with another prior."""

    name: str
    term: CommonTerm | None
    value: float | None

    @classmethod
    def named(cls, name: str) -> "Block":
        """Those that the current model has under this name."""
        terms = {term.name: term for part in description().parts for term in part.terms}
        term, setting = terms.get(name), ledger().entries[name].setting
        assert term is None or isinstance(term, CommonTerm)
        return cls(name, term, None if isinstance(setting, Prior) else setting)

    def of(self, draws: Mapping[str, Any]) -> np.ndarray:
        """Its draws, as draws × coefficients."""
        return np.reshape(draws[self.name], (len(draws[self.name]), -1))


def registry(model: pm.Model | None, key: str) -> dict[str, Any]:
    """The fields, or the health stages, that a model holds, by name."""
    return vars(pm.modelcontext(model)).setdefault(f"_envepi_{key}", {})
