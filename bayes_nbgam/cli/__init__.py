"""The `bayes-nbgam` command."""

from bayes_nbgam.cli.run import main

__all__ = ["main"]
