"""The command line. `commands.py` declares each command, and imports its module only when it runs."""

from gateway.cli.commands import main

__all__ = ["main"]  # installed scripts call gateway.cli:main
