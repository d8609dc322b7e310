from typing import NamedTuple

import pytest

import bayes_nbgam as bn
from bayes_nbgam.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run the command line in an empty folder that holds quine.csv."""
    monkeypatch.chdir(tmp_path)
    bn.load_dataset("quine").to_csv("quine.csv", index=False)

    def run(*arguments):
        return Outcome(main(arguments), *capsys.readouterr())

    return run
