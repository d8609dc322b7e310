"""Run a command, and turn whatever ends it into one line and an exit status."""

import os
import sys
from collections.abc import Sequence

from bayes_nbgam.cli import terminal
from bayes_nbgam.cli.arguments import build_parser
from bayes_nbgam.cli.demo import demo
from bayes_nbgam.cli.estimate import fit, sample
from bayes_nbgam.cli.many import many
from bayes_nbgam.cli.predict import predict
from bayes_nbgam.errors import ModelError

_COMMANDS = {"fit": fit, "sample": sample, "many": many, "predict": predict, "demo": demo}
# As a shell reports death by SIGINT and by SIGPIPE.
_INTERRUPTED, _BROKEN_PIPE = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line on these arguments, or the process's, and give the exit status."""
    try:
        arguments = build_parser().parse_args(argv)
        with terminal.reported_warnings() as warned:
            status = _COMMANDS[arguments.command](arguments, warned)
        sys.stdout.flush()
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        terminal.tell("interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        _discard_output()
        return _BROKEN_PIPE
    except ModelError as error:
        terminal.tell(f"error: {terminal.with_flags(str(error))}")
        return 1
    except OSError as error:
        place = f"'{error.filename}'" if error.filename else "the output"
        terminal.tell(f"error: Cannot write {place}. {error.strerror or error}.")
        _discard_output()
        return 1
    except MemoryError:
        terminal.tell("error: Out of memory. Use fewer rows, coefficients or draws.")
        return 1
    return status


def _discard_output() -> None:
    """Python flushes standard output again on exit, and would report the same failure."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
