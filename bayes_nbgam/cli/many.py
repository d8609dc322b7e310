"""The `many` command."""

import io
import os
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_nbgam import require
from bayes_nbgam.cli import terminal
from bayes_nbgam.cli.estimate import FITTING, NOT_CONVERGED, model_options
from bayes_nbgam.cli.files import plot_section, save_result, sections_of, write_plots, wrote
from bayes_nbgam.cli.maps import map_files
from bayes_nbgam.cli.paths import check_outputs
from bayes_nbgam.cli.reading import has_row_names, read_data, reading_flags
from bayes_nbgam.cli.values import given
from bayes_nbgam.data.writing import write_csv
from bayes_nbgam.errors import DataError, ModelError, suggestion
from bayes_nbgam.many.fits import Fits
from bayes_nbgam.many.fitting import fit_many


def _annotated(arguments: Namespace) -> tuple[pd.DataFrame, Any]:
    """Read the covariates of an .h5ad file, and its responses, which stay on disk."""
    try:
        import anndata
    except ImportError:
        raise DataError("An .h5ad file needs: pip install 'bayes-nbgam[anndata]'.") from None
    try:
        found: Any = anndata.read_h5ad(os.path.expanduser(arguments.data), backed="r")
    except Exception as error:
        # HDF5 and AnnData report damage with nearly every type of exception.
        reason = "There is no such file" if isinstance(error, FileNotFoundError) else error
        raise DataError(f"Cannot read '{arguments.data}' as an AnnData file. {reason}.") from None
    if (layer := arguments.layer) is not None:
        if layer not in (layers := [x for x in found.layers if x is not None]):
            raise DataError(f"There is no layer '{layer}'. {suggestion(layer, layers)}")
        found = anndata.AnnData(found.layers[layer], found.obs, found.var)
    return found.obs, found


def _columns(text: str, names: list[str]) -> list[str]:
    """Read names and FIRST:LAST ranges, between commas."""
    found = []
    for item in (part.strip() for part in text.split(",")):
        ends = [item] if item in names else item.split(":", 1)
        require.columns("--responses", ends, names)
        places = sorted(map(names.index, ends))
        found += names[places[0] : places[-1] + 1]
    return list(dict.fromkeys(found))


def _in_order_of(data: pd.DataFrame, counts: pd.DataFrame, is_quiet: bool) -> pd.DataFrame:
    """Match rows by the counts' labels or first column, and in order if they have no labels."""
    is_named = has_row_names(counts)
    labels = pd.Index(counts.index if is_named else counts.iloc[:, 0])
    keys = {f"'{name}'": pd.Index(x) for name, x in data.items()}
    keys |= {"row names": data.index} if has_row_names(data) else {}
    first = f"'{counts.columns[0]}'"
    for name in sorted(keys, key=lambda name: name != first) if labels.is_unique else ():
        # Numbers can be among the labels by chance, so those of another name must be all of them.
        is_key = name == first or (keys[name].is_unique and len(labels) == len(data))
        if is_key and (places := labels.get_indexer(keys[name])).min() >= 0:
            if not is_quiet:
                terminal.tell(f"matched the rows of --counts by the data's {name}")
            return counts.iloc[places, int(not is_named) :].set_axis(data.index)
    if is_named or first in keys or labels.dtype.kind not in "biuf":
        raise DataError(
            f"The rows of --counts have labels such as '{labels[0]}', but no column of the data "
            "has just those. Give both tables the same labels, or remove them to match by position."
        )
    if len(counts) != len(data):
        raise DataError(f"--counts has {len(counts):,} rows, but the data have {len(data):,}.")
    return counts.set_axis(data.index)


def _inputs(arguments: Namespace) -> tuple[pd.DataFrame, Any]:
    if Path(arguments.data).suffix.lower() == ".h5ad":
        if arguments.responses is not None or arguments.counts is not None:
            raise ModelError(
                "An .h5ad file holds its own responses. Remove --responses and --counts."
            )
        for flag in reading_flags(arguments):
            raise ModelError(f"{flag} is for reading a table, and not an .h5ad file. Remove it.")
        data, responses = _annotated(arguments)
        require.columns("--factor", arguments.factor, data.columns)
        return data.astype(dict.fromkeys(arguments.factor, "category")), responses
    if arguments.layer is not None:
        raise ModelError("--layer is for an .h5ad file.")
    if arguments.counts is None and arguments.responses is None:
        raise ModelError(
            "Name the responses by --responses FIRST:LAST, or give their table by --counts."
        )
    data = read_data(arguments)
    if arguments.counts is None:
        return data, _columns(arguments.responses, list(data.columns))
    counts = read_data(Namespace(**vars(arguments) | {"data": arguments.counts, "factor": []}))
    counts = _in_order_of(data, counts, arguments.quiet)
    chosen = arguments.responses and _columns(arguments.responses, list(counts.columns))
    return data, counts[chosen] if chosen else counts


def _wide(fits: Fits) -> pd.DataFrame:
    """Give each response one row, with its coefficients and the tests of its terms."""
    table, columns = fits.table(), dict[Any, Any]()
    parts = fits.coef_table()[["estimate", "se"]], fits.term_table()[["p_value", "q_value"]]
    for part in parts:
        for term, rows in part.groupby("term", sort=False):
            columns |= {f"{term} {name}": x.to_numpy() for name, x in rows.items()}
    own = {name: x for name, x in table.items() if name != "reason"}
    return pd.DataFrame(own | columns | {"reason": table["reason"]})


def many(arguments: Namespace, warned: list[str]) -> int:
    """Fit many responses, and write a row for each."""
    inputs = [arguments.data, *filter(None, [arguments.counts]), *map_files(arguments)]
    check_outputs(inputs, {"--save": arguments.save, "--output": arguments.output}, arguments.plots)
    options = model_options(arguments) | given(
        arguments, *FITTING, "reduced", "cores", "checkpoint"
    )
    fits = fit_many(arguments.formula, *_inputs(arguments), **options, progress=not arguments.quiet)
    if (n := fits.n_dropped) and not arguments.quiet:
        terminal.tell(f"left out {n:,} row{'s' * (n > 1)} with a missing value")
    folder = save_result(fits, arguments)
    if arguments.output is not None:
        write_csv(_wide(fits), arguments.output)
        wrote(arguments.output, arguments)
    if folder is not None:
        plots = {f"plot '{x}'": partial(plot_section, fits, x) for x in ("heatmap", "top")}
        write_plots(sections_of(plots), folder, arguments)
    if arguments.output is None:
        write_csv(_wide(fits), stream := io.StringIO())
    terminal.show(repr(fits) if arguments.output else stream.getvalue().removesuffix("\n"))
    return 0 if fits.table()["edf"].notna().any() else NOT_CONVERGED
