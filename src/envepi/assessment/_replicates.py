"""What the posterior predictive checks share: replicated outcomes, and the table of a statistic."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd

from envepi.assessment._units import outcome_of
from envepi.components import Observations
from envepi.core.linear_predictor import Predictor, draw_blocks
from envepi.core.measures import UNCONVERGED, checked, verdict
from envepi.inference import Fit

# The tails of the reference interval.
TAIL = 0.025
# Each pass for the predictor builds the designs anew, so this many blocks of draws share one.
_SHARED = 8


@dataclass(frozen=True, eq=False)
class Replicates:
    """A pass over evenly spaced posterior draws, a few at a time, for the likelihood's rows."""

    predictor: Predictor
    chosen: np.ndarray
    rng: np.random.Generator

    @classmethod
    def of(cls, fit: Fit, draws: int, seed: int | None, outcome: str | None) -> "Replicates":
        name, described = outcome_of(checked(fit).model, outcome)
        if described is None:
            raise ValueError(
                f"{name!r} was not made by components.likelihood, so its rows and family are "
                "unknown. Use pm.sample_posterior_predictive."
            )
        if not (isinstance(draws, Integral) and draws >= 1):
            raise ValueError(f"draws must be a whole number, 1 or more, not {draws!r}.")
        predictor = Predictor(fit, described)
        total = predictor.draws.count
        chosen = np.linspace(0, total, min(draws, total), endpoint=False).astype(int)
        # A stream apart from the one that made the draws, and from any that simulated the data.
        stream = np.random.SeedSequence(fit.seed if seed is None else seed, spawn_key=(2**31,))
        return cls(predictor, chosen, np.random.default_rng(stream))

    @property
    def data(self) -> Observations:
        return self.predictor.outcome.data

    @property
    def rows(self) -> np.ndarray:
        """The panel's rows, in the order of every array here."""
        return self.data.rows[self.data._order]

    def parameters(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The linear predictor (rows × some draws) and the family's parameters."""
        places = self.data._order
        for draws in draw_blocks(self.chosen, max(1, len(places) // _SHARED)):
            eta = self.predictor.at(places, draws)
            phi = self.predictor.phi[..., draws]
            for some in draw_blocks(np.arange(len(draws)), len(places)):
                yield eta.take(some, axis=1), phi[..., some]

    def errors(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The observed and the replicated outcomes less their mean, and their variance."""
        family = self.data._family
        for eta, phi in self.parameters():
            mean, variance = family.moments(eta, phi)
            yield family.y[:, None] - mean, family.draw(eta, phi, self.rng) - mean, variance

    def vouched(self, table: pd.DataFrame, check: str, **attrs: object) -> pd.DataFrame:
        """A result, marked with what it is and with its fit's verdict."""
        if not (converged := self.predictor.fit._converged_or_warn()):
            table["warning"] = UNCONVERGED
        table.attrs = {"check": check, "draws": len(self.chosen), **attrs, **verdict(converged)}
        return table


def pearson(errors: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Errors in standard deviations. A row that is alone in its stratum has neither."""
    return np.divide(errors, np.sqrt(variance), out=np.zeros(errors.shape), where=variance > 0)


def against_reference(pairs: list[list[np.ndarray]], index: pd.Index) -> pd.DataFrame:
    """The table of some statistics, from blocks of observed and replicated ones × draws."""
    observed, replicated = np.concatenate(pairs, axis=-1)
    p = (replicated > observed).mean(axis=1) + 0.5 * (replicated == observed).mean(axis=1)
    lower, upper = np.quantile(replicated, [TAIL, 1 - TAIL], axis=1)
    columns = {"observed": observed.mean(axis=1), "lower": lower, "upper": upper, "p": p}
    return pd.DataFrame(columns | {"ok": (p >= TAIL) & (p <= 1 - TAIL)}, index=index)
