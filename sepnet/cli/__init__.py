"""The `sepnet` command."""

from sepnet.cli.entry import main

__all__ = ["main"]
