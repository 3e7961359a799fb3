"""Priors as data: named, printable and serialisable.

Every builder and component takes ``priors=``: ``"default"``, ``"paper"``, a mapping from
parameter name to a prior or a number (which fixes it), or a :class:`PriorSet`. A prior is a
:class:`Prior`, an unnamed PyMC distribution, or a variable of the open model.
:func:`describe` lists a model's names.
"""

from envepi.priors._prior import Prior
from envepi.priors.table import PriorSet, describe

__all__ = ["Prior", "PriorSet", "describe"]
