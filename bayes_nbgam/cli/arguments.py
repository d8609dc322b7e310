"""The commands and their flags."""

import argparse
import difflib
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any, NoReturn

from bayes_nbgam.cli import terminal, values
from bayes_nbgam.cli.questions import add_questions
from bayes_nbgam.effects.prediction import KINDS
from bayes_nbgam.families import FAMILIES

_EXAMPLES = {
    "fit": """
  bayes-nbgam fit traps.csv "count ~ site + s(day) + offset(log(hours))" --save traps.nc
  bayes-nbgam fit traps.xlsx "count ~ s(day)" "zero ~ site" --family zinb --report traps.html
  bayes-nbgam fit traps.csv "count ~ s(month, bs='cc')" --knots month=0.5,12.5 --json
  bayes-nbgam fit traps.csv "count ~ bait + s(day)" --compare bait --cv-groups site""",
    "sample": """
  bayes-nbgam sample traps.csv "count ~ s(day) + (1 | site)" --seed 1 --plots figures
  bayes-nbgam sample traps.csv "count ~ day" --prior "day ~ Normal(mu=0, sigma=0.1)" --json""",
    "many": """
  bayes-nbgam many plots.csv "~ s(altitude)" --responses Abies:Viola --output tests.csv
  bayes-nbgam many cells.h5ad "~ type + offset(log(depth))" --reduced "~ . - type" --save f.nc""",
    "predict": """
  bayes-nbgam predict traps.nc next-year.csv --keep site --keep day --output expected.csv
  bayes-nbgam predict traps.nc next-year.csv --kind observation --level 0.8""",
    "demo": """
  bayes-nbgam demo
  bayes-nbgam demo --plots figures --report roads.html""",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later release adds a flag.
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options
        )

    def parse_known_args(self, args: Sequence[str] | None = None, namespace: Any = None) -> Any:  # type: ignore[override]
        found, rest = super().parse_known_args(args, namespace)
        if flags := [item.partition("=")[0] for item in rest if item.startswith("--")]:
            # Their dashes would make all short flags look alike.
            known = [x[2:] for item in self._actions for x in item.option_strings if x[1] == "-"]
            name = flags[0][2:].casefold()
            near = [x for x in known if name and (x.startswith(name) or name in x.split("-"))]
            near += difflib.get_close_matches(name, known, n=1, cutoff=0.7)
            guess = f"Did you mean '--{near[0]}'?" if near else ""
            self.error(f"There is no flag {flags[0]}. {guess}")
        return found, rest

    def error(self, message: str) -> NoReturn:
        message = message.strip()
        terminal.tell(
            f"error: {message}{'.' * (message[-1] not in '.?')} See '{self.prog} --help'."
        )
        raise SystemExit(2)


def build_parser() -> argparse.ArgumentParser:
    """Describe the command line."""
    parser = _Parser(
        prog="bayes-nbgam",
        description="Negative binomial regression, smooths and nonlinear terms:\n"
        "fitted as in R, or sampled by NUTS.",
        epilog="examples:\n" + "\n".join(text.split("\n")[1] for text in _EXAMPLES.values()),
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {version('bayes-nbgam')}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, purpose: str, operands: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            prog=f"bayes-nbgam {name}",
            usage=f"%(prog)s {operands}[options]",
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            epilog=f"examples:{_EXAMPLES[name]}",
        )

    operands = "DATA FORMULA [FORMULA ...] "
    fit = command("fit", "estimate a model by ML or REML", operands)
    sample = command("sample", "draw from a model's posterior by NUTS", operands)
    for estimator, add_engine in ((fit, _add_fitting), (sample, _add_sampling)):
        _add_model(estimator)
        add_engine(estimator)
        add_questions(estimator)
        _add_output(estimator)
        _add_series(
            estimator, "orders --lags; the residuals are checked for autocorrelation over it"
        )
        _add_reading(estimator)
    many = command("many", "fit one formula to many responses", operands)
    for add_flags in (_add_model, _add_responses, _add_fitting, _add_reading):
        add_flags(many)
    predict = command("predict", "predict new rows from a saved model", "MODEL NEWDATA ")
    _add_prediction(predict)
    _add_series(predict, "orders --lags")
    _add_reading(predict)
    _add_demo(command("demo", "fit and sample the bundled series of UK road deaths", ""))
    return parser


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data",
        metavar="DATA",
        help="a table: CSV, a workbook, Parquet, R, Stata, SPSS or SAS, packed or not",
    )
    parser.add_argument(
        "formula",
        metavar="FORMULA",
        nargs="+",
        help="in R's dialect, quoted; later ones model theta, phi, scale or zero",
    )
    add = parser.add_argument_group("model").add_argument
    add("--family", default="nb", metavar="NAME", help=f"{', '.join(FAMILIES)} (default: nb)")
    add("--link", metavar="NAME", help="such as log, sqrt or identity (default: the family's)")
    add(
        "--theta",
        type=values.numbers,
        help="fix theta; if negative, start from its size; with negbin, LOW,HIGH searches",
    )
    add(
        "--power",
        type=values.numbers,
        help="fix the power of tweedie or tw; with tw, LOW,HIGH limits its estimate",
    )
    add("--eps", type=float, help="with betar, how far to move 0 and 1 inwards")
    add("--weights", metavar="COLUMN", help="frequencies, trials or precisions")
    add("--offset", metavar="COLUMN", help="added to the linear predictor as it is")
    add("--subset", metavar="COLUMN", help="true in the rows to use")
    add("--censored", metavar="COLUMN", help="true where a count means 'this or more'")
    add("--eliminate", metavar="COLUMN", help="a factor with very many levels")
    add("--constrain", metavar="PATTERN", help="coefficients to fix at zero")
    add("--of-interest", metavar="PATTERN", help="coefficients to show")
    add("--select", action="store_true", help="let smooths shrink to nothing")
    add(
        "--sp",
        type=values.numbers,
        help="smoothing parameters, as in --sp=-1,0.5; negative estimates",
    )
    add("--refuse-missing", action="store_true", help="stop at missing values; do not drop rows")
    repeated: dict[str, Any] = {"action": "append", "default": []}
    add("--knots", type=values.knots, **repeated, help="such as month=0.5,12.5; repeatable")
    add(
        "--prior",
        type=values.prior,
        **repeated,
        help="such as 'x ~ Normal(mu=0, sigma=5)'; repeatable",
    )
    add = parser.add_argument_group(
        "files for xt", "The formula knows each by NAME, or else by the flag's own name."
    ).add_argument
    named: dict[str, Any] = {"type": values.named_file, "metavar": "[NAME=]FILE", **repeated}
    add("--neighbours", **named, help="a table of pairs, GAL or JSON, for xt=list(nb=neighbours)")
    add("--polygons", **named, help="GeoJSON or a table of corners, for xt=list(polys=polygons)")
    add("--matrix", **named, help="a labelled square table, for xt=list(cov=matrix), S or nb")


def _add_responses(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("responses", "DATA may also be an .h5ad file.").add_argument
    add("--responses", metavar="A,B:Z", help="their columns, and ranges of columns")
    add("--counts", metavar="FILE", help="a table with a column for each, and the rows of DATA")
    add("--layer", metavar="NAME", help="the layer of an .h5ad file, in place of X")
    add("--reduced", metavar="FORMULA", help="test each against this smaller model")
    add("--cores", type=int, metavar="N", help="the number of threads")
    add("--checkpoint", metavar="DIR", help="keep finished blocks here, and resume from them")
    add = parser.add_argument_group("output").add_argument
    add("--output", metavar="FILE", help="write the CSV here, and print a summary")
    add("--save", metavar="FILE", help="write the fits as netCDF, for Python")
    add("--plots", metavar="DIR", help="write PNGs of a heat map and the top responses")
    add("--quiet", action="store_true", help="show no progress; warnings and errors remain")


def _add_fitting(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("fitting").add_argument
    add(
        "--method",
        help="REML, ML, Laplace (as in glmmTMB), GCV.Cp or perf "
        "(default: REML with penalties, else ML)",
    )
    add("--information", metavar="KIND", help="observed or expected, for the standard errors")
    add("--gamma", type=float, metavar="X", help="above 1, makes smooths smoother")
    add("--search", metavar="KIND", help="global (default), or local to stop at the first minimum")
    add("--max-iter", type=int, metavar="N", help="the most steps")
    add("--starts", type=int, metavar="N", help="random starts of nonlinear terms")
    add("--seed", type=int, metavar="N", help="for those starts")


def _add_sampling(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("sampling").add_argument
    add("--draws", type=int, metavar="N", help="kept draws in each chain")
    add("--tune", type=int, metavar="N", help="warm-up draws in each chain")
    add("--chains", type=int, metavar="N", help="the number of chains")
    add("--cores", type=int, metavar="N", help="the most chains to run at once")
    add("--target-accept", type=values.probability, metavar="P", help="nearer 1 cures divergences")
    add("--seed", type=int, metavar="N", help="the same seed gives the same draws")


def _add_level(add: Any) -> None:
    add(
        "--level",
        type=values.probability,
        default=0.95,
        metavar="P",
        help="the probability of intervals (default: 0.95)",
    )


def _add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    _add_level(add)
    add("--exponentiate", action="store_true", help="also give rate or odds ratios")
    add("--json", action="store_true", help="print JSON in place of the summary")
    add("--save", metavar="FILE", help="write the model as netCDF, for predict or Python")
    add("--plots", metavar="DIR", help="write PNGs of the terms and checks")
    add("--report", metavar="FILE", help="write one HTML page with the summary, plots and checks")
    add("--quiet", action="store_true", help="show no progress; warnings and errors remain")


def _add_series(parser: argparse.ArgumentParser, use_of_time: str) -> None:
    add = parser.add_argument_group("series").add_argument
    add(
        "--lags",
        type=values.lags,
        action="append",
        metavar="COLUMNS=N",
        help="such as temp,o3=21, which makes the matrices temp_lag, o3_lag and lag",
    )
    add("--time", metavar="COLUMN", help=use_of_time)
    add("--group", metavar="COLUMN", help="what separates the series")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the table", "None is needed until a message asks.")
    add = group.add_argument
    add("--sheet", metavar="NAME", help="the worksheet, R object or file in an archive")
    add("--header-row", type=int, metavar="N", help="the row of names, from 1; 0 if there is none")
    add(
        "--skip-rows",
        type=values.whole_numbers,
        action="extend",
        default=[],
        metavar="N,N",
        help="the numbers of rows to leave out",
    )
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--separator", type=values.separator, metavar="CHAR", help="one character, or 'tab'")
    add("--decimal", metavar="MARK", help="'.' or ','")
    order = group.add_mutually_exclusive_group().add_argument
    dates: dict[str, Any] = {"dest": "day_first", "action": "store_const"}
    order("--day-first", const=True, **dates, help="01/02/2024 is in February")
    order("--month-first", const=False, **dates, help="01/02/2024 is in January")
    repeated: dict[str, Any] = {"action": "append", "default": []}
    add("--missing", metavar="TEXT", **repeated, help="one more spelling of missing; repeatable")
    add("--factor", metavar="COLUMN", **repeated, help="read it as labels; repeatable")


def _add_prediction(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a file that --save or save() wrote")
    parser.add_argument("data", metavar="NEWDATA", help="a table with the model's covariates")
    add = parser.add_argument_group("prediction").add_argument
    add("--kind", default="response", help=f"{', '.join(KINDS)} (default: response)")
    _add_level(add)
    add("--unconditional", action="store_true", help="include the uncertainty of smoothness")
    add("--exclude", metavar="TERM", action="append", help="count it as zero; repeatable")
    add("--counts", type=values.whole_numbers, metavar="N,N", help="for --kind probability")
    add = parser.add_argument_group("output").add_argument
    add("--keep", metavar="COLUMN", action="append", default=[], help="copy it; repeatable")
    add("--json", action="store_true", help="give JSON in place of CSV")
    add("--output", metavar="FILE", help="write here in place of standard output")


def _add_demo(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--plots", metavar="DIR", default="demo-output", help="for PNGs (default: demo-output)")
    add("--report", metavar="FILE", help="also write one HTML page")
    add("--save", metavar="FILE", help="also write the posterior as netCDF")
    add("--quiet", action="store_true", help="show no progress")
