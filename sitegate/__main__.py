"""Runs the command line as `python -m sitegate`."""

from gateway.cli import main

main()
