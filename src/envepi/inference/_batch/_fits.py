"""What fitting many models returns."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import pymc as pm

from envepi.common.messages import first_few
from envepi.inference._batch._job import Source
from envepi.inference._result import Fit
from envepi.storage import netcdf
from envepi.storage.fits import restore


@dataclass(frozen=True)
class Saved:
    """Where a job's fit is, and how to know that it is still that one.

    ``content`` is the file itself, if it could not be written.
    """

    path: Path
    source: Source
    fingerprint: str | None
    seed: int
    content: bytes | None = None


class Fits(Mapping[Any, Fit]):
    """The fits that :func:`envepi.fit_many` finished, by name, in the order of its models.

    A fit is read from its file when asked for, and leaves memory when you let go of it.

    Attributes
    ----------
    failures
        Why each of the other models has no fit.
    paths
        Each fit's file. If no folder was given, they last only as long as this object.
    unsaved
        The ``OSError`` of each fit whose file could not be written. Such a fit is held in memory.
    """

    def __init__(
        self,
        saved: Mapping[Hashable, Saved],
        failures: Mapping[Hashable, str],
        unsaved: Mapping[Hashable, OSError] | None = None,
    ) -> None:
        self.failures: Mapping[Any, str] = dict(failures)
        self.unsaved: Mapping[Any, OSError] = dict(unsaved or {})
        self.paths: Mapping[Any, Path] = {
            name: entry.path for name, entry in saved.items() if name not in self.unsaved
        }
        self._saved = saved
        self._open: WeakValueDictionary[Hashable, Fit] = WeakValueDictionary()

    def __getitem__(self, name: Any) -> Fit:
        if name in self.failures:
            raise KeyError(f"The fit of {name!r} failed. {self.failures[name]}")
        if (fit := self._open.get(name)) is None:
            fit = self._open[name] = _read(name, self._saved[name])
        return fit

    def __contains__(self, name: object) -> bool:
        return name in self._saved

    def __iter__(self) -> Iterator[Any]:
        return iter(self._saved)

    def __len__(self) -> int:
        return len(self._saved)

    def __repr__(self) -> str:
        lines = [f"{len(self):,} fit(s): {first_few(map(repr, self), 10)}"]
        lines += [f"FAILED {name!r}: {why}" for name, why in self.failures.items()]
        lines += [f"NOT SAVED {name!r}: {why}" for name, why in self.unsaved.items()]
        return "\n".join(lines)


def _read(name: Hashable, saved: Saved) -> Fit:
    document, idata = netcdf.read(saved.path, saved.content)
    if (document["fingerprint"], document["seed"]) != (saved.fingerprint, saved.seed):
        raise ValueError(
            f"{saved.path} has been replaced by another fit since {name!r} was saved there. Run "
            "fit_many again, and give each study a folder of its own."
        )
    model = saved.source
    if not isinstance(model, pm.Model):
        model = model() if document["model"]["recipe"] is None else None
    return Fit(**vars(restore(saved.path, document, idata, model=model)))
