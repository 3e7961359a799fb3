"""Reading back how some coefficients were declared."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from envepi.core.spec import spec_of
from envepi.core.terms import GaussianTerm
from envepi.priors import Prior


@dataclass(frozen=True, eq=False)
class Block:
    """Coefficients: with a normal prior (``term``), fixed (``value``), or with another prior."""

    name: str
    term: GaussianTerm | None
    value: float | None

    @classmethod
    def named(cls, name: str) -> "Block":
        """Those that the current model has under this name."""
        if (term := spec_of().terms.get(name)) is not None:
            return cls(name, term, None)
        setting = spec_of().priors.entries[name].setting
        return cls(name, None, None if isinstance(setting, Prior) else setting)

    def of(self, draws: Mapping[str, Any]) -> np.ndarray:
        """Its draws, as draws × coefficients."""
        return np.reshape(draws[self.name], (len(draws[self.name]), -1))
