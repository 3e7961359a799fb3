"""Declaring the model's parameters, and reading back how each was declared."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from envepi.components.declarations import free_hyperparameter
from envepi.core.hyperparameters import Power, Weight
from envepi.core.spec import spec_of
from envepi.core.terms import CommonTerm
from envepi.priors import Prior
from envepi.priors.table import Priors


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
    entry = spec_of().priors.choose(priors, {whole: meaning}, (whole, default), groups=[name])
    allowed = "positive" if upper == np.inf else f"between 0 and {upper:g}"
    if isinstance(entry.setting, Prior):
        if entry.setting._support()[0] < 0 or entry.setting._support()[1] > upper:
            raise ValueError(f"{whole} must be {allowed}, but {entry.setting} allows other values.")
        return Weight(1.0, (Power(free_hyperparameter(entry, upper, start, None)),))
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
        terms = spec_of().terms
        term, setting = terms.get(name), spec_of().priors.entries[name].setting
        assert term is None or isinstance(term, CommonTerm)
        return cls(name, term, None if isinstance(setting, Prior) else setting)

    def of(self, draws: Mapping[str, Any]) -> np.ndarray:
        """Its draws, as draws × coefficients."""
        return np.reshape(draws[self.name], (len(draws[self.name]), -1))
