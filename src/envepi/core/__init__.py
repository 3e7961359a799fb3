"""What every model is described with. The names here are for adding a model of your own."""

from envepi.core.builders import builder
from envepi.core.diagnostics import judge_chains
from envepi.core.own_effects import add_effect
from envepi.core.posterior import labelled
from envepi.core.protocols import Effect, Engine
from envepi.core.spec import add_engine

__all__ = ["Effect", "Engine", "add_effect", "add_engine", "builder", "judge_chains", "labelled"]
