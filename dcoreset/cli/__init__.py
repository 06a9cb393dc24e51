"""The command line and job files."""

from dcoreset.cli.program import main

__all__ = ["main"]
