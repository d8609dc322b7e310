"""Mistakes get one line, files stay safe, and users' text stays text."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import bayes_nbgam as bn
from bayes_nbgam.cli.terminal import with_flags

POSIX_ONLY = pytest.mark.skipif(sys.platform == "win32", reason="It needs links or SIGPIPE")

FIT = "fit quine.csv Days~Eth"


@pytest.mark.parametrize(
    ("command", "status", "words"),
    [
        ("", 2, "COMMAND"),
        (f"{FIT} --famly nb", 2, "Did you mean '--family'?"),
        (f"{FIT} --sep tab", 2, "Did you mean '--separator'?"),
        (f"{FIT} --level 95", 2, "between 0 and 1"),
        (f"{FIT} --knots 1,2", 2, "month=0.5,12.5"),
        (f"{FIT} --prior 'Eth ~ Normal(mu=len([]))'", 2, "named numbers"),
        (f"{FIT} --prior 'Eth ~ Normol(mu=0)'", 1, "Did you mean 'Normal'?"),
        (f"{FIT} --family poison", 1, "Did you mean 'poisson'?"),
        (f"{FIT} --family poisson --theta 2", 1, "Remove --theta"),
        (f"{FIT} --family compois", 1, "nearest here is 'genpois'"),
        (f"{FIT} --sheet one", 1, "--sheet does not apply"),
        ("fit quine.csv Days~Eht", 1, "Did you mean 'Eth'?"),
        ("fit quin.csv Days~Eth", 1, "Did you mean 'quine.csv'?"),
        ("predict quine.csv quine.csv", 1, "not a fit or posterior"),
    ],
)
def test_a_mistake_gets_one_line_and_a_status(run, command, status, words):
    outcome = run(*shlex.split(command))
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (status, "", 1)
    assert words in outcome.err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--save ./quine.csv", "would overwrite the input"),
        pytest.param("--report soft", "would overwrite the input", marks=POSIX_ONLY),
        ("--save hard", "would overwrite the input"),
        ("--save a --report a", "would overwrite --save"),
        ("--save other.csv", "named like a table"),
        ("--save absent/fit.nc", "there is no folder"),
        ("--report .", "is a folder"),
        ("--plots quine.csv/figures", "is not a folder"),
        ("--save ''", "needs a name"),
    ],
)
def test_outputs_are_checked_before_the_data_are_read(run, flags, words):
    if "soft" in flags:
        os.symlink("quine.csv", "soft")
    os.link("quine.csv", "hard")
    outcome = run("sample", "quine.csv", "not a formula", *shlex.split(flags))
    assert outcome.status == 1
    assert words in outcome.err


def test_a_bad_row_is_counted_from_one(run):
    Path("bad.csv").write_text("y,x\n1,1\n2.5,2\n3,4\n")
    assert "row 2 is 2.5" in run("fit", "bad.csv", "y ~ x").err


def test_predict_does_not_overwrite_its_model(run):
    run(*FIT.split(), "--save", "fit.nc")
    assert "overwrite the input" in run("predict", "fit.nc", "quine.csv", "--output", "fit.nc").err


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Pass skip_rows=[41] to confirm.", "Pass --skip-rows 41 to confirm."),
        ("decimal='.' or decimal=','.", "--decimal '.' or --decimal ','."),
        ("day_first=True or day_first=False.", "--day-first or --month-first."),
        ("missing=['n d', '-x'] or factors=['a']", "--missing 'n d' --missing=-x or --factor a"),
        ("Pass header_row= with", "Pass --header-row with"),
        ("Raise target_accept to 0.95", "Raise --target-accept to 0.95"),
        ("nb(link='log') has 'max_iter'", "nb(link='log') has 'max_iter'"),
    ],
)
def test_messages_recommend_flags(message, expected):
    assert with_flags(message) == expected


def test_the_flag_that_a_message_recommends_settles_it(run):
    rows = "".join(f"{i % 7},0{1 + i % 9}/02/2024\n" for i in range(30))
    Path("days.csv").write_text(f"y,day\n{rows}")
    arguments = ("fit", "days.csv", "y ~ day", "--family", "poisson")
    assert "--day-first or --month-first" in run(*arguments).err
    assert run(*arguments, "--day-first").status == 0


def test_labels_are_never_markup_control_codes_or_formulas(run):
    labels = ["!", "<script>x</script>", "[red]a\x1b[2J", "=1+1", r"$\frac$"]
    data = pd.DataFrame({"y": [i * i % 11 for i in range(60)], "g": labels * 12})
    data.to_parquet("odd.parquet")
    fitted = run("fit", "odd.parquet", "y ~ g", "--report", "page.html", "--save", "fit.nc")
    assert r"g[[red]a\x1b[2J]" in fitted.out
    page = Path("page.html").read_text()
    assert "&lt;script&gt;" in page
    assert "<script" not in page
    predicted = run("predict", "fit.nc", "odd.parquet", "--keep", "g").out
    assert "\n'=1+1," in predicted
    assert "\x1b" not in fitted.out + fitted.err + predicted + page


def test_the_priors_on_a_terminal_hold_no_control_codes(run, monkeypatch):
    data = pd.DataFrame({"y": [i * i % 11 for i in range(60)], "x\x1b[2J": range(60)})
    data.to_parquet("odd.parquet")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    err = run("sample", "odd.parquet", "y ~ .", "--draws", "20", "--tune", "20").err
    assert "Priors:" in err
    assert "\x1b" not in err


def test_an_interrupt_ends_quietly_and_writes_nothing(run, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(bn.Model, "fit", interrupt)
    assert run(*FIT.split(), "--save", "fit.nc") == (130, "", "bayes-nbgam: interrupted\n")
    assert os.listdir() == ["quine.csv"]


@POSIX_ONLY
def test_a_closed_pipe_ends_quietly_and_keeps_the_files(run):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "bayes_nbgam", *FIT.split(), "--save", "fit.nc", "--quiet"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")
    assert Path("fit.nc").exists()
