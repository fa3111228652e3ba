"""The command line: arguments in, output and an exit code out."""

from .app import main

__all__ = ["main"]
