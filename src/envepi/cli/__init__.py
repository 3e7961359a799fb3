"""The ``envepi`` command."""

from envepi.cli._main import main

__all__ = ["main"]
