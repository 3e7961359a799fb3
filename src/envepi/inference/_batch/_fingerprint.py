"""Hashes that are the same in every process: of a job's name, and of what decides its result."""

import hashlib
import json
import re
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import toposort

from envepi.common.messages import DataWarning
from envepi.core.lazy import LazyConstant
from envepi.core.spec import spec_of
from envepi.inference.engines import WITHOUT_CHAINS
from envepi.storage.cells import Unstorable, write_cell
from envepi.storage.fits import write_option
from envepi.storage.netcdf import checksum, pack
from envepi.storage.specification import write_specification

# These change how a fit runs, but not its draws.
_INCIDENTAL = ("cores", "progress_bar", "progress_callback", "progress_rate")


def digest(document: Any) -> str:
    return hashlib.sha256(json.dumps(pack(document, {}), sort_keys=True).encode()).hexdigest()


def file_name(name: Hashable) -> str:
    """Readable where the name allows it, and distinct even where case is ignored."""
    try:
        cell = write_cell(name)
    except Unstorable:
        raise TypeError(
            f"A model's name must be text, a number, a date or a tuple of those, not {name!r}."
        ) from None
    plain = "_".join(map(str, name)) if isinstance(name, tuple) else str(name)
    readable = re.sub(r"[^A-Za-z0-9]+", "_", plain).strip("_")[:48] or "fit"
    return f"{readable}-{digest(cell)[:16]}.nc"


def seed_for(seed: int, name: Hashable) -> int:
    return int(digest([int(seed), write_cell(name)]), 16) % 2**63


def fingerprint(model: pm.Model, options: Mapping[str, Any]) -> str:
    """Changes with the model's data, specification or priors, and with the options."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        specification = write_specification(model)
    if specification["recipe"] is None:
        specification["graph"] = _of_graph([*model.logp(sum=False), *model.deterministics])
        specification["deterministics"] = [variable.name for variable in model.deterministics]
    chosen = {k: write_option(v) for k, v in options.items() if k not in _INCIDENTAL}
    # Even an incidental keyword of a sampler chooses NUTS where the default runs no chains.
    keywords = options.keys() - {"method", "draws", "integrate"}
    decisive = keywords and keywords <= set(_INCIDENTAL) and options.get("method") is None
    if decisive and spec_of(model).best_method in WITHOUT_CHAINS:
        chosen["method"] = write_option("nuts")
    return digest([specification, chosen])


def _of_graph(outputs: Sequence[Variable]) -> list[str]:
    """A hash for each output, of the operations and the numbers that lead to it."""
    known: dict[Variable, str] = {}

    def of(variable: Variable) -> str:
        if variable not in known:
            value = None
            if isinstance(variable, Constant):
                value = variable.data
            elif isinstance(variable, SharedVariable):
                value = variable.get_value(borrow=True)
            place = getattr(variable, "id", None)
            known[variable] = digest([variable.name, str(variable.type), place, _of_value(value)])
        return known[variable]

    for node in toposort(outputs):
        op = node.op
        parts = [str(op), *(str(getattr(op, name)) for name in getattr(op, "__props__", ()))]
        if isinstance(op, LazyConstant):
            parts.append(_of_value(op.compute()))
        parts += _of_graph(op.inner_outputs) if hasattr(op, "inner_outputs") else []
        whole = digest([[re.sub(r" at 0x\w+", "", p) for p in parts], [*map(of, node.inputs)]])
        known.update({output: f"{whole}:{k}" for k, output in enumerate(node.outputs)})
    return [*map(of, outputs)]


def _of_value(value: Any) -> str:
    if isinstance(value, np.random.Generator):
        return "generator"
    if hasattr(value, "tocoo"):
        entries = value.tocoo()
        return " ".join(map(_of_value, (entries.shape, *entries.coords, entries.data)))
    array = np.asarray(value)
    return f"{array.shape} {checksum(array)}" if array.dtype.kind in "biufc" else repr(value)
