"""Run the command line as ``python -m bayes_nbgam``."""

from bayes_nbgam.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
